//! Where restored packets go: a capture, a player, or both.

use std::io::Write;
use std::net::{Ipv4Addr, UdpSocket};

use mbms_pcap::{Error, Macs, Protocol, Resolution, Writer};
use mbms_receiver::Delivery;
use mbms_wire::udp::Datagram;

pub(super) struct Sink<W: Write> {
    writer: Option<Writer<W>>,
    player: Option<(UdpSocket, u16)>,
    packets: u64,
    failure: Option<Error>,
}

impl<W: Write> Sink<W> {
    pub(super) fn new(
        capture: Option<W>,
        resolution: Resolution,
        player_port: Option<u16>,
    ) -> anyhow::Result<Self> {
        let writer = capture.map(|file| Writer::new(file, resolution));
        let player =
            player_port.map(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).map(|it| (it, port)));
        Ok(Self {
            writer: writer.transpose()?,
            player: player.transpose()?,
            packets: 0,
            failure: None,
        })
    }

    pub(super) fn take(&mut self, Delivery { time, packet, .. }: Delivery<'_>) {
        self.packets += 1;
        if let Some(writer) = &mut self.writer
            && let Err(error) = writer.write_packet(time, &Macs::default(), Protocol::Ip, packet)
        {
            self.failure = Some(error);
        }
        if let Some((socket, port)) = &self.player
            && let Ok(datagram) = Datagram::parse(packet)
        {
            // The player may come and go as it likes.
            let _ = socket.send_to(datagram.payload(), (Ipv4Addr::LOCALHOST, *port));
        }
    }

    pub(super) fn packets(&self) -> u64 {
        self.packets
    }

    /// Fails if a write has.
    pub(super) fn check(&mut self) -> Result<(), Error> {
        self.failure.take().map_or(Ok(()), Err)
    }

    pub(super) fn flush(&mut self) -> Result<(), Error> {
        self.check()?;
        self.writer.as_mut().map_or(Ok(()), Writer::flush)
    }
}
