//! Learns a stream's timestamp stride and IP-ID behaviour, without chasing every oddity.

use crate::{
    Version,
    control::{Control, IpId},
    header::Fields,
};

/// The most that RFC 3095 4.5.6 can carry.
const MAX_STRIDE: u32 = (1 << 29) - 1;

/// Packets in a row before a stride gives way to a multiple of itself, or to zero. Silence and
/// video frames take such steps for a while, and scaled bits cover them.
pub(super) const STRIDE_PATIENCE: u8 = 16;

/// Packets in a row before the IP-ID behaviour changes.
const IP_ID_PATIENCE: u8 = 3;

/// The largest step of an IP-ID that is still cheaper to send as an offset.
const MAX_IP_ID_STEP: u16 = 32;

/// The behaviour that two IP-IDs in a row suggest.
#[inline(always)]
pub(super) fn ip_id_behaviour(
    version: Version,
    in_use: IpId,
    [last, now]: [u16; 2],
    sn_step: u16,
) -> IpId {
    let counts = |order: IpId| {
        let step = order.ordered(now).wrapping_sub(order.ordered(last));
        step != 0 && step.min(step.wrapping_sub(sn_step)) <= MAX_IP_ID_STEP
    };
    if in_use.is_sequential() && counts(in_use) {
        in_use
    } else if counts(IpId::Sequential) {
        IpId::Sequential
    } else if counts(IpId::Swapped) {
        IpId::Swapped
    } else if version == Version::V2 && last | now == 0 {
        IpId::Zero
    } else {
        IpId::Random
    }
}

/// A rival to the value in use, and how many packets in a row have backed it.
#[derive(Debug, Clone, Copy)]
struct Trend<T> {
    rival: T,
    streak: u8,
    /// Until the first observation, the value in use is only a guess.
    observed: bool,
}

impl<T: Copy + PartialEq> Trend<T> {
    const fn new(guess: T) -> Self {
        Self {
            rival: guess,
            streak: 0,
            observed: false,
        }
    }

    fn observe(&mut self, in_use: &mut T, seen: T, patience: u8) {
        let streak = if seen == self.rival {
            self.streak + 1
        } else {
            1
        };
        if streak >= patience || !self.observed {
            *in_use = seen;
        }
        *self = Self {
            rival: seen,
            streak: if seen == *in_use { 0 } else { streak },
            observed: true,
        };
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Trends {
    stride: Trend<u32>,
    ip_id: Trend<IpId>,
    /// Packets in a row with one timestamp.
    still: u8,
}

impl Trends {
    pub(super) const fn new(guess: &Control) -> Self {
        Self {
            stride: Trend::new(guess.stride),
            ip_id: Trend::new(guess.ip_id),
            still: 0,
        }
    }

    /// Whether steady packets would teach nothing more.
    pub(super) fn are_settled(&self) -> bool {
        self.stride.observed && self.ip_id.observed && self.ip_id.streak == 0
    }

    /// Takes over from the fast path, where so many packets in a row have taken this step.
    pub(super) fn resume(&mut self, step: u32, streak: u8) {
        (self.stride.rival, self.stride.streak) = (step, streak);
    }

    pub(super) fn observe_stride(
        &mut self,
        version: Version,
        stride: &mut u32,
        last: &Fields,
        now: &Fields,
    ) {
        let step = now.timestamp.wrapping_sub(last.timestamp);
        if now.sn != last.sn.wrapping_add(1) || step > MAX_STRIDE {
            return;
        }
        self.still = if step == 0 {
            self.still.saturating_add(1)
        } else {
            0
        };
        // RFC 4815 4.4.1 allows a stride of zero, but librohc takes it for an absent one.
        if self.still >= STRIDE_PATIENCE && version == Version::V2 {
            (*stride, self.stride.observed) = (0, true);
        } else if step != 0 {
            let patience = match *stride {
                0 => 1,
                stride if step == stride || step.is_multiple_of(stride) => STRIDE_PATIENCE,
                _ => 2,
            };
            self.stride.observe(stride, step, patience);
        }
    }

    pub(super) fn observe_ip_id(
        &mut self,
        version: Version,
        in_use: &mut IpId,
        last: &Fields,
        now: &Fields,
    ) {
        let sn_step = now.sn.wrapping_sub(last.sn);
        let seen = ip_id_behaviour(version, *in_use, [last.ip_id, now.ip_id], sn_step);
        // Every other behaviour can carry any value.
        let patience = if *in_use == IpId::Zero {
            1
        } else {
            IP_ID_PATIENCE
        };
        self.ip_id.observe(in_use, seen, patience);
    }
}
