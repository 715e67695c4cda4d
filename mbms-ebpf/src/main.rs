//! The XDP classifier: hands each flow's datagrams to the worker that owns the flow, drops those
//! of senders that it does not allow, and leaves everything else to the kernel.
//!
//! `cargo xtask build-ebpf` compiles this into the object that the data plane embeds.

#![no_std]
#![no_main]

mod parse;

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, xdp_action};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{HashMap, PerCpuArray, XskMap};
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use mbms_wire::xdp::{ClassifierDrop, FlowEntry, FlowKey, InterfaceEntry, MAX_FRAME_LEN};

use crate::parse::Ends;

// The loader sets the sizes of the first three maps.

/// Not preallocated: a replaced entry must stay intact until its readers are done.
#[map]
static FLOWS: HashMap<FlowKey, FlowEntry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static INTERFACES: HashMap<u32, InterfaceEntry> = HashMap::with_max_entries(1, 0);
#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(1, 0);
#[map]
static DROPS: PerCpuArray<u64> = PerCpuArray::with_max_entries(ClassifierDrop::ALL.len() as u32, 0);

#[xdp]
pub fn classify(ctx: XdpContext) -> u32 {
    let Some(ends) = parse::udp_ends(&ctx) else {
        return xdp_action::XDP_PASS;
    };
    let Some(flow) = find_flow(&ends) else {
        return xdp_action::XDP_PASS;
    };
    match redirect(&ctx, &ends, flow) {
        Ok(action) => action,
        Err(reason) => {
            count(&ctx, &ends, reason);
            xdp_action::XDP_DROP
        }
    }
}

#[inline(always)]
fn find_flow(ends: &Ends) -> Option<&'static FlowEntry> {
    let look_up = |source_port: u16| {
        let (port, source_port) = (ends.destination_port.into(), source_port.into());
        // SAFETY: the entry is only read, and the kernel frees it only after this run (RCU).
        unsafe {
            FLOWS.get(FlowKey {
                address: ends.destination,
                port,
                source_port,
            })
        }
    };
    if ends.destination.is_multicast()
        && let Some(flow) = look_up(ends.source_port)
    {
        return Some(flow);
    }
    look_up(0)
}

#[inline(always)]
fn redirect(ctx: &XdpContext, ends: &Ends, flow: &FlowEntry) -> Result<u32, ClassifierDrop> {
    let mut senders = flow.senders.iter().take(flow.sender_count as usize);
    if !senders.any(|prefix| prefix.contains(ends.source)) {
        return Err(ClassifierDrop::Sender);
    }
    if ctx.data() + MAX_FRAME_LEN < ctx.data_end() {
        return Err(ClassifierDrop::Oversized);
    }
    let queue = ctx.rx_queue_index();
    // SAFETY: the entry is only read, and never changed once the program is attached.
    let interface = unsafe { INTERFACES.get(ctx.ingress_ifindex() as u32) }
        .filter(|interface| queue < interface.queues)
        .ok_or(ClassifierDrop::NoSocket)?;
    SOCKETS
        .redirect(
            interface.first_socket + flow.worker * interface.queues + queue,
            0,
        )
        .map_err(|_| ClassifierDrop::NoSocket)
}

/// Counts a drop, and logs ever more rarely, so that a flood cannot fill the log.
#[inline(always)]
fn count(ctx: &XdpContext, ends: &Ends, reason: ClassifierDrop) {
    let Some(counter) = DROPS.get_ptr_mut(reason as u32) else {
        return;
    };
    // SAFETY: the counter is this CPU's own, and XDP programs do not interrupt each other.
    let before = unsafe { counter.replace(*counter + 1) };
    if before & (before + 1) != 0 {
        return;
    }
    let port = ends.destination_port;
    match reason {
        ClassifierDrop::Sender => {
            let [high, low] = ends.source.0.map(u64::from_be);
            if ends.source.is_v4() {
                warn!(
                    ctx,
                    "XDP dropped a datagram to port {}: {:i} may not send", port, low as u32
                );
            } else {
                let source = (u128::from(high) << 64 | u128::from(low)).to_be_bytes();
                warn!(
                    ctx,
                    "XDP dropped a datagram to port {}: {:i} may not send", port, source
                );
            }
        }
        ClassifierDrop::Oversized => {
            warn!(ctx, "XDP dropped an oversized datagram to port {}", port)
        }
        ClassifierDrop::NoSocket => warn!(
            ctx,
            "XDP dropped a datagram on queue {}, which has no socket: restart after changing queues",
            ctx.rx_queue_index()
        ),
    }
}

/// The verifier refuses a program that can reach this.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
