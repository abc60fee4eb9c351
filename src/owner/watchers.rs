//! Tells the peers that cache a folder when it changes, through VOFS or straight on the disk.
//!
//! Each interest is told once, and a peer renews it by listing again. The news is only a hint:
//! listings expire and reads are validated, so whatever is dropped here costs time and no more.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream};
use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use voms::PeerId;

use super::Key;
use crate::{backend::Place, pep::Permit, streams::TryStream};

/// The system limits watches for each user, and their other programs need some.
const MAX_FOLDERS: usize = 8192;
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
    /// Apart from `interests`, since adding a watch waits for the thread that reports changes.
    system: Mutex<(Option<RecommendedWatcher>, HashSet<PathBuf>)>,
    closed: CancellationToken,
}

impl Watchers {
    pub fn has(&self, permit: &Permit) -> bool {
        self.interests.lock().all.contains(&(permit.subject().peer, Place::of(permit)))
    }

    /// Has the permit's entry peer told of the next call to [`Watchers::changed`] in the folder at `key`.
    pub fn note(&self, key: &Key, permit: &Permit) {
        let (mut interests, interest) =
            (self.interests.lock(), (permit.subject().peer, Place::of(permit)));
        if interests.all.len() < MAX_INTERESTS && interests.all.insert(interest.clone()) {
            interests.by_folder.entry(key.as_str().into()).or_default().push(interest);
        }
    }

    /// The same, for a folder on the disk, of whose changes the system tells too. This blocks.
    pub fn add(self: &Arc<Self>, path: PathBuf, permit: &Permit) {
        let (watcher, watched) = &mut *self.system.lock();
        if watched.len() >= MAX_FOLDERS && !watched.contains(&path) {
            return;
        }
        self.note(&Key::of(&path), permit);
        if watcher.is_none() {
            let watchers = Arc::downgrade(self);
            let report = move |event: notify::Result<notify::Event>| {
                if let (Ok(event), Some(watchers)) = (event, watchers.upgrade()) {
                    event.paths.iter().for_each(|path| watchers.changed(&Key::of(path)));
                }
            };
            *watcher = RecommendedWatcher::new(
                report,
                notify::Config::default().with_event_kinds(EventKindMask::CORE),
            )
            .ok();
        }
        // Also for a path that is watched already: another folder may have taken it.
        if watcher
            .as_mut()
            .is_some_and(|watcher| watcher.watch(&path, RecursiveMode::NonRecursive).is_ok())
        {
            watched.insert(path);
        }
    }

    /// Something happened to `key`, and so to the folder that it is in.
    pub fn changed(&self, key: &Key) {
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

    /// Gives back the watches that nobody wants any more. This blocks.
    pub fn sweep(&self) {
        let (watcher, watched) = &mut *self.system.lock();
        let unwanted =
            |path: &PathBuf| !self.interests.lock().by_folder.contains_key(Key::of(path).as_str());
        for path in watched.extract_if(unwanted) {
            let _ = watcher.as_mut().map(|watcher| watcher.unwatch(&path));
        }
    }

    pub fn close(&self) {
        self.closed.cancel();
    }
}
