//! Updates the cached metadata and contents with what an owner has answered or done.

use std::{path::Path, sync::Arc};

use voms::{Right, VoPath};

use super::{
    own_user::OwnUser,
    pins::PinChanges,
    stores::{CachedEntry, Lookup, Stores, UploadedVersion},
};
use crate::{
    backend::{Done, ETag, Edit, Entry, Meta, Patch},
    error::{Kind, Result},
    owner::{Authorship, LockChange, PathKey, rules::may_begin_upload},
    pep::Permit,
};

pub struct Recorder {
    stores: Arc<Stores>,
    own_user: OwnUser,
    pin_changes: Arc<PinChanges>,
}

impl Recorder {
    pub fn new(stores: Arc<Stores>, own_user: OwnUser, pin_changes: Arc<PinChanges>) -> Self {
        Self { stores, own_user, pin_changes }
    }

    /// Records the owner's answer about one path. `to_entry` is also given the cached entry.
    pub fn record_answer<T>(
        &self,
        permit: &Permit,
        requested_at: u64,
        answer: &Result<T>,
        to_entry: impl FnOnce(&T, Option<&Entry>) -> Entry,
    ) {
        if !self.own_user.has(permit, Right::List) {
            return;
        }
        let metadata = &self.stores.metadata;
        match answer {
            Ok(value) => metadata.store_answer(permit, requested_at, |old| {
                let mut entry = to_entry(value, old.as_ref().map(|old| &old.entry));
                // An answer about one path has the caller's spelling, and a listing has the
                // owner's.
                if let Some(old) = &old {
                    entry.name.clone_from(&old.entry.name);
                }
                Some(CachedEntry::replacing(old, entry))
            }),
            Err(error) if error.kind == Kind::NotFound => {
                metadata.store_answer(permit, requested_at, |_| None)
            }
            Err(_) => {}
        }
    }

    /// Records that a client has read or written this version, so that its next write builds on it.
    pub fn record_base_version(&self, permit: &Permit, etag: Option<ETag>) {
        self.stores.metadata.annotate(permit, |cached| cached.base_version = etag);
    }

    /// Records that all of the version `meta` has passed through this peer, and removes the
    /// contents of the version before it.
    pub fn record_contents(&self, permit: &Permit, meta: Meta) {
        let mut previous = None;
        self.stores.metadata.annotate(permit, |cached| {
            // A file that keeps changing has a later version by the time that one has arrived.
            let latest = cached.entry.meta.etag;
            let is_older = |held: Meta| held.etag != latest && held.modified <= meta.modified;
            if latest == meta.etag || cached.content_version.is_none_or(is_older) {
                previous = cached.content_version.replace(meta);
            }
        });
        self.replace_contents(permit, previous, meta);
    }

    fn replace_contents(&self, permit: &Permit, previous: Option<Meta>, meta: Meta) {
        if let Some(key) = self.stores.content_key(permit, &meta)
            && self.stores.state.is_pinned(permit.path())
        {
            self.stores.contents.pin(&key);
        }
        if let Some(previous) = previous
            && previous.etag != meta.etag
            && let Some(key) = self.stores.content_key(permit, &previous)
        {
            self.stores.contents.remove(&key);
        }
    }

    /// Records that the owner has stored a client's write as the version `meta`.
    pub fn record_written_version(&self, permit: &Permit, meta: Option<Meta>) {
        let cached_version = meta.filter(|_| self.own_user.has(permit, Right::Read));
        let mut previous = None;
        // Each change to an entry is a write to its folder's file, so these are made as one.
        self.record_annotated_change(permit, meta, |cached| {
            cached.base_version = meta.and_then(|meta| meta.etag);
            previous = cached_version.and_then(|meta| cached.content_version.replace(meta));
        });
        self.record_uploader(permit, meta);
        if let Some(meta) = cached_version {
            self.replace_contents(permit, previous, meta);
        }
    }

    /// Caches the local file `contents`, which the owner has stored as the version `meta`. This
    /// blocks.
    pub fn cache_upload(&self, permit: &Permit, meta: Option<Meta>, contents: &Path) {
        if let Some(meta) = meta
            && self.own_user.has(permit, Right::Read)
            && let Some(key) = self.stores.content_key(permit, &meta)
        {
            self.stores.contents.link_from(&key, contents);
        }
    }

    /// Records what a change has left at the permit's path. Without `meta`, this only expires the
    /// listing of its folder.
    pub fn record_change(&self, permit: &Permit, meta: Option<Meta>) {
        self.record_annotated_change(permit, meta, |_| {});
    }

    fn record_annotated_change(
        &self,
        permit: &Permit,
        meta: Option<Meta>,
        annotate: impl FnOnce(&mut CachedEntry),
    ) {
        if let Some(etag) = meta.and_then(|meta| meta.etag) {
            self.stores.aliases.remove(etag);
        }
        let may_store = meta.is_some() && self.own_user.has(permit, Right::List);
        self.stores.metadata.store_change(permit, |old| {
            let mut cached = match meta {
                Some(meta) if may_store => {
                    let blank =
                        || CachedEntry::new(Entry::placeholder(permit.path(), meta.kind, 0));
                    let old =
                        old.filter(|old| old.entry.meta.kind == meta.kind).unwrap_or_else(blank);
                    CachedEntry { entry: Entry { meta, ..old.entry }, ..old }
                }
                _ => old?,
            };
            annotate(&mut cached);
            Some(cached)
        });
    }

