#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use mbms_api::RohcProfile;

use crate::harness::*;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes on to the system's allocator. `realloc` does so through these two.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as the caller promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Talker changes, silence, full headers, closing PDUs, fragments and drops all occur.
#[test]
fn the_packet_path_allocates_nothing_once_each_stream_has_its_context() {
    let mut rig = rig();
    let mut traffic = Vec::new();
    for slot in 0..20 {
        let mut flow = compressing(
            slot,
            [RohcProfile::Rtp, RohcProfile::RtpV2][slot as usize % 2],
            &[5004],
        );
        (flow.max_bit_rate, flow.teid) = (Some(1_000_000), Some(1));
        rig.put(slot, &flow, at(0)).unwrap();
        let packets = voice(slot.into(), 5004).take_while(|packet| packet.at.as_secs() < 40);
        traffic.extend(
            packets.map(|packet| (packet.at.as_millis() as u64, frame(&flow, &packet.bytes))),
        );
        for second in 0..40 {
            traffic.push((second * 1000, frame(&flow, &[0x45; 1500])));
            traffic.push((second * 1000, frame(&flow, b"no IP packet")));
        }
    }
    traffic.sort();
    let mut allocations_in = |traffic: &[(u64, Vec<u8>)]| {
        let before = ALLOCATIONS.get();
        for (millis, frame) in traffic {
            assert!(rig.inject(frame));
            rig.run(at(*millis));
            rig.drain(|_| {});
        }
        ALLOCATIONS.get() - before
    };
    let (first_second, rest) =
        traffic.split_at(traffic.partition_point(|&(millis, _)| millis < 1000));
    assert!(
        allocations_in(first_second) > 0,
        "new contexts are seen to allocate"
    );
    assert_eq!(allocations_in(rest), 0);
    assert_eq!(rig.counters().sent, traffic.len() as u64 - 20 * 40);
}
