//! Whose turn it is to serve a snapshot. These clocks belong to the log that is waited for and not
//! to a download, so no source can turn them back by starting again.

use std::collections::BTreeMap;

use crate::Id;

/// For this long the first source is left alone, so that a snapshot is normally fetched once.
const HEAD_START: u64 = 30_000;
const AUTHORITY_HEAD_START: u64 = 5_000;
/// Longer than the longest pause between two comparisons of views.
const FORGET_AFTER: u64 = 60_000;

/// The wait for one log, from the first offer of it.
pub struct Wait {
    is_authority: bool,
    since: u64,
    /// The log's fingerprint at that time.
    fingerprint: u128,
    wanted_at: u64,
    /// When each source first got a turn.
    turns: BTreeMap<Id, u64>,
}

impl Wait {
    pub fn new(now: u64, is_authority: bool, fingerprint: u128) -> Self {
        Self { is_authority, since: now, fingerprint, wanted_at: now, turns: BTreeMap::new() }
    }

    pub fn is_head_start(&self, now: u64) -> bool {
        now - self.since < self.head_start()
    }

    /// How many sources may race. They share this node's link, so for a peer's log the number
    /// grows slowly: two after one head start, three after three, four after seven.
    pub fn slots(&self, now: u64) -> usize {
        match (now - self.since) / self.head_start() {
            1.. if self.is_authority => usize::MAX,
            waited => 1 + (waited + 1).ilog2() as usize,
        }
    }

    pub fn has_had_turn(&self, source: Id) -> bool {
        self.turns.contains_key(&source)
    }

    /// Returns when the source's first head start ends.
    pub fn give_turn(&mut self, now: u64, source: Id) -> u64 {
        *self.turns.entry(source).or_insert(now) + self.head_start()
    }

    /// Returns whether the wait goes on. An advance alone does not end it, or a source could earn
    /// a head start for each old update that it lets through.
    pub fn goes_on(&mut self, now: u64, is_wanted: bool, fingerprint: u128) -> bool {
        if is_wanted {
            self.wanted_at = now;
        }
        is_wanted || fingerprint == self.fingerprint && now - self.wanted_at < FORGET_AFTER
    }

    fn head_start(&self) -> u64 {
        if self.is_authority { AUTHORITY_HEAD_START } else { HEAD_START }
    }
}
