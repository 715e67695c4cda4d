//! The decompressor of one channel.

mod clock;
mod context;
mod held;
mod outlet;
mod read;
mod reading;
mod verdict;

use alloc::{boxed::Box, vec::Vec};

pub use outlet::Restored;

use self::{
    context::{Context, STEADY_HEADER},
    outlet::{Outlet, Report, Ticket},
};
use crate::{
    ConfigError, DecompressError, DecompressorConfig, config,
    framing::{Frame, IR, IR_STATIC, uses_large_cids},
};

/// The most packets that go unreported on one channel, whatever their times say.
const MAX_UNREPORTED: usize = 4096;

/// Packets up to this length are put together on the stack, which unlike a channel's own buffer
/// is always in the cache.
const VOICE_ROOM: usize = 160;

/// The decompressor of one channel, in unidirectional mode.
///
/// After a gap that could hide a change, packets are held until their reading is confirmed. So
/// results come through a callback: every packet is reported exactly once, with a tag of the
/// caller's (`T`), either in the call that took it or in a later one.
// Steady voice on CID 0 reads the first three cache lines.
#[derive(Debug, Clone)]
#[repr(C, align(64))]
pub struct Decompressor<T = ()> {
    large_cids: bool,
    /// When the first held packet must be settled, and its CID.
    deadline: Option<(u64, u16)>,
    contexts: Contexts<T>,
    config: DecompressorConfig,
    outlet: Outlet<T>,
    /// The CIDs that hold packets.
    holding: Vec<u16>,
}

impl<T> Decompressor<T> {
    /// A decompressor without contexts. It allocates nothing yet.
    pub fn new(config: DecompressorConfig) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            large_cids: uses_large_cids(config.max_cid),
            contexts: Contexts {
                first: Context::new(config.version, config.window),
                others: Vec::new(),
            },
            outlet: Outlet::new(config.in_order),
            holding: Vec::new(),
            deadline: None,
            config,
        })
    }

    /// Takes a ROHC packet that arrived at `nanos`, on any monotonic clock. `report` is called for
    /// each packet that this settles: none, this one, or several.
    #[inline]
    pub fn decompress(
        &mut self,
        packet: &[u8],
        nanos: u64,
        tag: T,
        mut report: impl FnMut(T, Result<Restored<'_>, DecompressError>),
    ) {
        // With nothing held there is no order to keep.
        if self.deadline.is_none()
            && let Ok(frame) = Frame::parse(packet, self.large_cids)
            && frame.first < 0x80
            && let Some(context) = self.contexts.get_mut(frame.cid)
        {
            let mut on_stack = [0; VOICE_ROOM];
            let room = if STEADY_HEADER + frame.rest.len() <= VOICE_ROOM {
                &mut on_stack
            } else {
                self.outlet.room(&frame)
            };
            if let Some(restored) = context.take_steady(&frame, nanos, room) {
                return report(tag, Ok(restored));
            }
        }
        self.decompress_other(packet, nanos, tag, &mut report);
    }

    #[inline(never)]
    fn decompress_other(&mut self, packet: &[u8], nanos: u64, tag: T, report: &mut impl Report<T>) {
        let ticket = self.outlet.issue(tag);
        match Frame::parse(packet, self.large_cids) {
            Ok(frame) => self.take(ticket, &frame, nanos, report),
            Err(error) => self.outlet.refuse(ticket, error, report),
        }
        if self.deadline.is_some() {
            self.expire(nanos, report);
        }
    }

    fn take(
        &mut self,
        ticket: Ticket<T>,
        frame: &Frame<'_>,
        nanos: u64,
        report: &mut impl Report<T>,
    ) {
        if frame.cid > self.config.max_cid {
            return self
                .outlet
                .refuse(ticket, DecompressError::CidOutOfRange, report);
        }
        if matches!(frame.first, IR | IR_STATIC) {
            self.contexts.provide(frame.cid, &self.config);
        }
        let Some(context) = self.contexts.get_mut(frame.cid) else {
            return self
                .outlet
                .refuse(ticket, DecompressError::NoContext, report);
        };
        let max_hold = config::nanos(self.config.max_hold);
        let before = context.deadline(max_hold);
        context.take(ticket, (frame, nanos), &mut self.outlet, report);
        if context.deadline(max_hold) != before {
            if before.is_none() {
                self.holding.push(frame.cid);
            }
            self.renew_deadline();
        }
    }

    fn renew_deadline(&mut self) {
        let max_hold = config::nanos(self.config.max_hold);
        let mut deadline =
            |cid: &u16| Some((self.contexts.get_mut(*cid)?.deadline(max_hold)?, *cid));
        self.holding.retain(|cid| deadline(cid).is_some());
        self.deadline = self.holding.iter().filter_map(deadline).min();
    }

    /// Starts to load what steady voice on CID 0 will need. With many channels, call it for each
    /// packet of a batch before decompressing any.
    #[inline]
    pub fn prefetch(&self) {
        self.contexts.first.prefetch();
    }

    /// When [`expire`](Self::expire) next has something to do. A live receiver should call it
    /// then, in case no packet comes: the last of a talk burst may be waiting.
    pub fn deadline(&self) -> Option<u64> {
        self.deadline.map(|(nanos, _)| nanos)
    }

    /// Settles the packets that have been held for too long at `nanos`.
    pub fn expire(
        &mut self,
        nanos: u64,
        mut report: impl FnMut(T, Result<Restored<'_>, DecompressError>),
    ) {
        while let Some((deadline, cid)) = self.deadline {
            let crowded = self.held() > MAX_UNREPORTED;
            if deadline > nanos && !crowded {
                return;
            }
            if let Some(context) = self.contexts.get_mut(cid) {
                context.expire(crowded, &mut self.outlet, &mut report);
            }
            self.renew_deadline();
        }
    }

    /// Settles every held packet, as at the end of a capture. The contexts stay.
    pub fn flush(&mut self, report: impl FnMut(T, Result<Restored<'_>, DecompressError>)) {
        self.expire(u64::MAX, report);
    }

    /// How many packets have not been reported yet.
    pub fn held(&self) -> usize {
        self.outlet.unreported()
    }
}

/// The contexts by CID. Most packets have CID 0, whose context is reached without a pointer.
#[derive(Debug, Clone)]
#[repr(C)]
struct Contexts<T> {
    first: Context<T>,
    /// From CID 1 up to the highest that an IR has named.
    others: Vec<Option<Box<Context<T>>>>,
}

impl<T> Contexts<T> {
    #[inline(always)]
    fn get_mut(&mut self, cid: u16) -> Option<&mut Context<T>> {
        match usize::from(cid).checked_sub(1) {
            None => Some(&mut self.first),
            Some(place) => self.others.get_mut(place)?.as_deref_mut(),
        }
    }

    fn provide(&mut self, cid: u16, config: &DecompressorConfig) {
        if let Some(place) = usize::from(cid).checked_sub(1) {
            self.others
                .resize_with(self.others.len().max(place + 1), || None);
            self.others[place]
                .get_or_insert_with(|| Box::new(Context::new(config.version, config.window)));
        }
    }
}
