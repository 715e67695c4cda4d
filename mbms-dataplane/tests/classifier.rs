//! Each verdict of the committed XDP object, from the kernel's BPF test run.

use std::net::SocketAddr;

use etherparse::PacketBuilder;
use mbms_api::Input;
use mbms_dataplane::testing::{ClassifierProbe, Verdict};
use mbms_lab::{Namespace, require};

/// A flow's address, a sender that it allows, and one that it does not.
const V4: [&str; 3] = ["192.0.2.2:5000", "192.0.2.1:9", "192.0.2.9:9"];
const V6: [&str; 3] = ["[2001:db8::2]:5000", "[2001:db8::1]:9", "[2001:db8::9]:9"];
const ETHERNET: usize = 14;

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn input(to: &str, sender: &str) -> Input {
    Input::new(address(to), vec![address(sender).ip().into()])
}

fn sized(from: &str, to: &str, payload_len: usize) -> Vec<u8> {
    let (from, to) = (address(from), address(to));
    let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let ip = match (from, to) {
        (SocketAddr::V4(a), SocketAddr::V4(b)) => {
            ethernet.ipv4(a.ip().octets(), b.ip().octets(), 9)
        }
        (SocketAddr::V6(a), SocketAddr::V6(b)) => {
            ethernet.ipv6(a.ip().octets(), b.ip().octets(), 9)
        }
        _ => panic!("{from} cannot send to {to}"),
    };
    let (udp, mut frame) = (ip.udp(from.port(), to.port()), Vec::new());
    udp.write(&mut frame, &vec![0; payload_len]).unwrap();
    frame
}

fn frame(from: &str, to: &str) -> Vec<u8> {
    sized(from, to, 100)
}

struct Bed(ClassifierProbe);

impl Bed {
    #[track_caller]
    fn expect(&mut self, verdict: Verdict, frame: &[u8]) {
        assert_eq!(self.0.run(frame, 1).unwrap().0, verdict, "{frame:02x?}");
    }

    #[track_caller]
    fn has_dropped(&self, expected: &[(&str, u64)]) {
        let dropped = self.0.counters().dropped;
        let dropped = dropped.iter().map(|(name, &count)| (name.as_str(), count));
        assert_eq!(dropped.collect::<Vec<_>>(), expected);
    }
}

/// Runs `test` on a classifier that has the flows `V4` and `V6`.
fn with_two_flows(test: impl FnOnce(Bed) + Send) {
    if require::root() {
        Namespace::new().unwrap().run(|| {
            let mut probe = ClassifierProbe::new(8).unwrap();
            for [to, sender, _] in [V4, V6] {
                probe.put(&input(to, sender), 0).unwrap();
            }
            test(Bed(probe));
        });
    }
}

#[test]
fn a_flow_is_redirected_under_up_to_two_tags_until_it_is_removed() {
    with_two_flows(|mut bed| {
        for [to, sender, _] in [V4, V6] {
            let mut tagged = frame(sender, to);
            for ethertype in [[0x81, 0], [0x88, 0xa8], [0x88, 0xa8]] {
                bed.expect(Verdict::Redirect, &tagged);
                tagged.splice(12..12, [ethertype, [0, 7]].concat());
            }
            bed.expect(Verdict::Pass, &tagged);
            bed.0.remove(&input(to, sender));
            bed.expect(Verdict::Pass, &frame(sender, to));
        }
        bed.has_dropped(&[]);
    });
}

#[test]
fn all_other_traffic_is_left_to_the_kernel() {
    with_two_flows(|mut bed| {
        for (sender, to) in [
            (V4[1], "192.0.2.2:5001"),
            (V4[1], "192.0.2.3:5000"),
            (V6[1], "[2001:db8::2]:5001"),
            (V6[1], "[2001:db9::2]:5000"),
            ("[::ffff:192.0.2.1]:9", "[::ffff:192.0.2.2]:5000"),
        ] {
            bed.expect(Verdict::Pass, &frame(sender, to));
        }
        let changes: [(_, usize, &[u8]); 10] = [
            (V4, 12, &[0x08, 0x06]), // ARP
            (V4, 14, &[0x46]),       // options
            (V4, 14, &[0x65]),       // version
            (V4, 20, &[0x20, 0]),    // a first fragment
            (V4, 20, &[0, 1]),       // a last fragment
            (V4, 23, &[6]),          // TCP
            (V6, 14, &[0x40]),       // version
            (V6, 20, &[58]),         // neighbour discovery
            (V6, 20, &[44]),         // a fragment
            (V6, 20, &[0]),          // hop-by-hop options
        ];
        for ([to, sender, _], offset, octets) in changes {
            let mut changed = frame(sender, to);
            changed[offset..][..octets.len()].copy_from_slice(octets);
            bed.expect(Verdict::Pass, &changed);
        }
        for [to, sender, _] in [V4, V6] {
            let headers = sized(sender, to, 0);
            (ETHERNET..headers.len()).for_each(|len| bed.expect(Verdict::Pass, &headers[..len]));
            bed.expect(Verdict::Redirect, &headers);
        }
        bed.has_dropped(&[]);
    });
}

#[test]
fn only_listed_senders_are_redirected() {
    with_two_flows(|mut bed| {
        for ([to, _, stranger], other_version) in [(V4, "::/0"), (V6, "0.0.0.0/0")] {
            bed.expect(Verdict::Drop, &frame(stranger, to));
            let mut input = Input::new(address(to), vec![other_version.parse().unwrap()]);
            bed.0.put(&input, 0).unwrap();
            bed.expect(Verdict::Drop, &frame(stranger, to));

            let host = address(stranger).ip();
            let network = format!("{host}/{}", if host.is_ipv4() { 29 } else { 125 });
            input.senders = vec![address(to).ip().into(); mbms_api::MAX_SENDERS - 1];
            input.senders.push(network.parse().unwrap());
            bed.0.put(&input, 0).unwrap();
            bed.expect(Verdict::Redirect, &frame(stranger, to));
        }
        bed.has_dropped(&[("sender_not_allowed", 4)]);
    });
}

#[test]
fn a_frame_is_dropped_if_it_fits_no_buffer_or_has_no_socket() {
    with_two_flows(|mut bed| {
        let [to, sender, _] = V4;
        let room = mbms_wire::xdp::MAX_FRAME_LEN - sized(sender, to, 0).len();
        bed.expect(Verdict::Redirect, &sized(sender, to, room));
        bed.expect(Verdict::Drop, &sized(sender, to, room + 1));
        bed.0.put(&input(to, sender), 1).unwrap();
        bed.expect(Verdict::Drop, &frame(sender, to));
        bed.has_dropped(&[("oversized", 1), ("queue_without_socket", 1)]);
    });
}

#[test]
fn a_group_may_select_by_source_port() {
    with_two_flows(|mut bed| {
        for (group, sender) in [("232.1.1.1:927", V4[1]), ("[ff3e::1]:927", V6[1])] {
            let mut input = input(group, sender);
            for (source_port, verdict) in [
                (Some(8), Verdict::Pass),
                (Some(9), Verdict::Redirect),
                (None, Verdict::Redirect),
            ] {
                input.source_port = source_port;
                bed.0.put(&input, 0).unwrap();
                bed.expect(verdict, &frame(sender, group));
                bed.0.remove(&input);
            }
        }
    });
}
