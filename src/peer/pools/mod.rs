//! Pool administration: creates, removes and takes over pools, and keeps their exposures in step.

mod branches;
mod removal;
mod standbys;
mod status;

use std::{sync::Arc, time::Duration};

pub use branches::BranchSpec;
use voms::{Right, UserName, VoPath};

use super::{Exposures, Lending, Network};
use crate::{
    error::{Cause, Error, Kind, Result},
    files::Files,
    jobs::Jobs,
    namespace::Exposure,
    pep::Pep,
    pool::{Config, Pool, Pools, Takeover},
};

/// A keeper that was replaced waits this long for its successor's exposure before it withdraws its
/// own. Without either, the pool's files would seem to have been deleted.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(60);

pub struct PoolAdmin {
    pub(super) pools: Arc<Pools>,
    pub(super) exposures: Arc<Exposures>,
    pub(super) lending: Arc<Lending>,
    pub(super) network: Arc<Network>,
    pub(super) files: Arc<Files>,
    pub(super) pep: Arc<Pep>,
    pub(super) jobs: Jobs,
    pub(super) own_user: UserName,
}

fn is_exposed_by(pool: &Pool, exposures: &[Arc<Exposure>]) -> bool {
    exposures.iter().flat_map(|exposure| &exposure.pool).any(|mark| mark.id == pool.id)
}

fn no_pool(path: &VoPath) -> Error {
    Kind::NotFound.because(format_args!("there is no pool at {path}: see `vofs pool list`"))
}

impl PoolAdmin {
    /// The exposures of pools at `path`. That of the newest keeper comes first.
    fn exposures_at(&self, path: &VoPath) -> Vec<Arc<Exposure>> {
        let layers = self.pep.view(|view| view.resolve(path, &self.own_user).layers);
        layers
            .into_iter()
            .map(|layer| layer.exposure)
            .filter(|exposure| exposure.pool.is_some() && exposure.path == *path)
            .collect()
    }

    /// Finds the pool at `path` whose key this peer has. A pool that this peer has created or kept
    /// is found even if it is not in the tree.
    pub fn find(&self, path: &VoPath) -> Result<Arc<Pool>> {
        let exposures = self.exposures_at(path);
        let is_candidate = |pool: &Arc<Pool>| {
            pool.path == *path
                && (pool.is_own() || is_exposed_by(pool, &exposures) || exposures.is_empty())
        };
        let candidates = self.pools.all().into_iter().filter(is_candidate);
        let best = candidates.max_by_key(|pool| (pool.is_own(), is_exposed_by(pool, &exposures)));
        best.ok_or_else(|| match exposures.first() {
            Some(exposure) => Kind::Denied.because(format_args!(
                "this peer does not have the key of {path}: give the command at its keeper, {}",
                self.pools.context.peer_name(exposure.peer)
            )),
            None => no_pool(path),
        })
    }

    /// Returns notes for the user.
    pub async fn create(&self, path: VoPath, config: Config) -> Result<Vec<String>> {
        let is_taken = self
            .pep
            .view(|view| view.tree.at(&path).iter().any(|exposure| view.admit(exposure).is_some()));
        if is_taken || self.pools.all().iter().any(|pool| pool.path == path && pool.is_keeper()) {
            let error = Kind::Conflict.because(format_args!(
                "there is a pool or an exposure at {path} already: choose another path, or for a \
                 pool that was unexposed, run `vofs pool recover`"
            ));
            return Err(error.with_cause(Cause::AlreadyExists));
        }
        let pool = self.pools.create(path, config, self.own_user.clone()).await?;
        let exposed = self.expose(&pool).await;
        if exposed.is_err() {
            self.remove_pool(&pool, false).await?;
        }
        exposed
    }

    /// With `force`, this peer only deletes its key, whatever the pool holds and whoever keeps it.
    pub async fn remove(&self, path: &VoPath, force: bool) -> Result<()> {
        // A key left over from an earlier pool at the path is deleted before the current pool's.
        let exposures = self.exposures_at(path);
        let is_leftover = |pool: &Arc<Pool>| {
            pool.path == *path && !pool.is_keeper() && !is_exposed_by(pool, &exposures)
        };
        let pool = match self.pools.all().into_iter().find(is_leftover) {
            Some(leftover) if force => leftover,
            _ => self.find(path)?,
        };
        self.remove_pool(&pool, force).await
    }

