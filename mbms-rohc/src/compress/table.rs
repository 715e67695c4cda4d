//! The contexts of a channel, and which CID a new stream gets.

use alloc::vec::Vec;

use super::{
    context::Context,
    index::{Far, Near, hash_flow, hash_header, hash_stream},
    steady::{Header, Steady},
};
use crate::header::{Flow, Stream};

/// After this many nanoseconds a talker's context may pass to the flow's next talker. It is well
/// above the 160 ms between the comfort noise frames of a talker who is merely silent.
const TALKER_IDLE: u64 = 300_000_000;

/// After this many a context may pass to any stream, if no CID is free.
const CONTEXT_IDLE: u64 = 1_000_000_000;

/// How many contexts one packet may examine in search of an idle one.
const SEARCH: usize = 16;

// The context with its share of the index and of `by_flow`.
const _: () = assert!(size_of::<Steady>() + size_of::<Option<Context>>() + 64 + 8 <= 512);

/// The first two fields are all that the fast path reads on a channel with up to 16 contexts.
#[derive(Debug, Clone, Default)]
#[repr(C)]
pub(super) struct Table {
    near: Near,
    /// By CID, like `contexts`.
    pub(super) steady: Vec<Steady>,
    contexts: Vec<Option<Context>>,
    far: Far,
    /// Each context's flow hash and CID, in order.
    by_flow: Vec<(u32, u16)>,
    /// The CIDs of the gaps in `contexts`, the lowest last.
    vacant: Vec<u16>,
    /// Where the search for an idle context goes on.
    hand: usize,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.by_flow.len()
    }

    /// One more than the highest CID in use.
    pub(super) fn end(&self) -> u16 {
        self.contexts.len() as u16
    }

    /// The CID that this header most likely has, if it is RTP over IPv4.
    #[inline(always)]
    pub(super) fn guess_voice(&self, header: &Header, vector: bool) -> Option<usize> {
        match self.steady.len() {
            1 => Some(0),
            _ => self.guess(hash_header(header), vector),
        }
    }

    /// The CID that a stream with this hash most likely has.
    #[inline(always)]
    fn guess(&self, hash: u32, vector: bool) -> Option<usize> {
        match self.near.first(hash, vector) {
            None if self.steady.len() > 16 => self.far.all(hash).next(),
            cid => cid,
        }
    }

    #[inline(always)]
    pub(super) fn find(&self, stream: &Stream, rtp: bool, vector: bool) -> Option<u16> {
        let hash = hash_stream(stream);
        let is_it = |cid: &usize| {
            let context = self.contexts[*cid].as_ref();
            context
                .is_some_and(|context| context.stream == *stream && context.profile.is_rtp() == rtp)
        };
        let guess = self.guess(hash, vector)?;
        if is_it(&guess) {
            return Some(guess as u16);
        }
        let mut all = self.near.all(hash).chain(self.far.all(hash));
        all.find(is_it).map(|cid| cid as u16)
    }

    #[inline]
    pub(super) fn get(&mut self, cid: u16) -> Option<(&mut Context, &mut Steady)> {
        let context = self.contexts.get_mut(usize::from(cid))?.as_mut()?;
        Some((context, &mut self.steady[usize::from(cid)]))
    }

    fn is_idle(&self, cid: usize, nanos: u64, idle: u64) -> bool {
        self.steady[cid].refresh.seen.abs_diff(nanos) >= idle
    }

    /// The flow's first few contexts, by CID.
    fn of_flow(&self, flow: &Flow) -> impl Iterator<Item = (u16, &Context)> {
        let hash = hash_flow(flow);
        let siblings = &self.by_flow[self.by_flow.partition_point(|entry| entry.0 < hash)..];
        let siblings = siblings
            .iter()
            .take(SEARCH)
            .take_while(move |entry| entry.0 == hash);
        siblings
            .filter_map(|&(_, cid)| Some((cid, self.contexts[usize::from(cid)].as_ref()?)))
            .filter(move |(_, context)| context.stream.flow == *flow)
    }

    pub(super) fn has_flow(&self, flow: &Flow) -> bool {
        self.of_flow(flow).next().is_some()
    }

    /// The lowest CID that an earlier talker of the flow has left idle, and its context.
    pub(super) fn idle_of_flow(&self, flow: &Flow, nanos: u64) -> Option<(u16, &Context)> {
        self.of_flow(flow)
            .find(|(cid, _)| self.is_idle(usize::from(*cid), nanos, TALKER_IDLE))
    }

    /// The lowest unused CID below `limit`, or else that of some idle context.
    pub(super) fn spare(&self, limit: u16, nanos: u64) -> Option<u16> {
        let unused = self.vacant.last().copied().unwrap_or(self.end());
        if unused < limit {
            return Some(unused);
        }
        let len = self.contexts.len();
        (0..len.min(SEARCH))
            .map(|step| (self.hand + step) % len)
            .find(|cid| self.is_idle(*cid, nanos, CONTEXT_IDLE))
            .map(|cid| cid as u16)
    }

    /// Lets the next search for an idle context start after the last one's contexts.
    pub(super) fn move_hand(&mut self) {
        self.hand = (self.hand + SEARCH) % self.contexts.len().max(1);
    }

    /// Puts a context at a CID that `idle_of_flow` or `spare` gave.
    pub(super) fn insert(&mut self, cid: u16, context: Context, steady: Steady) {
        let place = usize::from(cid);
        if place == self.contexts.len() {
            // `Vec` would start with room for four, and many channels have one stream.
            if place == self.contexts.capacity() {
                self.contexts.reserve_exact(place.max(1));
                self.steady.reserve_exact(place.max(1));
            }
            self.contexts.push(None);
            self.steady.push(steady.clone());
        }
        self.vacant.pop_if(|vacant| *vacant == cid);
        self.unlink(cid);
        let hash = hash_stream(&context.stream);
        if !self.near.set(cid, Some(hash)) {
            self.far.insert(cid, hash);
        }
        let entry = (hash_flow(&context.stream.flow), cid);
        self.by_flow
            .insert(self.by_flow.partition_point(|other| *other < entry), entry);
        (self.contexts[place], self.steady[place]) = (Some(context), steady);
    }

    /// Frees a CID, if it is in use.
    pub(super) fn remove(&mut self, cid: u16) {
        if !self.unlink(cid) {
            return;
        }
        if cid + 1 == self.end() {
            self.contexts.pop();
            self.steady.pop();
        } else {
            self.vacant
                .insert(self.vacant.partition_point(|other| *other > cid), cid);
        }
    }

    fn unlink(&mut self, cid: u16) -> bool {
        let Some(context) = self
            .contexts
            .get_mut(usize::from(cid))
            .and_then(Option::take)
        else {
            return false;
        };
        self.steady[usize::from(cid)].disarm();
        if !self.near.set(cid, None) {
            self.far.remove(cid, hash_stream(&context.stream));
        }
        if let Ok(place) = self
            .by_flow
            .binary_search(&(hash_flow(&context.stream.flow), cid))
        {
            self.by_flow.remove(place);
        }
        true
    }
}
