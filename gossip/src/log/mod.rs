//! The replica of one origin's log. It normally has one branch, and has several while it is forked.

mod branch;
mod context;
mod lt_hash;
mod resolve;
mod state;

use std::cmp::Reverse;
use std::sync::Arc;

pub use branch::Branch;
pub use context::{CausalContext, MAX_CONTEXT_BYTES};
pub use resolve::{Resolver, Version};
pub use state::{Entries, Entry, State, Transition};

use crate::rows::Batch;
use crate::update::{SignedHeader, Tip, Update};
use crate::{Change, codec};

/// A log keeps only the branches with the highest tips, so that an origin cannot fork without
/// bound.
pub const MAX_BRANCHES: usize = 4;

#[derive(Default)]
pub struct Log {
    /// Sorted with the highest tip first. No branch includes another.
    branches: Vec<Branch>,
    /// The merged entries, which readers see while there are several branches.
    merged: Option<Entries>,
    fingerprint: u128,
    resolver: Option<Resolver>,
}

impl Log {
    pub fn loaded(branches: Vec<Branch>, batch: &mut Batch) -> Self {
        let mut log = Self { branches, ..Self::default() };
        log.normalize(batch);
        log
    }

    pub fn set_resolver(&mut self, resolver: Option<Resolver>) {
        self.resolver = resolver;
        self.merge_branches();
    }

    pub fn is_forked(&self) -> bool {
        self.merged.is_some()
    }

    pub fn entries(&self) -> &Entries {
        self.merged.as_ref().unwrap_or(&self.top_state().entries)
    }

    /// The state with the highest tip.
    pub fn top_state(&self) -> &State {
        self.branches.first().map_or(&state::EMPTY, |branch| &branch.state)
    }

    pub fn tip(&self) -> Tip {
        self.tips().next().unwrap_or_default()
    }

    pub fn tips(&self) -> impl Iterator<Item = Tip> {
        self.branches.iter().map(Branch::tip)
    }

    /// A hash of the origin and the tips, or zero while the log is empty.
    pub fn fingerprint(&self) -> u128 {
        self.fingerprint
    }

    pub fn branch_with(&self, tip: Tip) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.includes(tip))
    }

    /// Whether the log is missing the state at `tip`, and would keep that state if it arrived.
    pub fn lacks(&self, tip: Tip) -> bool {
        tip.seq > 0
            && self.branch_with(tip).is_none()
            && self.branches.get(MAX_BRANCHES - 1).is_none_or(|lowest| lowest.tip() < tip)
    }

    /// Returns the state to which an update that follows `prev` applies, if the log has that state.
    pub fn base(&self, prev: Tip) -> Option<&State> {
        if prev == Tip::default() {
            return Some(&state::EMPTY);
        }
        self.branches.iter().find(|branch| branch.tip() == prev).map(|branch| &branch.state)
    }

    /// Applies an update that the log lacks, and returns the changes to the visible entries.
    /// `transition` must have been prepared from the update's [`Self::base`].
    pub fn append(
        &mut self,
        update: &Arc<Update>,
        transition: Transition,
        batch: &mut Batch,
    ) -> Vec<Change> {
        let prev = update.header.prev;
        let Some(branch) = self.branches.iter_mut().find(|branch| branch.tip() == prev) else {
            let mut state = State::default();
            state.commit(transition, &update.changes);
            let changes = self.install(update.header.clone(), state, batch);
            if let Some(branch) = self.branches.iter_mut().find(|b| b.tip() == update.header.tip())
            {
                branch.push_history(update, batch);
            }
            return changes;
        };
        branch.append(update, transition, batch);
        let visible = self.merged.take();
        self.normalize(batch);
        match visible {
            Some(visible) => state::difference(&visible, self.entries()),
            None => update.changes.clone(),
        }
    }

    /// Adds a state that the log lacks, and returns the changes to the visible entries.
    pub fn install(
        &mut self,
        header: SignedHeader,
        state: State,
        batch: &mut Batch,
    ) -> Vec<Change> {
        let visible = self.merged.take().unwrap_or_else(|| self.top_state().entries.clone());
        let is_included =
            |old: &Branch| old.tip() < header.tip() && state.context.covers(old.header.seq);
        let replaced = self.branches.iter().position(is_included).map(|i| self.branches.remove(i));
        let is_free = |slot: &u8| self.branches.iter().all(|branch| branch.slot != *slot);
        let slot = match &replaced {
            Some(replaced) => replaced.slot,
            None => (0..u8::MAX).find(is_free).unwrap_or(u8::MAX),
        };
        self.branches.reserve_exact(1);
        self.branches.push(Branch::stored(slot, header, state, replaced, batch));
        self.normalize(batch);
        state::difference(&visible, self.entries())
    }

    /// The state of each branch if the log is forked, and nothing otherwise.
    pub fn forked_states(&self) -> impl Iterator<Item = &State> {
        let branches = if self.merged.is_some() { self.branches.as_slice() } else { &[] };
        branches.iter().map(|branch| &branch.state)
    }

    /// If the log is forked, returns the contents of a state that would include every branch.
    pub fn merged(&self) -> Option<(Entries, CausalContext)> {
        let entries = self.merged.clone()?;
        let mut context = CausalContext::default();
        for branch in &self.branches {
            context.merge(&branch.state.context);
        }
        Some((entries, context))
    }

    /// Removes the log's rows, and returns a delete for each visible entry.
    pub fn erase(self, batch: &mut Batch) -> Vec<Change> {
        let deletes = state::difference(self.entries(), &Entries::new());
        for branch in self.branches {
            branch.erase(batch);
        }
        deletes
    }

    /// Restores the invariants after a change: sorts the branches, drops those that are included in
    /// another or over the limit, and recomputes `merged` and `fingerprint`.
    fn normalize(&mut self, batch: &mut Batch) {
        self.branches.sort_by_key(|branch| Reverse(branch.tip()));
        let mut kept = 1;
        while let Some(tip) = self.branches.get(kept).map(Branch::tip) {
            if kept >= MAX_BRANCHES || self.branches[..kept].iter().any(|b| b.includes(tip)) {
                self.branches.remove(kept).erase(batch);
            } else {
                kept += 1;
            }
        }
        self.merge_branches();
        self.fingerprint = self.branches.first().map_or(0, |top| {
            let tips: Vec<_> = self.tips().collect();
            u128::from_le_bytes(codec::hash("vofs gossip 1 tips", &(top.header.origin, tips)))
        });
    }

    fn merge_branches(&mut self) {
        self.merged = (self.branches.len() > 1).then(|| {
            let states: Vec<_> = self.branches.iter().map(|branch| &branch.state).collect();
            let mut merged = state::merge(&states);
            if let Some(resolver) = self.resolver {
                resolve::resolve(&mut merged, &states, resolver);
            }
            merged
        });
    }
}
