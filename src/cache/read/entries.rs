//! Answers `stat` and `list`: from a fresh cached listing, else from the owner, else from whatever
//! is cached. The queued writes are applied to each answer.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use voms::Right;

use crate::{
    backend::{Entry, needs},
    cache::{
        listeners::ChangeListeners,
        own_user::OwnUser,
        owners::{OwnerAccess, earlier_writes_waiting, owner_of},
        recorder::Recorder,
        stores::{Lookup, Stores},
        view::{Origin, Overlay, Provenance},
    },
    error::{Error, Kind, Result},
    pep::Permit,
    streams::{TryStream, in_batches, stream_of},
};

/// A listing that is larger than this is passed on without being cached.
const MAX_LISTING_BYTES: usize = 64 << 20;

pub struct EntryReader {
    pub stores: Arc<Stores>,
    pub owners: OwnerAccess,
    pub own_user: OwnUser,
    pub overlay: Arc<Overlay>,
    pub recorder: Arc<Recorder>,
    pub listeners: Arc<ChangeListeners>,
}

/// A listing of which the first part, and usually all, is in memory.
pub struct PartialListing {
    /// The entry of the listed path itself.
    pub entry: Entry,
    pub children: Vec<Entry>,
    /// The children past [`MAX_LISTING_BYTES`].
    pub rest: TryStream<Vec<Entry>>,
    /// There is nothing in `rest`.
    pub is_complete: bool,
}

impl PartialListing {
    fn complete(entry: Entry, children: Vec<Entry>) -> Self {
        Self { entry, children, rest: stream_of([]), is_complete: true }
    }
}

fn is_not_found<T>(answer: &Result<T>) -> bool {
    answer.as_ref().is_err_and(|error| error.kind == Kind::NotFound)
}

impl EntryReader {
    pub async fn stat(&self, permit: &Permit) -> Result<Entry> {
        permit.require_any(needs::STAT)?;
        self.overlay.with_provenance(permit, |provenance| self.stat_from(permit, provenance)).await
    }

    async fn stat_from(&self, permit: &Permit, provenance: Provenance) -> Result<Entry> {
        let Origin::Owner(origin) = &provenance.origin else {
            return self.stat_offline(permit, Error::not_found(permit.path()));
        };
        let mut answer = self.stat_online(origin).await;
        if let Some(moved) = provenance.after_first_move(permit) {
            permit.require(Right::List)?;
            if is_not_found(&answer) {
                answer = self.stat_online(&moved).await;
            }
        }
        match answer {
            Err(error) if error.is_offline() => self.stat_offline(permit, error),
            answer => Ok(self.overlay.apply_to_entry(permit, &provenance, answer?)),
        }
    }

    /// The owner's entry, which a fresh listing of its folder can supply.
    async fn stat_online(&self, permit: &Permit) -> Result<Entry> {
        let owners = self.owners.if_online()?;
        if permit.parent().is_some_and(|folder| self.has_fresh_listing(&folder))
            && permit.has(Right::List)
        {
            match self.stores.metadata.get(permit) {
                Lookup::Present(cached) if cached.entry.meta.etag.is_some() => {
                    return Ok(cached.entry);
                }
                Lookup::Absent => return Err(Error::not_found(permit.path())),
                _ => {}
            }
        }
        let requested_at = self.stores.metadata.tick();
        let answer = owners.stat(permit).await;
        self.recorder.record_answer(permit, requested_at, &answer, |entry, _| entry.clone());
        answer
    }

    /// Fails with `if_unknown` if the cache cannot tell the answer.
    fn stat_offline(&self, permit: &Permit, if_unknown: Error) -> Result<Entry> {
        match self.overlay.offline_entry(permit) {
            Lookup::Present(entry) if permit.has(Right::List) => Ok(entry),
            Lookup::Present(_) => {
                self.overlay.run_rules(permit, &if_unknown, |rules, _| Ok(rules.visible(permit)?.1))
            }
            Lookup::Absent => Err(Error::not_found(permit.path())),
            Lookup::Unknown => Err(if_unknown),
        }
    }

