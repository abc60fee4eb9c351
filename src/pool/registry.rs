//! The set of pools whose keys this peer has, and the file in the home that lists them.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use voms::{Serial, UserName, VoPath, file};

use super::{
    Config, Pool, PoolContext, PoolDescriptor,
    directory::{Position, config::MAX_BRANCH_RECORDS},
};
use crate::{
    error::{Kind, Result, blocking},
    owner::reconcile::Authorship,
    shard::PoolKey,
};

const MAX_POOLS: usize = 64;

#[derive(Default, Serialize, Deserialize)]
struct DescriptorsFile {
    pools: Vec<PoolDescriptor>,
}

impl file::Document for DescriptorsFile {
    const FORMAT: u32 = 1;
}

/// The pools that this peer keeps, or is a standby of.
pub struct Pools {
    descriptors_file: PathBuf,
    /// The bytes that were last written to that file.
    saved: Mutex<Vec<u8>>,
    folder: PathBuf,
    pub context: PoolContext,
    all: RwLock<BTreeMap<Serial, Arc<Pool>>>,
}

impl Pools {
    /// Each pool gets a folder of its own in `folder`. This blocks.
    pub fn open(
        descriptors_file: PathBuf,
        folder: PathBuf,
        context: PoolContext,
    ) -> Result<Arc<Self>> {
        let descriptors: DescriptorsFile = file::load(&descriptors_file)?.unwrap_or_default();
        let pools = Self {
            descriptors_file,
            saved: file::encode(&descriptors).into(),
            folder,
            context,
            all: RwLock::default(),
        };
        for descriptor in descriptors.pools {
            let pool = pools.open_pool(descriptor)?;
            pools.all.write().insert(pool.id, pool);
        }
        Ok(pools.into())
    }

    fn open_pool(&self, descriptor: PoolDescriptor) -> Result<Arc<Pool>> {
        let folder = self.folder.join(descriptor.id().to_string());
        Pool::open(descriptor, folder, self.context.clone())
    }

    pub fn get(&self, id: Serial) -> Option<Arc<Pool>> {
        self.all.read().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Pool>> {
        self.all.read().values().cloned().collect()
    }

    /// Writes the pools' descriptors to the home, if they have changed.
    pub async fn save(self: &Arc<Self>) -> Result<()> {
        let pools = self.clone();
        blocking(move || {
            let mut saved = pools.saved.lock();
            let descriptors = pools.all().iter().map(|pool| pool.descriptor()).collect();
            let current = file::encode(&DescriptorsFile { pools: descriptors });
            if *saved != current {
                file::write(&pools.descriptors_file, &current)?;
                *saved = current;
            }
            Ok(())
        })
        .await
    }

    /// Opens a pool that is new to this peer, without adding it to the set.
    async fn open_new(self: &Arc<Self>, descriptor: PoolDescriptor) -> Result<Arc<Pool>> {
        if self.all.read().len() >= MAX_POOLS {
            return Err(Kind::Full.because(format_args!(
                "a peer can be the keeper or a standby of at most {MAX_POOLS} pools: remove one first"
            )));
        }
        let pools = self.clone();
        blocking(move || pools.open_pool(descriptor)).await
    }

    /// Creates a pool. Its key is durable in the home before anything is sealed with it.
    pub async fn create(
        self: &Arc<Self>,
        path: VoPath,
        config: Config,
        creator: UserName,
    ) -> Result<Arc<Pool>> {
        let descriptor = PoolDescriptor {
            path,
            key: PoolKey::random(),
            branches: config.branches.clone(),
            is_own: true,
            key_received_at: Position::default(),
        };
        let pool = self.open_new(descriptor).await?;
        let created = async {
            let author = Authorship { user: creator, made: self.context.clock.now() };
            pool.initialize(config, author).await?;
            self.all.write().insert(pool.id, pool.clone());
            self.save().await?;
            pool.checkpoint().await
        };
        if let Err(error) = created.await {
            self.forget(&pool).await?;
            return Err(error);
        }
        Ok(pool)
    }

    /// Makes this peer a standby. It keeps a new pool's key only if it can read the directory.
    pub async fn accept(self: &Arc<Self>, descriptor: PoolDescriptor) -> Result<()> {
        if descriptor.branches.len() > MAX_BRANCH_RECORDS {
            return Err(Kind::TooLarge.because(format_args!(
                "the keeper lists more branches for {} than a pool can have",
                descriptor.path
            )));
        }
        if let Some(known) = self.get(descriptor.id()) {
            *known.key_received_at.lock() = descriptor.key_received_at;
            self.save().await?;
            return if known.is_keeper() { Ok(()) } else { known.follower.catch_up().await };
        }
        let pool = self.open_new(PoolDescriptor { is_own: false, ..descriptor }).await?;
        if let Err(error) = pool.follower.catch_up().await {
            self.forget(&pool).await?;
            return Err(error);
        }
        self.all.write().insert(pool.id, pool);
        self.save().await
    }

    /// Ends the pool's jobs, and deletes its key and its folder from the home.
    pub async fn forget(self: &Arc<Self>, pool: &Pool) -> Result<()> {
        pool.log.resign();
        self.all.write().remove(&pool.id);
        pool.maintenance.schedule.stop().await;
        self.save().await?;
        let folder = pool.folder.clone();
        blocking(move || {
            let _ = std::fs::remove_dir_all(folder);
            Ok(())
        })
        .await
    }

    /// Starts the jobs of any pool that has none yet, and saves the descriptors. The peer calls
    /// this regularly, once it is serving its port and knows the VO.
    pub async fn maintain(self: &Arc<Self>) -> Result<()> {
        let all = self.all();
        for pool in &all {
            pool.branches.follow_offers();
            pool.maintenance.schedule.start(pool);
        }
        if all.is_empty() { Ok(()) } else { self.save().await }
    }
}
