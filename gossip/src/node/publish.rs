//! Writes the node's own logs: publishes new updates, and signs the merge that ends a fork.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::Node;
use crate::log::{Log, State};
use crate::update::{SignedHeader, Tip, Update, check_limits, hash_changes};
use crate::wire::Message;
use crate::{Change, Id, Keys, Millis, PublishError};

/// A new range of sequence numbers starts at the wall clock shifted left by this many bits.
const CLOCK_SHIFT: u32 = 20;
/// The clock is capped at the year 2248, so that a wrong clock cannot use up the sequence numbers.
const LATEST_CLOCK: Millis = 1 << 43;

impl<K: Keys> Node<K> {
    /// Adds one atomic update to one of the node's own logs, and returns the new head. If two
    /// changes have the same key, the later one wins. An empty list publishes nothing.
    pub fn publish(
        &mut self,
        now: Millis,
        origin: Id,
        changes: Vec<Change>,
    ) -> Result<u64, PublishError> {
        self.advance_clock(now);
        if !self.own.contains_key(&origin) {
            return Err(PublishError::NotOwn(origin));
        }
        let by_key: BTreeMap<_, _> = changes.into_iter().map(|c| (c.key, c.value)).collect();
        let changes: Vec<_> =
            by_key.into_iter().map(|(key, value)| Change { key, value }).collect();
        check_limits(&changes)?;
        if changes.is_empty() {
            return Ok(self.head(origin));
        }
        let seq = self.next_seq(origin).ok_or(PublishError::Exhausted)?;
        let log = self.logs.get(&origin).ok_or(PublishError::NotOwn(origin))?;
        let transition = log.top_state().prepare(seq, &changes);
        if transition.size > self.config.max_log_bytes {
            return Err(PublishError::LogFull(self.config.max_log_bytes));
        }
        let header = SignedHeader {
            origin,
            seq,
            prev: log.tip(),
            size: transition.size,
            state: transition.hash,
            changes: hash_changes(&changes),
            signature: Bytes::new(),
        };
        let update = Arc::new(Update { header: header.signed(&self.keys), changes });
        self.own.insert(origin, Some(seq));
        self.counters.published += 1;
        self.change_log(origin, |log, batch| log.append(&update, transition, batch));
        // No other peer has the update yet, so push it to every neighbour and not to a sample.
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

    /// If `origin` is one of the node's own logs and is forked, signs the merge of its branches.
    /// Every peer that has the branches already shows that merge. A merge that would be over the
    /// size limit is put off until enough entries have been deleted.
    pub(super) fn merge_if_own(&mut self, origin: Id) {
        if !self.own.contains_key(&origin) {
            return;
        }
        let Some((entries, mut context)) = self.logs.get(&origin).and_then(Log::merged) else {
            return;
        };
        let Some(seq) = self.next_seq(origin) else { return };
        context.advance(seq, std::iter::empty());
        let (state, hash) = State::new(entries, context);
        if state.size > self.config.max_log_bytes {
            return;
        }
        let header = SignedHeader {
            origin,
            seq,
            prev: Tip::default(),
            size: state.size,
            state: hash,
            changes: [0; 32],
            signature: Bytes::new(),
        };
        let header = header.signed(&self.keys);
        self.own.insert(origin, Some(seq));
        self.counters.merges += 1;
        self.change_log(origin, |log, batch| log.install(header, state, batch));
        self.announce(self.me, &[origin]);
    }

    /// Picks the next sequence number. Only the process that assigned the current head knows that
    /// the number after it is unused. Any other process may be running on a restored home, so it
    /// jumps. It jumps to the clock if it can, so that its writes win over any that it has lost.
    /// Otherwise it jumps a random distance, far enough to avoid their numbers.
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
