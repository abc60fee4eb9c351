//! The queued writes in memory: in order, by path, and by the folder that they change.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use jiff::Timestamp;
use voms::{PeerId, VoPath};

use super::{
    QueuedWrite,
    write::{exposure_key, index_key},
};
use crate::{
    backend::ETag, cache::stores::contents::SpaceReservation, namespace::ExposureId, pep::Permit,
};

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
    /// For each owner and exposed path, the stamps of the exposures for which writes were queued.
    stamps: HashMap<(PeerId, VoPath), BTreeSet<u64>>,
    /// How many writes are based on each version.
    pub bases: HashMap<ETag, usize>,
    /// The number and the size of the writes that are not refused.
    pub backlog: (usize, u64),
    /// The latest time that any write has been given.
    pub last_time: Timestamp,
}

impl QueueIndex {
    pub fn get(&self, made: &Timestamp) -> Option<&Arc<QueuedWrite>> {
        self.by_time.get(made).map(|indexed| &indexed.write)
    }

    /// The exposure for which the writes in the permit's layer are queued. That is the layer's own,
    /// unless writes were queued for an exposure that its owner has since replaced with it. Those
    /// writes go to this layer, so later ones have to follow them.
    pub fn exposure_for(&self, permit: &Permit) -> ExposureId {
        let exposure = &permit.layer().exposure;
        let stamps = self.stamps.get(&(exposure.peer, exposure.path.clone()));
        let stamps = stamps.filter(|stamps| !stamps.contains(&exposure.stamp));
        let withdrawn = stamps.into_iter().flatten().find(|stamp| !permit.is_exposed_as(**stamp));
        ExposureId { stamp: *withdrawn.unwrap_or(&exposure.stamp), ..exposure.id() }
    }

    /// Returns a function that gives the index key of a path in the permit's exposure.
    pub fn keys_in(&self, permit: &Permit) -> impl Fn(&str) -> String + use<> {
        let exposure_key = self.exposure_key_for(permit);
        move |path| index_key(&exposure_key, path)
    }

    /// The [`QueuedWrite::exposure_key`] of the writes in the permit's layer.
    pub fn exposure_key_for(&self, permit: &Permit) -> String {
        let exposure = &permit.layer().exposure;
        let pool = exposure.pool.as_ref().map(|pool| pool.id);
        exposure_key(exposure.peer, &self.exposure_for(permit), pool)
    }

    pub fn insert(&mut self, indexed: IndexedWrite) {
        let write = indexed.write.clone();
        if write.pool.is_none() {
            let ExposureId { path, stamp } = write.place.exposure.clone();
            self.stamps.entry((write.owner, path)).or_default().insert(stamp);
        }
        for base in write.bases() {
            *self.bases.entry(base).or_default() += 1;
        }
        if !write.is_refused() {
            self.backlog = (self.backlog.0 + 1, self.backlog.1 + write.size());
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
        if !indexed.write.is_refused() {
            self.backlog = (self.backlog.0 - 1, self.backlog.1 - indexed.write.size());
        }
        for base in indexed.write.bases() {
            match self.bases.get_mut(&base) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.bases.remove(&base),
            }
        }
        for key in indexed.write.keys() {
            remove_time(&mut self.by_path, &key, made);
        }
        for key in indexed.write.folder_keys() {
            remove_time(&mut self.by_folder, &key, made);
        }
        if self.by_time.is_empty() {
            self.stamps.clear();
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
