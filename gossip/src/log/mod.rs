//! One origin's log: a single branch, or several while a fork lasts.

mod branch;
mod past;
mod state;
mod sum;

use std::cmp::Reverse;
use std::sync::Arc;

pub use branch::Branch;
pub use past::{MAX_PAST_BYTES, Past};
pub use state::{Entries, Entry, State, Step};

use crate::rows::Batch;
use crate::seal::{Seal, Tip, Update};
use crate::{Change, codec};

/// Only the highest tips are kept, so that an origin cannot fork without bound.
pub const MAX_BRANCHES: usize = 4;

#[derive(Default)]
pub struct Log {
    /// Highest tip first. None includes another.
    branches: Vec<Branch>,
    /// What is shown while there are several branches.
    merged: Option<Entries>,
    fingerprint: u128,
}

impl Log {
    pub fn loaded(branches: Vec<Branch>, batch: &mut Batch) -> Self {
        let mut log = Self { branches, ..Self::default() };
        log.settle(batch);
        log
    }

    pub fn entries(&self) -> &Entries {
        self.merged.as_ref().unwrap_or(&self.top().entries)
    }

    /// The state with the highest tip.
    pub fn top(&self) -> &State {
        self.branches.first().map_or(&state::EMPTY, |branch| &branch.state)
    }

    pub fn tip(&self) -> Tip {
        self.tips().next().unwrap_or_default()
    }

    pub fn tips(&self) -> impl Iterator<Item = Tip> {
        self.branches.iter().map(Branch::tip)
    }

    /// A hash of the origin and the tips; zero while the log is empty.
    pub fn fingerprint(&self) -> u128 {
        self.fingerprint
    }

    pub fn branch_with(&self, tip: Tip) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.includes(tip))
    }

    /// Whether the state at `tip` would be kept if it came.
    pub fn lacks(&self, tip: Tip) -> bool {
        tip.seq > 0
            && self.branch_with(tip).is_none()
            && self.branches.get(MAX_BRANCHES - 1).is_none_or(|lowest| lowest.tip() < tip)
    }

    /// The state that an update following `prev` applies to, if it is held.
    pub fn base(&self, prev: Tip) -> Option<&State> {
        if prev == Tip::default() {
            return Some(&state::EMPTY);
        }
        self.branches.iter().find(|branch| branch.tip() == prev).map(|branch| &branch.state)
    }

    /// Applies an update that the log lacks, and returns what it changed in the entries shown.
    /// `step` must have been worked out from the update's [`Self::base`].
    pub fn append(&mut self, update: &Arc<Update>, step: Step, batch: &mut Batch) -> Vec<Change> {
        let prev = update.seal.prev;
        let Some(branch) = self.branches.iter_mut().find(|branch| branch.tip() == prev) else {
            let mut state = State::default();
            state.commit(step, &update.changes);
            let changes = self.install(update.seal.clone(), state, batch);
            if let Some(branch) = self.branches.iter_mut().find(|b| b.tip() == update.seal.tip()) {
                branch.remember(update, batch);
            }
            return changes;
        };
        branch.append(update, step, batch);
        let shown = self.merged.take();
        self.settle(batch);
        match shown {
            Some(shown) => state::difference(&shown, self.entries()),
            None => update.changes.clone(),
        }
    }

    /// Adds a state that the log lacks, and returns what it changed in the entries shown.
    pub fn install(&mut self, seal: Seal, state: State, batch: &mut Batch) -> Vec<Change> {
        let shown = self.merged.take().unwrap_or_else(|| self.top().entries.clone());
        let is_included = |old: &Branch| old.tip() < seal.tip() && state.past.covers(old.seal.seq);
        let replaced = self.branches.iter().position(is_included).map(|i| self.branches.remove(i));
        let is_free = |slot: &u8| self.branches.iter().all(|branch| branch.slot != *slot);
        let slot = match &replaced {
            Some(replaced) => replaced.slot,
            None => (0..u8::MAX).find(is_free).unwrap_or(u8::MAX),
        };
        self.branches.reserve_exact(1);
        self.branches.push(Branch::stored(slot, seal, state, replaced, batch));
        self.settle(batch);
        state::difference(&shown, self.entries())
    }

    /// The state of each branch, if there are several.
    pub fn forked_states(&self) -> impl Iterator<Item = &State> {
        self.branches.iter().filter(|_| self.merged.is_some()).map(|branch| &branch.state)
    }

    /// While the log is forked: what a state that includes every branch would hold.
    pub fn merged(&self) -> Option<(Entries, Past)> {
        let entries = self.merged.clone()?;
        let mut past = Past::default();
        for branch in &self.branches {
            past.absorb(&branch.state.past);
        }
        Some((entries, past))
    }

    /// Removes the log's rows, and returns a delete for each entry that was shown.
    pub fn erase(self, batch: &mut Batch) -> Vec<Change> {
        let deletes = state::difference(self.entries(), &Entries::new());
        for branch in self.branches {
            branch.erase(batch);
        }
        deletes
    }

    fn settle(&mut self, batch: &mut Batch) {
        self.branches.sort_by_key(|branch| Reverse(branch.tip()));
        let mut kept = 1;
        while let Some(tip) = self.branches.get(kept).map(Branch::tip) {
            if kept >= MAX_BRANCHES || self.branches[..kept].iter().any(|b| b.includes(tip)) {
                self.branches.remove(kept).erase(batch);
            } else {
                kept += 1;
            }
        }
        self.merged = (self.branches.len() > 1).then(|| {
            state::merge(&self.branches.iter().map(|branch| &branch.state).collect::<Vec<_>>())
        });
        self.fingerprint = self.branches.first().map_or(0, |top| {
            let tips: Vec<_> = self.tips().collect();
            u128::from_le_bytes(codec::hash("vofs gossip 1 tips", &(top.seal.origin, tips)))
        });
    }
}
