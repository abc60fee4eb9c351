//! One branch of a log: a signed state and its most recent updates. Each change to a branch also
//! adds the matching row writes to a batch.

use std::collections::VecDeque;
use std::sync::Arc;

use super::state::{State, Transition};
use crate::rows::{Batch, BranchRows};
use crate::update::{SignedHeader, Tip, Update};

// The history may weigh as much as the live entries, clamped to these bounds. A peer that is
// further behind than that catches up more cheaply from a snapshot.
const MIN_HISTORY_BYTES: u64 = 8 << 10;
const MAX_HISTORY_BYTES: u64 = 4 << 20;
const MAX_HISTORY_UPDATES: usize = 1024;

pub struct Branch {
    /// The part of the row keys that distinguishes this branch from the log's other branches.
    pub slot: u8,
    pub header: SignedHeader,
    pub state: State,
    /// Consecutive updates, the last of which has `header`.
    history: VecDeque<Arc<Update>>,
    history_bytes: u64,
}

impl Branch {
    pub fn loaded(
        slot: u8,
        header: SignedHeader,
        state: State,
        history: VecDeque<Arc<Update>>,
    ) -> Self {
        let history_bytes = history.iter().map(|update| update.weight() as u64).sum();
        Self { slot, header, state, history, history_bytes }
    }

    /// Creates a branch and stores it, writing only the rows that differ from those of `replaced`.
    /// `replaced` must have had the same `slot`.
    pub fn stored(
        slot: u8,
        header: SignedHeader,
        state: State,
        replaced: Option<Self>,
        batch: &mut Batch,
    ) -> Self {
        let branch = Self::loaded(slot, header, state, VecDeque::new());
        let rows = branch.rows();
        let old = replaced.as_ref().map_or(&super::state::EMPTY, |old| &old.state);
        for (key, entry) in &old.entries {
            if !branch.state.entries.contains_key(key) {
                rows.write_entry(batch, key, Some(entry), None);
            }
        }
        for (key, entry) in &branch.state.entries {
            if old.entries.get(key) != Some(entry) {
                rows.write_entry(batch, key, old.entries.get(key), Some(entry));
            }
        }
        for update in replaced.iter().flat_map(|old| &old.history) {
            rows.remove_update(batch, update);
        }
        rows.put_header(batch, &branch.header, &branch.state.context);
        branch
    }

    #[inline]
    pub fn tip(&self) -> Tip {
        self.header.tip()
    }

    /// Whether this branch includes or supersedes the state at `tip`. If an origin signed two
    /// states with one sequence number, the state with the higher hash wins at every peer.
    pub fn includes(&self, tip: Tip) -> bool {
        tip <= self.tip() && self.state.context.covers(tip.seq)
    }

    pub fn append(&mut self, update: &Arc<Update>, transition: Transition, batch: &mut Batch) {
        let rows = self.rows();
        let entries = &self.state.entries;
        let old: Vec<_> = update.changes.iter().map(|c| entries.get(&c.key).cloned()).collect();
        self.state.commit(transition, &update.changes);
        for (change, old) in update.changes.iter().zip(old) {
            rows.write_entry(batch, &change.key, old.as_ref(), self.state.entries.get(&change.key));
        }
        self.header = update.header.clone();
        rows.put_header(batch, &self.header, &self.state.context);
        self.push_history(update, batch);
    }

    pub fn push_history(&mut self, update: &Arc<Update>, batch: &mut Batch) {
        let rows = self.rows();
        let limit = self.state.size.clamp(MIN_HISTORY_BYTES, MAX_HISTORY_BYTES);
        let weight = update.weight() as u64;
        while (self.history_bytes + weight > limit || self.history.len() >= MAX_HISTORY_UPDATES)
            && let Some(oldest) = self.history.pop_front()
        {
            self.history_bytes -= oldest.weight() as u64;
            rows.remove_update(batch, &oldest);
        }
        if weight <= limit {
            rows.put_update(batch, update);
            self.history.push_back(update.clone());
            self.history_bytes += weight;
        }
    }

    /// Returns the updates that lead from one of the tips in `have` to this branch's tip, or `None`
    /// if the history does not reach back that far.
    pub fn since(&self, have: &[Tip]) -> Option<impl Iterator<Item = &Arc<Update>>> {
        let have = if have.is_empty() { &[Tip::default()] } else { have };
        let first = self.history.iter().rposition(|update| have.contains(&update.header.prev))?;
        Some(self.history.range(first..))
    }

    pub fn erase(self, batch: &mut Batch) {
        let rows = self.rows();
        for (key, entry) in &self.state.entries {
            rows.write_entry(batch, key, Some(entry), None);
        }
        for update in &self.history {
            rows.remove_update(batch, update);
        }
        rows.remove_header(batch);
    }

    fn rows(&self) -> BranchRows {
        BranchRows { origin: self.header.origin, slot: self.slot }
    }
}
