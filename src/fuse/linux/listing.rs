//! Folders that are open for reading.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use compact_str::CompactString;
use fuser::{Errno, Generation, ReplyDirectoryPlus};
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::{
    inodes::{Ino, Inodes},
    tree::{Answer, Target, Tree},
};
use crate::{backend::Meta, namespace::NodeKind, platform};

/// An owner must not be able to fill this peer's memory with one listing.
const MAX_ENTRIES: usize = 2_000_000;

/// A folder's entries as they were when it was opened or rewound.
struct Snapshot {
    entries: Vec<(CompactString, Meta)>,
    taken: Instant,
    /// [`Tree::changes`] at that time.
    changes: u64,
}

#[derive(Default)]
pub struct OpenFolders {
    /// With whether the handle has been read from.
    by_handle: Mutex<HashMap<u64, (Arc<Snapshot>, bool)>>,
    last_handle: AtomicU64,
}

impl OpenFolders {
    pub fn close(&self, handle: u64) {
        self.by_handle.lock().remove(&handle);
    }
}

impl Tree {
    /// The listing is fetched now, so that a folder whose owner is away fails to open.
    pub async fn open_folder(&self, ino: Ino) -> Answer<u64> {
        let mode = self.inodes.lock().get(ino).map_or(0, |folder| folder.mode);
        self.check_mode(mode, 0o400)?;
        let snapshot = self.snapshot(ino).await?;
        let handle = self.open_folders.last_handle.fetch_add(1, SeqCst);
        self.open_folders.by_handle.lock().insert(handle, (snapshot, false));
        Ok(handle)
    }

    async fn snapshot(&self, ino: Ino) -> Answer<Arc<Snapshot>> {
        let changes = self.changes.load(SeqCst);
        let entries = self.entries_in(ino).await?;
        Ok(Arc::new(Snapshot { entries, taken: Instant::now(), changes }))
    }

    /// What the shared tree has in the folder, the mapped names, and the files not yet published.
    pub async fn entries_in(&self, ino: Ino) -> Answer<Vec<(CompactString, Meta)>> {
        let Target { path, mapped_names, .. } = self.target(ino, None)?;
        // These come first, so that a file that is published meanwhile is not missed.
        let mut local: HashMap<CompactString, Meta> = HashMap::new();
        for file in self.all_open_files().iter().filter(|file| file.is_unpublished()) {
            let inodes = self.inodes.lock();
            let inode =
                inodes.get(file.ino).filter(|one| one.parent == ino && inodes.is_linked(file.ino));
            local.extend(inode.map(|inode| inode.name.clone()).zip(file.meta()));
        }
        for name in &mapped_names {
            let entry = self.entry_of(ino, Some(name)).await;
            local.extend(entry.map(|entry| (name.into(), entry.meta)));
        }
        let listed = self.at_path(ino, async |path| self.files().list(&self.subject, &path).await);
        let mut batches = match listed.await {
            Ok((own, batches)) if own.meta.is_folder() => batches,
            _ if path.is_none() || !mapped_names.is_empty() => {
                return Ok(local.into_iter().collect());
            }
            listed => return Err(listed.err().unwrap_or(Errno::ENOTDIR)),
        };
        let mut entries = Vec::new();
        while let Some(batch) = batches.try_next().await? {
            // The kernel fails a whole listing that has one name which no folder could hold.
            let is_valid = |name: &str| {
                !matches!(name, "" | "." | "..")
                    && name.len() <= 1024
                    && !name.contains(['/', '\0'])
            };
            let batch = batch
                .into_iter()
                .filter(|one| is_valid(&one.name) && !local.contains_key(&*one.name));
            entries.extend(batch.map(|entry| (CompactString::from(entry.name), entry.meta)));
            if entries.len() > MAX_ENTRIES {
                return Err(Errno::EOVERFLOW);
            }
        }
        entries.extend(local);
        Ok(entries)
    }

    /// Adds the entries from `offset` on to `reply`, as far as they fit.
    pub async fn read_folder(
        &self,
        ino: Ino,
        handle: u64,
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Answer<()> {
        let open = self.open_folders.by_handle.lock().get(&handle).cloned();
        let (mut snapshot, was_read) = open.ok_or(Errno::EBADF)?;
        if offset == 0 {
            if was_read || snapshot.changes != self.changes.load(SeqCst) {
                snapshot = self.snapshot(ino).await?;
            }
            self.open_folders.by_handle.lock().insert(handle, (snapshot.clone(), true));
        }
        let is_current = snapshot.changes == self.changes.load(SeqCst)
            && snapshot.taken.elapsed() < Duration::from_secs(1);
        let parent = self.inodes.lock().get(ino).map_or(Inodes::TOP, |folder| folder.parent);
        for (position, name, ino) in [(0, ".", ino), (1, "..", parent)] {
            let blank = Meta::blank(NodeKind::Folder, 0);
            let mut attr = self.describe(&mut self.inodes.lock(), 0, &blank).attr;
            attr.ino.0 = ino;
            if position >= offset
                && reply.add(attr.ino, position + 1, name, &Duration::ZERO, &attr, Generation(0))
            {
                return Ok(());
            }
        }
        let entries = (2..).zip(&snapshot.entries).skip(offset.saturating_sub(2) as usize);
        for (position, (name, meta)) in entries {
            let known = self.inodes.lock().child(ino, name);
            let open = known.and_then(|known| self.open_file(known)?.meta());
            let entered = self.enter(ino, name, &open.unwrap_or(*meta));
            let ttl = if is_current && open.is_none() { entered.ttl } else { Duration::ZERO };
            let on_disk = platform::disk_name(name).unwrap_or_default();
            let attr = entered.attr;
            if reply.add(attr.ino, position + 1, on_disk, &ttl, &attr, Generation(0)) {
                self.inodes.lock().forget(attr.ino.0, 1);
                break;
            }
        }
        Ok(())
    }
}
