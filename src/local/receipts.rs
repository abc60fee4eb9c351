//! The receipts of other peers' writes to a disk.
//!
//! A name on the disk and a row in the database cannot change atomically. So the *intent* to change
//! the name is stored first, and the next start checks the disk to see whether a crash came before
//! or after the change. The receipt itself then need not be synced at once, only before another
//! change can alter the state that the intent expects.

use std::{
    ffi::OsStr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    records::Dated,
    resolve::{DiskEntry, DiskNode, OpenFolder, Resolver},
    stage::Staged,
    staging::StoredPath,
    versions::{Stat, modified_time},
};
use crate::{
    backend::Replayed,
    error::Result,
    owner::{FileWrite, Mutation, Placement, Receipt},
    platform::FileSystem,
    store::{Batch, Store, Table},
};

/// The state that a directory entry will be in after a change.
#[derive(Serialize, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Expected {
    Nothing,
    AnyFolder,
    Exactly { inode: Option<u64>, size: u64, modified: String },
}

impl Expected {
    /// The name that `mutation` changes, and its state afterwards. `staged` is its prepared contents.
    pub fn after<'a>(
        mutation: &'a Mutation<DiskEntry>,
        staged: Option<&Staged>,
    ) -> Option<(&'a DiskNode, Self)> {
        let (at, metadata) = match mutation {
            Mutation::Write(FileWrite { placement: Placement::Beside(at), .. })
            | Mutation::Write(FileWrite { at, .. })
            | Mutation::Import { at, .. } => (at, staged?.metadata().ok()?),
            Mutation::Rename { from, to, .. } => (to, from.handle.metadata.clone()?),
            Mutation::MakeFolder { at, .. } => return Some((at, Self::AnyFolder)),
            Mutation::Remove { at, .. } => return Some((at, Self::Nothing)),
            Mutation::Patch { .. } | Mutation::Receipt(_) => return None,
        };
        Some((at, Self::exactly(&at.handle.folder, &metadata)))
    }

    /// Expects the file or folder with `metadata`, once it has been renamed into `folder`.
    pub fn exactly(folder: &OpenFolder, metadata: &Metadata) -> Self {
        Self::Exactly {
            inode: (folder.traits.file_system == FileSystem::Native).then(|| metadata.ino()),
            size: metadata.len(),
            modified: modified_time(metadata).to_string(),
        }
    }

    fn holds(&self, folder: &OpenFolder, found: Option<&Metadata>) -> bool {
        match (self, found) {
            (Self::Nothing, found) => found.is_none(),
            (Self::AnyFolder, found) => found.is_some_and(Metadata::is_dir),
            (Self::Exactly { .. }, found) => {
                found.is_some_and(|found| *self == Self::exactly(folder, found))
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Intent {
    path: StoredPath,
    expected: Expected,
    answer: Replayed,
    includes_result: bool,
}

pub struct Receipts {
    store: Arc<Store>,
    /// How many receipts have been stored without a sync, and how many of them a sync has covered.
    unsynced: AtomicU64,
    synced: AtomicU64,
}

impl Receipts {
    /// Turns the intents whose changes were made into receipts, and drops the others.
    pub fn open(store: Arc<Store>, resolver: &Resolver, now: Timestamp) -> Result<Self> {
        let mut rows = Batch::default();
        for (key, intent) in store.load::<Intent>(Table::Intents)? {
            if let Some(answer) = intent.answer_if_made(resolver) {
                rows.put(Table::Receipts, &key, &Dated { at: now, value: answer });
            }
            rows.delete(Table::Intents, key);
        }
        let unsynced = u64::from(!rows.is_empty()).into();
        store.defer(rows);
        Ok(Self { store, unsynced, synced: 0.into() })
    }

    pub fn get(&self, key: &str) -> Result<Option<Replayed>> {
        Ok(self.store.get::<Dated<Replayed>>(Table::Receipts, key)?.map(|receipt| receipt.value))
    }

    /// Stores an intent as of the next sync, unless the entry already looks as `expected`. Returns
    /// whether it did.
    pub fn intend(&self, receipt: &Receipt, at: &DiskNode, expected: Expected) -> bool {
        let entry = &at.handle;
        if expected.holds(&entry.folder, entry.metadata.as_ref()) {
            return false;
        }
        let intent = Intent {
            path: StoredPath::of(&entry.folder.path.join(&entry.name)),
            expected,
            answer: receipt.answer.clone(),
            includes_result: receipt.includes_result,
        };
        let mut rows = Batch::default();
        rows.put(Table::Intents, &receipt.key, &intent);
        self.store.defer(rows);
        true
    }

    /// Replaces the intent with its receipt, as of the database's next sync. `answer` is `None` if
    /// the change failed.
    pub fn conclude(&self, receipt: &Receipt, answer: Option<Replayed>, now: Timestamp) {
        let mut rows = Batch::default();
        rows.delete(Table::Intents, &receipt.key);
        if let Some(answer) = answer {
            for key in &receipt.settled {
                rows.delete(Table::Receipts, key);
            }
            rows.put(Table::Receipts, &receipt.key, &Dated { at: now, value: answer });
        }
        self.store.defer(rows);
        self.unsynced.fetch_add(1, SeqCst);
    }

    /// Syncs pending receipts. Call it before a change that stores no intent of its own. Errors are
    /// ignored, because that change may be the deletion that frees disk space.
    pub fn sync(&self) {
        let count = self.unsynced.load(SeqCst);
        if self.synced.load(SeqCst) < count && self.store.sync_deferred().is_ok() {
            self.synced.fetch_max(count, SeqCst);
        }
    }
}

impl Intent {
    fn answer_if_made(self, resolver: &Resolver) -> Option<Replayed> {
        let path = self.path.to_path();
        let name: &OsStr = path.file_name()?;
        let folder = resolver.open_local(path.parent()?).ok()?;
        let found = match folder.dir.symlink_metadata(name) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => None,
            found => Some(found.ok()?),
        };
        if !self.expected.holds(&folder, found.as_ref()) {
            return None;
        }
        let mut answer = self.answer;
        if let Some(metadata) = found.as_ref().filter(|_| self.includes_result) {
            answer.after =
                Some(resolver.versions.describe(Stat { folder: &folder, name, metadata }));
        }
        Some(answer)
    }
}
