//! Listing a folder that is made of several owners' folders, of exposures, or of both.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use unicode_normalization::UnicodeNormalization;
use voms::{Right, VoPath};

use super::{Files, last_known::Listing, route::Route};
use crate::{
    backend::{Entry, needs},
    error::{Error, Kind, Result},
    namespace::{Below, Child, NodeKind, Standing},
    pep::{Permit, Subject},
    streams::{TryStream, in_batches},
};

/// A merged listing is built in memory, so each owner's part has a limit.
const MAX_WEIGHT: usize = 64 << 20;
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
        let (own, mut entries) = self.merge(&route).await?;
        if own.meta.is_folder() {
            let mut children = self.pep.view(|view| view.children(path, &subject.user));
            children.retain(|child| subject.may_see(&child.path));
            let shown: Vec<_> = children
                .into_iter()
                .map(|child| {
                    let name = child.path.key_segments().next_back().unwrap_or_default().to_owned();
                    let real = entries.remove(&name);
                    async move { (name, self.child_entry(subject, child, real).await) }
                })
                .collect();
            entries.extend(
                stream::iter(shown).buffer_unordered(CONCURRENCY).collect::<Vec<_>>().await,
            );
        }
        Ok((own, in_batches(entries.into_values())))
    }

    /// The owners' listings laid over each other, by name in normal form.
    async fn merge(&self, route: &Route) -> Result<(Entry, BTreeMap<String, Entry>)> {
        let listings = join_all(route.permits.iter().map(|permit| self.listing(permit))).await;
        let (mut own, mut entries, mut refusal) = (None, BTreeMap::new(), None);
        for (permit, listing) in route.permits.iter().zip(listings) {
            let listing = match listing {
                Ok(listing) => listing,
                Err(error) if error.kind == Kind::NotFound => continue,
                Err(error) if error.kind == Kind::Denied => {
                    refusal.get_or_insert(error);
                    continue;
                }
                // Nobody may bar the way to others' files by being away.
                Err(error) if error.kind != Kind::Full && route.leads_down() => continue,
                Err(_) if own.is_some() && permit.layer().standing == Standing::Beneath => continue,
                // Leaving an owner's part out would tell the client that it was deleted.
                Err(error) => return Err(error),
            };
            if listing.entry.meta.is_folder() {
                own.get_or_insert_with(|| listing.entry.clone());
                let may_list = permit.lister()?;
                for entry in listing.entries.iter().filter(|entry| may_list(&entry.name)) {
                    entries.entry(entry.name.nfc().collect()).or_insert_with(|| entry.clone());
                }
            } else if own.is_none() && route.below != Below::Exposures {
                return Ok((listing.entry.clone(), entries));
            }
        }
        let own = own.or_else(|| route.leads_down().then(|| route.placeholder()));
        Ok((own.ok_or_else(|| refusal.unwrap_or_else(|| Error::not_found(&route.path)))?, entries))
    }

    /// One owner's listing, or its last known one while it is away.
    async fn listing(&self, permit: &Permit) -> Result<Arc<Listing>> {
        permit.require_any(needs::STAT)?;
        let fetch = async {
            let (entry, mut batches) = self.backend(permit).list(permit).await?;
            let (mut entries, mut weight) = (Vec::new(), 0);
            while let Some(batch) = batches.try_next().await? {
                weight += 64 + batch.iter().map(Entry::weight).sum::<usize>();
                if weight > MAX_WEIGHT {
                    return Err(Kind::Full
                        .because(format_args!("{} has too many entries to merge", permit.path())));
                }
                entries.extend(batch);
            }
            Ok(Arc::new(Listing { entry, entries }))
        };
        let fetched: Result<_> = fetch.await;
        match fetched.as_ref().map_err(|error| error.kind) {
            Ok(listing) => self.last_known.insert(permit, Some(listing.clone())),
            Err(Kind::NotFound) => self.last_known.insert(permit, None),
            Err(Kind::Unavailable) => {
                permit.require_any(needs::LIST)?;
                if self.last_known.has(permit) == Some(false) {
                    return Err(Error::not_found(permit.path()));
                }
                return self.last_known.get(permit).map_or(fetched, Ok);
            }
            Err(_) => {}
        }
        fetched
    }

    /// How an exposure, or the way to one, shows in its folder. `real` is what the folder's own
    /// owners have under that name. Only an exposed file's owner is asked, for its size.
    async fn child_entry(
        &self,
        subject: &Arc<Subject>,
        Child { path, resolved }: Child,
        real: Option<Entry>,
    ) -> Entry {
        let shadows = resolved.layers.first().is_some_and(|top| top.exposure.path == path);
        if let Some(real) = real.filter(|real| {
            !shadows && (real.meta.is_folder() || resolved.below != Below::Exposures)
        }) {
            return real;
        }
        let Some(layer) = resolved.layers.into_iter().find(|layer| layer.exposure.path == path)
        else {
            return Entry::placeholder(&path, NodeKind::Folder, 0);
        };
        let placeholder = Entry::placeholder(&path, layer.exposure.kind, layer.exposure.stamp);
        if placeholder.meta.is_folder() {
            return placeholder;
        }
        let listing = self.listing(&self.pep.permit(subject.clone(), layer, path)).await;
        listing.map_or(placeholder, |listing| listing.entry.clone())
    }

    /// What is known of a path whose owner is away: an exposure stays in the tree.
    pub(super) fn stand_in(&self, route: &Route) -> Option<Entry> {
        let mut open = route.permits.iter().filter(|permit| permit.has(Right::List));
        let known = open.clone().find_map(|permit| self.last_known.entry(permit));
        known.or_else(|| {
            Some(route.placeholder())
                .filter(|entry| entry.meta.is_folder() && open.any(Permit::is_root))
        })
    }
}
