//! The tree as this peer's users see it: the owner's entries, current or cached, with the queued
//! writes applied on top. Nothing here contacts an owner or changes a store.

mod offline_tree;
mod provenance;

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
pub use offline_tree::{CachedNode, OfflineTree};
pub use provenance::{Origin, Provenance};
use voms::VoPath;

use super::{
    own_user::OwnUser,
    owners::owner_of,
    stores::{CachedEntry, Lookup, Stores, normalized_name},
};
use crate::{
    backend::{Conditions, ETag, Entry, Meta, Step, Tags},
    error::{Error, Kind, Result},
    owner::{PathKey, rules::Rules},
    pep::Permit,
};

/// How often a request is made again because a move was replayed while it ran.
const MAX_ATTEMPTS: usize = 16;

pub struct Overlay {
    stores: Arc<Stores>,
    own_user: OwnUser,
}

impl Overlay {
    pub fn new(stores: Arc<Stores>, own_user: OwnUser) -> Self {
        Self { stores, own_user }
    }

    pub fn provenance(&self, permit: &Permit) -> Provenance {
        Provenance::of(&self.stores.queue, permit)
    }

    /// Runs `request` with the provenance of the permit's path. If one of its moves is replayed
    /// meanwhile, another file may have taken the origin's name, so the request is made again.
    pub async fn with_provenance<T, F: Future<Output = Result<T>>>(
        &self,
        permit: &Permit,
        request: impl Fn(Provenance) -> F,
    ) -> Result<T> {
        for _ in 0..MAX_ATTEMPTS {
            let provenance = self.provenance(permit);
            let moves = provenance.was_moved().then(|| provenance.paths.clone());
            let answer = request(provenance).await;
            if moves.is_none_or(|paths| paths == self.provenance(permit).paths) {
                return answer;
            }
        }
        Err(Kind::Unavailable.because(format_args!("{} is being moved: try again", permit.path())))
    }

    /// Turns the `entry` at the origin into the entry that clients see at the permit's path.
    pub fn apply_to_entry(
        &self,
        permit: &Permit,
        provenance: &Provenance,
        mut entry: Entry,
    ) -> Entry {
        for write in provenance.patches.iter().rev() {
            if let Step::Patch { patch, .. } = &write.step {
                patch.apply_to(&mut entry.properties);
                patch.apply_to_meta(&mut entry.meta);
            }
        }
        if provenance.was_moved() {
            entry.name = permit.path().name().unwrap_or_default().into();
        }
        self.update_folder_version(permit, &provenance.paths, &mut entry.meta);
        self.add_locks(permit, &mut entry);
        entry
    }

    /// Applies the queued writes to the `entries` that the owner has in the permit's folder.
    pub fn apply_to_listing(
        &self,
        permit: &Permit,
        provenance: &Provenance,
        entries: &mut Vec<Entry>,
    ) {
        let changed = self.changed_entries(permit, provenance);
        if !changed.is_empty() {
            entries.retain(|entry| !changed.contains_key(&normalized_name(&entry.name)));
        }
        if self.stores.queue.affects(permit) {
            for folder in entries.iter_mut().filter(|entry| entry.meta.is_folder()) {
                let paths: Vec<_> =
                    provenance.paths.iter().flat_map(|path| path.join(&folder.name)).collect();
                self.update_folder_version(permit, &paths, &mut folder.meta);
            }
        }
        entries.extend(changed.into_values().flatten());
    }

    /// A queued change to a name gives its folder a new ETag and time, as it will at the owner.
    /// `paths` are those that the folder has had.
    fn update_folder_version(&self, permit: &Permit, paths: &[VoPath], meta: &mut Meta) {
        let writes = paths.iter().filter_map(|path| self.stores.queue.latest_in(permit, path));
        if meta.is_folder()
            && let Some(latest) = writes.max_by_key(|write| write.made)
        {
            meta.etag = Some(ETag::hashed(&latest.id.0));
            if !paths.iter().any(|path| self.was_dated_after(permit, path, latest.made))
                && meta.modified <= latest.made.as_second()
            {
                meta.set_modified(latest.made);
            }
        }
    }

    /// Whether a queued write that was made after `made` sets the time of `path`.
    fn was_dated_after(&self, permit: &Permit, path: &VoPath, made: Timestamp) -> bool {
        let before = |time| self.stores.queue.latest_at_or_above(permit, path, time);
        std::iter::successors(before(Timestamp::MAX), |write| before(write.made))
            .take_while(|write| write.made > made)
            .any(|write| write.place.path == *path && write.step.sets_time())
    }

    fn add_locks(&self, permit: &Permit, entry: &mut Entry) {
        let granted = self.stores.locks.table(permit);
        for lock in granted.covering(&PathKey::of_shared(permit.path()), permit.now()) {
            if entry.locks.iter().all(|other| other.token != lock.token) {
                entry.locks.push(lock);
            }
        }
    }

