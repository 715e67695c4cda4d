//! When to visit which flows to close their sequences.
//!
//! Flows whose sequences end together share one timer, and are visited a few at a time, so that
//! ten thousand closing PDUs do not hold up a packet.

use super::sequencer::Grid;
use crate::clock::{NANOS_PER_MS, Now};

/// A round is spread over half a sequence, but no more than this.
const LONGEST_SPREAD_NS: u64 = 40 * NANOS_PER_MS;

struct Group {
    grid: Grid,
    slots: Vec<u32>,
    /// When the present or next round starts.
    due: u64,
    /// When the round after the present one starts.
    following: u64,
    visited: usize,
}

#[derive(Default)]
pub(super) struct Sweep {
    groups: Vec<Group>,
    /// The index of the group that is due first.
    first: usize,
    pub(super) is_spread: bool,
}

/// Some flows that are due.
pub(super) struct Round<'a> {
    pub(super) slots: &'a [u32],
    /// There is still time to let a busy link drain first.
    pub(super) can_wait: bool,
}

impl Sweep {
    pub(super) fn add(&mut self, slot: u32, grid: Grid, now: Now) {
        match self
            .groups
            .iter_mut()
            .find(|group| group.grid.coincides_with(grid))
        {
            Some(group) => group.slots.push(slot),
            None => {
                let due = grid.at(now).1;
                self.groups.push(Group {
                    grid,
                    slots: vec![slot],
                    due,
                    following: due,
                    visited: 0,
                });
                self.find_first();
            }
        }
    }

    pub(super) fn remove(&mut self, slot: u32) {
        for group in &mut self.groups {
            if let Some(index) = group.slots.iter().position(|&other| other == slot) {
                group.slots.remove(index);
                group.visited -= usize::from(index < group.visited);
            }
        }
        self.groups.retain(|group| !group.slots.is_empty());
        self.find_first();
    }

    #[inline]
    pub(super) fn due(&self) -> Option<u64> {
        self.groups.get(self.first).map(|group| group.due)
    }

    /// Offers the flows that are due to `visit`, which says how many of the first it has dealt with.
    #[inline]
    pub(super) fn run(&mut self, now: Now, visit: impl FnOnce(Round<'_>) -> usize) {
        // One group's slow round would hold up the next.
        let is_spread = self.is_spread && self.groups.len() == 1;
        let Some(group) = self
            .groups
            .get_mut(self.first)
            .filter(|group| group.due <= now.nanos)
        else {
            return;
        };
        if group.visited == 0 {
            group.following = group.grid.at(now).1;
        }
        let can_wait = now.nanos < group.due + group.grid.length / 2;
        let mut end = group.slots.len();
        if is_spread {
            let spread = (group.grid.length / 2).min(LONGEST_SPREAD_NS);
            let share = end as u64 * (now.nanos - group.due).min(spread) / spread;
            end = (1 + share as usize).clamp(group.visited, end);
        }
        group.visited += visit(Round {
            slots: &group.slots[group.visited..end],
            can_wait,
        });
        if group.visited == group.slots.len() {
            (group.due, group.visited) = (group.following, 0);
            self.find_first();
        }
    }

    fn find_first(&mut self) {
        self.first = (0..self.groups.len())
            .min_by_key(|&index| self.groups[index].due)
            .unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use mbms_api::SyncSettings;

    use super::*;
    use crate::pipeline::sequencer::Sequencer;

    #[test]
    fn a_spread_round_is_even_and_ends_within_half_a_sequence() {
        let (mut sweep, mut now) = (Sweep::default(), Now::default());
        let grid = Sequencer::new(&SyncSettings::default(), now).grid();
        (0..400).for_each(|slot| sweep.add(slot, grid, now));
        sweep.is_spread = true;
        let (due, mut visited) = (sweep.due().unwrap(), Vec::new());
        for (ms, expected) in [(0, 1), (0, 1), (10, 101), (39, 391), (40, 400)] {
            now.nanos = due + ms * NANOS_PER_MS;
            sweep.run(now, |round| {
                visited.extend(round.slots.iter().copied());
                round.slots.len()
            });
            assert_eq!(visited, Vec::from_iter(0..expected));
        }
        assert_eq!(sweep.due(), Some(due + grid.length));
    }
}
