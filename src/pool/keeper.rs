//! One pool at a peer that has its key: as its keeper, who alone changes it, or as a standby.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use voms::{Serial, VoPath};

use super::{
    PoolContext,
    branches::offer_storage::OfferStorage,
    directory::config::{BranchRecord, BranchState, Care, Config, Site},
    directory::{Directory, Position},
    log::replication::Journal,
    maintenance::audit::Auditor,
    maintenance::repair::Replicator,
    maintenance::routine::Tending,
};
use crate::{
    error::{Error, Kind, Result},
    namespace::PoolMark,
    owner::Key,
    shard::{
        Blob, BlobId, BlobStore, Branch, BranchNo, ObjectFolder, ObjectStorage, PoolKey,
        RateLimiter,
    },
};

/// All that is needed to find a pool's directory on its branches and to read it.
#[derive(Clone, Serialize, Deserialize)]
pub struct PoolDescriptor {
    pub path: VoPath,
    pub key: PoolKey,
    /// As they last were. Any one that is still there leads to the rest.
    pub branches: Vec<BranchRecord>,
    /// This peer made the pool, or its user has had it take over, and it has heard of no successor.
    pub is_own: bool,
    /// Where the directory was when this peer was given the key.
    pub since: Position,
}

impl PoolDescriptor {
    pub fn id(&self) -> Serial {
        PoolMark::id_for(&self.key.signer())
    }
}

impl std::fmt::Debug for PoolDescriptor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the deed of {}", self.path)
    }
}

pub struct Pool {
    pub id: Serial,
    pub path: VoPath,
    pub(super) is_own: AtomicBool,
    pub(super) since: Mutex<Position>,
    /// In the home. It holds the keeper's own copy of the directory.
    pub folder: PathBuf,
    pub(super) context: PoolContext,
    pub(super) array: Arc<BlobStore>,
    /// None until it has been read, from the home or from the branches.
    pub(super) directory: RwLock<Option<Directory>>,
    /// Why it has not been read, or what else keeps the pool from working.
    pub(super) trouble: Mutex<Option<Error>>,
    /// This peer is the keeper, as far as it knows.
    pub(super) keeps: AtomicBool,
    /// The branches have shown, in this run, that the keeper's directory is the latest.
    pub(super) is_sure: AtomicBool,
    pub(super) journal: Journal,
    /// Blobs that no file may need any more.
    pub(super) garbage: Mutex<HashMap<BlobId, Arc<Blob>>>,
    pub(super) tending: Tending,
    pub(super) replicator: Replicator,
    pub(super) auditor: Auditor,
    /// What the array's branches were made from.
    sites: Mutex<Vec<BranchRecord>>,
}

impl Pool {
    /// This blocks.
    pub(super) fn open(
        deed: PoolDescriptor,
        folder: PathBuf,
        context: PoolContext,
    ) -> Result<Arc<Self>> {
        voms::file::create_dir(&folder)?;
        voms::file::sweep(&folder);
        let (id, array) = (deed.id(), BlobStore::new(deed.key));
        let pool = Arc::new(Self {
            id,
            path: deed.path,
            is_own: deed.is_own.into(),
            since: deed.since.into(),
            journal: Journal::new(ObjectFolder(folder.join("directory"))),
            auditor: Auditor::load(folder.join("progress.json"), &array),
            folder,
            context,
            array,
            directory: RwLock::default(),
            trouble: Mutex::default(),
            keeps: false.into(),
            is_sure: false.into(),
            garbage: Mutex::default(),
            tending: Tending::default(),
            replicator: Replicator::default(),
            sites: Mutex::default(),
        });
        pool.connect(&deed.branches);
        // Whatever is wrong with the home's copy, the branches have another.
        *pool.trouble.lock() = pool.load_own_copy().err();
        Ok(pool)
    }

    pub fn deed(&self) -> PoolDescriptor {
        let branches = self
            .config()
            .map_or_else(|_| self.sites.lock().clone(), |config| config.branches.clone());
        let (path, key) = (self.path.clone(), self.array.key.clone());
        PoolDescriptor { path, key, branches, is_own: self.is_own(), since: *self.since.lock() }
    }

    /// Whether the pool has let this peer go since it was given the key.
    pub fn is_dismissed(&self) -> bool {
        self.read().is_ok_and(|directory| {
            directory.position > *self.since.lock() && !directory.config.names(self.context.rpc.me)
        })
    }

    /// As in [`PoolDescriptor`].
    pub fn is_own(&self) -> bool {
        self.is_own.load(SeqCst)
    }

