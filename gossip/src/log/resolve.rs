//! Lets the driver, which knows what the values mean, correct the merge of a forked log.

use bytes::Bytes;

use super::{CausalContext, Entries, Entry, State};

/// Decides the merged value of a key on which the branches of a log differ. It is given the key, the
/// index of the version that the plain merge keeps, and each branch's version. `None` drops the key.
///
/// The result must depend on the arguments alone, so that all peers show the same merge.
pub type Resolver = fn(&str, usize, &[Version<'_>]) -> Option<Bytes>;

/// What one branch of a forked log knows of one key.
pub struct Version<'a> {
    /// The value, and the sequence number of the update that wrote it.
    pub entry: Option<(u64, &'a Bytes)>,
    /// The update that deleted the key, if it is among the deletes that the branch remembers.
    pub deleted_at: Option<u64>,
    context: &'a CausalContext,
}

impl<'a> Version<'a> {
    fn of(state: &'a State, key: &str) -> Self {
        let entry = state.entries.get(key).map(|entry| (entry.seq, &entry.value));
        Self { entry, deleted_at: state.context.deleted_at(key), context: &state.context }
    }

    /// Whether the update with this sequence number went into the branch.
    pub fn includes(&self, seq: u64) -> bool {
        self.context.covers(seq)
    }
}

/// Passes each entry of `merged` on which `states` differ through `resolver`.
pub fn resolve(merged: &mut Entries, states: &[&State], resolver: Resolver) {
    merged.retain(|key, entry| {
        let has = |state: &&State, entry: &Entry| state.entries.get(key) == Some(entry);
        if states.iter().all(|state| has(state, entry)) {
            return true;
        }
        let Some(kept) = states.iter().position(|state| has(state, entry)) else { return true };
        let versions: Vec<_> = states.iter().map(|state| Version::of(state, key)).collect();
        resolver(key, kept, &versions).map(|value| entry.value = value).is_some()
    });
}
