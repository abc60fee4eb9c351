//! Ties pools to the rest of the peer: their exposures, and who may ask about them.

use std::sync::Arc;

use voms::{Right, VoPath};

use super::Peer;
use crate::{
    error::{Cause, Error, Kind, Result},
    namespace::{Exposure, MAX_STANDBYS},
    pep::Subject,
    pool::{Claim, Config, Pool, PoolStatus},
    rpc::wire::Request,
};

fn is_among(pool: &Pool, exposures: &[Arc<Exposure>]) -> bool {
    exposures.iter().flat_map(|exposure| &exposure.pool).any(|mark| mark.id == pool.id)
}

impl Peer {
    /// The pools' exposures at `path`, the latest keeper's first.
    pub fn pools_at(&self, path: &VoPath) -> Vec<Arc<Exposure>> {
        let layers = self.pep.view(|view| view.resolve(path, &self.auth.own_subject.user).layers);
        layers
            .into_iter()
            .map(|layer| layer.exposure)
            .filter(|exposure| exposure.pool.is_some() && exposure.path == *path)
            .collect()
    }

    /// The pool at `path` whose key this peer has. One that it has made or kept need not be in the tree.
    pub fn pool(&self, path: &VoPath) -> Result<Arc<Pool>> {
        let (exposed, mut held) = (self.pools_at(path), self.pools.all());
        held.retain(|pool| {
            pool.path == *path && (pool.is_own() || is_among(pool, &exposed) || exposed.is_empty())
        });
        held.into_iter().max_by_key(|pool| (pool.is_own(), is_among(pool, &exposed))).ok_or_else(
            || match exposed.first() {
                Some(exposure) => Kind::Denied.because(format_args!(
                    "this peer does not have the key of {path}: give the command at its keeper, {}",
                    self.pools.context.peer_name(exposure.peer)
                )),
                None => Kind::NotFound
                    .because(format_args!("there is no pool at {path}: see `vofs pool list`")),
            },
        )
    }

    pub async fn expose_pool(&self, pool: &Pool) -> Result<Vec<String>> {
        self.exposures.expose_pool(pool.folder.clone(), pool.path.clone(), pool.mark()?).await
    }

    pub async fn create_pool(&self, path: VoPath, config: Config) -> Result<Vec<String>> {
        let is_taken = self
            .pep
            .view(|view| view.tree.at(&path).iter().any(|exposure| view.admit(exposure).is_some()));
        if is_taken || self.pools.all().iter().any(|pool| pool.path == path && pool.is_kept()) {
            return Err(Kind::Conflict.because(format_args!(
                "there is a pool or an exposure at {path} already: choose another path, or for a pool that was unexposed, run `vofs pool recover`"
            )).with_cause(Cause::AlreadyExists));
        }
        let pool = self.pools.create(path, config, self.auth.own_subject.user.clone()).await?;
        match self.expose_pool(&pool).await {
            Err(error) => self.remove_pool_here(&pool, false).await.and(Err(error)),
            exposed => exposed,
        }
    }

    /// With `force`, this peer only throws the key away, whatever the pool holds and whoever keeps it.
    pub async fn remove_pool(&self, path: &VoPath, force: bool) -> Result<()> {
        // The key of an earlier pool at that path goes before that of the one which is there.
        let exposed = self.pools_at(path);
        let is_leftover = |pool: &Arc<Pool>| {
            force && pool.path == *path && !pool.is_kept() && !is_among(pool, &exposed)
        };
        let pool =
            self.pools.all().into_iter().find(is_leftover).map_or_else(|| self.pool(path), Ok)?;
        self.remove_pool_here(&pool, force).await
    }

    async fn remove_pool_here(&self, pool: &Arc<Pool>, force: bool) -> Result<()> {
        if !force {
            let hint =
                "to throw this peer's key away and leave the branches as they are, give --force";
            pool.dissolve().await.map_err(|error| match error.kind {
                Kind::Conflict => error,
                _ => Error { message: format!("{error}; {hint}"), ..error },
            })?;
            for standby in pool.config()?.standbys.clone() {
                self.send_dismissal(pool, standby).await;
            }
        }
        self.retract_pool(pool).await.and(self.pools.forget(pool).await)
    }

    fn own_exposure_of(&self, pool: &Pool) -> Option<Arc<Exposure>> {
        let is_it = |exposure: &&Arc<Exposure>| {
            exposure.peer == self.rpc.me
                && exposure.pool.as_ref().is_some_and(|mark| mark.id == pool.id)
        };
        self.pep.view(|view| view.tree.at(&pool.path).iter().find(is_it).cloned())
    }

