//! Cached listings and entries of other peers' folders. Each folder has one record.
//!
//! An owner's answer can arrive after a change that makes it out of date. So a caller takes a
//! [tick](MetadataCache::tick) before it asks the owner, and passes that in with the answer.

mod record;
mod record_file;
mod table;

use std::{
    collections::HashSet,
    path::PathBuf,
    time::{Duration, Instant},
};

use record::FolderRecord;
pub use record::{CachedEntry, UploadedVersion};
use table::{RecordId, RecordTable, Save};
use unicode_normalization::UnicodeNormalization;
use voms::VoPath;

use super::state::{ExposureKey, ExposureKeys};
use crate::{
    backend::{ETag, Entry},
    error::Result,
    namespace::ExposureId,
    pep::Permit,
};

/// How long a listing is used without asking its owner, unless the owner reports a change.
const LISTING_TTL: Duration = Duration::from_secs(2);

pub enum Lookup<T> {
    Present(T),
    Absent,
    /// The cache cannot tell whether the path exists.
    Unknown,
}

pub struct MetadataCache {
    records: RecordTable,
    keys: ExposureKeys,
}

pub fn normalized_name(name: &str) -> String {
    if name.is_ascii() { name.into() } else { name.nfc().collect() }
}

impl MetadataCache {
    pub fn open(folder: PathBuf, keys: ExposureKeys) -> Result<Self> {
        Ok(Self { records: RecordTable::open(folder)?, keys })
    }

    fn record_id(&self, permit: &Permit, is_listing: bool) -> RecordId {
        let ExposureKey { peer, stamp } = self.keys.of(permit);
        let exposure = ExposureId { stamp, ..permit.layer().exposure.id() };
        let text = format!("{peer}\0{}\0{}\0{is_listing}", exposure.key(), permit.path().key());
        let mut half = [0; 16];
        half.copy_from_slice(&blake3::hash(text.as_bytes()).as_bytes()[..16]);
        RecordId::from_le_bytes(half)
    }

    /// The record that lists the folder at the permit's path.
    fn listing_id(&self, permit: &Permit) -> RecordId {
        self.record_id(permit, true)
    }

    /// The record that holds the entry at the permit's path, and the entry's name there. An
    /// exposure's root has no parent, so it has a record to itself.
    fn locate_entry(&self, permit: &Permit) -> (RecordId, String) {
        let name = || normalized_name(permit.path().name().unwrap_or_default());
        match permit.parent() {
            Some(parent) => (self.listing_id(&parent), name()),
            None => (self.record_id(permit, false), String::new()),
        }
    }

    /// The `requested_at` for [`MetadataCache::store_listing`] or [`MetadataCache::store_answer`].
    /// Take it before the owner is asked.
    pub fn tick(&self) -> u64 {
        self.records.tick()
    }

    pub fn get(&self, permit: &Permit) -> Lookup<CachedEntry> {
        let (id, name) = self.locate_entry(permit);
        let find =
            |record: &mut FolderRecord| (record.entries.get(&name).cloned(), record.is_complete);
        match self.records.with(id, find) {
            Some((Some(cached), _)) => Lookup::Present(cached),
            Some((None, true)) => Lookup::Absent,
            _ => match permit.parent().map(|parent| self.get(&parent)) {
                Some(Lookup::Absent) => Lookup::Absent,
                Some(Lookup::Present(parent)) if !parent.is_folder() => Lookup::Absent,
                _ => Lookup::Unknown,
            },
        }
    }

    /// All of the folder's entries, if its complete listing is cached.
    pub fn listing(&self, permit: &Permit) -> Option<Vec<CachedEntry>> {
        self.records.with(self.listing_id(permit), |record| {
            record.is_complete.then(|| record.entries.values().cloned().collect())
        })?
    }

    /// The folders that hold a file with cached contents, and such files that are exposed alone.
    pub fn paths_with_contents(&self) -> HashSet<VoPath> {
        let path_if_any = |record: &mut FolderRecord| {
            let has_contents =
                record.entries.values().any(|cached| cached.content_version.is_some());
            has_contents.then(|| record.path.clone())
        };
        let ids = self.records.ids();
        ids.into_iter().filter_map(|id| self.records.with(id, path_if_any).flatten()).collect()
    }

