//! Makes `O_EXCL` hold between mounts. A new file reaches its owner only after it is closed, so
//! until then the owner keeps its name with a lock.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use fuser::Errno;
use futures_util::StreamExt;
use parking_lot::Mutex;
use voms::{Serial, VoPath};

use super::{
    locks::RENEW_EVERY,
    open_file::OpenFile,
    tree::{Answer, Tree},
};
use crate::{
    backend::{HoldLocks, LockFamily, RangeLock, needs},
    keyed::KeyedLocks,
    pep::Permit,
};

/// After this long, the changes that keep a reservation from ending are sent at once.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Reservations {
    id: Serial,
    by_path: Mutex<HashMap<VoPath, Reservation>>,
    /// Each is held while the owner is asked about its path.
    calls: KeyedLocks<VoPath, tokio::sync::Mutex<()>>,
}

#[derive(Clone)]
struct Reservation {
    file: Weak<OpenFile>,
    renewed: Instant,
}

impl Default for Reservations {
    fn default() -> Self {
        Self { id: Serial::random(), by_path: Mutex::default(), calls: KeyedLocks::default() }
    }
}

impl Reservations {
    pub fn keep_until_published(&self, path: &VoPath, file: &Arc<OpenFile>) {
        let reservation = Reservation { file: Arc::downgrade(file), renewed: Instant::now() };
        self.by_path.lock().insert(path.clone(), reservation);
    }

    fn request(&self, is_held: bool) -> HoldLocks {
        let lock = is_held.then(|| RangeLock::whole_file(LockFamily::Name, 0, true));
        HoldLocks { mount: self.id, locks: lock.into_iter().collect(), is_test: false }
    }
}

impl Tree {
    /// Fails if the name is taken. Returns `false` if its owner cannot be asked.
    pub async fn reserve(&self, permit: &Permit) -> Answer<bool> {
        let path = permit.path();
        let _call = self.reservations.calls.get(path.clone()).lock_owned().await;
        // A queued deletion or move has freed the name, although the owner may still have it.
        let is_freed_here = self.cache().is_pending(permit);
        let Some(answer) = self.hold_at_owner(path, self.reservations.request(true)).await? else {
            return Ok(false);
        };
        let is_taken = answer.meta.is_some() && !is_freed_here;
        if answer.clash.is_none() && !is_taken {
            self.reservations.by_path.lock().remove(path);
            return Ok(true);
        }
        if answer.clash.is_none() {
            let _ = self.hold_at_owner(path, self.reservations.request(false)).await;
        }
        self.cache().end_lease_around(permit);
        Err(Errno::EEXIST)
    }

    /// Renews the reservations of files that are still being written, and ends the others once
    /// their owner knows what became of them. If `is_urgent`, that is sent now.
    pub async fn release_reservations(&self, is_urgent: bool) {
        let paths: Vec<_> = self.reservations.by_path.lock().keys().cloned().collect();
        let review = async |path| self.review_reservation(&path, is_urgent).await;
        futures_util::stream::iter(paths).for_each_concurrent(8, review).await;
    }

    async fn review_reservation(&self, path: &VoPath, is_urgent: bool) {
        let Reservations { by_path, calls, .. } = &self.reservations;
        let _call = calls.get(path.clone()).lock_owned().await;
        let Some(Reservation { file, renewed }) = by_path.lock().get(path).cloned() else { return };
        if file.upgrade().is_some_and(|file| file.is_unpublished()) {
            if renewed.elapsed() >= RENEW_EVERY {
                by_path.lock().insert(path.clone(), Reservation { file, renewed: Instant::now() });
                let _ = self.hold_at_owner(path, self.reservations.request(true)).await;
            }
            return;
        }
        if let Ok(permit) = self.permit(path, needs::LOCK).await
            && self.cache().is_pending(&permit.root())
        {
            if !is_urgent && renewed.elapsed() < PATIENCE {
                return;
            }
            let _ = self.cache().sync_exposure(&permit, &self.peer.auth).await;
        }
        by_path.lock().remove(path);
        let _ = self.hold_at_owner(path, self.reservations.request(false)).await;
    }
}
