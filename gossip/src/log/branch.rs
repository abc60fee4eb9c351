//! One sealed state with its latest updates, and the rows that mirror them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::state::{State, Step};
use crate::rows::{Batch, Place};
use crate::seal::{Seal, Tip, Update};

/// History is kept while it weighs less than the live entries, within these bounds. Beyond that
/// a snapshot is the cheaper way to catch up.
const HISTORY_BYTES: (u64, u64) = (8 << 10, 4 << 20);
const HISTORY_UPDATES: usize = 1024;

pub struct Branch {
    /// Tells this branch's rows from those of the log's other branches.
    pub slot: u8,
    pub seal: Seal,
    pub state: State,
    /// Consecutive updates that end at `seal`.
    history: VecDeque<Arc<Update>>,
    history_bytes: u64,
}

impl Branch {
    pub fn loaded(slot: u8, seal: Seal, state: State, history: VecDeque<Arc<Update>>) -> Self {
        let history_bytes = history.iter().map(|update| update.weight() as u64).sum();
        Self { slot, seal, state, history, history_bytes }
    }

    /// Writes only the rows that differ from those of `replaced`, which must have had `slot`.
    pub fn stored(
        slot: u8,
        seal: Seal,
        state: State,
        replaced: Option<Self>,
        batch: &mut Batch,
    ) -> Self {
        let branch = Self::loaded(slot, seal, state, VecDeque::new());
        let place = branch.place();
        let old = replaced.as_ref().map_or(&super::state::EMPTY, |old| &old.state);
        for (key, entry) in &old.entries {
            if !branch.state.entries.contains_key(key) {
                place.entry(batch, key, Some(entry), None);
            }
        }
        for (key, entry) in &branch.state.entries {
            if old.entries.get(key) != Some(entry) {
                place.entry(batch, key, old.entries.get(key), Some(entry));
            }
        }
        for update in replaced.iter().flat_map(|old| &old.history) {
            place.remove_update(batch, update);
        }
        place.put_seal(batch, &branch.seal, &branch.state.past);
        branch
    }

    #[inline]
    pub fn tip(&self) -> Tip {
        self.seal.tip()
    }

    /// Whether holding this makes `tip` needless. Of two states under one number, the one with
    /// the higher hash wins everywhere.
    pub fn includes(&self, tip: Tip) -> bool {
        tip <= self.tip() && self.state.past.covers(tip.seq)
    }

    pub fn append(&mut self, update: &Arc<Update>, step: Step, batch: &mut Batch) {
        let place = self.place();
        let entries = &self.state.entries;
        let old: Vec<_> = update.changes.iter().map(|c| entries.get(&c.key).cloned()).collect();
        self.state.commit(step, &update.changes);
        for (change, old) in update.changes.iter().zip(old) {
            place.entry(batch, &change.key, old.as_ref(), self.state.entries.get(&change.key));
        }
        self.seal = update.seal.clone();
        place.put_seal(batch, &self.seal, &self.state.past);
        self.remember(update, batch);
    }

    pub fn remember(&mut self, update: &Arc<Update>, batch: &mut Batch) {
        let place = self.place();
        let limit = self.state.size.clamp(HISTORY_BYTES.0, HISTORY_BYTES.1);
        let weight = update.weight() as u64;
        while (self.history_bytes + weight > limit || self.history.len() >= HISTORY_UPDATES)
            && let Some(oldest) = self.history.pop_front()
        {
            self.history_bytes -= oldest.weight() as u64;
            place.remove_update(batch, &oldest);
        }
        if weight <= limit {
            place.put_update(batch, update);
            self.history.push_back(update.clone());
            self.history_bytes += weight;
        }
    }

    /// The updates that lead here from one of `have`, if history reaches back that far.
    pub fn since(&self, have: &[Tip]) -> Option<impl Iterator<Item = &Arc<Update>>> {
        let have = if have.is_empty() { &[Tip::default()] } else { have };
        let first = self.history.iter().rposition(|update| have.contains(&update.seal.prev))?;
        Some(self.history.range(first..))
    }

    pub fn erase(self, batch: &mut Batch) {
        let place = self.place();
        for (key, entry) in &self.state.entries {
            place.entry(batch, key, Some(entry), None);
        }
        for update in &self.history {
            place.remove_update(batch, update);
        }
        place.remove_seal(batch);
    }

    fn place(&self) -> Place {
        Place { origin: self.seal.origin, slot: self.slot }
    }
}
