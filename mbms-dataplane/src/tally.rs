//! Counters that one worker writes and anybody reads, without stopping it.

use std::sync::atomic::{AtomicU64, Ordering};

use mbms_api::{Counters, FeedStatus};

use crate::clock::NANOS_PER_MS;

macro_rules! drop_reasons {
    ($($variant:ident = $name:literal,)*) => {
        /// Why a datagram was not passed on. `docs/dataplane.md` explains each.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum DropReason { $($variant,)* }

        impl DropReason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

drop_reasons! {
    SenderNotAllowed = "sender_not_allowed",
    QueueWithoutSocket = "queue_without_socket",
    RxNoFrame = "rx_no_frame",
    RxRingFull = "rx_ring_full",
    SocketOverflow = "socket_overflow",
    Truncated = "truncated",
    Malformed = "malformed",
    IpChecksum = "ip_checksum",
    UdpChecksum = "udp_checksum",
    UdpChecksumUnfinished = "udp_checksum_unfinished",
    NoFlow = "no_flow",
    Empty = "empty",
    Oversized = "oversized",
    NotRtp = "not_rtp",
    Duplicate = "duplicate",
    Unmapped = "unmapped",
    NotIp = "not_ip",
    Policed = "policed",
    NoNextHop = "no_next_hop",
    StandingBy = "standing_by",
    TxNoFrame = "tx_no_frame",
    TxFull = "tx_full",
    TxFailed = "tx_failed",
}

/// A counter with a single writer, which therefore needs no atomic addition.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(
            self.0.load(Ordering::Relaxed).wrapping_add(amount),
            Ordering::Release,
        );
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}

/// What became of the datagrams of one flow, or of those that a worker found no flow for.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct Tally {
    pub(crate) received: Counter,
    pub(crate) sent: Counter,
    pub(crate) octets_in: Counter,
    pub(crate) octets_out: Counter,
    pub(crate) closing_sent: Counter,
    pub(crate) closing_lost: Counter,
    dropped: [Counter; DropReason::ALL.len()],
}

impl Tally {
    /// Counts the drop of a datagram that has been counted as received.
    #[inline]
    pub(crate) fn count_drop(&self, reason: DropReason) {
        self.dropped[reason as usize].add(1);
    }

    /// Counts datagrams as both received and dropped.
    pub(crate) fn refuse(&self, reason: DropReason, count: u64) {
        self.received.add(count);
        self.dropped[reason as usize].add(count);
    }

    /// Adds another tally's present values. Outcomes are read before arrivals, so that there are
    /// never more of them.
    pub(crate) fn absorb(&self, other: &Self) {
        self.dropped
            .iter()
            .zip(&other.dropped)
            .for_each(|(sum, part)| sum.add(part.get()));
        self.sent.add(other.sent.get());
        self.octets_out.add(other.octets_out.get());
        self.octets_in.add(other.octets_in.get());
        self.closing_sent.add(other.closing_sent.get());
        self.closing_lost.add(other.closing_lost.get());
        self.received.add(other.received.get());
    }

    pub(crate) fn report(&self) -> Counters {
        let mut counters = Counters::default();
        counters.dropped = (DropReason::ALL.iter().zip(&self.dropped))
            .map(|(reason, counter)| (reason, counter.get()))
            .filter(|&(_, count)| count > 0)
            .map(|(reason, count)| (reason.name().to_owned(), count))
            .collect();
        counters.sent = self.sent.get();
        counters.octets_out = self.octets_out.get();
        counters.octets_in = self.octets_in.get();
        counters.closing_sent = self.closing_sent.get();
        counters.closing_lost = self.closing_lost.get();
        counters.received = self.received.get();
        let settled = counters.sent + counters.dropped.values().sum::<u64>();
        counters.waiting = counters.received.saturating_sub(settled);
        counters
    }
}

/// The RTP that has come to a feed.
#[derive(Debug, Default)]
pub(crate) struct FeedTally {
    packets: Counter,
    last_at: AtomicU64,
}

impl FeedTally {
    #[inline]
    pub(crate) fn count(&self, nanos: u64) {
        self.last_at.store(nanos, Ordering::Relaxed);
        self.packets.add(1);
    }

    pub(crate) fn report(&self, nanos: u64) -> FeedStatus {
        let mut status = FeedStatus::default();
        status.packets = self.packets.get();
        let idle = nanos.saturating_sub(self.last_at.load(Ordering::Relaxed));
        status.idle_ms = (status.packets > 0).then_some(idle / NANOS_PER_MS);
        status
    }
}

/// What a worker shows of itself.
#[derive(Debug, Default)]
pub(crate) struct WorkerTally {
    /// Datagrams of no flow, or of a flow that has since been removed.
    pub(crate) flowless: Tally,
    pub(crate) received: Counter,
    pub(crate) batches: Counter,
    pub(crate) busy_ns: Counter,
    /// Rounds of its loop; the supervisor watches this rise.
    pub(crate) turns: Counter,
    /// Lets the supervisor name the cause without searching all flows.
    pub(crate) unfinished_checksums: Counter,
}
