//! The queued writes in memory: in order, by path, and by the folder that they change.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::Timestamp;

use super::QueuedWrite;
use crate::cache::stores::contents::SpaceReservation;

pub struct IndexedWrite {
    pub write: Arc<QueuedWrite>,
    /// Why the last round of replay left the write in the queue.
    pub wait_reason: Option<String>,
    _space: SpaceReservation,
}

impl IndexedWrite {
    pub fn new(write: QueuedWrite, space: SpaceReservation) -> Self {
        Self { write: write.into(), wait_reason: None, _space: space }
    }
}

type TimesByKey = BTreeMap<String, BTreeSet<Timestamp>>;

#[derive(Default)]
pub struct QueueIndex {
    pub by_time: BTreeMap<Timestamp, IndexedWrite>,
    /// The writes that are not refused, under the key of each of their paths.
    pub by_path: TimesByKey,
    /// Those of them that change a name, under the key of the folder that holds the name.
    pub by_folder: TimesByKey,
    /// The latest time that any write has been given.
    pub last_time: Timestamp,
}

impl QueueIndex {
    pub fn get(&self, made: &Timestamp) -> Option<&Arc<QueuedWrite>> {
        self.by_time.get(made).map(|indexed| &indexed.write)
    }

    pub fn insert(&mut self, indexed: IndexedWrite) {
        let write = indexed.write.clone();
        if !write.is_refused() {
            for key in write.keys() {
                self.by_path.entry(key).or_default().insert(write.made);
            }
            for key in write.folder_keys() {
                self.by_folder.entry(key).or_default().insert(write.made);
            }
        }
        self.last_time = self.last_time.max(write.made);
        self.by_time.insert(write.made, indexed);
    }

    pub fn remove(&mut self, made: Timestamp) -> Option<IndexedWrite> {
        let indexed = self.by_time.remove(&made)?;
        for key in indexed.write.keys() {
            remove_time(&mut self.by_path, &key, made);
        }
        for key in indexed.write.folder_keys() {
            remove_time(&mut self.by_folder, &key, made);
        }
        Some(indexed)
    }
}

fn remove_time(index: &mut TimesByKey, key: &str, made: Timestamp) {
    if let Some(times) = index.get_mut(key) {
        times.remove(&made);
        if times.is_empty() {
            index.remove(key);
        }
    }
}
