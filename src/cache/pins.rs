//! Pinned folders: fetched whole, kept fresh, and never evicted.

use std::{collections::HashSet, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use voms::{PeerId, Right, VoPath};

use super::{Cache, blobs::Key, is_away, known::Knowledge, owner};
use crate::{
    backend::{Entry, Place, Read},
    error::{Error, Kind, Result},
    pep::Permit,
};

const AT_ONCE: usize = 8;
/// For changes that an owner could not report.
const FULL_REFRESH: Duration = Duration::from_secs(300);
const MAX_NOTICES: usize = 4096;

/// The totals grow as folders are listed.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub files: u64,
    pub files_total: u64,
    pub bytes: u64,
    pub bytes_total: u64,
}

pub struct Pinning {
    /// The folders that have changed; none if everything has to be looked at.
    changed: Mutex<Option<HashSet<(PeerId, Place)>>>,
    noticed: Notify,
    walking: tokio::sync::Mutex<()>,
    progress: Mutex<Option<Progress>>,
}

impl Default for Pinning {
    fn default() -> Self {
        Self {
            changed: Mutex::new(None),
            noticed: Notify::new(),
            walking: Default::default(),
            progress: Mutex::new(None),
        }
    }
}

impl Pinning {
    pub fn refresh(&self, owner: PeerId, place: Place) {
        let mut changed = self.changed.lock();
        changed.as_mut().map(|places| places.insert((owner, place)));
        changed.take_if(|places| places.len() > MAX_NOTICES);
        self.noticed.notify_one();
    }

    pub fn refresh_all(&self) {
        *self.changed.lock() = None;
        self.noticed.notify_one();
    }

    pub fn progress(&self) -> Option<Progress> {
        *self.progress.lock()
    }

    fn count(&self, add: impl FnOnce(&mut Progress)) {
        add(self.progress.lock().get_or_insert_default());
    }
}

impl Cache {
    /// Returns once all that the peer's user may read at and below `path` is cached. A new pin that
    /// cannot be fetched is not kept.
    pub async fn pin(&self, path: &VoPath) -> Result<Progress> {
        self.require_enabled()?;
        let (roots, leads_down) = self.roots_of(path);
        match roots.iter().find(|root| root.path() == path) {
            Some(top) if !leads_down && !roots.iter().any(|root| root.has(Right::Read)) => {
                top.require(Right::Read)?
            }
            None if !leads_down => return Err(Error::not_found(path)),
            _ => {}
        }
        let _walking = self.pinning.walking.lock().await;
        let is_new = self.ledger.change(|state| state.pins.insert(path.clone()));
        let fetched = self.fetch_all(self.remote(roots), true).await;
        let progress = self.pinning.progress.lock().take().unwrap_or_default();
        let fetched = fetched.and_then(|found| {
            if found || leads_down || self.is_own(path) {
                Ok(progress)
            } else {
                Err(Error::not_found(path))
            }
        });
        if fetched.is_err() && is_new {
            self.ledger.change(|state| state.pins.remove(path));
            self.repin();
        }
        self.flush().await.and(fetched)
    }

    pub async fn unpin(&self, path: &VoPath) -> Result<()> {
        if !self.ledger.change(|state| state.pins.remove(path)) {
            return Err(Kind::NotFound
                .because(format_args!("{path} is not pinned: see `vofs cache status`")));
        }
        self.repin();
        self.flush().await
    }

    /// Has the pins looked at again, since the exposures or the policy have changed.
    pub fn review_pins(&self) {
        self.pinning.refresh_all();
    }

    pub async fn wait_for_pin_changes(&self) {
        if tokio::time::timeout(FULL_REFRESH, self.pinning.noticed.notified()).await.is_err() {
            *self.pinning.changed.lock() = None;
        }
    }

    /// Fetches what has changed in pinned folders.
    pub async fn refresh_pins(&self) -> Result<()> {
        let _walking = self.pinning.walking.lock().await;
        let changed = self.pinning.changed.lock().replace(HashSet::new());
        if self.ledger.is_offline() || self.require_enabled().is_err() {
            return Ok(());
        }
        let is_there = |peer: PeerId, place: &Place, root: &Permit| {
            owner(root) == peer && Place::of(root) == *place
        };
        let roots: Vec<_> = match &changed {
            None => self.ledger.pins().iter().flat_map(|pin| self.roots_of(pin).0).collect(),
            Some(places) => {
                let found = places.iter().map(|(peer, place)| {
                    self.roots_of(&place.path)
                        .0
                        .into_iter()
                        .find(|root| is_there(*peer, place, root))
                });
                found.flatten().collect()
            }
        };
        let fetched = self.fetch_all(self.remote(roots), changed.is_none()).await;
        self.pinning.progress.lock().take();
        if changed.is_none() {
            self.repin();
        }
        match fetched {
            // Its listener says when it is back.
            Err(error) if error.is_offline() => Ok(()),
            fetched => fetched.map(drop).inspect_err(|_| *self.pinning.changed.lock() = None),
        }
    }

    /// The own user's permits for each layer of `path` and each exposure below it, and whether there
    /// are such exposures.
    pub(super) fn roots_of(&self, path: &VoPath) -> (Vec<Permit>, bool) {
        let (at, below): (Vec<_>, Vec<_>) = self.pep.view(|view| {
            let below = view.tree.under(path).filter(|exposure| exposure.path != *path);
            (
                view.resolve(path, &self.own.user).layers,
                below.filter_map(|exposure| view.admit(exposure)).collect(),
            )
        });
        let leads_down = !below.is_empty() || path.is_root();
        let at = at.into_iter().map(|layer| (path.clone(), layer));
        let all = at.chain(below.into_iter().map(|layer| (layer.exposure.path.clone(), layer)));
        (
            all.map(|(path, layer)| self.pep.permit(self.own.clone(), layer, path)).collect(),
            leads_down,
        )
    }

