//! The reader against files laid out here from the formats' descriptions.

use std::time::Duration;

use etherparse::PacketBuilder;
use mbms_pcap::{Error, Output, Protocol, Reader, Resolution, Tally, Writer};

const TIME: Duration = Duration::new(1_700_000_000, 123_456_789);
const ETHERNET: u32 = 1;

fn udp() -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).udp(1, 2);
    builder.write(&mut packet, b"hi").unwrap();
    packet
}

fn ethernet(rest: &[&[u8]]) -> Vec<u8> {
    [&[2; 12][..], &rest.concat()].concat()
}

fn words(big_endian: bool, words: &[u32]) -> Vec<u8> {
    let encode = [u32::to_le_bytes, u32::to_be_bytes][usize::from(big_endian)];
    words.iter().copied().flat_map(encode).collect()
}

/// Two 16-bit fields as one word.
fn pair(big_endian: bool, first: u32, second: u32) -> u32 {
    [second << 16 | first, first << 16 | second][usize::from(big_endian)]
}

/// `frames` are each captured bytes and the count of octets that were cut off.
fn pcap(big: bool, nanos: bool, link: u32, frames: &[(&[u8], u32)]) -> Vec<u8> {
    let (magic, fraction) = match nanos {
        true => (0xa1b2_3c4d, TIME.subsec_nanos()),
        false => (0xa1b2_c3d4, TIME.subsec_micros()),
    };
    let mut file = words(big, &[magic, pair(big, 2, 4), 0, 0, 65535, link]);
    for (frame, cut) in frames {
        let len = frame.len() as u32;
        file.extend(words(
            big,
            &[TIME.as_secs() as u32, fraction, len, len + cut],
        ));
        file.extend(*frame);
    }
    file
}

fn pcapng(big: bool, nanos: bool, link: u32, frames: &[(&[u8], u32)]) -> Vec<u8> {
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let padding = &[0; 3][..data.len().next_multiple_of(4) - data.len()];
        let body = [&words(big, fields), data, padding].concat();
        let len = body.len() as u32 + 12;
        [words(big, &[kind, len]), body, words(big, &[len])].concat()
    };
    let (digits, ticks) = [(6, TIME.as_micros()), (9, TIME.as_nanos())][usize::from(nanos)];
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, pair(big, 1, 0), !0, !0], &[]);
    let interface = [pair(big, link, 0), 0, pair(big, 9, 1)];
    file.extend(block(1, &interface, &[digits, 0, 0, 0, 0, 0, 0, 0]));
    file.extend(block(0x7777, &[], b"a block of unknown type"));
    for (frame, cut) in frames {
        let len = frame.len() as u32;
        let fields = [0, (ticks >> 32) as u32, ticks as u32, len, len + cut];
        file.extend(block(6, &fields, frame));
    }
    file
}

type Packets = Vec<(Duration, Vec<u8>)>;

fn read(file: &[u8]) -> Result<(Packets, Tally), Error> {
    let mut reader = Reader::new(file, Protocol::Ip)?;
    let mut packets = Vec::new();
    while let Some(packet) = reader.next_packet()? {
        packets.push((packet.time, packet.bytes.to_vec()));
    }
    Ok((packets, reader.tally()))
}

#[test]
fn every_form_gives_the_same_packet() {
    let ip = &udp()[..];
    let frames = [
        (ETHERNET, ethernet(&[b"\x08\x00", ip])),
        (ETHERNET, ethernet(&[b"\x08\x00", ip, &[0xaa; 16]])),
        (
            ETHERNET,
            ethernet(&[b"\x88\xa8\0\x07\x81\0\0\x08\x08\0", ip]),
        ),
        (113, [&[0; 14][..], b"\x08\x00", ip, &[0; 16]].concat()),
        (276, [&b"\x08\x00"[..], &[0; 18], ip].concat()),
        (0, [&[2, 0, 0, 0][..], ip].concat()),
        (101, ip.to_vec()),
        (228, ip.to_vec()),
    ];
    for (link, frame) in &frames {
        for form in 0..8 {
            let (big, nanos, write) = (form & 1 != 0, form & 2 != 0, [pcap, pcapng][form / 4]);
            let file = write(big, nanos, *link, &[(frame, 0)]);
            let time = TIME - Duration::from_nanos(if nanos { 0 } else { 789 });
            assert_eq!(
                read(&file).unwrap().0,
                [(time, ip.to_vec())],
                "{link} {form}"
            );
            let resolution = Reader::new(&file[..], Protocol::Ip).unwrap().resolution();
            assert_eq!(resolution == Resolution::Nanoseconds, nanos);
        }
    }
}

