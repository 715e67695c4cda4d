//! One worker's flows, or its feeds, by slot and by key. The two never share a slot.

use mbms_wire::Simd;
use mbms_wire::xdp::FlowKey;

/// The slot of no flow.
pub(crate) const NO_SLOT: u32 = u32::MAX;
/// Marks a packet whose drop has been counted. It stays in its batch, where no stage finds a flow
/// for it, and the last one frees its frame.
pub(super) const DROPPED: u32 = NO_SLOT - 1;
const BUCKETS: usize = 1 << 16;

pub(super) const CACHE_LINE: usize = 64;

/// An entry's place in a table.
pub(super) struct Link {
    pub(super) key: FlowKey,
    /// The next slot in the same bucket.
    next: u32,
}

impl Link {
    pub(super) fn new(key: FlowKey) -> Self {
        Self { key, next: NO_SLOT }
    }
}

pub(super) trait Linked {
    /// How many of its first octets each packet needs.
    const HOT_LEN: usize;

    fn link(&self) -> &Link;
    fn link_mut(&mut self) -> &mut Link;
}

pub(super) struct Table<T> {
    slots: Vec<Option<T>>,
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

impl<T: Linked> Table<T> {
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
    pub(super) fn get(&self, slot: u32) -> Option<&T> {
        self.slots.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u32) -> Option<&mut T> {
        self.slots.get_mut(slot as usize)?.as_mut()
    }

    /// One more than the highest slot ever used.
    pub(super) fn slots(&self) -> u32 {
        self.slots.len() as u32
    }

    #[inline]
    pub(super) fn view(&self) -> View<'_, T> {
        View {
            slots: &self.slots,
            heads: &self.heads,
        }
    }

    /// For a loop that changes entries; see [`View`].
    #[inline]
    pub(super) fn slots_mut(&mut self) -> &mut [Option<T>] {
        &mut self.slots
    }

    /// The slot of the entry that takes a datagram with this key, as the classifier decides it.
    pub(super) fn find(&self, key: &FlowKey) -> u32 {
        let exact = |key: &FlowKey| {
            let mut slot = self.view().guess(key);
            loop {
                let link = self.get(slot)?.link();
                if link.key == *key {
                    return Some(slot);
                }
                slot = link.next;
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
    pub(super) fn insert(&mut self, slot: u32, mut entry: T) {
        let link = entry.link_mut();
        link.next = std::mem::replace(&mut self.heads[bucket(&link.key)], slot);
        if self.slots() <= slot {
            self.slots.resize_with(slot as usize + 1, || None);
        }
        self.slots[slot as usize] = Some(entry);
    }

    pub(super) fn remove(&mut self, slot: u32) -> Option<T> {
        let entry = self.slots.get_mut(slot as usize)?.take()?;
        let Link { key, next } = *entry.link();
        let head = &mut self.heads[bucket(&key)];
        let mut before = *head;
        if before == slot {
            *head = next;
        }
        while let Some(other) = self.get_mut(before).map(T::link_mut) {
            before = other.next;
            if before == slot {
                other.next = next;
            }
        }
        Some(entry)
    }
}

/// A table as a loop over packets keeps it in registers. Through a reference, the compiler would
/// read where the table lies again after each store to a frame.
pub(super) struct View<'a, T> {
    slots: &'a [Option<T>],
    heads: &'a [u32; BUCKETS],
}

impl<'a, T: Linked> View<'a, T> {
    #[inline]
    pub(super) fn get(&self, slot: u32) -> Option<&'a T> {
        self.slots.get(slot as usize)?.as_ref()
    }

    /// Starts to load what a packet needs of an entry, without touching it.
    #[inline]
    pub(super) fn prefetch(&self, slot: u32) {
        let entry = self.slots.as_ptr().wrapping_add(slot as usize);
        for offset in (0..T::HOT_LEN).step_by(CACHE_LINE) {
            Simd::prefetch(entry.wrapping_byte_add(offset));
        }
    }

    #[inline]
    pub(super) fn holds(&self, slot: u32, key: &FlowKey) -> bool {
        self.get(slot).is_some_and(|entry| entry.link().key == *key)
    }

    /// The slot that most likely has this key.
    #[inline]
    pub(super) fn guess(&self, key: &FlowKey) -> u32 {
        self.heads[bucket(key)]
    }
}
