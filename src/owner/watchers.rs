//! Tells the peers that cache a folder when it changes, through VOFS or straight on the disk.
//!
//! Each subscription is notified once, and a peer renews it by listing the folder again. If
//! notifications have to be dropped, the peer's stream ends. It then reconnects, and checks all
//! that it caches from this owner.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use voms::{KeysBelow, PeerId};

use super::PathKey;
use crate::{backend::Place, pep::Permit, streams::TryStream};

const MAX_SUBSCRIPTIONS: usize = 65_536;
const MAX_UNSENT: usize = 4096;
const BATCH: usize = 256;

/// The notifications that wait for one peer.
#[derive(Default)]
struct Outbox {
    unsent: Mutex<Unsent>,
    arrived: Notify,
}

#[derive(Default)]
struct Unsent {
    places: HashSet<Place>,
    has_overflowed: bool,
}

#[derive(Default)]
struct Subscriptions {
    by_folder: BTreeMap<String, Vec<(PeerId, Place)>>,
    all: HashSet<(PeerId, Place)>,
    outboxes: HashMap<PeerId, Arc<Outbox>>,
}

#[derive(Default)]
pub struct Watchers {
    subscriptions: Mutex<Subscriptions>,
    closed: CancellationToken,
}

impl Subscriptions {
    fn notify(&mut self, folder: &str) {
        for subscription in self.by_folder.remove(folder).unwrap_or_default() {
            self.all.remove(&subscription);
            let (peer, place) = subscription;
            let outbox = self.outboxes.entry(peer).or_default();
            let mut unsent = outbox.unsent.lock();
            if unsent.places.len() < MAX_UNSENT {
                unsent.places.insert(place);
            } else {
                unsent.has_overflowed = true;
            }
            outbox.arrived.notify_waiters();
        }
    }
}

impl Watchers {
    pub fn is_subscribed(&self, permit: &Permit) -> bool {
        self.subscriptions.lock().all.contains(&(permit.subject().peer, Place::of(permit)))
    }

    pub fn has_subscribers(&self, folder: &PathKey) -> bool {
        self.subscriptions.lock().by_folder.contains_key(folder.as_str())
    }

    /// Notifies the permit's entry peer, once, of the next change in the folder at `key`.
    pub fn subscribe(&self, key: &PathKey, permit: &Permit) {
        let subscription = (permit.subject().peer, Place::of(permit));
        let mut subscriptions = self.subscriptions.lock();
        if subscriptions.all.len() < MAX_SUBSCRIPTIONS
            && subscriptions.all.insert(subscription.clone())
        {
            subscriptions.by_folder.entry(key.as_str().into()).or_default().push(subscription);
        }
    }

    /// Something happened at `key`, and so in its folder. If `key` is a folder, it may have been
    /// renamed or deleted with all that is below it.
    pub fn changed(&self, key: &PathKey) {
        let mut subscriptions = self.subscriptions.lock();
        if subscriptions.by_folder.is_empty() {
            return;
        }
        let below = subscriptions.by_folder.range::<str, _>(KeysBelow::new(key.as_str()));
        let below: Vec<_> = below.map(|(folder, _)| folder.clone()).collect();
        let folders =
            below.iter().map(String::as_str).chain([key.as_str()]).chain(key.ancestors().next());
        for folder in folders {
            subscriptions.notify(folder);
        }
    }

    /// The system has dropped events, so any folder may have changed.
    pub fn all_changed(&self) {
        let mut subscriptions = self.subscriptions.lock();
        while let Some(folder) = subscriptions.by_folder.keys().next().cloned() {
            subscriptions.notify(&folder);
        }
    }

    /// It gives an empty batch if nothing has changed for `heartbeat`.
    pub fn listen(&self, peer: PeerId, heartbeat: Duration) -> TryStream<Vec<Place>> {
        let outbox = self.subscriptions.lock().outboxes.entry(peer).or_default().clone();
        let batches = stream::unfold(outbox, move |outbox| async move {
            let arrived = outbox.arrived.notified();
            if outbox.unsent.lock().places.is_empty() {
                let _ = tokio::time::timeout(heartbeat, arrived).await;
            }
            let mut unsent = outbox.unsent.lock();
            if unsent.has_overflowed {
                *unsent = Unsent::default();
                return None;
            }
            let batch = unsent.places.extract_if(|_| true).take(BATCH).collect();
            Some((Ok(batch), outbox.clone()))
        });
        batches.take_until(self.closed.clone().cancelled_owned()).boxed()
    }

    pub fn close(&self) {
        self.closed.cancel();
    }
}
