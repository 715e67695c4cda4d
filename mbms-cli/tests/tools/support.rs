//! Running the binary, and making and reading captures.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use etherparse::PacketBuilder;
use mbms_lab::Voice;
use mbms_pcap::{Protocol, Reader, Resolution, Writer};
use serde_json::Value;

pub(crate) const MBMS: &str = env!("CARGO_BIN_EXE_mbms");
/// The start of a synchronisation period.
pub(crate) const START: Duration = Duration::from_secs(1_800_000_000);

pub(crate) type Packets = Vec<(Duration, Vec<u8>)>;

/// `mbms` with these space-separated arguments, to be run in `folder`.
pub(crate) fn mbms(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(MBMS);
    command.current_dir(folder).env_remove("MBMS_LOG");
    command.args(arguments.split_whitespace());
    command
}

pub(crate) fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// The standard output of a command that must succeed.
pub(crate) fn succeed(mut command: Command) -> String {
    let output = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{}{stdout}", stderr(&output));
    stdout
}

pub(crate) fn json(command: Command) -> Value {
    serde_json::from_str(&succeed(command)).unwrap()
}

/// Asserts that a command ends with this status, and says this.
pub(crate) fn assert_fails(mut command: Command, status: i32, words: &str) {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{command:?}");
    assert!(stderr(&output).contains(words), "{}", stderr(&output));
}

pub(crate) fn voice(source: &str, destination: &str, count: usize) -> Packets {
    let voice = Voice::new(3, source.parse().unwrap(), destination.parse().unwrap());
    (voice.take(count).map(|it| (START + it.at, it.bytes))).collect()
}

pub(crate) fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4([192, 0, 2, 4], [232, 1, 0, 1], 64).udp(4000, port);
    builder.write(&mut packet, payload).unwrap();
    packet
}

pub(crate) fn write_capture(path: &Path, protocol: Protocol, packets: &Packets) {
    let mut writer = Writer::new(File::create(path).unwrap(), Resolution::Nanoseconds).unwrap();
    for (time, packet) in packets {
        (writer.write_packet(*time, &[2; 12], protocol, packet)).unwrap();
    }
    writer.flush().unwrap();
}

pub(crate) fn read_capture(path: &Path, protocol: Protocol) -> Packets {
    let mut reader = Reader::new(File::open(path).unwrap(), protocol).unwrap();
    let next = || (reader.next_packet().unwrap()).map(|it| (it.time, it.bytes.to_vec()));
    std::iter::from_fn(next).collect()
}

pub(crate) fn without_times(packets: Packets) -> Vec<Vec<u8>> {
    packets.into_iter().map(|(_, packet)| packet).collect()
}

/// Waits until a capture that is being written holds so many packets.
pub(crate) fn wait_for_packets(path: &Path, packets: &[Vec<u8>]) {
    let size = 24 + packets.iter().map(|it| 16 + 14 + it.len()).sum::<usize>();
    let is_whole = || (path.metadata().ok()?.len() >= size as u64).then_some(());
    mbms_lab::wait_until("the restored packets", is_whole).unwrap();
}

pub(crate) fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.collect();
    names.sort();
    names
}
