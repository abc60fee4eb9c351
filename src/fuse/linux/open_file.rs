//! What a mount keeps about a file while any program has it open.

use std::{
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

use parking_lot::Mutex;

use super::{draft::Draft, inodes::Ino, locks::LockSet};
use crate::{
    backend::Meta,
    cache::{EarlyUpload, Hold},
    error::Error,
};

/// All handles of one inode share this.
pub struct OpenFile {
    pub ino: Ino,
    /// What programs see. It is `None` until the first `open` has looked the file up.
    meta: Mutex<Option<Meta>>,
    /// The file was created here, and nothing outside this mount knows of it yet.
    is_unpublished: AtomicBool,
    pub handles: AtomicUsize,
    pub writers: AtomicUsize,
    /// A program that locks the file expects others to change it in place.
    pub was_locked: AtomicBool,
    pub state: tokio::sync::Mutex<FileState>,
    /// Take this before [`Tree::renames`](super::tree::Tree) and `state`.
    pub locks: tokio::sync::Mutex<LockSet>,
}

/// The version of the file that reads come from and that the next save is based on.
#[derive(Clone)]
pub struct Base {
    pub meta: Meta,
    /// Its contents, if they are all on this machine.
    pub file: Option<Arc<File>>,
    /// The draft that a `close` has saved as this version, while more may be written.
    pub draft: Option<Arc<Draft>>,
}

impl Base {
    pub fn new(meta: Meta, file: Option<File>) -> Self {
        Self { meta, file: file.map(Arc::new), draft: None }
    }
}

#[derive(Default)]
pub struct FileState {
    pub base: Option<Base>,
    pub draft: Option<Arc<Draft>>,
    pub is_mode_unsaved: bool,
    /// A descriptor has been closed since the last write.
    pub is_closed: bool,
    pub is_created_here: bool,
    /// A program has opened the file with `O_APPEND`, as it does a log.
    pub is_opened_to_append: bool,
    /// When the first change was made that has not been let go to the owner.
    pub unsent_since: Option<Instant>,
    /// The bytes that have been written since the queue was last checked for room.
    pub unchecked_bytes: u64,
    pub hold: Option<Hold>,
    /// Sends the draft, for as long as that is written in order from its start.
    pub early_upload: Option<EarlyUpload>,
    /// The user may no longer write the file.
    pub is_revoked: bool,
    /// A conflict that a save has met, until `fsync` reports it.
    pub conflict: Option<Error>,
}

impl FileState {
    /// Whether a change at `offset` would alter the contents of the last save.
    pub fn is_shared_at(&self, offset: u64) -> bool {
        let saved = || Some(self.base.as_ref()?.draft.as_ref()?.size);
        offset < self.draft.as_ref().map(|draft| draft.shared_bytes).or_else(saved).unwrap_or(0)
    }

    /// What has been saved so far is final, so the next write begins a new draft.
    pub fn end_saving(&mut self) {
        self.take_saved_draft();
        self.early_upload = None;
    }

    pub fn take_saved_draft(&mut self) -> Option<Arc<Draft>> {
        self.base.as_mut()?.draft.take()
    }
}

impl OpenFile {
    pub fn new(ino: Ino) -> Self {
        Self {
            ino,
            meta: Mutex::default(),
            is_unpublished: false.into(),
            handles: 0.into(),
            writers: 0.into(),
            was_locked: false.into(),
            state: Default::default(),
            locks: Default::default(),
        }
    }

    pub fn meta(&self) -> Option<Meta> {
        *self.meta.lock()
    }

    pub fn set_meta(&self, meta: Meta) {
        *self.meta.lock() = Some(meta);
    }

    pub fn change_meta(&self, change: impl FnOnce(&mut Meta)) {
        self.meta.lock().as_mut().map(change);
    }

    pub fn is_unpublished(&self) -> bool {
        self.is_unpublished.load(SeqCst)
    }

    pub fn set_unpublished(&self, is_unpublished: bool) {
        self.is_unpublished.store(is_unpublished, SeqCst);
    }

    /// Whether its programs have to see later versions through the same inode.
    pub fn is_shared_in_place(&self) -> bool {
        self.writers.load(SeqCst) > 0 || self.was_locked.load(SeqCst)
    }
}
