//! A mount's background work: it passes recalls on to the kernel, renews locks, ends revoked
//! access, sends growing logs, and keeps the table of inodes small.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use compact_str::CompactString;
use fuser::{FileType, INodeNo};
use futures_util::StreamExt;
use tokio::sync::broadcast::error::RecvError;
use voms::Right;

use super::{inodes::Ino, open_file::OpenFile, tree::Tree};
use crate::{jobs::Jobs, platform};

/// Past this many inodes, the kernel is asked to forget some.
const MAX_INODES: usize = 150_000;
/// A file that is only appended to is published this often, and a large one less often.
const APPEND_PERIOD: Duration = Duration::from_secs(3);
const APPEND_BYTES_PER_SECOND: u64 = 1 << 20;

pub fn start(tree: &Arc<Tree>, jobs: &Jobs) {
    fn every<F: Future<Output = ()> + Send + 'static>(
        (tree, jobs): (&Arc<Tree>, &Jobs),
        name: &str,
        milliseconds: u64,
        step: fn(Arc<Tree>) -> F,
    ) {
        let tree = tree.clone();
        jobs.every(name, Duration::from_millis(milliseconds), move || {
            let step = step(tree.clone());
            async move {
                step.await;
                Ok(())
            }
        });
    }
    every((tree, jobs), "mount locks", 500, |tree| async move {
        let renew = async |file: Arc<OpenFile>| tree.renew_locks(&file).await;
        futures_util::stream::iter(tree.all_open_files()).for_each_concurrent(8, renew).await;
    });
    every((tree, jobs), "mount names", 200, |tree| async move {
        tree.release_reservations(false).await
    });
    every((tree, jobs), "mount rights", 1000, |tree| async move {
        for file in tree.all_open_files() {
            tree.check_rights(&file).await;
        }
    });
    every((tree, jobs), "mount saves", 1000, |tree| async move {
        for file in tree.all_open_files() {
            tree.save_if_due(&file).await;
        }
    });
    every((tree, jobs), "mount inodes", 200, |tree| async move { tree.trim_inodes().await });
    jobs.spawn(tree.clone().pass_on_recalls());
}

impl Tree {
    async fn pass_on_recalls(self: Arc<Self>) {
        let mut recalls = self.cache().recalls();
        loop {
            let folder = match recalls.recv().await {
                Ok(folder) => folder,
                // What the kernel has of the missed folders expires by itself in a moment.
                Err(RecvError::Lagged(_)) => continue,
                Err(RecvError::Closed) => return,
            };
            for ino in self.inodes_at(&folder) {
                if !self.inodes.lock().has_locks(ino) {
                    self.expire_names_in(ino).await;
                }
            }
        }
    }

    /// See [`Folder::has_locks`](super::inodes::Folder).
    pub async fn stop_caching_names_beside(self: &Arc<Self>, ino: Ino) {
        let Some(parent) = self.inodes.lock().get(ino).map(|inode| inode.parent) else { return };
        let had_locks = std::mem::replace(&mut self.inodes.lock().folder(parent).has_locks, true);
        if !had_locks {
            self.expire_names_in(parent).await;
        }
    }

    async fn expire_names_in(self: &Arc<Self>, folder: Ino) {
        let names = {
            let mut inodes = self.inodes.lock();
            let missing = std::mem::take(&mut inodes.folder(folder).missing);
            let children = inodes.folder(folder).children.clone();
            let is_folder =
                |ino| inodes.get(ino).is_some_and(|one| one.kind == FileType::Directory);
            let present = children.into_iter().map(|(name, ino)| (name, is_folder(ino)));
            present.chain(missing.into_iter().map(|name| (name, false))).collect::<Vec<_>>()
        };
        self.expire_attributes(folder);
        self.notify(move |notifier| {
            for (name, is_folder) in names {
                let name = platform::disk_name(&name).unwrap_or_default();
                // An older kernel can only drop a name, which would break `getcwd` in a folder.
                if notifier.expire_entry(INodeNo(folder), &name).is_err() && !is_folder {
                    let _ = notifier.inval_entry(INodeNo(folder), &name);
                }
            }
        })
        .await;
    }

    async fn trim_inodes(self: &Arc<Self>) {
        let names: Vec<(Ino, CompactString)> = {
            let inodes = self.inodes.lock();
            let excess = inodes.len().saturating_sub(MAX_INODES);
            let count = if excess == 0 { 0 } else { excess + MAX_INODES / 8 };
            let files = inodes.iter().filter(|(_, inode)| inode.kind != FileType::Directory);
            files.take(count).map(|(_, inode)| (inode.parent, inode.name.clone())).collect()
        };
        if !names.is_empty() {
            self.notify(move |notifier| {
                for (parent, name) in names {
                    let _ = notifier.inval_entry(
                        INodeNo(parent),
                        &platform::disk_name(&name).unwrap_or_default(),
                    );
                }
            })
            .await;
        }
    }

    /// A read from the kernel's pages never reaches the mount, so they go with the right to read.
    async fn check_rights(self: &Arc<Self>, file: &OpenFile) {
        let Ok(path) = self.path(file.ino) else { return };
        // A pool that is between two keepers has no layer for a moment, and that revokes nothing.
        let rights = match self.files().layers(&self.subject, &path) {
            Ok(layers) if layers.is_empty() => return,
            _ => self.files().rights(&self.subject, &path),
        };
        if let Ok(mut state) = file.state.try_lock() {
            // In a drop box, a user may finish the file that they created.
            let is_own_upload = state.is_created_here && rights.has(Right::Insert);
            state.is_revoked = !rights.has(Right::Write) && !is_own_upload;
            // The ETag of a queued save is forgotten some time after the owner has it.
            if let Some(base) = &mut state.base {
                base.meta.etag = self.resolved(base.meta.etag);
            }
        }
        if !rights.has(Right::Read) {
            self.drop_kernel_pages(file.ino).await;
        }
    }

    async fn save_if_due(&self, file: &OpenFile) {
        if file.writers.load(SeqCst) == 0 {
            // Its last save has failed, if it still has changes.
            let _ = self.finish_writing(file).await;
            return;
        }
        let is_due = file.state.try_lock().is_ok_and(|state| {
            let size = file.meta().map_or(0, |meta| meta.size);
            let period = APPEND_PERIOD.max(Duration::from_secs(size / APPEND_BYTES_PER_SECOND));
            let is_log = state.is_opened_to_append
                && state.draft.as_ref().is_none_or(|one| one.is_append_only);
            is_log && state.unsent_since.is_some_and(|time| time.elapsed() >= period)
        });
        if is_due {
            let _ = self.publish_now(file).await;
        }
    }
}