    fn remote(&self, mut roots: Vec<Permit>) -> Vec<Permit> {
        roots.retain(|root| owner(root) != self.own.peer && root.has(Right::List));
        roots
    }

    fn is_own(&self, path: &VoPath) -> bool {
        self.roots_of(path).0.iter().any(|root| owner(root) == self.own.peer)
    }

    /// Goes on past a failure, and then reports the first. Says whether any of `roots` exists.
    /// Without `deep`, it enters only the folders that are new.
    async fn fetch_all(&self, roots: Vec<Permit>, deep: bool) -> Result<bool> {
        roots.iter().for_each(|root| self.listen_to(owner(root)));
        // A mount reaches a pin only through the folders above it.
        let above =
            roots.iter().flat_map(|root| std::iter::successors(root.parent(), Permit::parent));
        let mut listed = HashSet::new();
        let above =
            above.filter(|folder| deep && listed.insert((owner(folder), Place::of(folder))));
        for folder in above.collect::<Vec<_>>() {
            if is_away(&self.fetch_listing(&folder).await) {
                break;
            }
        }
        let (mut folders, mut found, mut failure) = (roots, false, None);
        while !folders.is_empty() {
            let visits: Vec<_> =
                folders.drain(..).map(|folder| self.fetch_folder(folder, deep)).collect();
            let mut visits = stream::iter(visits).buffer_unordered(AT_ONCE / 2);
            while let Some(visit) = visits.next().await {
                match visit {
                    Ok((inside, failed)) => {
                        folders.extend(inside);
                        (found, failure) = (true, failure.or(failed));
                    }
                    Err(error) if is_no_failure(&error) => {}
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
        }
        failure.map_or(Ok(found), Err)
    }

    /// Returns the folders to go on with, and the first file's failure.
    async fn fetch_folder(
        &self,
        permit: Permit,
        deep: bool,
    ) -> Result<(Vec<Permit>, Option<Error>)> {
        let (own, entries, mut rest) = self.fetch_listing(&permit).await?;
        if rest.try_next().await?.is_some() {
            return Err(
                Kind::Full.because(format_args!("{} has too many entries to pin", permit.path()))
            );
        }
        let children =
            entries.into_iter().filter_map(|entry| Some((permit.child(&entry.name).ok()?, entry)));
        let all = children.chain((!own.meta.is_folder()).then(|| (permit.clone(), own.clone())));
        let (folders, mut files): (Vec<_>, Vec<_>) =
            all.partition(|(_, entry)| entry.meta.is_folder());
        files.retain(|(file, _)| file.has(Right::Read));
        self.pinning.count(|progress| {
            progress.files_total += files.len() as u64;
            progress.bytes_total = files
                .iter()
                .fold(progress.bytes_total, |sum, (_, entry)| sum.saturating_add(entry.meta.size));
        });
        let fetches: Vec<_> =
            files.iter().map(|(file, entry)| self.fetch_file(file, entry)).collect();
        let results: Vec<_> = stream::iter(fetches).buffer_unordered(AT_ONCE).collect().await;
        let failed =
            results.into_iter().filter_map(Result::err).find(|error| !is_no_failure(error));
        Ok((
            folders
                .into_iter()
                .map(|(folder, _)| folder)
                .filter(|folder| deep || !self.known.is_complete(folder))
                .collect(),
            failed,
        ))
    }

    async fn fetch_file(&self, permit: &Permit, entry: &Entry) -> Result<()> {
        let is_here = |meta| Key::of(permit, meta).is_some_and(|key| self.blobs.is_whole(&key));
        if entry.meta.etag.is_some() && (entry.meta.size == 0 || is_here(&entry.meta)) {
            self.now_holds(permit, entry.meta);
            self.pinning
                .count(|progress| progress.bytes = progress.bytes.saturating_add(entry.meta.size));
        } else {
            let (opened, mut bytes) = self.validate(permit, &Read::default()).await?;
            let no_room = || {
                Kind::Full.because(format_args!(
                    "{} does not fit in the cache: raise --cache-size, or pin less",
                    permit.path()
                ))
            };
            if !Key::of(permit, &opened.meta).is_some_and(|key| self.blobs.has(&key)) {
                return Err(no_room());
            }
            while let Some(chunk) = bytes.try_next().await? {
                self.pinning.count(|progress| progress.bytes += chunk.len() as u64);
            }
            is_here(&opened.meta).then_some(()).ok_or_else(no_room)?;
        }
        self.pinning.count(|progress| progress.files += 1);
        Ok(())
    }

    /// Protects from eviction just what the kept listings have under the pins. It needs no owner.
    fn repin(&self) {
        self.blobs.begin_repinning();
        let mut todo: Vec<_> =
            self.ledger.pins().iter().flat_map(|pin| self.roots_of(pin).0).collect();
        while let Some(permit) = todo.pop() {
            if let Knowledge::Present(item) = self.known.get(&permit) {
                let versions = [item.entry.meta].into_iter().chain(item.held);
                versions
                    .filter_map(|meta| Key::of(&permit, &meta))
                    .for_each(|key| self.blobs.pin(&key));
            }
            todo.extend(
                self.known
                    .items(&permit)
                    .into_iter()
                    .flatten()
                    .flat_map(|item| permit.child(&item.entry.name)),
            );
        }
        self.blobs.end_repinning();
    }
}

/// What has gone meanwhile, or is closed to the user, is no part of the pin.
fn is_no_failure(error: &Error) -> bool {
    matches!(error.kind, Kind::NotFound | Kind::Denied)
}
