//! The cache's small durable state: the offline switch, pins, conflicts, locks and ETag aliases.

mod aliases;
mod document;
mod exposure_keys;
mod fingerprint;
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
pub use fingerprint::FolderFingerprint;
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
    /// How each pinned folder looked when it was last fetched. `None` means that it is gone.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    fingerprints: BTreeMap<VoPath, Option<FolderFingerprint>>,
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
        self.0.change(|state| {
            state.fingerprints.remove(path);
            state.pins.remove(path)
        })
    }

    /// Moves the pins at and below `from`. Returns whether there were any.
    pub fn move_pins(&self, from: &VoPath, to: &VoPath) -> bool {
        self.0.change_if(|state| {
            let inside = state.pins.iter().filter(|pin| pin.starts_with(from));
            let moves: Vec<_> =
                inside.filter_map(|pin| Some((pin.clone(), pin.rebase(from, to).ok()?))).collect();
            for (old, new) in &moves {
                state.pins.remove(old);
                state.pins.insert(new.clone());
                let fingerprint = state.fingerprints.remove(old);
                state.fingerprints.extend(fingerprint.map(|moved| (new.clone(), moved)));
            }
            !moves.is_empty()
        })
    }

    pub fn fingerprint(&self, pin: &VoPath) -> Option<FolderFingerprint> {
        self.0.read(|state| state.fingerprints.get(pin).cloned().flatten())
    }

    /// With no `fingerprint`, nothing exists at the pin's path.
    pub fn set_fingerprint(&self, pin: &VoPath, fingerprint: Option<FolderFingerprint>) {
        self.0.change_if(|state| {
            state.pins.contains(pin)
                && state.fingerprints.insert(pin.clone(), fingerprint.clone()) != Some(fingerprint)
        });
    }

    /// The pins at whose paths nothing exists any more.
    pub fn missing_pins(&self) -> Vec<VoPath> {
        self.0.read(|state| {
            let missing = state.fingerprints.iter().filter(|(_, found)| found.is_none());
            missing.map(|(pin, _)| pin.clone()).collect()
        })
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