    /// Records who wrote the version `meta`, so that they can finish their upload offline.
    fn record_uploader(&self, permit: &Permit, meta: Option<Meta>) {
        if let Some(etag) = meta.and_then(|meta| meta.etag)
            && may_begin_upload(permit)
        {
            let author = Authorship { user: permit.user().clone(), made: permit.now() };
            let upload = Box::new(UploadedVersion { etag, author });
            self.stores.metadata.annotate(permit, |cached| cached.upload = Some(upload));
        }
    }

    /// A change in `folder` has given it a new time, which a mount must not see go back.
    pub fn record_folder_time(&self, folder: &Permit, changed: jiff::Timestamp) {
        self.stores.metadata.annotate(folder, |cached| cached.entry.meta.set_modified(changed));
    }

    /// A folder that was just made is empty, so its listing is cached too.
    pub fn record_new_folder(&self, permit: &Permit, meta: Option<Meta>) {
        self.record_change(permit, meta);
        if self.own_user.has(permit, Right::List) && !self.stores.metadata.has_listing(permit) {
            self.stores.metadata.store_listing(permit, &[], 0);
        }
    }

    /// Removes the cached contents of the file at the permit's path, and keeps its entry.
    pub fn remove_contents(&self, permit: &Permit) {
        if let Lookup::Present(cached) = self.stores.metadata.get(permit)
            && let Some(meta) = cached.content_version
            && let Some(key) = self.stores.content_key(permit, &meta)
        {
            self.stores.contents.remove(&key);
        }
    }

    pub fn record_delete(&self, permit: &Permit) {
        self.remove_contents(permit);
        self.stores.metadata.store_change(permit, |_| None);
    }

    pub fn record_move(&self, from: &Permit, to: &Permit, meta: Option<Meta>) {
        let metadata = &self.stores.metadata;
        self.record_delete(to);
        metadata.move_tree(from, Some(to));
        let mut moved = None;
        metadata.store_change(from, |cached| {
            moved = cached;
            None
        });
        let name = to.path().name().unwrap_or_default().to_owned();
        metadata.store_change(to, |_| {
            moved.map(|cached| CachedEntry {
                entry: Entry { name, locks: Vec::new(), ..cached.entry },
                upload: None,
                ..cached
            })
        });
        self.record_change(to, meta);
        if meta.is_some_and(|meta| meta.is_folder()) {
            self.record_folder_move(from.path(), to.path());
        }
    }

    /// The pins in a folder move with it, and a folder that moves into a pinned one is fetched.
    pub fn record_folder_move(&self, from: &VoPath, to: &VoPath) {
        if self.stores.state.move_pins(from, to) || self.stores.state.is_pinned(to) {
            self.pin_changes.add_everything();
        }
    }

    pub fn record_copy(&self, to: &Permit, meta: Option<Meta>) {
        self.record_delete(to);
        self.record_change(to, meta);
    }

    /// An owner of the first release gives a file a new ETag when its time is set. So the base
    /// version and the cached contents move from the ETag `before` to that of `after`.
    pub fn record_patch(
        &self,
        permit: &Permit,
        patch: &Patch,
        before: Option<ETag>,
        after: Option<Meta>,
    ) {
        self.record_change(permit, after);
        self.stores.metadata.store_change(permit, |cached| {
            let mut cached = cached?;
            patch.apply_to(&mut cached.entry.properties);
            if cached.base_version.is_some() && cached.base_version == before {
                cached.base_version = after.and_then(|meta| meta.etag);
            }
            if let Some(old) = cached.content_version
                && old.etag == before
                && let Some(new) = after
                && let Some(old_key) = self.stores.content_key(permit, &old)
                && let Some(new_key) = self.stores.content_key(permit, &new)
            {
                self.stores.contents.rename(&old_key, &new_key);
                cached.content_version = Some(new);
            }
            Some(cached)
        });
    }

    pub fn record_edit(&self, permit: &Permit, edit: &Edit, done: &Done) {
        match edit {
            Edit::MakeFolder => self.record_new_folder(permit, done.meta),
            Edit::Delete { .. } | Edit::DeleteEmptyFolder => self.record_delete(permit),
            Edit::CheckDelete => {}
            Edit::Patch(patch) => self.record_patch(permit, patch, done.before, done.meta),
            Edit::Lock { .. } | Edit::Refresh { .. } | Edit::Unlock { .. } => {
                self.record_lock_edit(permit, edit, done)
            }
        }
    }

    fn record_lock_edit(&self, permit: &Permit, edit: &Edit, done: &Done) {
        self.record_change(permit, done.meta);
        if done.created {
            self.record_uploader(permit, done.meta);
        }
        if let Some(lock) = &done.lock {
            self.stores.locks.insert_from_owner(permit, lock.clone());
        }
        if let Edit::Unlock { token } = edit {
            let release = LockChange::Release(PathKey::of_shared(permit.path()), token.clone());
            self.stores.locks.end(permit, &release);
        }
        // A deep lock appears in every listing below it.
        if done.meta.is_none_or(|meta| meta.is_folder()) {
            self.stores.metadata.expire_all();
        }
    }
}
