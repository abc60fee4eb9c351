//! Finds the writes that depend on earlier ones, and so must not overtake them.

use std::collections::BTreeSet;

use voms::KeysBelow;

use crate::cache::stores::QueuedWrite;

/// The index keys of the paths of some writes.
#[derive(Default)]
pub struct PathSet {
    keys: BTreeSet<String>,
    orders_times: bool,
}

impl PathSet {
    /// A set for the writes that are in flight or waiting. Each change in a folder gives the folder a new time,
    /// so a write that sets that time must not race with one.
    pub fn ordering_times() -> Self {
        Self { orders_times: true, ..Self::default() }
    }

    fn keys_of(&self, write: &QueuedWrite) -> Vec<String> {
        if self.orders_times && write.step.sets_time() {
            write.tree_keys().collect()
        } else {
            write.keys().collect()
        }
    }

    pub fn add(&mut self, write: &QueuedWrite) {
        self.keys.extend(self.keys_of(write));
    }

    pub fn remove(&mut self, write: &QueuedWrite) {
        for key in self.keys_of(write) {
            self.keys.remove(&key);
        }
    }

    /// Whether the set has a path at, above or below one of the paths of `write`.
    pub fn overlaps(&self, write: &QueuedWrite) -> bool {
        self.keys_of(write).into_iter().any(|key| {
            let ancestors = key.match_indices('/').map(|(end, _)| &key[..end]);
            ancestors.chain([key.as_str()]).any(|key| self.keys.contains(key))
                || self.keys.range::<str, _>(KeysBelow::new(&key)).next().is_some()
        })
    }
}

/// The paths of the writes that were refused in this round. A write that builds on one of them is
/// refused too, so that they stay together and are retried in order.
#[derive(Default)]
pub struct RefusedPaths {
    new: PathSet,
    /// These writes had been refused before. They were already hidden from the tree, so only other
    /// refused writes can build on them.
    repeated: PathSet,
}

impl RefusedPaths {
    pub fn add(&mut self, write: &QueuedWrite) {
        if write.is_refused() {
            self.repeated.add(write);
        } else if !write.step.is_cancel() {
            self.new.add(write);
        }
    }

    pub fn has_dependency_of(&self, write: &QueuedWrite) -> bool {
        let is_repeated = write.is_refused() && self.repeated.overlaps(write);
        (self.new.overlaps(write) || is_repeated) && !write.step.is_cancel()
    }
}