    /// Ends its work as the keeper, for good.
    pub(super) fn resign(&self) {
        [&self.is_own, &self.keeps].iter().for_each(|flag| flag.store(false, SeqCst));
    }

    pub fn is_kept(&self) -> bool {
        self.keeps.load(SeqCst)
    }

    pub fn mark(&self) -> Result<PoolMark> {
        let (epoch, config) =
            self.read().map(|directory| (directory.position.epoch, directory.config.clone()))?;
        Ok(PoolMark::new(
            &self.array.key.signer(),
            config.keeper,
            &self.path,
            epoch,
            config.standbys.clone(),
        ))
    }

    /// Whether `mark` is what [`Pool::mark`] would give.
    pub fn is_marked_by(&self, mark: &PoolMark) -> bool {
        self.read().is_ok_and(|directory| {
            mark.epoch == directory.position.epoch && mark.standbys == directory.config.standbys
        })
    }

    pub fn config(&self) -> Result<Arc<Config>> {
        Ok(self.read()?.config.clone())
    }

    pub(super) fn read(&self) -> Result<MappedRwLockReadGuard<'_, Directory>> {
        RwLockReadGuard::try_map(self.directory.read(), Option::as_ref).map_err(|_| self.unread())
    }

    pub(super) fn unread(&self) -> Error {
        let cause = self
            .trouble
            .lock()
            .as_ref()
            .map_or("it is on its way".into(), |error| error.message.clone());
        Kind::Unavailable.because(format_args!(
            "the directory of the pool {} has not been read: {cause}",
            self.path
        ))
    }

    pub(super) fn require_kept(&self) -> Result<()> {
        let keeper = self.config()?.keeper;
        match self.is_kept() {
            true => Ok(()),
            false if keeper == self.context.rpc.me => Err(Kind::Unavailable.because(format_args!(
                "{} is being taken over, by a standby or by a recovery",
                self.path
            ))),
            false => Err(Kind::Unavailable.because(format_args!(
                "only its keeper changes {}, and that is {}",
                self.path,
                self.context.peer_name(keeper)
            ))),
        }
    }

    /// For one piece of background work.
    pub(super) fn pace(self: &Arc<Self>) -> RateLimiter {
        let pool = self.clone();
        RateLimiter::new(move || {
            pool.config().map_or_else(|_| Care::default(), |config| config.care).rate.0
        })
    }

    /// Locks and watches go by this.
    pub(super) fn key<'a>(&self, names: impl Iterator<Item = &'a str>) -> Key {
        names.fold(Key::of(&self.folder), |key, name| key.join(name))
    }

    /// Makes the array's branches those of `records`. What is known of those that stay is kept.
    pub(super) fn connect(&self, records: &[BranchRecord]) {
        let mut sites = self.sites.lock();
        let is_same = |old: &Site, new: &Site| {
            serde_json::to_value(old).ok() == serde_json::to_value(new).ok()
        };
        let branch = |(number, record): (BranchNo, &BranchRecord)| {
            let old = sites.get(usize::from(number)).filter(|old| is_same(&old.site, &record.site));
            let branch = old
                .and_then(|_| self.array.branch(number))
                .map_or_else(|| self.branch_at(number, &record.site), Ok);
            let branch =
                branch.inspect_err(|error| tracing::warn!("{}: {error}", self.path)).ok()?;
            branch.set_retired(record.state != BranchState::Active);
            Some(branch)
        };
        let branches: Vec<_> = (0..)
            .zip(records)
            .filter(|(_, record)| record.state != BranchState::Gone)
            .filter_map(branch)
            .collect();
        self.array.set_branches(branches);
        *sites = records.into();
    }

    pub(super) fn branch_at(&self, number: BranchNo, site: &Site) -> Result<Arc<Branch>> {
        let (name, place, shelf): (_, _, Arc<dyn ObjectStorage>) = match site {
            Site::Bucket(bucket) => (
                bucket.url.clone(),
                bucket.failure_domain(),
                Arc::new(bucket.open(&format!("{}/{number}", self.id))?),
            ),
            &Site::Offer { peer, offer } => {
                let pass = self.array.key.branch_secret(&format!("{peer} {offer}"));
                let name = format!("{}'s offer {offer:.6}", self.context.user_of(peer));
                (
                    name,
                    peer.to_string(),
                    Arc::new(OfferStorage { context: self.context.clone(), peer, offer, pass }),
                )
            }
        };
        Ok(Branch::new(number, name, place, shelf))
    }
}
