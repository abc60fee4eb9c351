//! The causal context of a state: a bounded summary of the updates that went into it. It is enough
//! to detect a fork and to merge the branches.

use serde::{Deserialize, Serialize};

use crate::codec;

const MAX_RANGES: usize = 64;
const MAX_TOMBSTONES: usize = 64;
/// An upper bound on the encoded length of a valid [`CausalContext`].
pub const MAX_CONTEXT_BYTES: u64 = 4096;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CausalContext {
    /// The sequence numbers of the updates in this state, as ascending inclusive ranges. An origin
    /// counts up by one, and jumps ahead each time it starts. So after a home is restored, the
    /// updates that it lost fall in a gap between two ranges.
    ranges: Vec<(u64, u64)>,
    /// The latest deletes, oldest first, each as a sequence number and a hash of the key. They are
    /// needed only to merge a key that two branches both wrote.
    tombstones: Vec<(u64, [u8; 8])>,
}

impl CausalContext {
    pub const EMPTY: Self = Self { ranges: Vec::new(), tombstones: Vec::new() };

    pub fn head(&self) -> u64 {
        self.ranges.last().map_or(0, |range| range.1)
    }

    pub fn covers(&self, seq: u64) -> bool {
        self.ranges.iter().rev().any(|&(first, last)| (first..=last).contains(&seq))
    }

    /// The latest remembered update that deleted `key`.
    pub fn deleted_at(&self, key: &str) -> Option<u64> {
        let key = short_hash(key);
        self.tombstones.iter().rfind(|tombstone| tombstone.1 == key).map(|tombstone| tombstone.0)
    }

    pub fn deleted_after(&self, key: &str, seq: u64) -> bool {
        if self.tombstones.last().is_none_or(|newest| newest.0 <= seq) {
            return false;
        }
        self.deleted_at(key).is_some_and(|deleted| deleted > seq)
    }

    /// Records an update and the keys that it deleted. `seq` must be greater than the head.
    pub fn advance<'a>(&mut self, seq: u64, deleted: impl Iterator<Item = &'a str>) {
        match self.ranges.last_mut() {
            Some(range) if range.1.checked_add(1) == Some(seq) => range.1 = seq,
            _ => self.ranges.push((seq, seq)),
        }
        for key in deleted.map(short_hash) {
            self.tombstones.retain(|tombstone| tombstone.1 != key);
            self.tombstones.push((seq, key));
            self.trim();
        }
        self.trim();
    }

    pub fn merge(&mut self, other: &Self) {
        self.ranges.extend(&other.ranges);
        self.ranges.sort_unstable();
        self.ranges.dedup_by(|next, range| {
            let overlaps = next.0 <= range.1;
            if overlaps {
                range.1 = range.1.max(next.1);
            }
            overlaps
        });
        self.tombstones.extend(&other.tombstones);
        self.tombstones.sort_unstable();
        self.tombstones.dedup();
        self.trim();
    }

    pub fn is_valid(&self) -> bool {
        self.ranges.len() <= MAX_RANGES
            && self.tombstones.len() <= MAX_TOMBSTONES
            && self.ranges.iter().all(|range| range.0 <= range.1)
            && self.ranges.is_sorted_by(|a, b| a.1 < b.0)
    }

    /// Enforces the size limits. Excess ranges are joined, oldest first, and not dropped: a very
    /// old state must still count as included, or keys that were deleted since would come back.
    fn trim(&mut self) {
        while self.ranges.len() > MAX_RANGES {
            let oldest = self.ranges.remove(0);
            self.ranges[0].0 = oldest.0;
        }
        self.tombstones.drain(..self.tombstones.len().saturating_sub(MAX_TOMBSTONES));
    }
}

fn short_hash(key: &str) -> [u8; 8] {
    codec::hash("vofs gossip 1 deleted key", &key)
}