#[test]
fn a_packet_whose_ip_length_is_wrong_is_kept_whole() {
    for wrong in [0, 29, 31] {
        let mut ip = udp();
        ip[3] = wrong;
        let file = pcap(
            false,
            true,
            ETHERNET,
            &[(&ethernet(&[b"\x08\x00", &ip]), 0)],
        );
        assert_eq!(read(&file).unwrap().0, [(TIME, ip)]);
    }
}

#[test]
fn odd_frames_are_counted_and_a_cut_file_gives_what_came_before() {
    let (good, arp) = (ethernet(&[b"\x08\x00", &udp()]), ethernet(&[b"\x08\x06"]));
    let frames = [
        (&arp[..], 0),
        (&good[..40], 4),
        (&[], 0),
        (&good, 0),
        (&good, 0),
    ];
    for write in [pcap, pcapng] {
        let file = write(false, false, ETHERNET, &frames);
        assert!(!read(&file).unwrap().1.ends_mid_packet);
        for cut in [1, 20, good.len() + 10] {
            let (packets, tally) = read(&file[..file.len() - cut]).unwrap();
            assert_eq!((packets.len(), tally.frames), (1, 4));
            assert_eq!((tally.other_protocol, tally.cut_short), (2, 1));
            assert!(tally.ends_mid_packet);
        }
    }
}

#[test]
fn what_is_no_usable_capture_is_named() {
    let error = |file: &[u8]| read(file).unwrap_err().to_string();
    assert_eq!(error(b""), "not a pcap or pcapng file");
    assert_eq!(error(b"just some text"), "not a pcap or pcapng file");
    assert!(error(b"\x1f\x8b\x08\x00").contains("gzip"));
    assert!(error(&pcap(false, false, 127, &[])).contains("link type 127"));
    let mut endless = pcap(false, false, ETHERNET, &[]);
    endless.resize(9_000_000, 0x7f);
    assert!(error(&endless).contains("damaged after frame 0"));
}

#[test]
fn damaged_files_never_panic() {
    let frame = ethernet(&[b"\x81\0\0\x08\x08\0", &udp()]);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..2000 {
        let mut file = [pcap, pcapng][round % 2](false, true, ETHERNET, &[(&frame[..], 0); 2]);
        for _ in 0..random.usize(1..4) {
            let place = random.usize(..file.len());
            file[place] = random.u8(..);
        }
        if let Ok((packets, tally)) = read(&file) {
            let skipped = tally.other_protocol + tally.cut_short;
            assert_eq!(packets.len() as u64 + skipped, tally.frames);
        }
    }
}

#[test]
fn the_clock_stands_still_where_time_steps_back() {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, Resolution::Microseconds).unwrap();
    for seconds in [100, 101, 50, 52] {
        let time = Duration::from_secs(seconds);
        (writer.write_packet(time, &[0; 12], Protocol::Ip, &udp())).unwrap();
    }
    drop(writer);
    let mut reader = Reader::new(&file[..], Protocol::Ip).unwrap();
    let clocks = std::iter::from_fn(|| Some(reader.next_packet().unwrap()?.clock / 1_000_000_000));
    assert_eq!(clocks.collect::<Vec<_>>(), [0, 1, 1, 3]);
}

#[test]
fn an_output_replaces_the_earlier_file_only_when_committed() {
    use std::io::Write;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.pcap");
    std::fs::write(&path, "earlier").unwrap();
    for (commit, expected) in [(false, "earlier"), (true, "later")] {
        let mut output = Output::create(&path).unwrap();
        output.write_all(b"later").unwrap();
        match commit {
            true => output.commit().unwrap(),
            false => drop(output),
        }
        assert_eq!(std::fs::read_to_string(&path).unwrap(), expected);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}
