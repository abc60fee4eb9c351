//! Collects the pinned folders that have to be fetched again.

use std::{collections::HashSet, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use voms::PeerId;

use crate::backend::Place;

/// Everything is checked this often, to find the changes that an owner could not report.
const FULL_REFRESH_PERIOD: Duration = Duration::from_secs(300);
/// With more changed folders than this, everything is checked.
const MAX_FOLDERS: usize = 4096;

#[derive(Default)]
pub enum RefreshScope {
    #[default]
    Everything,
    Folders(HashSet<(PeerId, Place)>),
}

#[derive(Default)]
pub struct PinChanges {
    scope: Mutex<RefreshScope>,
    added: Notify,
}

impl PinChanges {
    pub fn add(&self, owner: PeerId, folder: Place) {
        let mut scope = self.scope.lock();
        if let RefreshScope::Folders(folders) = &mut *scope {
            folders.insert((owner, folder));
            if folders.len() > MAX_FOLDERS {
                *scope = RefreshScope::Everything;
            }
        }
        self.added.notify_one();
    }

    pub fn add_everything(&self) {
        self.make_next_refresh_full();
        self.added.notify_one();
    }

    /// Unlike [`PinChanges::add_everything`], this does not end a [`PinChanges::wait`].
    pub(super) fn make_next_refresh_full(&self) {
        *self.scope.lock() = RefreshScope::Everything;
    }

    /// Waits until a refresh is due.
    pub async fn wait(&self) {
        if timeout(FULL_REFRESH_PERIOD, self.added.notified()).await.is_err() {
            self.make_next_refresh_full();
        }
    }

    pub(super) fn take(&self) -> RefreshScope {
        std::mem::replace(&mut self.scope.lock(), RefreshScope::Folders(HashSet::new()))
    }
}
