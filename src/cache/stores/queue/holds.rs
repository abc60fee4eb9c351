//! Keeps writes in the queue while their file is still open on a mount.
//!
//! The kernel reports every `close`, and only afterwards which was the last. Each is queued, so
//! that it outlives a crash, but only the last may reach the owner.

use std::{collections::HashMap, sync::Arc};

use jiff::Timestamp;
use parking_lot::Mutex;
use voms::VoPath;

use super::QueuedWrite;

/// For each open file, the time after which its writes are held.
#[derive(Clone, Default)]
pub struct Holds(Arc<Mutex<HashMap<VoPath, Timestamp>>>);

/// The hold ends when this is dropped.
pub struct Hold {
    holds: Holds,
    path: VoPath,
    since: Timestamp,
}

impl Holds {
    /// This replaces any earlier hold on `path`.
    pub fn hold(&self, path: VoPath, since: Timestamp) -> Hold {
        self.0.lock().insert(path.clone(), since);
        Hold { holds: self.clone(), path, since }
    }

    /// Whether `write` saves a file that is still open.
    pub fn covers(&self, write: &QueuedWrite) -> bool {
        write.is_from_mount
            && !write.moves_a_file_aside()
            && self.since(&write.place.path).is_some_and(|since| write.made > since)
    }

    pub fn since(&self, path: &VoPath) -> Option<Timestamp> {
        self.0.lock().get(path).copied()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut holds = self.holds.0.lock();
        if holds.get(&self.path) == Some(&self.since) {
            holds.remove(&self.path);
        }
    }
}
