//! Opens, creates and closes files, and decides which version an open file shows.
//!
//! Each `open` sees the latest version. A program that only reads keeps the version that it opened,
//! as if a later one had been renamed over it, unless that one was only appended to.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use fuser::Errno;
use rustix::fs::OFlags;
use voms::{Right, VoPath};

use super::{
    attributes::{Attributes, kind_of},
    inodes::Ino,
    open_file::{Base, FileState, OpenFile},
    tree::{Answer, Tree},
};
use crate::{
    backend::{ETag, Entry, Meta, needs},
    error::Kind,
    namespace::NodeKind,
};

/// A file counts as appended to if this many of its last bytes are still in their place.
const TAIL_BYTES: u64 = 4096;

pub fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR)
}

impl Tree {
    fn acquire(&self, ino: Ino) -> Arc<OpenFile> {
        let mut open_files = self.open_files.lock();
        let file = open_files.entry(ino).or_insert_with(|| {
            // The kernel may forget the inode before a failed save has been tried again.
            self.inodes.lock().retain(ino);
            OpenFile::new(ino).into()
        });
        file.handles.fetch_add(1, SeqCst);
        file.clone()
    }

    /// Forgets the file if nothing has it open or has yet to publish it.
    pub fn forget_if_unused(&self, file: &OpenFile, state: &FileState) {
        let mut open_files = self.open_files.lock();
        let is_this = open_files.get(&file.ino).is_some_and(|open| std::ptr::eq(&**open, file));
        if is_this && file.handles.load(SeqCst) == 0 && state.draft.is_none() {
            open_files.remove(&file.ino);
            self.inodes.lock().forget(file.ino, 1);
        }
    }

    /// Returns whether the kernel may keep the pages that it has of the file.
    pub async fn open(&self, ino: Ino, flags: OFlags) -> Answer<bool> {
        let file = self.acquire(ino);
        let _renames = self.renames.read().await;
        let mut state = file.state.lock().await;
        let opened = self.open_acquired(&file, &mut state, flags).await;
        if opened.is_err() {
            file.handles.fetch_sub(1, SeqCst);
            self.forget_if_unused(&file, &state);
        }
        opened
    }

    async fn open_acquired(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        flags: OFlags,
    ) -> Answer<bool> {
        let path = self.path(file.ino)?;
        let is_linked = self.inodes.lock().is_linked(file.ino);
        // What is written to an inode that has lost its name is dropped, so the kernel must look
        // the name up again.
        if !is_linked && !self.inodes.lock().get(file.ino).is_some_and(|one| one.is_removed_here) {
            return Err(Errno::ESTALE);
        }
        let reads = !flags.contains(OFlags::WRONLY);
        if is_linked && !file.is_unpublished() {
            let Entry { meta, locks, .. } = self.files().stat(&self.subject, &path).await?;
            if kind_of(&meta) != fuser::FileType::RegularFile {
                return Err(Errno::ESTALE);
            }
            if reads {
                self.permit(&path, needs::READ).await?;
            }
            if writes(flags) {
                let permit = self.permit(&path, &[Right::Write]).await?;
                self.cache().check_room_if_away(&permit, 1)?;
                locks.is_empty().then_some(()).ok_or(Errno::EAGAIN)?;
            }
            let is_alone = file.handles.load(SeqCst) == 1;
            if state.draft.is_none() && !self.follow(file, state, &path, meta, is_alone).await {
                // The kernel looks the name up again, and finds a new inode.
                return Err(Errno::ESTALE);
            }
        }
        let mode = file.meta().ok_or(Errno::ESTALE)?.mode_or_default();
        self.check_mode(
            mode,
            if reads { 0o400 } else { 0 } | if writes(flags) { 0o200 } else { 0 },
        )?;
        if flags.contains(OFlags::TRUNC) {
            self.permit(&path, needs::WRITE).await?;
            self.truncate_open(file, state, 0).await?;
        } else if is_linked {
            self.open_base(file, state, &path).await?;
        }
        if writes(flags) {
            self.begin_writing(file, state, Some(&path).filter(|_| is_linked), flags);
        }

        let meta = file.meta().ok_or(Errno::ESTALE)?;
        let version = state.base.as_ref().and_then(|base| base.meta.etag);
        let mut inodes = self.inodes.lock();
        let inode = inodes.get_mut(file.ino).ok_or(Errno::ESTALE)?;
        let cached = std::mem::replace(&mut inode.cached_version, version);
        let is_cached = version.is_some() && self.resolved(cached) == self.resolved(version);
        if !is_cached && inode.size != meta.size {
            self.expire_attributes(file.ino);
        }
        Ok(is_cached || state.draft.is_some())
    }

    fn begin_writing(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        path: Option<&VoPath>,
        flags: OFlags,
    ) {
        file.writers.fetch_add(1, SeqCst);
        state.is_opened_to_append |= flags.contains(OFlags::APPEND);
        state.is_revoked = false;
        if state.hold.is_none() {
            state.hold = path.map(|path| self.cache().hold(path));
        }
    }

    pub fn resolved(&self, etag: Option<ETag>) -> Option<ETag> {
        etag.map(|etag| self.cache().resolve(etag))
    }

    /// Gets a small or cached file's contents now, so that they stay whatever happens to its name.
    async fn open_base(&self, file: &OpenFile, state: &mut FileState, path: &VoPath) -> Answer<()> {
        let is_needed = state.draft.is_none()
            && state.base.as_ref().is_some_and(|base| base.file.is_none() && base.meta.size > 0);
        if is_needed
            && let Ok(permit) = self.permit(path, needs::READ).await
            && let Some((meta, opened)) =
                self.files().backend_of(&permit).open_local(&permit).await?
        {
            file.set_meta(meta);
            state.base = Some(Base::new(meta, Some(opened)));
        }
        Ok(())
    }

