//! Pools: folders whose bytes are spread over the space that members offer. `docs/pools.md` has the design.
//!
//! A pool's keeper is the only writer of its directory. The directory is kept on the branches too,
//! sealed, so the key is all that a standby or a recovery needs.

mod auditor;
mod backend;
mod change;
mod config;
mod contents;
mod directory;
mod edit;
mod index;
mod journal;
mod keeper;
mod offers;
mod orders;
mod remote;
mod replay;
mod replicator;
mod scroll;
mod status;
mod succession;
mod sweep;
mod tending;
mod transfer;
mod view;
mod world;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

pub use config::{BranchState, Care, Config, MAX_STANDBYS, Rule, Selector, Site};
use futures_util::future::join_all;
pub use keeper::{Deed, Pool};
pub use offers::{OfferCard, Offers};
use parking_lot::{Mutex, RwLock};
pub use remote::{Borrower, ShelfCall};
use serde::{Deserialize, Serialize};
pub use status::{Audited, Job, PoolStatus};
use voms::{Serial, UserName, VoPath, file};
pub use world::World;

use crate::{
    error::{Kind, Result, blocking},
    owner::reconcile::Version,
    shard::PoolKey,
};

const MAX_POOLS: usize = 64;

#[derive(Default, Serialize, Deserialize)]
struct Deeds {
    pools: Vec<Deed>,
}

/// The pools whose keys this peer has.
pub struct Pools {
    deeds: PathBuf,
    /// What that file holds.
    saved: Mutex<Vec<u8>>,
    folder: PathBuf,
    pub world: World,
    all: RwLock<BTreeMap<Serial, Arc<Pool>>>,
}

impl Pools {
    /// Each pool has a folder of its own in `folder`. This blocks.
    pub fn open(deeds: PathBuf, folder: PathBuf, world: World) -> Result<Arc<Self>> {
        let known: Deeds = file::load(&deeds)?.unwrap_or_default();
        let pools = Self {
            deeds,
            saved: file::encode(&known).into(),
            folder,
            world,
            all: RwLock::default(),
        };
        for deed in known.pools {
            let pool = pools.open_one(deed)?;
            pools.all.write().insert(pool.id, pool);
        }
        Ok(pools.into())
    }

    fn open_one(&self, deed: Deed) -> Result<Arc<Pool>> {
        let folder = self.folder.join(deed.id.to_string());
        Pool::open(deed, folder, self.world.clone())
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

    async fn prepare(self: &Arc<Self>, deed: Deed) -> Result<Arc<Pool>> {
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
        let deed = Deed {
            id: Serial::random(),
            path,
            key: PoolKey::random(),
            branches: config.branches.clone(),
            from: config.keeper,
        };
        let pool = self.prepare(deed).await?;
        let founded = async {
            pool.found(config, Version { user: maker, made: jiff::Timestamp::now() }).await?;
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
    pub async fn accept(self: &Arc<Self>, deed: Deed) -> Result<()> {
        if deed.branches.len() > 16 * config::MAX_BRANCHES {
            return Err(Kind::TooLarge.because("the pool has too many branches"));
        }
        if let Some(known) = self.get(deed.id) {
            let is_same = known.array.key.pass("").fingerprint() == deed.key.pass("").fingerprint();
            return if is_same {
                known.catch_up().await
            } else {
                Err(Kind::Conflict.because("this peer has another pool with that id"))
            };
        }
        let pool = self.prepare(deed).await?;
        let read = pool.catch_up().await.and_then(|()| pool.config());
        match read.map(|config| config.keeper == pool.from) {
            Ok(true) => self.all.write().insert(pool.id, pool),
            Ok(false) => {
                return self
                    .forget(&pool)
                    .await
                    .and(Err(Kind::Denied.because("only its keeper names a pool's standbys")));
            }
            Err(error) => return self.forget(&pool).await.and(Err(error)),
        };
        self.save().await
    }

    /// Throws the pool's key away.
    pub async fn forget(self: &Arc<Self>, pool: &Pool) -> Result<()> {
        self.all.write().remove(&pool.id);
        let folder = pool.folder.clone();
        self.save().await?;
        blocking(move || std::fs::remove_dir_all(folder).or(Ok(()))).await
    }

    /// Runs `step` for each pool, and returns the first failure.
    async fn for_each<F: Future<Output = Result<()>>>(
        &self,
        step: impl Fn(Arc<Pool>) -> F,
    ) -> Result<()> {
        let all = self.all();
        let results = join_all(all.iter().cloned().map(step).collect::<Vec<_>>()).await;
        all.iter()
            .zip(results)
            .try_for_each(|(pool, result)| result.map_err(|error| error.about(&pool.path)))
    }

    pub async fn tend(self: &Arc<Self>) -> Result<()> {
        if self.all.read().is_empty() {
            return Ok(());
        }
        let tended = self.for_each(|pool| async move { pool.tend().await }).await;
        tended.and(self.save().await)
    }

    pub async fn replicate(&self) -> Result<()> {
        self.for_each(|pool| async move { pool.replicate_if_due().await }).await
    }

    pub async fn audit_if_due(&self) -> Result<()> {
        self.for_each(|pool| async move { pool.audit_if_due().await }).await
    }
}
