//! Pools: folders whose bytes are spread over the space that members offer. `docs/pools.md` has the design.
//!
//! A pool's keeper is the only writer of its directory. The directory is kept on the branches too,
//! sealed, so the key is all that a standby or a recovery needs.

mod admin;
mod backend;
mod branches;
mod change;
mod context;
mod directory;
mod edit;
mod keeper;
mod log;
mod maintenance;
mod replay;
mod staging;
mod status;
mod transfer;
mod view;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

pub use directory::config::{BranchState, Care, Config, Rule, Selector, Site};

pub use context::PoolContext;
pub use keeper::{Pool, PoolDescriptor};
pub use log::succession::Claim;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
pub use status::{Audited, Job, PoolStatus};
use voms::{Serial, UserName, VoPath, file};

use crate::{
    error::{Kind, Result, blocking},
    owner::reconcile::Authorship,
    shard::PoolKey,
};

const MAX_POOLS: usize = 64;

#[derive(Default, Serialize, Deserialize)]
struct Deeds {
    pools: Vec<PoolDescriptor>,
}

/// The pools whose keys this peer has.
pub struct Pools {
    deeds: PathBuf,
    /// What that file holds.
    saved: Mutex<Vec<u8>>,
    folder: PathBuf,
    pub context: PoolContext,
    all: RwLock<BTreeMap<Serial, Arc<Pool>>>,
}

impl Pools {
    /// Each pool has a folder of its own in `folder`. This blocks.
    pub fn open(deeds: PathBuf, folder: PathBuf, context: PoolContext) -> Result<Arc<Self>> {
        let known: Deeds = file::load(&deeds)?.unwrap_or_default();
        let pools = Self {
            deeds,
            saved: file::encode(&known).into(),
            folder,
            context,
            all: RwLock::default(),
        };
        for deed in known.pools {
            let pool = pools.open_one(deed)?;
            pools.all.write().insert(pool.id, pool);
        }
        Ok(pools.into())
    }

    fn open_one(&self, deed: PoolDescriptor) -> Result<Arc<Pool>> {
        let folder = self.folder.join(deed.id().to_string());
        Pool::open(deed, folder, self.context.clone())
    }

    pub fn get(&self, id: Serial) -> Option<Arc<Pool>> {
        self.all.read().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Pool>> {
        self.all.read().values().cloned().collect()
    }

    /// Makes the file of deeds say what the pools are now.
    pub async fn save(self: &Arc<Self>) -> Result<()> {
        let pools = self.clone();
        blocking(move || {
            let mut saved = pools.saved.lock();
            let now = file::encode(&Deeds {
                pools: pools.all().iter().map(|pool| pool.deed()).collect(),
            });
            if *saved != now {
                file::write(&pools.deeds, &now)?;
                *saved = now;
            }
            Ok(())
        })
        .await
    }

    async fn prepare(self: &Arc<Self>, deed: PoolDescriptor) -> Result<Arc<Pool>> {
        if self.all.read().len() >= MAX_POOLS {
            return Err(Kind::Full
                .because(format_args!("a peer may keep or stand by for {MAX_POOLS} pools")));
        }
        let pools = self.clone();
        blocking(move || pools.open_one(deed)).await
    }

    /// The pool's key is durable in the home before anything is sealed with it.
    pub async fn create(
        self: &Arc<Self>,
        path: VoPath,
        config: Config,
        maker: UserName,
    ) -> Result<Arc<Pool>> {
        let (key, branches) = (PoolKey::random(), config.branches.clone());
        let deed = PoolDescriptor { path, key, branches, is_own: true, since: Default::default() };
        let pool = self.prepare(deed).await?;
        let founded = async {
            pool.found(config, Authorship { user: maker, made: jiff::Timestamp::now() }).await?;
            self.all.write().insert(pool.id, pool.clone());
            self.save().await?;
            pool.checkpoint().await
        };
        match founded.await {
            Ok(()) => Ok(pool),
            Err(error) => self.forget(&pool).await.and(Err(error)),
        }
    }

    /// Makes this peer a standby, once it has read the directory.
    pub async fn accept(self: &Arc<Self>, deed: PoolDescriptor) -> Result<()> {
        if deed.branches.len() > directory::config::MAX_RECORDS {
            return Err(Kind::TooLarge.because("the pool has too many branches"));
        }
        if let Some(known) = self.get(deed.id()) {
            *known.since.lock() = deed.since;
            self.save().await?;
            return if known.is_kept() { Ok(()) } else { known.catch_up().await };
        }
        let pool = self.prepare(PoolDescriptor { is_own: false, ..deed }).await?;
        if let Err(error) = pool.catch_up().await {
            return self.forget(&pool).await.and(Err(error));
        }
        self.all.write().insert(pool.id, pool);
        self.save().await
    }

    /// Throws the pool's key away.
    pub async fn forget(self: &Arc<Self>, pool: &Pool) -> Result<()> {
        pool.resign();
        self.all.write().remove(&pool.id);
        let folder = pool.folder.clone();
        self.save().await?;
        blocking(move || std::fs::remove_dir_all(folder).or(Ok(()))).await
    }

    /// Starts whatever is due for each pool.
    pub async fn tend(self: &Arc<Self>) -> Result<()> {
        let all = self.all();
        for pool in &all {
            let [first, second, third] = [(); 3].map(|()| pool.clone());
            pool.tending.chore.start(async move { first.tend().await });
            pool.replicator.chore.start(async move { second.replicate_if_due().await });
            pool.auditor.chore.start(async move { third.audit_if_due().await });
        }
        if all.is_empty() { Ok(()) } else { self.save().await }
    }

    /// Fails if any pool's last upkeep did.
    pub fn check(&self) -> Result<()> {
        let failure = |pool: &Arc<Pool>| {
            let chores = [&pool.tending.chore, &pool.replicator.chore, &pool.auditor.chore];
            Some(chores.iter().find_map(|chore| chore.failure())?.about(&pool.path))
        };
        self.all().iter().find_map(failure).map_or(Ok(()), Err)
    }
}