    /// The entries in a folder that queued writes or local locks affect, by normalized name. `None`
    /// means that the name no longer exists.
    fn changed_entries(
        &self,
        permit: &Permit,
        provenance: &Provenance,
    ) -> BTreeMap<String, Option<Entry>> {
        let written =
            provenance.paths.iter().flat_map(|path| self.stores.queue.names_in(permit, path));
        let names = written.chain(self.stores.locks.locally_locked_names(permit));
        let look_up = |name: String| match self.offline_entry(&permit.child(&name).ok()?) {
            Lookup::Present(entry) => Some((normalized_name(&name), Some(entry))),
            Lookup::Absent => Some((normalized_name(&name), None)),
            Lookup::Unknown => None,
        };
        names.filter_map(look_up).collect()
    }

    /// The entry at the permit's path, from the cache and the queue alone.
    pub fn offline_entry(&self, permit: &Permit) -> Lookup<Entry> {
        let provenance = self.provenance(permit);
        let entry = match &provenance.origin {
            Origin::Removed => None,
            Origin::Queued(write) => write.provisional_entry.clone(),
            Origin::Owner(origin) => match self.cached_at_origin(&provenance, origin) {
                Lookup::Present(cached) => Some(self.for_offline_use(permit, cached)),
                Lookup::Absent => None,
                Lookup::Unknown => return Lookup::Unknown,
            },
        };
        match entry {
            Some(entry) => Lookup::Present(self.apply_to_entry(permit, &provenance, entry)),
            None => Lookup::Absent,
        }
    }

    /// All of a folder's entries, from the cache and the queue alone. The caller must remove those
    /// that its user may not see.
    pub fn offline_listing(&self, permit: &Permit) -> Option<Vec<Entry>> {
        let metadata = &self.stores.metadata;
        let provenance = self.provenance(permit);
        let listing = match &provenance.origin {
            Origin::Owner(origin) => {
                let moved = || metadata.listing(&provenance.after_first_move(permit)?);
                metadata.listing(origin).or_else(moved)?
            }
            Origin::Queued(_) | Origin::Removed => Vec::new(),
        };
        let mut entries =
            listing.into_iter().map(|cached| self.for_offline_use(permit, cached)).collect();
        self.apply_to_listing(permit, &provenance, &mut entries);
        Some(entries)
    }

    fn cached_at_origin(&self, provenance: &Provenance, origin: &Permit) -> Lookup<CachedEntry> {
        match (self.stores.metadata.get(origin), provenance.after_first_move(origin)) {
            (Lookup::Absent, Some(moved)) => self.stores.metadata.get(&moved),
            (found, _) => found,
        }
    }

    /// Describes the version that can be read from the cache, or else the latest one listed. The
    /// owner's locks are left out, because they may have ended long ago. A mount also uses the
    /// cache while the owner answers, and then gets the entry as it is.
    fn for_offline_use(&self, permit: &Permit, cached: CachedEntry) -> Entry {
        if permit.is_mount() && !self.stores.leases.is_away(owner_of(permit)) {
            return cached.entry;
        }
        let is_readable = |meta: &Meta| self.stores.has_complete(permit, meta);
        let latest = cached.entry.meta;
        let meta = match cached.content_version {
            Some(older) if !is_readable(&latest) && is_readable(&older) => older,
            _ => latest,
        };
        Entry { meta, locks: Vec::new(), ..cached.entry }
    }

    /// The version that a write at `node` builds on. Unless it is a mount's, or `conditions` name a
    /// version, that is the one last read or written here, even if a later one has been listed.
    pub fn base_version(
        &self,
        permit: &Permit,
        node: &CachedNode,
        conditions: &Conditions,
    ) -> Option<ETag> {
        if !node.is_file() {
            return None;
        }
        let permit = permit.at(&node.path);
        let names_its_base =
            permit.is_mount() || matches!(conditions.matches, Some(Tags::These(_)));
        let provenance = self.provenance(&permit);
        if !names_its_base
            && let Origin::Owner(origin) = &provenance.origin
            && let Lookup::Present(cached) = self.cached_at_origin(&provenance, origin)
        {
            return cached.base_version.or(node.file_etag());
        }
        node.file_etag()
    }

    /// Runs the owner's rules on the cached tree of the permit's exposure. `offline_error` says why
    /// the owner cannot be asked, and is returned if the cache cannot tell the answer.
    pub fn run_rules<T>(
        &self,
        permit: &Permit,
        offline_error: &Error,
        run: impl FnOnce(&Rules<'_, Option<Entry>>, &OfflineTree<'_>) -> Result<T>,
    ) -> Result<T> {
        let tree = OfflineTree::new(self, permit);
        let locks = self.stores.locks.table(permit);
        match run(&Rules::new(&tree, &locks, permit.now()), &tree) {
            Err(error) if error.is_offline() => Err(offline_error.clone().about(error)),
            result => result,
        }
    }
}
