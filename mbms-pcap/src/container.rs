//! The two file formats, as a stream of frames.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use crate::link::LinkType;
use crate::{Error, Resolution};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];
/// The largest snap length of tcpdump and Wireshark.
pub(crate) const LARGEST_FRAME: u32 = 262_144;
/// The descriptions are kept, so their number must be bounded.
const MAX_INTERFACES: usize = 4096;

/// A frame as it was captured.
#[derive(Debug, Default)]
pub(crate) struct Frame {
    pub(crate) time: Duration,
    pub(crate) link_type: Option<LinkType>,
    pub(crate) cut_short: bool,
    pub(crate) bytes: Vec<u8>,
}

impl Frame {
    fn set(&mut self, time: Duration, link_type: u32, original_len: u32, bytes: &[u8]) {
        self.time = time;
        self.link_type = LinkType::from_number(link_type);
        self.cut_short = bytes.len() < original_len as usize;
        self.bytes.clear();
        self.bytes.extend_from_slice(bytes);
    }
}

/// Why no frame came.
#[derive(Debug)]
pub(crate) enum Stop {
    End,
    EndInsideFrame,
    Damaged(String),
    Io(io::Error),
}

/// Notes the input's end. The parsers report a record that is too long for them in the same way.
struct Watched<R> {
    input: io::Chain<io::Cursor<[u8; 4]>, R>,
    at_end: Arc<AtomicBool>,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.at_end.store(count == 0, Ordering::Relaxed);
        Ok(count)
    }
}

enum Format<R: Read> {
    Pcap(PcapReader<Watched<R>>),
    PcapNg(PcapNgReader<Watched<R>>),
}

pub(crate) struct Container<R: Read> {
    format: Format<R>,
    at_end: Arc<AtomicBool>,
}

impl<R: Read> Container<R> {
    pub(crate) fn open(mut input: R) -> Result<Self, Error> {
        let mut magic = [0; 4];
        input
            .read_exact(&mut magic)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => Error::NotACapture,
                _ => Error::Read(error),
            })?;
        let at_end = Arc::new(AtomicBool::new(false));
        let input = Watched {
            input: io::Cursor::new(magic).chain(input),
            at_end: at_end.clone(),
        };
        let numbers = [u32::from_be_bytes(magic), u32::from_le_bytes(magic)];
        let format = if magic == PCAPNG_MAGIC {
            Format::PcapNg(PcapNgReader::new(input).map_err(|_| Error::NotACapture)?)
        } else if numbers.iter().any(|number| PCAP_MAGICS.contains(number)) {
            let reader = PcapReader::new(input).map_err(|_| Error::NotACapture)?;
            let link_type = reader.header().datalink.into();
            LinkType::from_number(link_type).ok_or(Error::LinkType(link_type))?;
            Format::Pcap(reader)
        } else if magic.starts_with(&[0x1f, 0x8b]) {
            return Err(Error::Packed);
        } else {
            return Err(Error::NotACapture);
        };
        Ok(Self { format, at_end })
    }

    /// The finest resolution among the interfaces described so far.
    pub(crate) fn resolution(&self) -> Resolution {
        let is_fine = match &self.format {
            Format::Pcap(reader) => reader.header().ts_resolution == PcapTsResolution::NanoSecond,
            Format::PcapNg(reader) => reader.interfaces().iter().any(|interface| {
                let tick = interface.ts_resolution().decode_timestamp(1);
                tick.is_zero() || tick.subsec_nanos() % 1000 != 0
            }),
        };
        match is_fine {
            true => Resolution::Nanoseconds,
            false => Resolution::Microseconds,
        }
    }

    /// Replaces `frame` with the next one.
    pub(crate) fn read(&mut self, frame: &mut Frame) -> Result<(), Stop> {
        let result = match &mut self.format {
            Format::Pcap(reader) => read_pcap(reader, frame),
            Format::PcapNg(reader) => read_pcapng(reader, frame),
        };
        result.map_err(|stop| match stop {
            Stop::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                match self.at_end.load(Ordering::Relaxed) {
                    true => Stop::EndInsideFrame,
                    false => Stop::Damaged("a record has an impossible length".into()),
                }
            }
            other => other,
        })
    }
}

fn read_pcap(reader: &mut PcapReader<impl Read>, frame: &mut Frame) -> Result<(), Stop> {
    let header = reader.header();
    // Raw, because writers disagree with their own snap length, and Wireshark lets them.
    let record = (reader.next_raw_packet().ok_or(Stop::End)?).map_err(|error| match error {
        PcapReadError::Io(error) => Stop::Io(error),
        other => Stop::Damaged(other.to_string()),
    })?;
    if record.incl_len > LARGEST_FRAME {
        return Err(Stop::Damaged("a record has an impossible length".into()));
    }
    let fraction = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(record.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(record.ts_frac.into()),
    };
    let time = Duration::from_secs(record.ts_sec.into()) + fraction;
    frame.set(time, header.datalink.into(), record.orig_len, &record.data);
    Ok(())
}

fn read_pcapng(reader: &mut PcapNgReader<impl Read>, frame: &mut Frame) -> Result<(), Stop> {
    loop {
        let (block, state) =
            (reader.next_block().ok_or(Stop::End)?).map_err(|error| match error {
                PcapNgReadError::Io(error) => Stop::Io(error),
                other => Stop::Damaged(other.to_string()),
            })?;
        let (interface, time, original_len, bytes) = match &block {
            Block::EnhancedPacket(it) => (it.interface_id, it.timestamp, it.original_len, &it.data),
            Block::Packet(it) => (
                it.interface_id.into(),
                it.timestamp,
                it.original_len,
                &it.data,
            ),
            // It has no time, so it shares that of the frame before.
            Block::SimplePacket(it) => (0, frame.time, it.original_len, &it.data),
            _ if state.interfaces().len() > MAX_INTERFACES => {
                return Err(Stop::Damaged(format!("over {MAX_INTERFACES} interfaces")));
            }
            _ => continue,
        };
        let Some(interface) = state.interfaces().get(interface as usize) else {
            return Err(Stop::Damaged("a frame names no interface".into()));
        };
        frame.set(time, interface.linktype.into(), original_len, bytes);
        return Ok(());
    }
}