    /// Makes the open file show the version `latest`, and returns `true`. If programs have to keep
    /// the version that they read, this takes the file's name from it instead.
    async fn follow(
        &self,
        file: &OpenFile,
        state: &mut FileState,
        path: &VoPath,
        latest: Meta,
        is_alone: bool,
    ) -> bool {
        match &mut state.base {
            Some(base) if self.resolved(base.meta.etag) == self.resolved(latest.etag) => {
                base.meta = latest
            }
            Some(old)
                if !is_alone
                    && !file.is_shared_in_place()
                    && !self.was_appended_to(path, old, latest).await =>
            {
                self.inodes.lock().detach(file.ino);
                return false;
            }
            base => *base = Some(Base::new(latest, None)),
        }
        file.set_meta(latest);
        true
    }

    async fn was_appended_to(&self, path: &VoPath, old: &Base, latest: Meta) -> bool {
        let tail = old.meta.size.saturating_sub(TAIL_BYTES)..old.meta.size;
        let new = Base::new(latest, None);
        let is_same = async {
            let before = self.read_base(path, old, tail.clone()).await.ok()?;
            Some(before == self.read_base(path, &new, tail.clone()).await.ok()?)
        };
        latest.size > old.meta.size
            && !latest.is_link
            && (tail.is_empty() || Box::pin(is_same).await == Some(true))
    }

    /// What an open file shows now, or `None` if it is only being opened.
    pub async fn revalidated_meta(&self, file: &OpenFile) -> Option<Meta> {
        file.meta()?;
        if !file.is_shared_in_place()
            && self.inodes.lock().is_linked(file.ino)
            && let Ok(_renames) = self.renames.try_read()
            && let Ok(mut state) = file.state.try_lock()
            && state.draft.is_none()
            && let Ok(path) = self.path(file.ino)
        {
            match self.files().stat(&self.subject, &path).await {
                Ok(entry) => {
                    self.follow(file, &mut state, &path, entry.meta, false).await;
                }
                Err(error) if error.kind == Kind::NotFound => {
                    self.inodes.lock().detach(file.ino);
                }
                Err(_) => {}
            }
        }
        file.meta()
    }

    /// Nothing outside the mount hears of the file until it is published.
    pub async fn create(
        self: &Arc<Self>,
        parent: Ino,
        name: &str,
        mode: u16,
        flags: OFlags,
    ) -> Answer<Attributes> {
        let path = self.changeable_path(parent, name)?;
        let permit = self.permit(&path, needs::CREATE).await?;
        self.cache().wait_for_room(&permit, 1, &self.peer.auth).await?;
        let is_exclusive = flags.contains(OFlags::EXCL);
        // The kernel may not know yet that someone else has taken the name.
        match self.files().stat(&self.subject, &path).await {
            Ok(_) if is_exclusive => return Err(Errno::EEXIST),
            Ok(entry) => {
                let entered = self.enter(parent, name, &entry.meta);
                let ino = entered.attr.ino.0;
                self.open(ino, flags).await.inspect_err(|_| self.inodes.lock().forget(ino, 1))?;
                return self.getattr(ino).await;
            }
            Err(_) => {}
        }
        let is_being_filled = self.inodes.lock().note_added(parent);
        let is_reserved = is_exclusive && !is_being_filled && self.reserve(&permit).await?;

        let mut meta = Meta::blank(NodeKind::File, self.peer.clock.now().as_second());
        meta.set_mode(mode);
        meta.set_modified(self.peer.clock.now());
        let draft = self.new_draft(0)?;
        self.note_change();
        self.inodes.lock().unlink(parent, name);
        let entered = self.enter(parent, name, &meta);
        let file = self.acquire(entered.attr.ino.0);
        let mut state = file.state.lock().await;
        file.set_meta(meta);
        file.set_unpublished(true);
        *state = FileState {
            draft: Some(draft),
            is_mode_unsaved: true,
            is_created_here: true,
            ..FileState::default()
        };
        if writes(flags) {
            self.begin_writing(&file, &mut state, Some(&path), flags);
        }
        if is_reserved {
            self.reservations.keep_until_published(&path, &file);
        }
        Ok(entered)
    }

    /// The last descriptor of one `open` is closed.
    pub async fn release(&self, ino: Ino, is_writer: bool) -> Answer<()> {
        let Some(file) = self.open_file(ino) else { return Ok(()) };
        file.handles.fetch_sub(1, SeqCst);
        file.writers.fetch_sub(is_writer.into(), SeqCst);
        self.finish_writing(&file).await
    }

    /// Publishes a file that nothing has open for writing any more, and lets its save be sent.
    pub async fn finish_writing(&self, file: &OpenFile) -> Answer<()> {
        let _renames = self.renames.read().await;
        let mut state = file.state.lock().await;
        let mut published = Ok(());
        if file.writers.load(SeqCst) == 0 {
            published = self.publish(file, &mut state).await.map(drop);
            state.hold = None;
            state.end_saving();
        }
        match published {
            // The maintenance job tries again. A failure that `close` has reported is final.
            Err(_) if !state.is_closed => {}
            Err(_) => {
                state.draft = None;
                state.base = None;
                file.set_unpublished(false);
            }
            Ok(()) => {}
        }
        self.forget_if_unused(file, &state);
        published
    }
}
