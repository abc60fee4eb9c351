//! The backend for other peers' exposures that keeps working while they are away.
//!
//! While an owner answers, reads are validated there and writes go through. While it does not,
//! reads come from what is known, and writes wait in a queue that is laid over that. Only an owner's
//! *absence* leads here: a refusal is passed on as it is.
//!
//! Everything is in plain files, so a damaged database costs no queued write.

mod blobs;
mod changes;
mod copy;
mod download;
mod known;
mod ledger;
mod marks;
#[cfg(test)]
mod model;
mod offline;
mod offline_tree;
mod outcomes;
mod overlay;
mod pins;
mod queue;
mod read;
mod replay;
mod spool;
mod through;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use async_trait::async_trait;
pub use marks::Marks;
pub use pins::Progress;
pub use queue::QueuedInfo;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Right, Serial, VoPath};

use crate::{
    backend::{
        Backend, Checksum, Conditions, Conflict, Done, Edit, Entry, Meta, Opened, Owners, Piece,
        Read, Search, Space, Transfer, Write, checksum_by_reading,
    },
    clock::Clock,
    error::{Error, Kind, Result, blocking},
    pep::{Pep, Permit, Subject},
    streams::{ByteStream, TryStream},
};

pub struct Options {
    /// What may be thrown away, and the queue, which may not.
    pub folder: PathBuf,
    pub queue_folder: PathBuf,
    pub limit: u64,
    pub clock: Clock,
}

pub struct Cache {
    me: Weak<Self>,
    owners: Arc<dyn Owners>,
    pep: Arc<Pep>,
    /// This peer's own user. Nothing rests here that they may not read.
    own: Arc<Subject>,
    known: known::MetadataCache,
    blobs: Arc<blobs::Blobs>,
    queue: queue::Queue,
    ledger: ledger::CacheState,
    monitor: replay::Monitor,
    listeners: changes::Listeners,
    pinning: pins::Pinning,
    openings: read::Openings,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CacheStatus {
    pub enabled: bool,
    /// Switched off by hand.
    pub offline: bool,
    pub limit_bytes: u64,
    /// Cached and queued together.
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub files: usize,
    pub pins: Vec<VoPath>,
    /// How far the fetching of pins has come, while it is under way.
    pub fetching: Option<Progress>,
    pub queue: Vec<QueuedInfo>,
}

impl Cache {
    /// A `limit` of zero means that nothing new is cached, and what was queued is still replayed.
    pub fn open(
        options: Options,
        owners: Arc<dyn Owners>,
        pep: Arc<Pep>,
        own: Arc<Subject>,
    ) -> Result<Arc<Self>> {
        let Options { folder, queue_folder, limit, clock } = options;
        let blobs = blobs::Blobs::open(folder.join("files"), limit)?;
        let known = known::MetadataCache::open(folder.join("listings"))?;
        let queue = queue::Queue::open(queue_folder, &blobs, clock)?;
        let ledger = ledger::CacheState::open(&folder)?;
        Ok(Arc::new_cyclic(|me| Self {
            me: me.clone(),
            owners,
            pep,
            own,
            known,
            blobs,
            queue,
            ledger,
            monitor: Default::default(),
            listeners: Default::default(),
            pinning: Default::default(),
            openings: Default::default(),
        }))
    }

    fn shared(&self) -> Arc<Self> {
        self.me.upgrade().expect("a cache is only ever made inside an Arc")
    }

    /// The way to the owners, unless it was closed by hand.
    fn owners(&self) -> Result<&dyn Owners> {
        if self.ledger.is_offline() {
            return Err(Kind::Unavailable.because("this peer was taken offline: run `vofs online`"));
        }
        Ok(&*self.owners)
    }

    fn own_user_has(&self, permit: &Permit, right: Right) -> bool {
        permit.for_subject(&self.own).has(right)
    }