    /// The cached names in the folder, even if its listing is incomplete.
    pub fn names_in(&self, permit: &Permit) -> Vec<String> {
        self.records
            .with(self.listing_id(permit), |record| record.entries.keys().cloned().collect())
            .unwrap_or_default()
    }

    /// The ETags of the first `count` entries in the folder, if its complete listing is cached.
    pub fn first_etags(&self, permit: &Permit, count: usize) -> Option<Vec<ETag>> {
        self.records.with(self.listing_id(permit), |record| {
            let etags = record.entries.values().filter_map(|cached| cached.entry.meta.etag);
            record.is_complete.then(|| etags.take(count).collect())
        })?
    }

    pub fn has_listing(&self, permit: &Permit) -> bool {
        self.records.with(self.listing_id(permit), |record| record.is_complete).unwrap_or(false)
    }

    pub fn is_fresh(&self, permit: &Permit) -> bool {
        let fresh_until = self.records.with(self.listing_id(permit), |record| record.fresh_until);
        fresh_until.flatten().is_some_and(|until| Instant::now() < until)
    }

    /// Stores a complete listing. If the folder has changed since the request, the listing is not
    /// fresh, and is stored only if there is no other.
    pub fn store_listing(&self, permit: &Permit, entries: &[Entry], requested_at: u64) {
        let mut removed_folders = Vec::new();
        self.records.change(
            self.listing_id(permit),
            permit.path(),
            |record, all_invalidated_at| {
                if record.is_complete && record.invalidated_at > requested_at {
                    return Save::Nothing;
                }
                let mut old_entries = std::mem::take(&mut record.entries);
                let mut is_changed = !record.is_complete;
                let expiry = Instant::now() + LISTING_TTL;
                for entry in entries {
                    let name = normalized_name(&entry.name);
                    let old = old_entries.remove(&name);
                    is_changed |= old.as_ref().is_none_or(|old| old.entry != *entry);
                    if old.as_ref().is_some_and(CachedEntry::is_folder) && !entry.meta.is_folder() {
                        removed_folders.push(entry.name.clone());
                    }
                    record.insert(name, CachedEntry::replacing(old, entry.clone()));
                }
                // Two names that differ only in Unicode form share one entry, so such a record must not
                // answer in place of the owner.
                let has_name_clash = record.entries.len() < entries.len();
                let is_current = record.invalidated_at.max(all_invalidated_at) < requested_at;
                record.fresh_until = (is_current && !has_name_clash).then_some(expiry);
                record.is_complete = true;
                is_changed |= !old_entries.is_empty();
                for (name, old) in old_entries {
                    record.remember_removed(&name, old.base_version);
                    if old.is_folder() {
                        removed_folders.push(old.entry.name);
                    }
                }
                if is_changed { Save::AtNextFlush } else { Save::Nothing }
            },
        );
        for folder in removed_folders.iter().flat_map(|name| permit.child(name)) {
            self.move_tree(&folder, None);
        }
    }

    /// Stores the owner's answer about one path, unless its folder has changed since the request.
    pub fn store_answer(
        &self,
        permit: &Permit,
        requested_at: u64,
        update: impl FnOnce(Option<CachedEntry>) -> Option<CachedEntry>,
    ) {
        let (id, _) = self.locate_entry(permit);
        if self.records.with(id, |record| record.invalidated_at < requested_at).unwrap_or(true) {
            self.update(permit, false, update);
        }
    }

    /// Changes what is recorded about an entry, if it is cached. Its folder stays fresh.
    pub fn annotate(&self, permit: &Permit, annotate: impl FnOnce(&mut CachedEntry)) {
        self.update(permit, false, |cached| {
            let mut cached = cached?;
            annotate(&mut cached);
            Some(cached)
        });
    }

