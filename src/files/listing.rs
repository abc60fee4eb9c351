//! Lists a folder that is made of several owners' folders, of exposures, or of both.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use unicode_normalization::UnicodeNormalization;
use voms::{Right, VoPath};

use super::{Files, recent_listings::OwnerListing, route::Route};
use crate::{
    backend::{Entry, needs},
    error::{Error, Kind, Result},
    namespace::{Below, Child, NodeKind, Standing},
    pep::{Permit, Subject},
    streams::{TryStream, in_batches},
};

/// A merged listing is built in memory, so each owner's part has a limit.
const MAX_LISTING_BYTES: usize = 64 << 20;
/// How many owners of exposed files are asked at once.
const CONCURRENCY: usize = 64;

impl Files {
    /// The entry at `path` and, for a folder, the entries in it, in batches.
    pub async fn list(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
    ) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        let route = self.route(subject, path)?;
        if let ([only], Below::Nothing) = (route.permits.as_slice(), route.below) {
            return self.backend(only).list(only).await;
        }
        let (own_entry, mut entries) = self.merge(&route).await?;
        if own_entry.meta.is_folder() {
            let mut children = self.pep.view(|view| view.children(path, &subject.user));
            children.retain(|child| subject.may_see(&child.path));
            let lookups: Vec<_> = children
                .into_iter()
                .map(|child| {
                    let name = child.path.key_segments().next_back().unwrap_or_default().to_owned();
                    let on_disk = entries.remove(&name);
                    async move { (name, self.child_entry(subject, child, on_disk).await) }
                })
                .collect();
            entries.extend(
                stream::iter(lookups).buffer_unordered(CONCURRENCY).collect::<Vec<_>>().await,
            );
        }
        Ok((own_entry, in_batches(entries.into_values())))
    }

    /// Merges the owners' listings by normalized name. The first layer that has a name wins.
    async fn merge(&self, route: &Route) -> Result<(Entry, BTreeMap<String, Entry>)> {
        let listings =
            join_all(route.permits.iter().map(|permit| self.owner_listing(permit))).await;
        let mut own_entry = None;
        let mut entries = BTreeMap::new();
        let mut refusal = None;
        for (permit, listing) in route.permits.iter().zip(listings) {
            let listing = match listing {
                Ok(listing) => listing,
                Err(error) if error.kind == Kind::NotFound => continue,
                Err(error) if error.kind == Kind::Denied => {
                    refusal.get_or_insert(error);
                    continue;
                }
                // An unreachable owner must not block the path to other owners' exposures.
                Err(error) if error.kind != Kind::Full && route.leads_to_exposures() => continue,
                Err(_) if own_entry.is_some() && permit.layer().standing == Standing::Beneath => {
                    continue;
                }
                // Leaving an owner's part out would tell the client that it was deleted.
                Err(error) => return Err(error),
            };
            if listing.entry.meta.is_folder() {
                own_entry.get_or_insert_with(|| listing.entry.clone());
                let may_list = permit.lister()?;
                let visible = listing.children.iter().filter(|one| one.meta.is_visible_to(permit));
                for entry in visible.filter(|entry| may_list(&entry.name)) {
                    entries.entry(entry.name.nfc().collect()).or_insert_with(|| entry.clone());
                }
            } else if own_entry.is_none() && route.below != Below::Exposures {
                return Ok((listing.entry.clone(), entries));
            }
        }
        match own_entry {
            Some(own_entry) => Ok((own_entry, entries)),
            None if route.leads_to_exposures() => Ok((route.placeholder(), entries)),
            None => Err(refusal.unwrap_or_else(|| Error::not_found(&route.path))),
        }
    }

    /// One owner's listing, or its most recent one while the owner is unreachable.
    async fn owner_listing(&self, permit: &Permit) -> Result<Arc<OwnerListing>> {
        permit.require_any(needs::STAT)?;
        let fetch = async {
            let (entry, mut batches) = self.backend(permit).list(permit).await?;
            let mut children = Vec::new();
            let mut bytes = 0;
            while let Some(batch) = batches.try_next().await? {
                bytes += 64 + batch.iter().map(Entry::approximate_size).sum::<usize>();
                if bytes > MAX_LISTING_BYTES {
                    return Err(Kind::Full
                        .because(format_args!("{} has too many entries to merge", permit.path())));
                }
                children.extend(batch);
            }
            Ok(Arc::new(OwnerListing { entry, children }))
        };
        let fetched: Result<_> = fetch.await;
        match fetched.as_ref().map_err(|error| error.kind) {
            Ok(listing) => self.recent_listings.insert(permit, Some(listing.clone())),
            Err(Kind::NotFound) => self.recent_listings.insert(permit, None),
            Err(Kind::Unavailable) => {
                permit.require_any(needs::LIST)?;
                if self.recent_listings.existed(permit) == Some(false) {
                    return Err(Error::not_found(permit.path()));
                }
                return self.recent_listings.get(permit).map_or(fetched, Ok);
            }
            Err(_) => {}
        }
        fetched
    }

    /// The entry of an exposure, or of a folder that leads to one. `on_disk` is what the owners of
    /// the listed folder have under that name. Only an exposed file's owner is asked, for its size.
    async fn child_entry(
        &self,
        subject: &Arc<Subject>,
        Child { path, resolved }: Child,
        on_disk: Option<Entry>,
    ) -> Entry {
        let is_hidden_by_exposure =
            resolved.layers.first().is_some_and(|top| top.exposure.path == path);
        if !is_hidden_by_exposure
            && let Some(entry) = on_disk
            && (entry.meta.is_folder() || resolved.below != Below::Exposures)
        {
            return entry;
        }
        let Some(layer) = resolved.layers.into_iter().find(|layer| layer.exposure.path == path)
        else {
            return Entry::placeholder(&path, NodeKind::Folder, 0);
        };
        let placeholder = Entry::placeholder(&path, layer.exposure.kind, layer.exposure.stamp);
        if placeholder.meta.is_folder() {
            return placeholder;
        }
        let listing = self.owner_listing(&self.pep.permit(subject.clone(), layer, path)).await;
        listing.map_or(placeholder, |listing| listing.entry.clone())
    }

    /// The entry of a path whose owner is unreachable. An exposed folder stays in the tree even if
    /// it was never listed.
    pub(super) fn offline_entry(&self, route: &Route) -> Option<Entry> {
        let mut listable = route.permits.iter().filter(|permit| permit.has(Right::List));
        if let Some(entry) = listable.clone().find_map(|permit| self.recent_listings.entry(permit))
        {
            return Some(entry);
        }
        let placeholder = route.placeholder();
        (placeholder.meta.is_folder() && listable.any(Permit::is_root)).then_some(placeholder)
    }
}
