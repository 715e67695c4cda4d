//! Compresses and decompresses whole captures, with capture time as the clock.

mod report;

use std::io::{Read, Write};
use std::time::Duration;

use mbms_rohc::{
    Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig, Profile,
    Restored, Time, Treatment, UdpFlow, Version,
};

use crate::{Error, Macs, Protocol, Reader, Writer};
pub use report::{Figures, FlowReport, MAX_FLOWS, Report};
use report::{Ledger, Sample};

/// Which packets get which profile: start from `new`, then set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The profile of the RTP flows. Other UDP gets the UDP profile of the same version and the
    /// rest 0x0000; with 0x0000 here, everything gets that.
    pub profile: Profile,
    /// The destination ports of the RTP flows. Without any, all that look like RTP.
    pub rtp_ports: Vec<u16>,
    /// MAX_CID.
    pub max_cid: u16,
    /// The longest time between a flow's full headers.
    pub full_header_period: Duration,
}

impl Settings {
    /// This profile for all that looks like RTP, MAX_CID 15 and a full header every 0.5 s.
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            rtp_ports: Vec::new(),
            max_cid: 15,
            full_header_period: Treatment::DEFAULT_PERIOD,
        }
    }

    fn version(&self) -> Version {
        self.profile.version().unwrap_or(Version::V1)
    }

    fn treatment(&self, flow: &UdpFlow) -> Treatment {
        let is_rtp = match &self.rtp_ports[..] {
            [] => flow.looks_like_rtp,
            ports => ports.contains(&flow.destination.port()),
        };
        let profile = match self.profile.version() {
            Some(version) if !is_rtp => Profile::udp(version),
            _ => self.profile,
        };
        Treatment::new(profile, self.full_header_period)
    }
}

/// Writes the IP packets of the capture `input` to `output` as ROHC frames.
pub fn compress(
    input: impl Read,
    output: impl Write,
    settings: &Settings,
) -> Result<Report, Error> {
    let config = CompressorConfig::new(settings.version(), settings.max_cid);
    let mut compressor = Compressor::new(config)?;
    let mut reader = Reader::new(input, Protocol::Ip)?;
    let mut writer = Writer::new(output, reader.resolution())?;
    let (mut ledger, mut rohc) = (Ledger::default(), Vec::new());
    while let Some(packet) = reader.next_packet()? {
        let time = Time::from_nanos(packet.clock);
        let policy = |flow: &UdpFlow| settings.treatment(flow);
        let Ok(made) = compressor.compress(packet.bytes, time, policy, &mut rohc) else {
            ledger.add_failure("not_ip");
            continue;
        };
        writer.write_packet(packet.time, &packet.macs, Protocol::Rohc, &rohc)?;
        ledger.add(&Sample {
            packet: packet.bytes,
            clock: packet.clock,
            cid: made.cid,
            profile: made.profile,
            packet_type: made.packet_type,
            plain_header: made.header_in.into(),
            rohc_header: made.header_out.into(),
        });
    }
    writer.flush()?;
    Ok(ledger.into_report(reader.tally()))
}

/// Writes the packets that the ROHC frames of the capture `input` stand for to `output`, in their
/// order. One that cannot be decompressed is left out and counted.
pub fn decompress(
    input: impl Read,
    output: impl Write,
    settings: &Settings,
) -> Result<Report, Error> {
    let mut config = DecompressorConfig::new(settings.version(), settings.max_cid);
    config.in_order = true;
    let mut decompressor = Decompressor::new(config)?;
    let mut reader = Reader::new(input, Protocol::Rohc)?;
    let mut sink = Sink {
        writer: Writer::new(output, reader.resolution())?,
        ledger: Ledger::default(),
        failure: None,
    };
    while let Some(packet) = reader.next_packet()? {
        let arrival = (packet.time, packet.clock, packet.macs);
        let take = |arrival, outcome: Outcome<'_>| sink.take(arrival, outcome);
        decompressor.decompress(packet.bytes, packet.clock, arrival, take);
        sink.failure.take().map_or(Ok(()), Err)?;
    }
    decompressor.flush(|arrival, outcome| sink.take(arrival, outcome));
    sink.failure.map_or_else(|| sink.writer.flush(), Err)?;
    Ok(sink.ledger.into_report(reader.tally()))
}

type Outcome<'a> = Result<Restored<'a>, DecompressError>;

/// Takes what the decompressor reports, in a callback that cannot fail.
struct Sink<W: Write> {
    writer: Writer<W>,
    ledger: Ledger,
    failure: Option<Error>,
}

impl<W: Write> Sink<W> {
    fn take(&mut self, (time, clock, macs): (Duration, u64, Macs), outcome: Outcome<'_>) {
        let restored = match outcome {
            Ok(restored) => restored,
            Err(error) => return self.ledger.add_failure(error.name()),
        };
        if let Err(error) = (self.writer).write_packet(time, &macs, Protocol::Ip, restored.packet) {
            self.failure = Some(error);
        }
        self.ledger.add(&Sample {
            packet: restored.packet,
            clock,
            cid: restored.cid,
            profile: restored.profile,
            packet_type: restored.packet_type,
            plain_header: restored.header_out,
            rohc_header: restored.header_in,
        });
    }
}
