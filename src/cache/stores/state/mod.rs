//! The cache's small durable state: the offline switch, pins, conflicts, locks and ETag aliases.

mod aliases;
mod document;
mod exposure_keys;
mod locks;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    path::PathBuf,
    sync::Arc,
};

pub use aliases::ETagAliases;
use document::BufferedDocument;
use exposure_keys::CachedPool;
pub use exposure_keys::{ExposureKey, ExposureKeys};
use locks::GrantedLock;
pub use locks::GrantedLocks;
use serde::{Deserialize, Serialize};
use voms::{Serial, VoPath, file};

use crate::{backend::Conflict, error::Result};

const MAX_CONFLICTS: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
struct StateDocument {
    offline: bool,
    pins: BTreeSet<VoPath>,
    conflicts: VecDeque<Conflict>,
    locks: Vec<GrantedLock>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pools: BTreeMap<Serial, CachedPool>,
}

impl file::Document for StateDocument {
    const FORMAT: u32 = 1;
}

pub struct CacheState(Arc<BufferedDocument<StateDocument>>);

impl CacheState {
    pub fn open(path: PathBuf) -> Result<Self> {
        Ok(Self(Arc::new(BufferedDocument::open(path)?)))
    }

    pub fn granted_locks(&self) -> GrantedLocks {
        GrantedLocks(self.0.clone())
    }

    pub fn exposure_keys(&self) -> ExposureKeys {
        ExposureKeys(self.0.clone())
    }

    /// This blocks.
    pub fn flush(&self) -> Result<()> {
        self.0.flush()
    }

    /// Whether the user has run `vofs offline`.
    pub fn is_offline(&self) -> bool {
        self.0.read(|state| state.offline)
    }

    pub fn set_offline(&self, offline: bool) {
        self.0.change(|state| state.offline = offline);
    }

    pub fn pins(&self) -> Vec<VoPath> {
        self.0.read(|state| state.pins.iter().cloned().collect())
    }

    /// Whether `path` is at or below a pin.
    pub fn is_pinned(&self, path: &VoPath) -> bool {
        self.0.read(|state| {
            !state.pins.is_empty() && path.ancestor_keys().any(|key| state.pins.contains(key))
        })
    }

    /// Returns whether the pin is new.
    pub fn add_pin(&self, path: &VoPath) -> bool {
        self.0.change(|state| state.pins.insert(path.clone()))
    }

    /// Returns whether there was such a pin.
    pub fn remove_pin(&self, path: &VoPath) -> bool {
        self.0.change(|state| state.pins.remove(path))
    }

    pub fn conflicts(&self) -> Vec<Conflict> {
        self.0.read(|state| state.conflicts.iter().cloned().collect())
    }

    pub fn add_conflict(&self, conflict: Conflict) {
        self.0.change(|state| {
            state.conflicts.retain(|old| *old != conflict);
            state.conflicts.push_back(conflict);
            if state.conflicts.len() > MAX_CONFLICTS {
                state.conflicts.pop_front();
            }
        });
    }

    pub fn remove_conflicts(&self, matches: impl Fn(&Conflict) -> bool) {
        self.0.change(|state| state.conflicts.retain(|conflict| !matches(conflict)));
    }
}