    fn has_fresh_listing(&self, folder: &Permit) -> bool {
        self.stores.metadata.is_fresh(folder) && self.own_user.sees_same_listing(folder)
    }

    pub async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        permit.require_any(needs::STAT)?;
        let list = |provenance| self.list_unfiltered(permit, provenance);
        let PartialListing { entry, mut children, rest, .. } =
            self.overlay.with_provenance(permit, list).await?;
        // The policy may have changed since the listing was cached.
        if entry.meta.is_folder() {
            let may_list = permit.lister()?;
            children.retain(|child| may_list(&child.name));
        }
        Ok((entry, in_batches(children).chain(rest).boxed()))
    }

    async fn list_unfiltered(
        &self,
        permit: &Permit,
        provenance: Provenance,
    ) -> Result<PartialListing> {
        let Origin::Owner(origin) = &provenance.origin else {
            // The queue alone decides what is at this path, so the owner is not asked.
            if provenance.was_moved() {
                permit.require(Right::List)?;
            }
            return self.list_offline(permit, earlier_writes_waiting(permit));
        };
        let mut answer = self.list_online(origin).await;
        if let Some(moved) = provenance.after_first_move(permit) {
            permit.require(Right::List)?;
            if is_not_found(&answer) {
                answer = self.list_online(&moved).await;
            }
        }
        match answer {
            Err(error) if error.is_offline() => self.list_offline(permit, error),
            answer => {
                let PartialListing { entry, mut children, rest, is_complete } = answer?;
                self.overlay.apply_to_listing(permit, &provenance, &mut children);
                let entry = self.overlay.apply_to_entry(permit, &provenance, entry);
                Ok(PartialListing { entry, children, rest, is_complete })
            }
        }
    }

    /// The owner's listing, from the cache if it is fresh there.
    async fn list_online(&self, permit: &Permit) -> Result<PartialListing> {
        self.owners.if_online()?;
        if self.has_fresh_listing(permit)
            && let Lookup::Present(folder) = self.stores.metadata.get(permit)
            && let Some(listing) = self.stores.metadata.listing(permit)
            && folder.entry.meta.etag.is_some()
        {
            let children = listing.into_iter().map(|cached| cached.entry).collect();
            return Ok(PartialListing::complete(folder.entry, children));
        }
        self.fetch_listing(permit).await
    }

    /// Fails with `if_unknown` if the cache cannot tell the answer.
    fn list_offline(&self, permit: &Permit, if_unknown: Error) -> Result<PartialListing> {
        let entry = self.stat_offline(permit, if_unknown.clone())?;
        let children = if entry.meta.is_folder() {
            self.overlay.offline_listing(permit).ok_or(if_unknown)?
        } else {
            Vec::new()
        };
        Ok(PartialListing::complete(entry, children))
    }

    /// Asks the owner for a listing, and caches it if that is allowed and it is small enough.
    pub async fn fetch_listing(&self, permit: &Permit) -> Result<PartialListing> {
        let requested_at = self.stores.metadata.tick();
        let answer = self.owners.if_online()?.list(permit).await;
        self.recorder.record_answer(permit, requested_at, &answer, |(entry, _), _| entry.clone());
        let (entry, mut batches) = answer?;
        self.listeners.listen_to(owner_of(permit));
        let mut children = Vec::new();
        let mut bytes = 0;
        while let Some(batch) = batches.try_next().await? {
            bytes += 64 + batch.iter().map(Entry::approximate_size).sum::<usize>();
            children.extend(batch);
            if bytes > MAX_LISTING_BYTES {
                return Ok(PartialListing { entry, children, rest: batches, is_complete: false });
            }
        }
        if entry.meta.is_folder() && self.own_user.sees_same_listing(permit) {
            self.stores.metadata.store_listing(permit, &children, requested_at);
        }
        Ok(PartialListing::complete(entry, children))
    }
}