    fn require_enabled(&self) -> Result<()> {
        match self.blobs.limit {
            0 => {
                Err(Kind::Conflict.because("this peer runs with --no-cache: start it with --cache"))
            }
            _ => Ok(()),
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let cache = self.shared();
        blocking(move || work(&cache)).await
    }

    /// Makes all that has been learned durable.
    pub async fn flush(&self) -> Result<()> {
        self.on_disk(|cache| cache.blobs.flush().and(cache.known.flush()).and(cache.ledger.flush()))
            .await
    }

    /// Keeps the listings within their share of the limit.
    pub async fn trim(&self) -> Result<()> {
        self.on_disk(|cache| cache.known.trim(cache.blobs.limit, |path| cache.is_needed(path)))
            .await
    }

    /// Drops the contents that this peer's user may no longer read. A closed time window drops none.
    pub async fn purge(&self) -> Result<()> {
        self.on_disk(|cache| {
            for path in cache.known.holders() {
                for top in cache.roots_of(&path).0.into_iter().filter(|top| *top.path() == path) {
                    let names = cache.known.names(&top);
                    let files = names.iter().flat_map(|name| top.child(name)).chain([top.clone()]);
                    files
                        .filter(|file| file.rights().is_ok_and(|rights| !rights.has(Right::Read)))
                        .filter(|file| !file.depends_on_time())
                        .for_each(|file| cache.forget_contents(&file));
                }
            }
            Ok(())
        })
        .await
    }

    /// Whether a listing of `folder` is part of a pin, or has writes waiting in it.
    fn is_needed(&self, folder: &VoPath) -> bool {
        let related = |other: &VoPath| folder.starts_with(other) || other.starts_with(folder);
        self.ledger.pins().iter().any(related) || self.queue.any_path(related)
    }

    pub async fn set_offline(&self, offline: bool) -> Result<()> {
        if offline {
            self.require_enabled()?;
        }
        self.ledger.change(|state| state.offline = offline);
        self.known.expire_all();
        self.monitor.urge();
        self.pinning.refresh_all();
        self.flush().await
    }

    /// Drops all that is neither pinned nor queued.
    pub async fn clear(&self) -> Result<()> {
        self.on_disk(|cache| {
            cache.blobs.clear();
            cache.known.trim(0, |path| cache.is_needed(path))
        })
        .await
    }

    pub fn status(&self) -> CacheStatus {
        let (used_bytes, pinned_bytes, files) = self.blobs.usage();
        CacheStatus {
            enabled: self.blobs.limit > 0,
            offline: self.ledger.is_offline(),
            limit_bytes: self.blobs.limit,
            used_bytes,
            pinned_bytes,
            files,
            pins: self.ledger.pins(),
            fetching: self.pinning.progress(),
            queue: self.queue.describe(),
        }
    }

    /// The conflicts that this peer's queued writes ran into.
    pub fn conflicts(&self) -> Vec<Conflict> {
        self.ledger.read(|state| state.conflicts.iter().cloned().collect())
    }

    pub async fn forget_conflicts(&self, gone: impl Fn(&Conflict) -> bool) -> Result<()> {
        self.ledger.change(|state| state.conflicts.retain(|conflict| !gone(conflict)));
        self.flush().await
    }

    /// Gives a queued write up, for good.
    pub async fn discard(&self, id: Serial) -> Result<()> {
        let _round = self.monitor.round.lock().await;
        self.on_disk(move |cache| cache.queue.discard(id)).await
    }
}

fn owner(permit: &Permit) -> PeerId {
    permit.layer().exposure.peer
}

fn is_away<T>(result: &Result<T>) -> bool {
    result.as_ref().is_err_and(Error::is_offline)
}

/// Words a failure of the cache's own disk.
fn disk_error(path: &Path, cause: &std::io::Error) -> Error {
    let name = path.parent().and_then(Path::file_name).unwrap_or_default().display();
    Error::of_own_io(cause, format_args!("the entry peer cannot use its {name} folder"))
}

#[async_trait]
impl Backend for Cache {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        self.entry(permit).await
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        self.listing(permit).await
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        self.owners()?.space(permit).await
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        self.open_file(permit, request).await
    }

    async fn checksum(&self, permit: &Permit) -> Result<Checksum> {
        if let Some(owners) = self.owners().ok().filter(|_| !self.queue.touches(permit)) {
            let answer = owners.checksum(permit).await;
            if !is_away(&answer) {
                return answer;
            }
        }
        checksum_by_reading(self, permit).await
    }

    async fn search(
        &self,
        permit: &Permit,
        search: &Search,
    ) -> Result<Option<TryStream<(VoPath, Meta)>>> {
        let Some(owners) = self.owners().ok().filter(|_| !self.queue.touches(permit)) else {
            return Ok(None);
        };
        let answer = owners.search(permit, search).await;
        if is_away(&answer) { Ok(None) } else { answer }
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        self.write_through(permit, request, body).await
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        self.edit_through(permit, conditions, edit).await
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        self.transfer_through(from, to, request).await
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        self.export_through(permit, request).await
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        self.import_through(permit, request, pieces).await
    }
}
