//! Pinned folders. They are fetched in full, kept up to date, and never evicted.

mod changes;
mod fetch;
mod renames;

use std::sync::Arc;

pub use changes::PinChanges;
use changes::RefreshScope;
pub use fetch::{PinFetcher, Progress};
pub use renames::{RenameFinder, visible_pins};
use voms::{Right, VoPath};

use super::{
    own_user::{OwnUser, SubtreeRoots},
    stores::{Lookup, Stores},
};
use crate::{
    error::{Error, Kind, Result},
    pep::Permit,
};

pub struct Pins {
    stores: Arc<Stores>,
    own_user: OwnUser,
    pub changes: Arc<PinChanges>,
    fetcher: PinFetcher,
    renames: RenameFinder,
    /// This allows one fetch at a time.
    fetch_lock: tokio::sync::Mutex<()>,
}

impl Pins {
    pub fn new(
        stores: Arc<Stores>,
        own_user: OwnUser,
        changes: Arc<PinChanges>,
        fetcher: PinFetcher,
        renames: RenameFinder,
    ) -> Self {
        Self {
            stores,
            own_user,
            changes,
            fetcher,
            renames,
            fetch_lock: tokio::sync::Mutex::new(()),
        }
    }

    pub fn progress(&self) -> Option<Progress> {
        self.fetcher.progress()
    }

    /// Returns once everything that the own user may read at and below `path` is cached. A new pin
    /// that cannot be fetched is not kept.
    pub async fn pin(&self, path: &VoPath) -> Result<Progress> {
        let SubtreeRoots { permits: roots, leads_to_exposures } = self.own_user.roots_under(path);
        if !leads_to_exposures {
            let first = roots.iter().find(|root| root.path() == path);
            let first = first.ok_or_else(|| Error::not_found(path))?;
            if !roots.iter().any(|root| root.has(Right::Read)) {
                first.require(Right::Read)?;
            }
        }
        let _fetching = self.fetch_lock.lock().await;
        let is_new = self.stores.state.add_pin(path);
        let fetched = self.fetcher.fetch_trees(self.only_fetchable(roots), true).await;
        let progress = self.fetcher.finish();
        let result = match fetched {
            Ok(exists) if exists || leads_to_exposures || self.is_exposed_here(path) => {
                Ok(progress)
            }
            Ok(_) => Err(Error::not_found(path)),
            Err(error) => Err(error),
        };
        if result.is_err() && is_new {
            self.stores.state.remove_pin(path);
            self.repin_contents();
        }
        // This takes the new pin's fingerprint. The next refresh deals with anything else.
        if self.renames.follow_renames().await != Ok(false) {
            self.changes.add_everything();
        }
        self.stores.flush().await?;
        result
    }

    pub async fn unpin(&self, path: &VoPath) -> Result<()> {
        let pins = visible_pins(&self.stores);
        let pin = pins.iter().find(|(_, visible)| visible == path).map_or(path, |(pin, _)| pin);
        if !self.stores.state.remove_pin(pin) {
            return Err(Kind::NotFound
                .because(format_args!("{path} is not pinned: see `vofs cache status`")));
        }
        self.repin_contents();
        self.stores.flush().await
    }

    /// Fetches what has changed in pinned folders.
    pub async fn refresh(&self) -> Result<()> {
        let _fetching = self.fetch_lock.lock().await;
        let scope = self.changes.take();
        if self.stores.state.is_offline() || !self.stores.is_caching_enabled() {
            return Ok(());
        }
        let is_full = matches!(scope, RefreshScope::Everything);
        let roots = match scope {
            RefreshScope::Everything => self.all_roots(),
            RefreshScope::Folders(folders) => folders
                .iter()
                .filter_map(|(owner, place)| self.own_user.permit_at(*owner, place))
                .collect(),
        };
        let fetched = self.fetcher.fetch_trees(self.only_fetchable(roots), is_full).await;
        self.fetcher.finish();
        // The files of a renamed folder stay pinned until they have been found at their new paths.
        let has_moved = self.renames.follow_renames().await;
        match has_moved {
            Ok(true) => self.changes.add_everything(),
            Ok(false) if is_full => self.repin_contents(),
            _ => {}
        }
        match fetched.and(has_moved) {
            Ok(_) => Ok(()),
            // The owner's change listener asks for a refresh when the owner is back.
            Err(error) if error.is_offline() => Ok(()),
            Err(error) => {
                self.changes.make_next_refresh_full();
                Err(error)
            }
        }
    }

    fn all_roots(&self) -> Vec<Permit> {
        let pins = self.stores.state.pins();
        pins.iter().flat_map(|pin| self.own_user.roots_under(pin).permits).collect()
    }

    /// Keeps the roots that belong to other peers, and that the own user may list.
    fn only_fetchable(&self, mut roots: Vec<Permit>) -> Vec<Permit> {
        roots.retain(|root| !self.own_user.is_exposed_here(root) && root.has(Right::List));
        roots
    }

    fn is_exposed_here(&self, path: &VoPath) -> bool {
        let roots = self.own_user.roots_under(path).permits;
        roots.iter().any(|root| self.own_user.is_exposed_here(root))
    }

    /// Protects from eviction exactly the versions that the cached listings have under the pins. No
    /// owner is contacted.
    fn repin_contents(&self) {
        let Stores { contents, metadata, .. } = &*self.stores;
        contents.begin_repinning();
        let mut unvisited = self.all_roots();
        while let Some(permit) = unvisited.pop() {
            if let Lookup::Present(cached) = metadata.get(&permit) {
                for key in
                    cached.versions().filter_map(|meta| self.stores.content_key(&permit, &meta))
                {
                    contents.pin(&key);
                }
            }
            let children = metadata.listing(&permit).unwrap_or_default();
            unvisited.extend(children.iter().flat_map(|child| permit.child(&child.entry.name)));
        }
        contents.end_repinning();
    }
}
