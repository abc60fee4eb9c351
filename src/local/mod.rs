//! [`Storage`] on this peer's own disks: the files and folders that it exposes.
//!
//! Contents and names are the user's own files. What a disk cannot hold (properties, who wrote a
//! version, receipts) is in the peer's database, so that nothing of VOFS lies in a user's folder.

mod attributes;
mod chunks;
mod commit;
mod export;
mod group;
mod guards;
mod home;
mod import;
mod links;
mod list;
mod names;
mod patch;
mod properties;
mod read;
mod receipts;
mod records;
mod rename;
mod resolve;
mod roots;
mod stage;
mod staging;
mod tracking;
mod tree;
mod versions;
mod watch;

use std::{io, path::PathBuf, sync::Arc};

pub use attributes::{read_attributes, store_xattrs};
use jiff::Timestamp;
use resolve::{DiskEntry, DiskNode, Resolver};
pub use roots::{Root, Roots};
use stage::Staged;
use voms::{UserName, VoPath};

use crate::{
    backend::{Content, Entry, Meta, Opened, Space, TreeItem},
    clock::Clock,
    error::{Error, Kind, Result, blocking},
    keyed::KeyedLocks,
    owner::{
        Commit, CopyOrigin, Durability, Exported, Location, Mutation, NodeDetails, PathKey,
        Storage, StoredTree, Tracker, Watchers,
    },
    platform,
    shared_sync::SharedSync,
    store::Store,
    streams::{ByteStream, TryStream},
};

pub struct Options {
    /// The peer's home, which is never served. Its path has no symlinks in it.
    pub home: PathBuf,
    /// The folder that holds the journal of temporary names.
    pub staging: PathBuf,
    /// The peer's own user, who counts as the author of edits made directly on the disk.
    pub user: UserName,
    pub durability: Durability,
    pub clock: Clock,
}

pub struct DiskStorage(Arc<Disk>);

/// The blocking half of [`DiskStorage`].
struct Disk {
    resolver: Arc<Resolver>,
    properties: properties::Properties,
    records: records::Records,
    receipts: receipts::Receipts,
    journal: staging::Journal,
    guards: guards::Guards,
    /// The syncs of folders, by device and inode.
    syncs: KeyedLocks<(u64, u64), SharedSync>,
    watcher: watch::FolderWatcher,
    name_watcher: tracking::NameWatcher,
    store: Arc<Store>,
    durability: Durability,
    clock: Clock,
}

impl DiskStorage {
    /// Opens the storage, and removes the temporary files that a crash left in users' folders.
    pub fn open(
        options: Options,
        roots: Arc<Roots>,
        store: Arc<Store>,
        watchers: Arc<Watchers>,
        tracker: Arc<Tracker>,
    ) -> Result<Arc<Self>> {
        let Options { home, staging, user, durability, clock } = options;
        let versions = versions::Versions::load(store.clone(), !roots.ids().is_empty())?;
        let resolver = Resolver::new(&home, roots, versions)?;
        let name_watcher = tracking::NameWatcher::new(tracker, staging.join("barrier"));
        let journal = staging::Journal::open(staging)?;
        let disk = Disk {
            receipts: receipts::Receipts::open(store.clone(), &resolver, clock.now())?,
            resolver: resolver.into(),
            properties: properties::Properties::new(store.clone()),
            records: records::Records::new(store.clone(), user),
            journal,
            guards: guards::Guards::default(),
            syncs: KeyedLocks::default(),
            watcher: watch::FolderWatcher::new(watchers),
            name_watcher,
            store,
            durability,
            clock,
        };
        Ok(Arc::new(Self(disk.into())))
    }

    /// Stops watching the folders that no peer caches and no link needs any more. This blocks.
    pub fn drop_unused_watches(&self) {
        self.0.watcher.drop_unused();
        self.0.name_watcher.drop_unused();
    }

    /// Deletes old records of receipts, uploads and authors. This blocks.
    pub fn forget_old_records(&self, now: Timestamp) -> Result<()> {
        self.0.records.forget_old(now)
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Disk>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let disk = self.0.clone();
        blocking(move || work(disk)).await
    }
}

impl Disk {
    /// Syncs the deferred rows and, if `has_rows`, all others. The change that they are about is
    /// already durable, so a full disk under the home is not reported as a failure.
    fn sync_records(&self, has_rows: bool) -> Result<()> {
        if self.durability == Durability::Relaxed {
            return Ok(());
        }
        let synced = if has_rows { self.store.sync() } else { self.store.sync_deferred() };
        synced.or_else(|error| if error.kind == Kind::Full { Ok(()) } else { Err(error) })
    }

