//! Tells the peers that cache a folder when it changes, through VOFS or straight on the disk.
//!
//! Each interest is told once, and a peer renews it by listing again. The news is only a hint:
//! listings expire and reads are validated, so whatever is dropped here costs time and no more.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use voms::PeerId;

use super::PathKey;
use crate::{backend::Place, pep::Permit, streams::TryStream};

const MAX_INTERESTS: usize = 65_536;
const MAX_NEWS: usize = 4096;
const BATCH: usize = 256;

#[derive(Default)]
struct Mailbox {
    news: Mutex<HashSet<Place>>,
    arrived: Notify,
}

#[derive(Default)]
struct Interests {
    by_folder: HashMap<String, Vec<(PeerId, Place)>>,
    all: HashSet<(PeerId, Place)>,
    mailboxes: HashMap<PeerId, Arc<Mailbox>>,
}

#[derive(Default)]
pub struct Watchers {
    interests: Mutex<Interests>,
    closed: CancellationToken,
}

impl Watchers {
    pub fn is_subscribed(&self, permit: &Permit) -> bool {
        self.interests.lock().all.contains(&(permit.subject().peer, Place::of(permit)))
    }

    pub fn has_subscribers(&self, folder: &PathKey) -> bool {
        self.interests.lock().by_folder.contains_key(folder.as_str())
    }

    /// Notifies the permit's entry peer, once, of the next change in the folder at `key`.
    pub fn subscribe(&self, key: &PathKey, permit: &Permit) {
        let interest = (permit.subject().peer, Place::of(permit));
        let mut interests = self.interests.lock();
        if interests.all.len() < MAX_INTERESTS && interests.all.insert(interest.clone()) {
            interests.by_folder.entry(key.as_str().into()).or_default().push(interest);
        }
    }

    /// Something happened to `key`, and so to the folder that it is in.
    pub fn changed(&self, key: &PathKey) {
        let mut interests = self.interests.lock();
        for folder in [key.as_str()].into_iter().chain(key.ancestors().next()) {
            for interest in interests.by_folder.remove(folder).unwrap_or_default() {
                interests.all.remove(&interest);
                let mailbox = interests.mailboxes.entry(interest.0).or_default();
                let mut news = mailbox.news.lock();
                if news.len() < MAX_NEWS {
                    news.insert(interest.1);
                }
                mailbox.arrived.notify_waiters();
            }
        }
    }

    pub fn listen(&self, peer: PeerId, heartbeat: Duration) -> TryStream<Vec<Place>> {
        let mailbox = self.interests.lock().mailboxes.entry(peer).or_default().clone();
        let batches = stream::unfold(mailbox, move |mailbox| async move {
            let arrived = mailbox.arrived.notified();
            if mailbox.news.lock().is_empty() {
                let _ = tokio::time::timeout(heartbeat, arrived).await;
            }
            let batch = mailbox.news.lock().extract_if(|_| true).take(BATCH).collect();
            Some((Ok(batch), mailbox.clone()))
        });
        batches.take_until(self.closed.clone().cancelled_owned()).boxed()
    }

    pub fn close(&self) {
        self.closed.cancel();
    }
}