    async fn remove_pool(&self, pool: &Arc<Pool>, force: bool) -> Result<()> {
        if !force {
            let hint =
                "to delete only this peer's key and leave the branches unchanged, add --force";
            pool.remove().await.map_err(|error| match error.kind {
                Kind::Conflict => error,
                _ => Error { message: format!("{error}; {hint}"), ..error },
            })?;
            for standby in pool.config()?.standbys.clone() {
                self.send_dismissal(pool, standby).await;
            }
        }
        self.unexpose(pool).await.and(self.pools.forget(pool).await)
    }

    /// Makes this peer the keeper: by recovery if it was the keeper before, or by promotion if it is
    /// a standby. Returns notes for the user.
    pub async fn take_over(
        &self,
        path: &VoPath,
        takeover: Takeover,
        force: bool,
    ) -> Result<Vec<String>> {
        let pool = self.find(path)?;
        if takeover == Takeover::Promotion {
            self.check_may_keep(path)?;
        }
        pool.take_over(takeover, force).await?;
        if !pool.is_keeper() {
            let keeper = self.pools.context.peer_name(pool.config()?.keeper);
            return Err(Kind::Conflict.because(format_args!(
                "{keeper} keeps {path}: to take its place, run `vofs pool promote`"
            )));
        }
        self.pools.save().await?;
        let warning = match pool.checkpoint().await {
            Ok(()) => None,
            Err(error) if error.kind == Kind::Full => {
                Some(format!("it takes no writes yet: {error}"))
            }
            Err(error) => return Err(error),
        };
        let mut notes = self.expose(&pool).await?;
        notes.extend(warning);
        Ok(notes)
    }

    fn check_may_keep(&self, path: &VoPath) -> Result<()> {
        let user = &self.own_user;
        let is_claimed_by_another =
            self.network.state().claim_over(path).is_some_and(|claim| claim.holder != *user);
        let rights = self.pep.grant(user, path, self.pep.now()).rights;
        if is_claimed_by_another && !(rights.has(Right::Write) && rights.has(Right::Insert)) {
            return Err(Kind::Denied.because(format_args!(
                "a keeper needs the rights w and i on {path}: grant them to {user}, or move the \
                 claim with `vofs claim transfer`"
            )));
        }
        Ok(())
    }

    /// Runs the upkeep of pools and offers, and updates each pool's exposure to match its keeper.
    pub async fn maintain(&self) -> Result<()> {
        let upkeep =
            self.pools.maintain().await.and(self.lending.offers().remove_withdrawn().await);
        for pool in self.pools.all() {
            let Ok(config) = pool.config() else { continue };
            let own = self.own_exposure_of(&pool);
            let has_successor = own.as_ref().is_some_and(|own| {
                self.exposures_at(&pool.path).iter().any(|other| other.succeeds(own))
            });
            if config.keeper != self.network.me {
                let is_dismissed = pool.is_dismissed();
                if has_successor || is_dismissed || pool.time_since_replaced() > SUCCESSOR_TIMEOUT {
                    self.unexpose(&pool).await?;
                }
                if is_dismissed {
                    self.pools.forget(&pool).await?;
                }
            } else if has_successor {
                self.jobs.spawn(async move { pool.check_for_successor().await });
            } else if pool.is_keeper()
                && own.is_some_and(|own| own.pool.iter().any(|mark| !pool.is_marked_by(mark)))
            {
                self.expose(&pool).await?;
            }
        }
        upkeep
    }

    async fn expose(&self, pool: &Pool) -> Result<Vec<String>> {
        self.exposures.expose_pool(pool.folder.clone(), pool.path.clone(), pool.mark()?).await
    }

    async fn unexpose(&self, pool: &Pool) -> Result<()> {
        match self.own_exposure_of(pool) {
            Some(exposure) => self.exposures.unexpose_one(exposure.id()).await,
            None => Ok(()),
        }
    }

    fn own_exposure_of(&self, pool: &Pool) -> Option<Arc<Exposure>> {
        let is_own = |exposure: &&Arc<Exposure>| {
            exposure.peer == self.network.me
                && exposure.pool.as_ref().is_some_and(|mark| mark.id == pool.id)
        };
        self.pep.view(|view| view.tree.at(&pool.path).iter().find(is_own).cloned())
    }
}
