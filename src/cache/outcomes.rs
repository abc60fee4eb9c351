//! Records in the cache what a change has done at its owner.

use voms::Right;

use super::{
    Cache,
    blobs::Key,
    known::{Item, Knowledge, UploadedVersion},
    owner,
};
use crate::{
    backend::{Done, ETag, Edit, Entry, Meta, Patch},
    owner::{Authorship, LockChange, PathKey, rules::may_begin_upload},
    pep::Permit,
};

impl Cache {
    /// The file at `contents` is now the version `meta` at the permit's path. This blocks.
    pub(super) fn adopt(&self, permit: &Permit, meta: Option<Meta>, contents: &std::path::Path) {
        self.note_written(permit, meta);
        self.note_upload(permit, meta);
        self.note_seen(permit, meta.and_then(|meta| meta.etag));
        if let Some(meta) = meta.filter(|_| self.own_user_has(permit, Right::Read)) {
            self.now_holds(permit, meta);
            Key::of(permit, &meta).iter().for_each(|key| self.blobs.adopt(key, contents));
        }
    }

    /// Records what a change has left at the permit's path.
    pub(super) fn note_written(&self, permit: &Permit, meta: Option<Meta>) {
        meta.and_then(|meta| meta.etag).into_iter().for_each(|etag| self.ledger.unalias(etag));
        let meta = meta.filter(|_| self.own_user_has(permit, Right::List));
        self.known.set(permit, |old| {
            let Some(meta) = meta else { return old };
            let blank = || Item::after(None, Entry::placeholder(permit.path(), meta.kind, 0));
            let old = old.filter(|old| old.entry.meta.kind == meta.kind).unwrap_or_else(blank);
            Some(Item { entry: Entry { meta, ..old.entry }, ..old })
        });
    }

    /// Records who wrote the version `meta`, so that they can finish their upload offline.
    fn note_upload(&self, permit: &Permit, meta: Option<Meta>) {
        if let Some(etag) = meta.and_then(|meta| meta.etag).filter(|_| may_begin_upload(permit)) {
            let author = Authorship { user: permit.user().clone(), made: permit.now() };
            let upload = Some(UploadedVersion { etag, author }.into());
            self.known.learn(permit, u64::MAX, |item| Some(Item { upload, ..item? }));
        }
    }

    /// A client has read or written this version, so its next write builds on it.
    pub(super) fn note_seen(&self, permit: &Permit, seen: Option<ETag>) {
        self.known.learn(permit, u64::MAX, |item| item.map(|item| Item { seen, ..item }));
    }

    /// A folder that was just made is known to be empty.
    pub(super) fn note_made(&self, permit: &Permit, meta: Option<Meta>) {
        self.note_written(permit, meta);
        if self.own_user_has(permit, Right::List) && !self.known.is_complete(permit) {
            self.known.store(permit, &[], 0);
        }
    }

    pub(super) fn forget_contents(&self, permit: &Permit) {
        if let Knowledge::Present(Item { held: Some(meta), .. }) = self.known.get(permit) {
            Key::of(permit, &meta).iter().for_each(|key| self.blobs.forget(key));
        }
    }

    pub(super) fn note_deleted(&self, permit: &Permit) {
        self.forget_contents(permit);
        self.known.set(permit, |_| None);
    }

    pub(super) fn note_moved(&self, from: &Permit, to: &Permit, meta: Option<Meta>) {
        self.note_deleted(to);
        self.known.move_tree(from, Some(to));
        let mut moved = None;
        self.known.set(from, |item| {
            moved = item;
            None
        });
        let name = to.path().name().unwrap_or_default().to_owned();
        self.known.set(to, |_| {
            moved.map(|item| Item {
                entry: Entry { name, locks: Vec::new(), ..item.entry },
                upload: None,
                ..item
            })
        });
        self.note_written(to, meta);
    }

    /// At an owner of the first release, setting a file's time gives it a new ETag.
    pub(super) fn note_patched(
        &self,
        permit: &Permit,
        patch: &Patch,
        before: Option<ETag>,
        after: Option<Meta>,
    ) {
        self.note_written(permit, after);
        self.known.set(permit, |item| {
            let mut item = item?;
            patch.apply_to(&mut item.entry.properties);
            if item.seen.is_some() && item.seen == before {
                item.seen = after.and_then(|meta| meta.etag);
            }
            if let (Some(held), Some(after)) = (item.held.filter(|held| before == held.etag), after)
                && let (Some(old), Some(new)) = (Key::of(permit, &held), Key::of(permit, &after))
            {
                self.blobs.rename(&old, &new);
                item.held = Some(after);
            }
            Some(item)
        });
    }

    pub(super) fn note_edited(&self, permit: &Permit, edit: &Edit, done: &Done) {
        match edit {
            Edit::MakeFolder => self.note_made(permit, done.meta),
            Edit::Delete { .. } => self.note_deleted(permit),
            Edit::CheckDelete => {}
            Edit::Patch(patch) => self.note_patched(permit, patch, done.before, done.meta),
            Edit::Lock { .. } | Edit::Refresh { .. } | Edit::Unlock { .. } => {
                self.note_written(permit, done.meta);
                if done.created {
                    self.note_upload(permit, done.meta);
                }
                if let Some(lock) = &done.lock {
                    self.ledger.hold(permit, lock.clone(), true, false);
                }
                if let Edit::Unlock { token } = edit {
                    let release =
                        LockChange::Release(PathKey::of_shared(permit.path()), token.clone());
                    self.ledger.end_locks(owner(permit), &release);
                }
                // A deep lock shows in every listing below it.
                if done.meta.is_none_or(|meta| meta.is_folder()) {
                    self.known.expire_all();
                }
            }
        }
    }

    pub(super) fn note_copied(&self, to: &Permit, meta: Option<Meta>) {
        self.note_deleted(to);
        self.note_written(to, meta);
    }
}
