//! Subscribes to change notifications from the owners whose folders are cached here.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use voms::PeerId;

use super::{
    own_user::OwnUser, owners::OwnerAccess, pins::PinChanges, replay::ReplaySchedule,
    stores::Stores,
};
use crate::{backend::Place, backoff::Backoff, error::Result, jobs::Jobs, streams::TryStream};

/// A listener ends once its owner has not been used for this long. Pins use theirs more often.
const IDLE_TIMEOUT: Duration = Duration::from_secs(900);

pub struct ChangeListeners {
    stores: Arc<Stores>,
    owners: OwnerAccess,
    own_user: OwnUser,
    replay_schedule: Arc<ReplaySchedule>,
    pin_changes: Arc<PinChanges>,
    jobs: Jobs,
    /// Each owner in this map has one listener.
    last_used: Mutex<HashMap<PeerId, Instant>>,
}

impl ChangeListeners {
    pub fn new(
        stores: Arc<Stores>,
        owners: OwnerAccess,
        own_user: OwnUser,
        replay_schedule: Arc<ReplaySchedule>,
        pin_changes: Arc<PinChanges>,
        jobs: Jobs,
    ) -> Self {
        Self {
            stores,
            owners,
            own_user,
            replay_schedule,
            pin_changes,
            jobs,
            last_used: Mutex::default(),
        }
    }

    /// Starts a listener for `owner`, or keeps the one that it has from timing out.
    pub fn listen_to(self: &Arc<Self>, owner: PeerId) {
        if self.last_used.lock().insert(owner, Instant::now()).is_none() {
            self.jobs.spawn(listen(Arc::downgrade(self), owner));
        }
    }

    /// Expires all listings, and retries the queue and the pins. Call this when notifications may
    /// have been missed, or an owner may have become reachable.
    pub fn resynchronize(&self) {
        self.stores.metadata.expire_all();
        self.stores.leases.end_all();
        self.replay_schedule.retry_now();
        self.pin_changes.add_everything();
    }

    async fn subscribe(&self, owner: PeerId) -> Result<TryStream<Vec<Place>>> {
        self.owners.if_online()?.changes(owner).await
    }

    fn handle_change(&self, owner: PeerId, folder: Place) {
        if let Some(permit) = self.own_user.permit_at(owner, &folder) {
            self.stores.metadata.expire_folder(&permit);
            self.stores.leases.recall(&permit);
        }
        if self.stores.state.is_pinned(&folder.path) {
            self.pin_changes.add(owner, folder);
        }
    }
}

/// Returns `None` once the cache is dropped or `owner` has timed out. The listener must then end.
fn if_in_use(listeners: &Weak<ChangeListeners>, owner: PeerId) -> Option<Arc<ChangeListeners>> {
    let listeners = listeners.upgrade()?;
    let mut last_used = listeners.last_used.lock();
    if last_used.get(&owner)?.elapsed() >= IDLE_TIMEOUT {
        last_used.remove(&owner);
        return None;
    }
    drop(last_used);
    Some(listeners)
}

async fn listen(weak: Weak<ChangeListeners>, owner: PeerId) {
    let mut backoff = Backoff::default();
    let mut is_reconnecting = false;
    while let Some(listeners) = if_in_use(&weak, owner) {
        let subscription = listeners.subscribe(owner).await;
        if subscription.is_ok() && is_reconnecting {
            // The owner is back, and may have forgotten which folders this peer watches.
            listeners.resynchronize();
        }
        drop(listeners);
        if let Ok(mut changes) = subscription {
            backoff.reset();
            while let Ok(Some(folders)) = changes.try_next().await {
                let Some(listeners) = if_in_use(&weak, owner) else { return };
                for folder in folders {
                    listeners.handle_change(owner, folder);
                }
            }
        }
        is_reconnecting = true;
        tokio::time::sleep(backoff.next_wait()).await;
    }
}