    /// Records a change that this peer made or caused.
    pub fn store_change(
        &self,
        permit: &Permit,
        update: impl FnOnce(Option<CachedEntry>) -> Option<CachedEntry>,
    ) {
        self.update(permit, true, update);
        self.records.invalidate(self.locate_entry(permit).0);
    }

    fn update(
        &self,
        permit: &Permit,
        is_own_change: bool,
        update: impl FnOnce(Option<CachedEntry>) -> Option<CachedEntry>,
    ) {
        let (id, name) = self.locate_entry(permit);
        let parent = permit.parent();
        let is_folder =
            |cached: &Option<CachedEntry>| cached.as_ref().is_some_and(CachedEntry::is_folder);
        // A change inside a subfolder leaves the parent's ETag as it is.
        let version = |cached: &Option<CachedEntry>| {
            let meta = cached.as_ref()?.entry.meta;
            Some(if meta.is_folder() { None } else { meta.etag })
        };
        let mut is_folder_removed = false;
        let mut is_parent_changed = false;
        self.records.change(id, parent.as_ref().unwrap_or(permit).path(), |record, _| {
            let old = record.entries.remove(&name);
            let new = update(old.clone());
            let is_changed = old != new;
            is_folder_removed = is_folder(&old) && !is_folder(&new);
            is_parent_changed =
                (is_own_change || record.is_complete) && version(&old) != version(&new);
            if is_own_change {
                record.take_removed(&name);
            }
            match (old, new) {
                (_, Some(new)) => record.insert(name.clone(), new),
                (Some(old), None) if !is_own_change => {
                    record.remember_removed(&name, old.base_version)
                }
                _ => {}
            }
            if is_changed { Save::Now(record.state_of(&name)) } else { Save::Nothing }
        });
        if is_folder_removed {
            self.move_tree(permit, None);
        }
        if is_parent_changed && let Some(parent) = parent {
            self.forget_etag(&parent);
        }
    }

    /// When a name in a folder changes, the folder gets a new ETag that only its owner knows.
    fn forget_etag(&self, folder: &Permit) {
        if matches!(self.get(folder), Lookup::Present(cached) if cached.entry.meta.etag.is_some()) {
            self.store_change(folder, |cached| {
                let mut cached = cached?;
                cached.entry.meta.etag = None;
                Some(cached)
            });
        }
    }

    /// Moves the records below `from` to `to`, or drops them if there is no `to`.
    pub fn move_tree(&self, from: &Permit, to: Option<&Permit>) {
        let take =
            |record: &mut FolderRecord| (record.is_complete, std::mem::take(&mut record.entries));
        let Some((is_complete, entries)) = self.records.with(self.listing_id(from), take) else {
            return;
        };
        self.records.change(self.listing_id(from), from.path(), |record, _| {
            let had_entries = std::mem::take(&mut record.is_complete) || !entries.is_empty();
            if had_entries { Save::Now(record.state_of_all()) } else { Save::Nothing }
        });
        self.records.invalidate(self.listing_id(from));
        for folder in entries.values().filter(|cached| cached.is_folder()) {
            let name = &folder.entry.name;
            if let Ok(child) = from.child(name) {
                self.move_tree(&child, to.and_then(|to| to.child(name).ok()).as_ref());
            }
        }
        if let Some(to) = to {
            self.records.change(self.listing_id(to), to.path(), |record, _| {
                record.is_complete = is_complete;
                record.entries = entries;
                Save::Now(record.state_of_all())
            });
            self.records.invalidate(self.listing_id(to));
        }
    }

    /// For a folder that its owner reports as changed. The listing is kept for use while offline.
    pub fn expire_folder(&self, folder: &Permit) {
        self.records.expire(self.listing_id(folder));
    }

    pub fn expire_all(&self) {
        self.records.expire_all();
    }

    /// See [`RecordTable::flush`].
    pub fn flush(&self) -> Result<()> {
        self.records.flush()
    }

    /// See [`RecordTable::trim`].
    pub fn trim(&self, cache_limit: u64, is_needed: impl Fn(&VoPath) -> bool) -> Result<()> {
        self.records.trim(cache_limit, is_needed)
    }
}
