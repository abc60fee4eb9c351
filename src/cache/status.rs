//! What the cache reports to people: its overall status, and flags for each entry of a folder.

use std::{collections::HashSet, sync::Arc};

use serde::{Deserialize, Serialize};
use voms::{UserName, VoPath};

use super::{
    own_user::OwnUser,
    pins::{Progress, visible_pins},
    stores::{QueuedInfo, Stores},
};
use crate::{backend::Entry, pep::Permit};

#[derive(Debug, Serialize, Deserialize)]
pub struct CacheStatus {
    pub enabled: bool,
    /// The user has run `vofs offline`.
    pub offline: bool,
    pub limit_bytes: u64,
    /// Counts both cached files and queued writes.
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub files: usize,
    pub pins: Vec<VoPath>,
    /// The pins whose folders were deleted, or could not be found after a rename.
    #[serde(default)]
    pub missing_pins: Vec<VoPath>,
    /// This is set while pinned folders are being fetched.
    pub fetching: Option<Progress>,
    pub queue: Vec<QueuedInfo>,
}

impl CacheStatus {
    pub(super) fn of(stores: &Stores, fetching: Option<Progress>) -> Self {
        let usage = stores.contents.usage();
        Self {
            enabled: stores.is_caching_enabled(),
            offline: stores.state.is_offline(),
            limit_bytes: stores.contents.limit,
            used_bytes: usage.used_bytes,
            pinned_bytes: usage.pinned_bytes,
            files: usage.versions,
            pins: visible_pins(stores).into_iter().map(|(_, visible)| visible).collect(),
            missing_pins: stores.state.missing_pins(),
            fetching,
            queue: stores.queue.describe(),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheFlags {
    /// All of this version of the file is cached, or the folder's listing is.
    pub cached: bool,
    pub pinned: bool,
    /// A write at or below the path is queued.
    pub waiting: bool,
}

/// Gives the flags of one folder, and of the entries directly in it.
pub struct FolderFlags {
    stores: Arc<Stores>,
    own_user: OwnUser,
    /// The keys of the paths that have a queued write at or below them.
    waiting: HashSet<String>,
    pins: HashSet<VoPath>,
}

impl FolderFlags {
    /// Only the writes of `user` count as waiting, or everyone's if there is no `user`.
    pub fn new(
        stores: Arc<Stores>,
        own_user: OwnUser,
        folder: &VoPath,
        user: Option<&UserName>,
    ) -> Self {
        let mut waiting = HashSet::new();
        let writes = stores.queue.all();
        for write in writes.iter().filter(|write| user.is_none_or(|user| write.user == *user)) {
            for path in write.paths().filter(|path| path.starts_with(folder)) {
                let levels_below_child = path.depth().saturating_sub(folder.depth() + 1);
                let child_and_folder = path.ancestor_keys().skip(levels_below_child).take(2);
                waiting.extend(child_and_folder.map(str::to_owned));
            }
        }
        let pins = visible_pins(&stores).into_iter().map(|(_, visible)| visible).collect();
        Self { stores, own_user, waiting, pins }
    }

    /// This blocks.
    pub fn of(&self, path: &VoPath, entry: &Entry) -> CacheFlags {
        let is_cached = |permit: Permit| {
            if self.own_user.is_exposed_here(&permit) {
                false
            } else if entry.meta.is_folder() {
                self.stores.metadata.has_listing(&permit)
            } else {
                self.stores.has_complete(&permit, &entry.meta)
            }
        };
        CacheFlags {
            cached: self.own_user.permits_at(path).any(is_cached),
            pinned: path.ancestor_keys().any(|key| self.pins.contains(key)),
            waiting: self.waiting.contains(path.key()),
        }
    }
}
