//! What the cache keeps on disk. The stores never contact an owner.

mod attempts;
mod blocks;
mod contents;
mod failures;
mod leases;
mod metadata;
mod queue;
mod state;

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use attempts::Attempts;
use blocks::BlockCache;
pub use blocks::{BLOCK_BYTES, BlockFile, blocks_of};
pub use contents::{ContentCache, ContentKey, ContentWriter, OpenContent};
use failures::Failures;
pub use leases::LeaseState;
use leases::Leases;
pub use metadata::{CachedEntry, Lookup, MetadataCache, UploadedVersion, normalized_name};
use queue::Recovered;
pub use queue::{
    AppliedWrite, EarlyUpload, Hold, QueuedInfo, QueuedWrite, ScratchFile, SignIn, Spool,
    UploadCall, WriteQueue, receipt_id,
};
pub use state::FolderFingerprint;
use state::{CacheState, ETagAliases, ExposureKeys, GrantedLocks};
use tokio::sync::{Mutex, MutexGuard};

use crate::{
    backend::{Conditions, Meta, Transfer},
    clock::Clock,
    error::{Error, Kind, Result, blocking},
    pep::Permit,
};

pub struct Stores {
    pub contents: Arc<ContentCache>,
    pub blocks: BlockCache,
    pub metadata: MetadataCache,
    pub leases: Leases,
    pub attempts: Attempts,
    pub failures: Failures,
    pub queue: WriteQueue,
    pub aliases: ETagAliases,
    pub state: CacheState,
    pub locks: GrantedLocks,
    pub keys: ExposureKeys,
    queue_lock: Mutex<()>,
}

impl Stores {
    pub fn open(folder: &Path, queue_folder: PathBuf, limit: u64, clock: Clock) -> Result<Self> {
        let contents = ContentCache::open(folder.join("files"), limit)?;
        let aliases = ETagAliases::open(folder.join("etags.json"))?;
        let state = CacheState::open(folder.join("state.json"))?;
        let locks = state.granted_locks();
        let keys = state.exposure_keys();
        let metadata = MetadataCache::open(folder.join("listings"), keys.clone())?;
        AppliedWrite::recover(&queue_folder, |marks| {
            for mark in marks {
                remember_applied(&aliases, &state, mark);
            }
            // On a full disk these stay in memory, and the peer starts all the same.
            let _ = state.flush().and(aliases.flush());
        });
        let logged = Recovered::read(&queue_folder)?;
        for mark in logged.applied {
            remember_applied(&aliases, &state, mark);
        }
        let queue = WriteQueue::open(queue_folder, logged.writes, contents.clone(), clock)?;
        Ok(Self {
            blocks: BlockCache::new(contents.clone()),
            leases: Leases::default(),
            attempts: Attempts::default(),
            failures: Failures::default(),
            contents,
            metadata,
            queue,
            aliases,
            state,
            locks,
            keys,
            queue_lock: Mutex::new(()),
        })
    }

    /// Hold this from checking a change against the overlay until the change is queued, and while a
    /// replayed write passes from the queue to the metadata.
    pub async fn lock_queue(&self) -> MutexGuard<'_, ()> {
        self.queue_lock.lock().await
    }

    pub fn lock_queue_blocking(&self) -> MutexGuard<'_, ()> {
        self.queue_lock.blocking_lock()
    }

    /// Runs disk work off the async threads. The work runs to its end even if the caller goes.
    pub async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stores = self.clone();
        blocking(move || work(&stores)).await
    }

    /// Makes every store durable, and goes on past a failure. The queue sees to itself.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        self.run_blocking(|stores| {
            stores.contents.flush().and(stores.metadata.flush()).and(stores.flush_state())
        })
        .await
    }

    /// Makes the mounts' latest changes durable here.
    pub async fn promote_logged(self: &Arc<Self>) -> Result<()> {
        let _queue = self.lock_queue().await;
        self.run_blocking(|stores| {
            // The metadata that the writes build on must survive any crash that they do.
            stores.metadata.flush()?;
            stores.queue.promote_logged()
        })
        .await
    }

    /// Makes the state, the locks and the ETag aliases durable. This blocks.
    pub fn flush_state(&self) -> Result<()> {
        self.state.flush().and(self.aliases.flush())
    }

    /// Takes a write that its owner has answered out of the queue. This blocks.
    pub fn finish_write(&self, write: &QueuedWrite, mut applied: AppliedWrite) {
        // A mount forgets its ETags when the peer stops, so only a queued write can need one later.
        if let Some((old, new)) =
            applied.alias.take_if(|(old, _)| write.is_from_mount && !self.queue.is_base(*old))
        {
            self.aliases.insert_unsaved(old, new);
        }
        if let Some(conflict) = &applied.conflict {
            let message = format!("{} was also changed by someone else", conflict.path);
            self.failures.note(write, &Kind::Precondition.because(message));
        }
        remember_applied(&self.aliases, &self.state, applied.clone());
        self.queue.mark_applied(write, &applied);
    }

    /// This is `false` for a peer that runs with `--no-cache`.
    pub fn is_caching_enabled(&self) -> bool {
        self.contents.limit > 0
    }

    /// Returns `None` for a folder, and for a file that has no ETag.
    pub fn content_key(&self, permit: &Permit, meta: &Meta) -> Option<ContentKey> {
        ContentKey::new(self.keys.of(permit).peer, meta)
    }

    /// Whether all of the version `meta` is cached.
    pub fn has_complete(&self, permit: &Permit, meta: &Meta) -> bool {
        self.content_key(permit, meta).is_some_and(|key| self.contents.is_complete(&key))
    }

    /// Whether some or all of the version `meta` is cached.
    pub fn has_part_of(&self, permit: &Permit, meta: &Meta) -> bool {
        self.content_key(permit, meta).is_some_and(|key| self.contents.contains(&key))
    }

    /// A request that has waited must do this again, since a replay gives a file its owner's ETag.
    pub fn resolve_aliases(&self, request: &mut Transfer) {
        self.aliases.resolve_in(&mut request.conditions);
        self.aliases.resolve_in(&mut request.target);
    }

    /// Rewrites a client's conditions for the owner, which knows neither the ETags nor the locks
    /// that this peer gave out while offline.
    pub fn translate_conditions(&self, permit: &Permit, mut conditions: Conditions) -> Conditions {
        self.aliases.resolve_in(&mut conditions);
        self.locks.remove_local_tests(permit, &mut conditions);
        conditions
    }
}

fn remember_applied(aliases: &ETagAliases, state: &CacheState, applied: AppliedWrite) {
    if let Some((client_etag, owner_etag)) = applied.alias {
        aliases.insert(client_etag, owner_etag);
    }
    if let Some(conflict) = applied.conflict {
        state.add_conflict(conflict);
    }
}

/// The error for a failure of the cache's own disk. It names only the folder that holds `path`.
pub fn disk_error(path: &Path, cause: &io::Error) -> Error {
    let name = path.parent().and_then(Path::file_name).unwrap_or_default().display();
    Error::of_own_io(cause, format_args!("the entry peer cannot use its {name} folder"))
}