    /// Takes a read guard on `at` if it is on FAT, where a name is missing for a moment while its
    /// file is replaced. This blocks.
    fn hold_steady(&self, at: &Location) -> Result<Option<guards::Guard<'_>>> {
        if !self.resolver.is_on_fat(at) {
            return Ok(None);
        }
        Ok(Some(self.guards.hold_for_reading(self.resolver.key(at)?)))
    }
}

impl Storage for DiskStorage {
    type Handle = DiskEntry;
    type Staged = Staged;

    /// A write up to this size is buffered in memory, and takes only one trip to a blocking thread.
    const BUFFERED_BYTES: u64 = 64 << 10;

    async fn view<T: Send + 'static>(
        &self,
        at: &Location,
        look: impl FnOnce(&dyn StoredTree<DiskEntry>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let at = at.clone();
        self.on_disk(move |disk| {
            let _steady = disk.hold_steady(&at)?;
            look(&*disk)
        })
        .await
    }

    async fn read(
        &self,
        at: Location,
        select: impl FnOnce(&PathKey, &Meta) -> Result<Content> + Send + 'static,
    ) -> Result<(Opened, ByteStream)> {
        read::read(&self.0, at, select).await
    }

    async fn list(&self, folder: DiskNode) -> Result<TryStream<Vec<Entry>>> {
        self.on_disk(|disk| list::list(disk, folder)).await
    }

    async fn export(&self, top: DiskNode, deep: bool) -> Result<TryStream<Exported>> {
        Ok(export::export(self.0.clone(), top, deep))
    }

    async fn inspect(&self, node: DiskNode, sees_links: bool) -> Result<NodeDetails> {
        self.on_disk(move |disk| export::inspect(&disk, &node, sees_links)).await
    }

    async fn space(&self, at: DiskNode) -> Result<Space> {
        self.on_disk(move |disk| {
            let folder = if at.is_folder() { disk.resolver.enter(&at)? } else { at.handle.folder };
            let (used, available) = platform::space(&folder.dir, &folder.path).at(&at.path)?;
            Ok(Space { used, available })
        })
        .await
    }

    async fn watch(&self, at: &Location) -> Option<PathKey> {
        let at = at.clone();
        let watched =
            self.on_disk(move |disk| Ok(disk.watcher.watch(&at, &disk.resolver.resolve(&at)?)));
        watched.await.ok().flatten()
    }

    async fn stage_file(
        &self,
        at: &Location,
        length: Option<u64>,
        body: ByteStream,
    ) -> Result<(Staged, u64)> {
        if length.is_some_and(|length| length <= Self::BUFFERED_BYTES) {
            return stage::in_memory(body).await;
        }
        stage::on_disk(self.0.clone(), at.clone(), length, body).await
    }

    async fn stage_tree(
        &self,
        at: &Location,
        origin: CopyOrigin,
        items: TryStream<TreeItem>,
    ) -> Result<Staged> {
        let copy = import::stage(self.0.clone(), at.clone(), origin, items).await?;
        Ok(Staged::Copy(copy.into()))
    }

    async fn commit<P: Send + 'static, T: Send + 'static>(
        &self,
        paths: Vec<Location>,
        staged: Option<Staged>,
        plan: impl Fn(&dyn StoredTree<DiskEntry>) -> Result<(Vec<Mutation<DiskEntry>>, P)>
        + Send
        + 'static,
        applied: impl FnOnce(P, Option<Meta>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.on_disk(move |disk| commit::commit(&disk, &paths, staged, plan, applied)).await
    }

    async fn commit_all<P: Send + 'static, T: Send + 'static>(
        &self,
        commits: Vec<Commit<Self, P, T>>,
    ) -> Vec<Result<T>> {
        let results = self.on_disk(move |disk| Ok(group::commit_all(&disk, commits))).await;
        results.unwrap_or_else(|error| vec![Err(error)])
    }
}

/// Converts IO errors into errors that name the VO path, and never the owner's local path.
trait At<T> {
    fn at(self, path: &VoPath) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &VoPath) -> Result<T> {
        self.map_err(|cause| describe_io(&cause, path))
    }
}

fn describe_io(cause: &io::Error, path: &VoPath) -> Error {
    let error = Error::of_io(cause, format_args!("{path}: the owner's system says"));
    if error.kind == Kind::NotFound { Error::not_found(path) } else { error }
}