    async fn retract_pool(&self, pool: &Pool) -> Result<()> {
        match self.own_exposure_of(pool) {
            Some(exposure) => self.exposures.retract(exposure.id()).await,
            None => Ok(()),
        }
    }

    /// Makes this peer the keeper. A recovery is for the peer that was, and a promotion for a standby.
    pub async fn take_pool_over(
        &self,
        path: &VoPath,
        claim: Claim,
        force: bool,
    ) -> Result<Vec<String>> {
        let pool = self.pool(path)?;
        if claim == Claim::Promotion {
            let (user, now) = (&self.auth.own_subject.user, self.clock.now());
            let holder =
                self.pep.view(|view| view.state.claim_over(path).map(|claim| claim.holder.clone()));
            let rights = self.pep.grant(user, path, now).rights;
            if holder.is_some_and(|holder| holder != *user)
                && !(rights.has(Right::Write) && rights.has(Right::Insert))
            {
                return Err(Kind::Denied.because(format_args!(
                    "a keeper needs the rights w and i on {path}: have them given to {user}, or the claim with `vofs claim transfer`"
                )));
            }
        }
        pool.take_over(claim, force).await?;
        if !pool.is_kept() {
            let keeper = self.pools.context.peer_name(pool.config()?.keeper);
            return Err(Kind::Conflict.because(format_args!(
                "{keeper} keeps {path}: to take its place, run `vofs pool promote`"
            )));
        }
        self.pools.save().await?;
        let weakness = match pool.checkpoint().await {
            Err(error) if error.kind == Kind::Full => {
                Some(format!("it takes no writes yet: {error}"))
            }
            sent => sent.map(|()| None)?,
        };
        Ok(self.expose_pool(&pool).await?.into_iter().chain(weakness).collect())
    }

    /// For those who may list the pool or set its ACL. It names no file that they may not list.
    pub async fn own_pool_status(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
    ) -> Result<PoolStatus> {
        subject.check_manages(&self.replica.snapshot().state)?;
        let (pool, is_own) = (self.pool(path)?, subject.user == self.auth.own_subject.user);
        let may_list = |path: &VoPath| is_own || self.files.rights(subject, path).has(Right::List);
        if !may_list(path)
            && !self.pep.grant(&subject.user, path, self.clock.now()).rights.has(Right::Administer)
        {
            return Err(Kind::Denied.because(format_args!("{} may not list {path}", subject.user)));
        }
        let mut status = pool.status().await?;
        status.at_risk_paths.retain(|file| {
            std::iter::successors(Some(file.clone()), VoPath::parent)
                .take_while(|above| above.starts_with(path))
                .all(|at| may_list(&at))
        });
        if !is_own {
            status.mask();
        }
        Ok(status)
    }

    /// From the keeper, or while that is away, from a standby.
    pub async fn pool_status(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<PoolStatus> {
        let exposure =
            self.pools_at(path).into_iter().next().filter(|exposure| exposure.peer != self.rpc.me);
        let Some(exposure) = exposure else { return self.own_pool_status(subject, path).await };
        let mut answer =
            self.rpc.ask(exposure.peer, Some(subject), Request::PoolStatus(path.clone())).await;
        for standby in exposure
            .pool
            .iter()
            .flat_map(|mark| mark.standbys.clone())
            .take(MAX_STANDBYS)
            .collect::<Vec<_>>()
        {
            if answer.as_ref().is_err_and(|error| error.kind == Kind::Unavailable) {
                answer = self
                    .rpc
                    .ask(standby, Some(subject), Request::PoolStatus(path.clone()))
                    .await
                    .or(answer);
            }
        }
        answer
    }

    /// Keeps the pools, and their exposures true to them.
    pub async fn tend_pools(&self) -> Result<()> {
        let tended = self.pools.tend().await.and(self.offers.sweep().await);
        for pool in self.pools.all() {
            let Ok(config) = pool.config() else { continue };
            let own = self.own_exposure_of(&pool);
            let has_successor = own.as_ref().is_some_and(|own| {
                self.pools_at(&pool.path).iter().any(|other| other.succeeds(own))
            });
            if config.keeper != self.rpc.me {
                self.retract_pool(&pool).await?;
                if pool.is_dismissed() {
                    self.pools.forget(&pool).await?;
                }
            } else if has_successor {
                self.jobs.spawn(async move { pool.look_again().await });
            } else if pool.is_kept()
                && own.is_some_and(|own| own.pool.iter().any(|mark| !pool.is_marked_by(mark)))
            {
                self.expose_pool(&pool).await?;
            }
        }
        tended
    }
}
