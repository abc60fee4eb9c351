//! Answers a mount's lookups and listings from the cache, for as long as the folder's lease holds.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use voms::{PeerId, Right};

use super::EntryReader;
use crate::{
    backend::{Entry, Place},
    cache::{
        owners::owner_of,
        stores::{LeaseState, Lookup},
        view::Origin,
    },
    error::{Error, Result},
    jobs::Jobs,
    keyed::KeyedLocks,
    pep::Permit,
};

/// During a walk, the listings of this many folders are fetched ahead.
const FOLDERS_AHEAD: usize = 48;
const MAX_FETCHES_AHEAD: usize = 12;
const MAX_EXPECTED: usize = 4096;
const WALK_PAUSE: Duration = Duration::from_secs(3);

pub struct LeasedReader {
    entries: Arc<EntryReader>,
    jobs: Jobs,
    /// Callers who need the same listing share one request.
    fetch_locks: KeyedLocks<(PeerId, Place), tokio::sync::Mutex<()>>,
    fetches_ahead: Semaphore,
    walk: Mutex<Walk>,
}

#[derive(Default)]
struct Walk {
    /// The folders that a depth-first walk would list next, and whether each is being fetched.
    expected: VecDeque<(Permit, bool)>,
    last_listed: Option<Instant>,
}

impl LeasedReader {
    pub fn new(entries: Arc<EntryReader>, jobs: Jobs) -> Arc<Self> {
        Arc::new(Self {
            entries,
            jobs,
            fetch_locks: KeyedLocks::default(),
            fetches_ahead: Semaphore::new(MAX_FETCHES_AHEAD),
            walk: Mutex::default(),
        })
    }

    /// `None` if the cache cannot tell, and the owner has to be asked about the path itself.
    pub async fn stat(self: &Arc<Self>, permit: &Permit) -> Option<Result<Entry>> {
        let overlay = &self.entries.overlay;
        permit.has(Right::List).then_some(())?;
        if let Origin::Owner(origin) = overlay.provenance(permit).origin {
            self.refresh(&origin.parent().unwrap_or(origin)).await.then_some(())?;
        }
        match overlay.offline_entry(permit) {
            Lookup::Present(entry) => Some(Ok(entry)),
            Lookup::Absent => Some(Err(Error::not_found(permit.path()))),
            Lookup::Unknown => None,
        }
    }

    /// As [`LeasedReader::stat`]. The caller must remove the entries that its user may not see.
    pub async fn list(self: &Arc<Self>, permit: &Permit) -> Option<(Entry, Vec<Entry>)> {
        let overlay = &self.entries.overlay;
        permit.has(Right::List).then_some(())?;
        if let Origin::Owner(origin) = overlay.provenance(permit).origin {
            self.refresh(&origin).await.then_some(())?;
        }
        let Lookup::Present(entry) = overlay.offline_entry(permit) else { return None };
        let children = overlay.offline_listing(permit).filter(|_| entry.meta.is_folder())?;
        self.fetch_ahead(permit, &children);
        Some((entry, children))
    }

    /// Returns whether the cached listing is as current as one can be.
    async fn refresh(self: &Arc<Self>, folder: &Permit) -> bool {
        match self.entries.stores.leases.state_of(folder) {
            LeaseState::Held => true,
            LeaseState::Uncacheable => false,
            LeaseState::Lapsed => self.fetch(folder).await,
            LeaseState::EndsSoon => {
                self.renew_in_background(folder);
                true
            }
        }
    }

    fn fetch_lock(&self, folder: &Permit) -> Arc<tokio::sync::Mutex<()>> {
        self.fetch_locks.get((owner_of(folder), Place::of(folder)))
    }

    fn renew_in_background(self: &Arc<Self>, folder: &Permit) {
        // A lease that was shortened for an echo is left to lapse, or each lookup would renew it.
        if self.entries.stores.leases.is_shortened(folder) {
            return;
        }
        let Ok(fetching) = self.fetch_lock(folder).try_lock_owned() else { return };
        let reader = self.clone();
        let folder = folder.clone();
        self.jobs.spawn(async move {
            reader.ask_owner(&folder).await;
            drop(fetching);
        });
    }

    async fn fetch(&self, folder: &Permit) -> bool {
        let _fetching = self.fetch_lock(folder).lock_owned().await;
        match self.entries.stores.leases.state_of(folder) {
            LeaseState::Lapsed => Box::pin(self.ask_owner(folder)).await,
            state => state != LeaseState::Uncacheable,
        }
    }

    async fn ask_owner(&self, folder: &Permit) -> bool {
        let leases = &self.entries.stores.leases;
        if !self.entries.own_user.sees_same_listing(folder) {
            return false;
        }
        if leases.was_just_away(owner_of(folder)) {
            return true;
        }
        let requested = Instant::now();
        match self.entries.fetch_listing(folder).await {
            Ok(listing) => {
                leases.grant(folder, requested, listing.is_complete);
                listing.is_complete
            }
            Err(error) if error.is_offline() => {
                leases.note_away(owner_of(folder));
                true
            }
            Err(_) => false,
        }
    }

    /// A program that lists a folder and then one of its subfolders is taken to walk the tree.
    fn fetch_ahead(self: &Arc<Self>, listed: &Permit, children: &[Entry]) {
        let mut walk = self.walk.lock();
        let paused = walk.last_listed.replace(Instant::now()).map(|time| time.elapsed());
        if paused.is_some_and(|pause| pause > WALK_PAUSE) {
            walk.expected.clear();
        }
        let position = walk.expected.iter().position(|(one, _)| one.path() == listed.path());
        let is_walking = position.and_then(|at| walk.expected.remove(at)).is_some();
        let folders = children.iter().filter(|child| child.meta.is_folder()).take(MAX_EXPECTED);
        let folders: Vec<_> = folders.flat_map(|child| listed.child(&child.name)).collect();
        for folder in folders.into_iter().rev() {
            walk.expected.push_front((folder, false));
        }
        walk.expected.truncate(MAX_EXPECTED);
        for (folder, is_started) in walk.expected.iter_mut().take(FOLDERS_AHEAD) {
            if is_walking && !std::mem::replace(is_started, true) {
                let reader = self.clone();
                let folder = folder.clone();
                self.jobs.spawn(async move {
                    let _turn = reader.fetches_ahead.acquire().await;
                    if let Origin::Owner(origin) = reader.entries.overlay.provenance(&folder).origin
                    {
                        reader.fetch(&origin).await;
                    }
                });
            }
        }
    }
}
