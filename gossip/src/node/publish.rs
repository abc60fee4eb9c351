//! Writing own logs: new updates, and the merge that ends a fork.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::Node;
use crate::log::State;
use crate::seal::{self, Seal, Tip, Update};
use crate::wire::Message;
use crate::{Change, Id, Keys, Millis, PublishError};

/// A run of sequence numbers starts at the wall clock, shifted left by this much.
const CLOCK_SHIFT: u32 = 20;
/// The year 2248. A wilder clock must not use up the sequence numbers.
const LATEST_CLOCK: Millis = 1 << 43;

impl<K: Keys> Node<K> {
    /// Adds one atomic update to an own log, and returns the new head. Of two changes to one key
    /// the later counts, and no changes at all make no update.
    pub fn publish(
        &mut self,
        now: Millis,
        origin: Id,
        changes: Vec<Change>,
    ) -> Result<u64, PublishError> {
        self.advance(now);
        if !self.own.contains_key(&origin) {
            return Err(PublishError::NotOwn(origin));
        }
        let by_key: BTreeMap<_, _> = changes.into_iter().map(|c| (c.key, c.value)).collect();
        let changes: Vec<_> =
            by_key.into_iter().map(|(key, value)| Change { key, value }).collect();
        seal::check_limits(&changes)?;
        if changes.is_empty() {
            return Ok(self.head(origin));
        }
        let seq = self.next_seq(origin).ok_or(PublishError::Exhausted)?;
        let log = self.logs.get(&origin).ok_or(PublishError::NotOwn(origin))?;
        let step = log.top().step(seq, &changes);
        if step.size > self.config.max_log_bytes {
            return Err(PublishError::LogFull(self.config.max_log_bytes));
        }
        let seal = Seal {
            origin,
            seq,
            prev: log.tip(),
            size: step.size,
            state: step.hash,
            changes: seal::hash_changes(&changes),
            signature: Bytes::new(),
        };
        let update = Arc::new(Update { seal: seal.signed(&self.keys), changes });
        self.own.insert(origin, Some(seq));
        self.counters.published += 1;
        self.change_log(origin, |log, batch| log.append(&update, step, batch));
        // Nobody else has it yet, so the first hop is not left to chance.
        let neighbours = self.overlay.sample(self.now, usize::MAX, &[]);
        if neighbours.is_empty() {
            self.unsent.insert(origin, update);
        } else {
            self.unsent.remove(&origin);
            self.send(&neighbours, &Message::Push(update));
        }
        self.merge_if_own(origin);
        Ok(self.head(origin))
    }

    /// Seals the merge of a forked own log, which every peer that holds the branches shows
    /// already. A merge that would be over the limit waits for some deletes.
    pub(super) fn merge_if_own(&mut self, origin: Id) -> Option<()> {
        self.own.get(&origin)?;
        let (entries, mut past) = self.logs.get(&origin)?.merged()?;
        let seq = self.next_seq(origin)?;
        past.advance(seq, std::iter::empty());
        let (state, hash) = State::new(entries, past);
        if state.size > self.config.max_log_bytes {
            return None;
        }
        let seal = Seal {
            origin,
            seq,
            prev: Tip::default(),
            size: state.size,
            state: hash,
            changes: [0; 32],
            signature: Bytes::new(),
        };
        let seal = seal.signed(&self.keys);
        self.own.insert(origin, Some(seq));
        self.counters.merges += 1;
        self.change_log(origin, |log, batch| log.install(seal, state, batch));
        self.announce(self.me, &[origin]);
        Some(())
    }

    /// Only the process that gave out the head knows that the next number is unused. Any other
    /// jumps: to the clock, so that its writes beat those it may have forgotten, or else far
    /// enough at random to miss them.
    fn next_seq(&mut self, origin: Id) -> Option<u64> {
        let head = self.head(origin);
        let clock = self.wall.min(LATEST_CLOCK) << CLOCK_SHIFT;
        if self.own.get(&origin) == Some(&Some(head)) {
            head.checked_add(1)
        } else if clock > head {
            Some(clock + self.rng.u64(1..1 << CLOCK_SHIFT))
        } else {
            head.checked_add(self.rng.u64(2..1 << 32))
        }
    }
}
