//! Writing pcapng, in which packets can name where they were seen and carry a comment.

use std::io::{self, Write};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriter};

use crate::writer::ethertype;
use crate::{Macs, Protocol};

/// Writes Ethernet pcapng. Each block is passed on whole and at once, for a reader that watches.
pub struct AnnotatedWriter<W: Write> {
    blocks: PcapNgWriter<Vec<u8>>,
    output: W,
}

impl<W: Write> AnnotatedWriter<W> {
    /// Writes the file's header, with an interface of each name.
    pub fn new(output: W, interfaces: &[&str]) -> io::Result<Self> {
        let blocks = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        let mut writer = Self { blocks, output };
        for &name in interfaces {
            let mut interface = InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0);
            (interface.options).push(InterfaceDescriptionOption::IfName(name.into()));
            writer.write(interface)?;
        }
        Ok(writer)
    }

    /// Writes a packet under an Ethernet header without addresses.
    pub fn write_packet(
        &mut self,
        interface: u32,
        time: Duration,
        (protocol, packet): (Protocol, &[u8]),
        comment: Option<&str>,
    ) -> io::Result<()> {
        let frame = [&Macs::default(), &ethertype(protocol, packet)[..], packet].concat();
        let comment = comment.map(|text| CommonOption::Comment(text.into()));
        self.write(EnhancedPacketBlock {
            interface_id: interface,
            timestamp: time,
            original_len: frame.len().try_into().unwrap_or(u32::MAX),
            data: frame.into(),
            options: Vec::from_iter(comment.map(EnhancedPacketOption::Common)),
        })
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        (self.blocks.write_pcapng_block(block)).map_err(io::Error::other)?;
        self.output
            .write_all(&std::mem::take(self.blocks.get_mut()))?;
        self.output.flush()
    }
}
