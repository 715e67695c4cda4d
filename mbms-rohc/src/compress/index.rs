//! Finds a stream's CID from its hash.

use alloc::{vec, vec::Vec};

use super::steady::Header;
use crate::{
    header::{Flow, Stream, array},
    simd,
};

/// The CIDs found without leaving the compressor's own cache line: all the small ones.
const NEAR: usize = 16;

#[inline(always)]
fn mix(addresses: u64, ports: [u8; 4], ssrc: [u8; 4]) -> u32 {
    let rest = u64::from(u32::from_le_bytes(ports)) | u64::from(u32::from_le_bytes(ssrc)) << 32;
    let product =
        u128::from(addresses ^ 0x9e37_79b9_7f4a_7c15) * u128::from(rest ^ 0xd1b5_4a32_d192_ed03);
    let folded = product as u64 ^ (product >> 64) as u64;
    (folded ^ folded >> 32) as u32
}

#[inline(always)]
fn addresses(flow: &Flow) -> u64 {
    let word = |address: &[u8; 16], at| u64::from_le_bytes(array(address, at));
    // For IPv4 this is the two addresses as they lie in the header.
    let rest =
        word(&flow.source, 8).wrapping_mul(0x2545_f491_4f6c_dd1d) ^ word(&flow.destination, 8);
    word(&flow.source, 0) ^ word(&flow.destination, 0).rotate_left(32) ^ rest
}

#[inline(always)]
pub(super) fn hash_stream(stream: &Stream) -> u32 {
    mix(
        addresses(&stream.flow),
        stream.flow.ports,
        stream.ssrc.to_be_bytes(),
    )
}

pub(super) fn hash_flow(flow: &Flow) -> u32 {
    mix(addresses(flow), flow.ports, [0; 4])
}

/// [`hash_stream`] of a header that is presumed to be RTP over IPv4.
#[inline(always)]
pub(super) fn hash_header(header: &Header) -> u32 {
    mix(
        u64::from_le_bytes(array(header, 12)),
        array(header, 20),
        array(header, 36),
    )
}

/// Never zero, which marks an unused CID.
#[inline(always)]
fn tag(hash: u32) -> u16 {
    (hash >> 16) as u16 | 1
}

#[derive(Debug, Clone, Copy, Default)]
struct Entry {
    hash: u32,
    /// Zero in an empty entry.
    cid: u16,
}

/// Part of each near CID's hash, or zero.
#[derive(Debug, Clone, Default)]
pub(super) struct Near([u16; NEAR]);

impl Near {
    #[inline(always)]
    pub(super) fn first(&self, hash: u32, vector: bool) -> Option<usize> {
        Some(simd::find(&self.0, tag(hash), vector)).filter(|cid| *cid < NEAR)
    }

    pub(super) fn all(&self, hash: u32) -> impl Iterator<Item = usize> {
        (0..NEAR).filter(move |cid| self.0[*cid] == tag(hash))
    }

    /// Returns false for a CID that is not near.
    pub(super) fn set(&mut self, cid: u16, hash: Option<u32>) -> bool {
        let place = self.0.get_mut(usize::from(cid));
        place.map(|place| *place = hash.map_or(0, tag)).is_some()
    }
}

/// The other CIDs, by linear probing in a table at most half full.
#[derive(Debug, Clone, Default)]
pub(super) struct Far {
    entries: Vec<Entry>,
    used: usize,
}

impl Far {
    #[inline(always)]
    fn probe(&self, hash: u32) -> impl Iterator<Item = usize> + use<> {
        let len = self.entries.len();
        (0..len).map(move |step| (hash as usize).wrapping_add(step) & (len - 1))
    }

    #[inline(always)]
    pub(super) fn all(&self, hash: u32) -> impl Iterator<Item = usize> {
        self.probe(hash)
            .map(|place| self.entries[place])
            .take_while(|entry| entry.cid != 0)
            .filter(move |entry| entry.hash == hash)
            .map(|entry| entry.cid.into())
    }

    pub(super) fn insert(&mut self, cid: u16, hash: u32) {
        self.used += 1;
        if 2 * self.used > self.entries.len() {
            let larger = vec![Entry::default(); (4 * self.used).next_power_of_two()];
            let old = core::mem::replace(&mut self.entries, larger);
            old.into_iter()
                .filter(|entry| entry.cid != 0)
                .for_each(|entry| self.place(entry));
        }
        self.place(Entry { hash, cid });
    }

    fn place(&mut self, entry: Entry) {
        if let Some(place) = self
            .probe(entry.hash)
            .find(|place| self.entries[*place].cid == 0)
        {
            self.entries[place] = entry;
        }
    }

    pub(super) fn remove(&mut self, cid: u16, hash: u32) {
        self.used -= 1;
        let mut found = false;
        // The entries after it are placed anew, so that no probe ends early at the hole.
        for place in self.probe(hash) {
            let entry = self.entries[place];
            if entry.cid == 0 {
                break;
            }
            found |= entry.cid == cid;
            if found {
                self.entries[place] = Entry::default();
                if entry.cid != cid {
                    self.place(entry);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn far_cids_stay_findable_through_collisions_and_removals() {
        let mut rng = fastrand::Rng::with_seed(5);
        let (mut far, mut model) = (Far::default(), [None; 200]);
        for _ in 0..5000 {
            let cid = rng.usize(NEAR..model.len());
            // These crowd around the table's end.
            let hash = rng.i32(-40..40) as u32;
            match model[cid].take() {
                Some(hash) => far.remove(cid as u16, hash),
                None => far.insert(cid as u16, *model[cid].insert(hash)),
            }
            let mut found: Vec<_> = far.all(hash).collect();
            found.sort_unstable();
            let expected: Vec<_> = (0..model.len())
                .filter(|cid| model[*cid] == Some(hash))
                .collect();
            assert_eq!(found, expected);
        }
    }
}
