//! Pools: folders whose bytes are spread over the space that members offer. `docs/pools.md`
//! describes the design.
//!
//! A pool's keeper is the only writer of its directory. The directory is also stored, sealed, on
//! the branches, so the pool's key is all that a standby or a recovery needs.
//!
//! A [`Pool`] is made of these parts:
//!
//! - [`directory`]: the names, files and settings, in memory.
//! - [`branches`]: the connections to the offers and buckets that the settings name.
//! - [`log`]: stores the directory, reads it back, and decides which peer is the keeper.
//! - [`maintenance`]: background work, such as repair, audit and garbage collection.

mod admin;
mod branches;
mod change;
mod context;
mod descriptor;
mod directory;
mod log;
mod maintenance;
mod registry;
mod staging;
mod status;
mod storage;
mod timer;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use voms::{Serial, VoPath};

use self::{
    branches::Branches,
    directory::Position,
    log::{Follower, Lease, ReplicatedLog, Succession},
    maintenance::Maintenance,
};
pub use self::{
    context::PoolContext,
    descriptor::PoolDescriptor,
    directory::config::{BranchLocation, BranchState, Config, MaintenanceConfig, Rule, Selector},
    log::Takeover,
    maintenance::{AuditReport, TaskProgress},
    registry::Pools,
    status::PoolStatus,
};
use crate::{
    error::{Result, joined},
    namespace::PoolMark,
    owner::PathKey,
    shard::BlobStore,
};

/// One pool at a peer that has its key, either as its keeper or as a standby.
pub struct Pool {
    pub id: Serial,
    pub path: VoPath,
    /// The pool's folder in the peer's home. It holds the keeper's local copy of the directory.
    pub folder: PathBuf,
    /// The position of the directory when this peer was given the key.
    key_received_at: Mutex<Position>,
    context: PoolContext,
    blobs: Arc<BlobStore>,
    branches: Arc<Branches>,
    log: Arc<ReplicatedLog>,
    follower: Arc<Follower>,
    succession: Succession,
    lease: Lease,
    /// When this peer first found that another keeps the pool.
    replaced_at: Mutex<Option<Instant>>,
    maintenance: Maintenance,
}

impl Pool {
    /// This blocks.
    fn open(
        descriptor: PoolDescriptor,
        folder: PathBuf,
        context: PoolContext,
    ) -> Result<Arc<Self>> {
        voms::file::create_dir(&folder)?;
        voms::file::sweep(&folder);
        let branches = Branches::new(&descriptor, context.clone());
        let log = ReplicatedLog::open(&descriptor, &folder, branches.clone(), context.clone());
        let follower = Follower::new(log.clone());
        Ok(Arc::new(Self {
            id: descriptor.id(),
            path: descriptor.path,
            key_received_at: descriptor.key_received_at.into(),
            blobs: branches.blobs.clone(),
            succession: Succession::new(log.clone(), follower.clone()),
            lease: Lease::new(log.clone()),
            replaced_at: Mutex::default(),
            maintenance: Maintenance::new(&log, &folder, &context),
            folder,
            context,
            branches,
            log,
            follower,
        }))
    }

    pub fn descriptor(&self) -> PoolDescriptor {
        PoolDescriptor {
            path: self.path.clone(),
            key: self.blobs.key.clone(),
            branches: self.log.branch_records(),
            is_own: self.is_own(),
            key_received_at: *self.key_received_at.lock(),
        }
    }

    pub fn config(&self) -> Result<Arc<Config>> {
        self.log.config()
    }

    /// Whether this peer is the keeper, as far as it knows.
    pub fn is_keeper(&self) -> bool {
        self.log.role().is_keeper()
    }

    /// See [`PoolDescriptor::is_own`].
    pub fn is_own(&self) -> bool {
        self.log.role().is_own()
    }

    /// Whether the keeper has removed this peer from the standbys since it was given the key.
    pub fn is_dismissed(&self) -> bool {
        self.log.directory().is_ok_and(|directory| {
            directory.position > *self.key_received_at.lock()
                && !directory.config.is_key_holder(self.context.rpc.me)
        })
    }

    /// For a peer that is not the keeper. The time counts from the first call.
    pub fn time_since_replaced(&self) -> Duration {
        self.replaced_at.lock().get_or_insert_with(Instant::now).elapsed()
    }

    /// The signed statement that makes an exposure this pool.
    pub fn mark(&self) -> Result<PoolMark> {
        let (config, position) = self.log.config_and_position()?;
        let signer = self.blobs.key.signer();
        let standbys = config.standbys.clone();
        Ok(PoolMark::new(&signer, config.keeper, &self.path, position.epoch, standbys))
    }

    /// Whether `mark` says what [`Pool::mark`] would say now.
    pub fn is_marked_by(&self, mark: &PoolMark) -> bool {
        self.log.directory().is_ok_and(|directory| {
            mark.epoch == directory.position.epoch && mark.standbys == directory.config.standbys
        })
    }

    /// Writes a snapshot of the directory. See [`ReplicatedLog::checkpoint`].
    pub async fn checkpoint(&self) -> Result<()> {
        self.log.checkpoint().await
    }

    /// Makes this peer the keeper. See [`Succession::take_over`].
    ///
    /// The work runs to its end even if the caller is cancelled. Cancelling it could let a send
    /// from the old epoch start while a blocking thread is still entering the new one.
    pub async fn take_over(self: &Arc<Self>, takeover: Takeover, force: bool) -> Result<()> {
        let pool = self.clone();
        joined(tokio::spawn(async move {
            pool.succession.take_over(takeover, force).await?;
            *pool.replaced_at.lock() = None;
            pool.maintenance.repairer.request();
            pool.maintenance.schedule.clear_routine_failure();
            Ok(())
        }))
        .await
    }

    /// Checks a report that this keeper has a successor. See [`Follower::check_for_successor`].
    pub async fn check_for_successor(&self) {
        self.follower.check_for_successor().await;
    }

    /// The key under which locks and watches are held, for the file that `names` leads to.
    fn key<'a>(&self, names: impl Iterator<Item = &'a str>) -> PathKey {
        names.fold(PathKey::of(&self.folder), |key, name| key.join(name))
    }
}
