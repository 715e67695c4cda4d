//! One worker's flows, by slot and by key.

use mbms_wire::xdp::FlowKey;

use super::flow::FlowState;

/// The slot of no flow.
pub(crate) const NO_SLOT: u32 = u32::MAX;
const BUCKETS: usize = 1 << 16;

pub(super) struct Table {
    slots: Vec<Option<FlowState>>,
    /// The first slot of each bucket's chain.
    heads: Box<[u32; BUCKETS]>,
}

/// Bearers differ in their port, and ports are handed out in runs. Adding the port unmixed gives
/// each its own bucket, and keeps the buckets in use close together in the cache. Only control
/// processes choose keys, so senders cannot make chains long.
#[inline]
fn bucket(key: &FlowKey) -> usize {
    let rest =
        (key.address.0[0] ^ key.address.0[1]).swap_bytes() ^ u64::from(key.source_port) << 32;
    ((rest.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as usize + key.port as usize) % BUCKETS
}

impl Table {
    pub(super) fn new() -> Self {
        let heads = vec![NO_SLOT; BUCKETS]
            .try_into()
            .expect("the length is BUCKETS");
        Self {
            slots: Vec::new(),
            heads,
        }
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Option<&FlowState> {
        self.slots.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> Option<&mut FlowState> {
        self.slots.get_mut(slot as usize)?.as_mut()
    }

    /// One more than the highest slot ever used.
    pub(super) fn slots(&self) -> u32 {
        self.slots.len() as u32
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        FlowState::prefetch(self.slots.as_ptr().wrapping_add(slot as usize));
    }

    /// The slot that most likely has this key.
    #[inline]
    pub(super) fn guess(&self, key: &FlowKey) -> u32 {
        self.heads[bucket(key)]
    }

    /// The slot of the flow that takes a datagram with this key, as the classifier decides it.
    pub(super) fn find(&self, key: &FlowKey) -> u32 {
        let exact = |key: &FlowKey| {
            let mut slot = self.guess(key);
            loop {
                let flow = self.get(slot)?;
                if flow.key == *key {
                    return Some(slot);
                }
                slot = flow.next;
            }
        };
        exact(key)
            .or_else(|| {
                exact(&FlowKey {
                    source_port: 0,
                    ..*key
                })
            })
            .unwrap_or(NO_SLOT)
    }

    /// `slot` is vacant.
    pub(super) fn insert(&mut self, slot: u32, mut flow: FlowState) {
        flow.next = std::mem::replace(&mut self.heads[bucket(&flow.key)], slot);
        if self.slots() <= slot {
            self.slots.resize_with(slot as usize + 1, || None);
        }
        self.slots[slot as usize] = Some(flow);
    }

    pub(super) fn remove(&mut self, slot: u32) -> Option<FlowState> {
        let flow = self.slots.get_mut(slot as usize)?.take()?;
        let head = &mut self.heads[bucket(&flow.key)];
        let mut before = *head;
        if before == slot {
            *head = flow.next;
        }
        while let Some(other) = self.get_mut(before) {
            before = other.next;
            if before == slot {
                other.next = flow.next;
            }
        }
        Some(flow)
    }
}
