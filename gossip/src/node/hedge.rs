//! Hedged snapshot downloads: decides when a slow download may be raced by other sources.
//!
//! The timers belong to the log that is being fetched, not to one download, so a source cannot
//! reset them by starting again.

use std::collections::BTreeMap;

use crate::Id;

/// How long the first source is the only one, so that a snapshot is normally fetched just once.
const HEDGE_DELAY: u64 = 30_000;
const AUTHORITY_HEDGE_DELAY: u64 = 5_000;
/// This must exceed the longest interval between two comparisons of logs with a neighbour.
const FORGET_AFTER: u64 = 60_000;

/// The hedging state of one log, which starts at the first offer of a snapshot of it.
pub struct Hedge {
    is_authority: bool,
    since: u64,
    /// The log's fingerprint at the first offer.
    fingerprint: u128,
    wanted_at: u64,
    /// When the first download from each source started.
    first_attempts: BTreeMap<Id, u64>,
}

impl Hedge {
    pub fn new(now: u64, is_authority: bool, fingerprint: u128) -> Self {
        Self {
            is_authority,
            since: now,
            fingerprint,
            wanted_at: now,
            first_attempts: BTreeMap::new(),
        }
    }

    pub fn in_delay(&self, now: u64) -> bool {
        now - self.since < self.delay()
    }

    /// How many sources may be downloaded from at once. They share this node's bandwidth, so for a
    /// member's log the number grows slowly: two after one hedge delay, three after three delays,
    /// and four after seven.
    pub fn max_sources(&self, now: u64) -> usize {
        match (now - self.since) / self.delay() {
            1.. if self.is_authority => usize::MAX,
            waited => 1 + (waited + 1).ilog2() as usize,
        }
    }

    pub fn was_tried(&self, source: Id) -> bool {
        self.first_attempts.contains_key(&source)
    }

    /// Records a download from `source`. Returns the end of the source's grace period, which is one
    /// hedge delay after its first download started.
    pub fn record_attempt(&mut self, now: u64, source: Id) -> u64 {
        *self.first_attempts.entry(source).or_insert(now) + self.delay()
    }

    /// Returns whether to keep this state. Progress in the log is not enough to discard it, or a
    /// source could earn a new hedge delay with each old update that it lets through.
    pub fn should_keep(&mut self, now: u64, is_wanted: bool, fingerprint: u128) -> bool {
        if is_wanted {
            self.wanted_at = now;
        }
        is_wanted || fingerprint == self.fingerprint && now - self.wanted_at < FORGET_AFTER
    }

    fn delay(&self) -> u64 {
        if self.is_authority { AUTHORITY_HEDGE_DELAY } else { HEDGE_DELAY }
    }
}
