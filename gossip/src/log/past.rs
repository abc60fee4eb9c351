//! The little that a state remembers of its history: enough to recognise and merge a fork.

use serde::{Deserialize, Serialize};

use crate::codec;

const MAX_RUNS: usize = 64;
const MAX_DELETES: usize = 64;
/// More than the encoded length of any valid [`Past`].
pub const MAX_PAST_BYTES: u64 = 4096;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Past {
    /// The sequence numbers that went into this state, as ascending inclusive ranges. An origin
    /// counts up by one and jumps at each start, so a restored home leaves a hole where the
    /// updates that it forgot belong.
    runs: Vec<(u64, u64)>,
    /// The latest deletes, oldest first. They matter only for a key that two branches both wrote.
    deletes: Vec<(u64, [u8; 8])>,
}

impl Past {
    pub const EMPTY: Self = Self { runs: Vec::new(), deletes: Vec::new() };

    pub fn head(&self) -> u64 {
        self.runs.last().map_or(0, |run| run.1)
    }

    pub fn covers(&self, seq: u64) -> bool {
        self.runs.iter().rev().any(|&(first, last)| (first..=last).contains(&seq))
    }

    pub fn deleted_after(&self, key: &str, seq: u64) -> bool {
        if self.deletes.last().is_none_or(|newest| newest.0 <= seq) {
            return false;
        }
        let key = short_hash(key);
        self.deletes.iter().any(|delete| delete.0 > seq && delete.1 == key)
    }

    /// `seq` must be above the head.
    pub fn advance<'a>(&mut self, seq: u64, deleted: impl Iterator<Item = &'a str>) {
        match self.runs.last_mut() {
            Some(run) if run.1.checked_add(1) == Some(seq) => run.1 = seq,
            _ => self.runs.push((seq, seq)),
        }
        for key in deleted.map(short_hash) {
            self.deletes.retain(|delete| delete.1 != key);
            self.deletes.push((seq, key));
            self.trim();
        }
        self.trim();
    }

    pub fn absorb(&mut self, other: &Self) {
        self.runs.extend(&other.runs);
        self.runs.sort_unstable();
        self.runs.dedup_by(|next, run| {
            let overlaps = next.0 <= run.1;
            if overlaps {
                run.1 = run.1.max(next.1);
            }
            overlaps
        });
        self.deletes.extend(&other.deletes);
        self.deletes.sort_unstable();
        self.deletes.dedup();
        self.trim();
    }

    pub fn is_valid(&self) -> bool {
        self.runs.len() <= MAX_RUNS
            && self.deletes.len() <= MAX_DELETES
            && self.runs.iter().all(|run| run.0 <= run.1)
            && self.runs.is_sorted_by(|a, b| a.1 < b.0)
    }

    /// Closes the oldest holes rather than forget the oldest runs: a very old state must still
    /// count as included, or its deleted keys would come back.
    fn trim(&mut self) {
        while self.runs.len() > MAX_RUNS {
            let oldest = self.runs.remove(0);
            self.runs[0].0 = oldest.0;
        }
        self.deletes.drain(..self.deletes.len().saturating_sub(MAX_DELETES));
    }
}

fn short_hash(key: &str) -> [u8; 8] {
    codec::hash("vofs gossip 1 deleted key", &key)
}
