//! TS 24.380 10.2, row by row, on a clock that jumps from timer to timer.

use std::time::Duration;

use mbms_mcptt::conversation::Action::{Acknowledge, Broadcast, Map, Release, Unmap};
use mbms_mcptt::conversation::{self, Action, Conversation, Timers};
use mbms_mcptt::floor::Message;

use crate::octets;

const SERVER: u32 = 7;
const OURS: u32 = 0xcafe_babe;
const TAKEN: u8 = 2;
const IDLE: u8 = 5;
const WANTS_ACK: u8 = 16;

fn floor(subtype: u8, ssrc: u32, number: u16) -> Vec<u8> {
    let first = 0x80 | subtype;
    octets(&format!(
        "{first:x}cc0003 {ssrc:08x} 4d435054 0802{number:04x}"
    ))
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Bench {
    conversation: Conversation,
    has_listeners: bool,
}

impl Bench {
    fn start() -> Self {
        let mut actions = Vec::new();
        let conversation = Conversation::start(Timers::default(), OURS, ms(0), &mut actions);
        assert_eq!(actions, [Map]);
        Self {
            conversation,
            has_listeners: true,
        }
    }

    fn floor(&mut self, at: u64, packet: &[u8]) -> Vec<Action> {
        let mut actions = Vec::new();
        (self.conversation).floor(&Message::parse(packet).unwrap(), ms(at), &mut actions);
        actions
    }

    fn media(&mut self, at: u64, now: u64) -> Vec<Action> {
        let mut actions = Vec::new();
        self.conversation.activity(ms(at), ms(now), &mut actions);
        actions
    }

    /// What the timers do up to `end`, and when.
    fn run(&mut self, end: u64) -> Vec<(u128, Action)> {
        let mut done = Vec::new();
        while self.conversation.deadline() <= ms(end) && !matches!(done.last(), Some((_, Release)))
        {
            let (now, mut actions) = (self.conversation.deadline(), Vec::new());
            (self.conversation).expire(now - ms(1), self.has_listeners, &mut actions);
            assert_eq!(actions, [], "before the deadline");
            (self.conversation).expire(now, self.has_listeners, &mut actions);
            done.extend(actions.into_iter().map(|it| (now.as_millis(), it)));
        }
        done
    }

    fn first_unmap(&mut self) -> u128 {
        let done = self.run(1_000_000);
        done.iter().find(|(_, action)| *action == Unmap).unwrap().0
    }
}

#[test]
fn only_floor_request_and_floor_taken_start_a_conversation() {
    let starts =
        |subtype| conversation::starts(&Message::parse(&floor(subtype, SERVER, 1)).unwrap());
    let starters: Vec<_> = (0..32).filter(|subtype| starts(*subtype)).collect();
    assert_eq!(starters, [0, TAKEN, TAKEN | WANTS_ACK]);
}

#[test]
fn taken_and_idle_go_out_once_with_our_ssrc() {
    let mut bench = Bench::start();
    for (subtype, number) in [(TAKEN, 1), (IDLE, 2)] {
        let message = floor(subtype, SERVER, number);
        let sent = [Broadcast(floor(subtype, OURS, number))];
        assert_eq!(bench.floor(10, &message), sent);
        assert_eq!(bench.floor(11, &message), []);
    }
    assert_eq!(bench.floor(12, &floor(TAKEN, SERVER, 1)), []);
    assert_eq!(bench.first_unmap(), 30_012);
}

#[test]
fn sequence_numbers_wrap_and_begin_anew_with_another_server() {
    let mut bench = Bench::start();
    for (at, ssrc, number, sent) in [
        (0, 7, 65_535, 1),
        (0, 7, 0, 1),
        (1, 8, 0, 0),
        (2, 8, 65_535, 0),
        (600, 7, 65_535, 0),
        (600, 8, 65_000, 1),
    ] {
        assert_eq!(bench.floor(at, &floor(IDLE, ssrc, number)).len(), sent);
    }
}

#[test]
fn no_map_follows_paging() {
    let mut bench = Bench::start();
    bench.conversation.stop_mapping();
    assert_eq!(bench.run(30_000), [(30_000, Unmap)]);
}

#[test]
fn the_ack_bit_is_cleared_and_every_copy_is_acknowledged() {
    let mut bench = Bench::start();
    for (subtype, number) in [(TAKEN, 1), (IDLE, 2)] {
        let ack = format!("8acc0004 cafebabe 4d435054 0a020001 0c020{subtype}00");
        let ack = Acknowledge(octets(&ack));
        let message = floor(subtype | WANTS_ACK, SERVER, number);
        let sent = Broadcast(floor(subtype, OURS, number));
        assert_eq!(bench.floor(0, &message), [sent, ack.clone()]);
        assert_eq!(bench.floor(0, &message), [ack]);
    }
}

#[test]
fn release_multi_talker_has_no_number_and_goes_out_once() {
    let mut bench = Bench::start();
    let release = |ssrc: u32| octets(&format!("8fcc0003 {ssrc:08x} 4d435054 06026162"));
    let sent = [Broadcast(release(OURS))];
    assert_eq!(bench.floor(0, &release(SERVER)), sent);
    assert_eq!(bench.floor(1, &release(SERVER)), []);
    bench.floor(2, &floor(TAKEN, SERVER, 1));
    assert_eq!(bench.floor(3, &release(SERVER)), sent);
    assert_eq!(bench.floor(900, &release(SERVER)), sent);
}

#[test]
fn other_floor_messages_only_restart_t15() {
    for subtype in [0, 1, 17, 3, 4, 6, 8, 9, 10] {
        let mut bench = Bench::start();
        assert_eq!(bench.floor(400, &floor(subtype, SERVER, 1)), []);
        assert_eq!(bench.first_unmap(), 30_400);
    }
}

#[test]
fn media_restarts_t15_from_its_own_time() {
    let mut bench = Bench::start();
    bench.run(29_000);
    assert_eq!(bench.media(20_020, 29_000), []);
    assert_eq!(bench.media(5_000, 29_000), []);
    assert_eq!(bench.first_unmap(), 50_020);
}

#[test]
fn t16_repeats_map_without_drift_or_bursts() {
    let mut bench = Bench::start();
    assert_eq!(bench.run(1_000), [(500, Map), (1_000, Map)]);
    for (now, next) in [(1_530, 2_000), (4_100, 4_600)] {
        let mut actions = Vec::new();
        bench.conversation.expire(ms(now), true, &mut actions);
        assert_eq!(
            (actions, bench.conversation.deadline()),
            (vec![Map], ms(next))
        );
    }
}

#[test]
fn t15_sends_four_unmaps_with_no_map_among_them() {
    let mut bench = Bench::start();
    bench.run(29_999);
    let unmaps = [30_000, 30_200, 30_400, 30_600].map(|time| (time, Unmap));
    assert_eq!(
        bench.run(60_000),
        [&unmaps[..], &[(30_600, Release)]].concat()
    );
}

#[test]
fn t15_without_listeners_releases_silently() {
    let mut bench = Bench::start();
    bench.run(29_999);
    bench.has_listeners = false;
    assert_eq!(bench.run(60_000), [(30_000, Release)]);
}

#[test]
fn floor_control_or_speech_ends_an_unmapping() {
    let mut bench = Bench::start();
    bench.run(30_200);
    let sent = Broadcast(floor(TAKEN, OURS, 1));
    assert_eq!(bench.floor(30_300, &floor(TAKEN, SERVER, 1)), [Map, sent]);
    assert_eq!(bench.run(31_000), [(30_800, Map)]);

    bench.run(60_300);
    assert_eq!(bench.media(30_450, 60_350), [], "the old packet, told late");
    assert_eq!(bench.media(60_380, 60_400), [Map]);
    assert_eq!(bench.first_unmap(), 90_380);
}

#[test]
fn a_released_call_sends_one_unmap_and_unicast_none() {
    let (bench, mut released, mut unicast) = (Bench::start(), Vec::new(), Vec::new());
    bench.conversation.call_released(&mut released);
    bench.conversation.all_on_unicast(&mut unicast);
    assert_eq!((released, unicast), (vec![Unmap, Release], vec![Release]));
}
