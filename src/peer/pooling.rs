//! Ties pools to the rest of the peer: their exposures, their standbys, and who may ask about them.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use jiff::Timestamp;
use voms::{PeerId, Right, Role, Serial, VoPath};

use super::Peer;
use crate::{
    error::{Kind, Result, blocking},
    local::Root,
    mesh::wire::Request,
    namespace::{Exposure, NodeKind},
    pep::Subject,
    pool::{Borrower, Config, Deed, MAX_STANDBYS, Pool, PoolStatus},
};

impl Peer {
    pub(super) fn borrower(&self, subject: &Subject) -> Result<Borrower> {
        let state = &self.replica.snapshot().state;
        subject.check_manages(state)?;
        let roles =
            state.user(&subject.user).into_iter().flat_map(|user| user.roles_at(Timestamp::now()));
        Ok(if subject.user == self.auth.own.user {
            Borrower::Owner
        } else {
            Borrower::With(roles.collect())
        })
    }

    /// The folder is made if it is missing. With no roles, only this peer's user can store there.
    pub async fn offer(
        self: &Arc<Self>,
        folder: PathBuf,
        size: u64,
        to: BTreeSet<Role>,
    ) -> Result<Serial> {
        let peer = self.clone();
        let id = blocking(move || {
            let refuse = |why: &dyn std::fmt::Display| {
                Kind::Invalid.because(format_args!("cannot offer {}: {why}", folder.display()))
            };
            if !folder.is_absolute() {
                return Err(refuse(&"its path must be absolute"));
            }
            std::fs::create_dir_all(&folder).map_err(|cause| refuse(&cause))?;
            let path = folder.canonicalize().map_err(|cause| refuse(&cause))?;
            let roots = peer
                .exposures
                .roots
                .ids()
                .into_iter()
                .filter_map(|id| peer.exposures.roots.get(&id));
            let holds_it = |root: &Arc<Root>| {
                root.kind == NodeKind::Folder
                    && path.starts_with(&root.path)
                    && !path.starts_with(peer.home.path())
            };
            if let Some(root) = roots.into_iter().find(holds_it) {
                return Err(refuse(&format_args!(
                    "it lies in {}, which is exposed, so others could delete the shards",
                    root.path.display()
                )));
            }
            peer.offers.make(path, size, to)
        })
        .await?;
        self.refresh_card().await.map(|()| id)
    }

    /// The pools' exposures at `path`, the latest keeper's first.
    fn pools_at(&self, path: &VoPath) -> Vec<Arc<Exposure>> {
        let layers = self.pep.view(|view| view.resolve(path, &self.auth.own.user).layers);
        layers
            .into_iter()
            .map(|layer| layer.exposure)
            .filter(|exposure| exposure.pool.is_some() && exposure.path == *path)
            .collect()
    }

    /// The pool at `path` whose key this peer has. One that it has made or kept need not be in the tree.
    pub fn pool(&self, path: &VoPath) -> Result<Arc<Pool>> {
        let (exposed, me) = (self.pools_at(path), self.mesh.me);
        let held = exposed.iter().find_map(|exposure| self.pools.get(exposure.pool.as_ref()?.id));
        let is_own = |pool: &Arc<Pool>| {
            pool.path == *path
                && pool.config().map_or(true, |config| config.keeper == me || exposed.is_empty())
        };
        held.or_else(|| self.pools.all().into_iter().find(is_own)).ok_or_else(|| {
            match exposed.first() {
                Some(exposure) => Kind::Denied.because(format_args!(
                    "this peer does not have the key of {path}: give the command at its keeper, {}",
                    self.pools.world.peer_name(exposure.peer)
                )),
                None => Kind::NotFound
                    .because(format_args!("there is no pool at {path}: see `vofs pool list`")),
            }
        })
    }

    async fn expose_pool(&self, pool: &Pool) -> Result<Vec<String>> {
        self.exposures.expose_pool(pool.folder.clone(), pool.path.clone(), pool.mark()?).await
    }

    pub async fn create_pool(&self, path: VoPath, config: Config) -> Result<Vec<String>> {
        let is_taken = self
            .pep
            .view(|view| view.tree.at(&path).iter().any(|exposure| view.admit(exposure).is_some()));
        if is_taken || self.pools.all().iter().any(|pool| pool.path == path && pool.is_kept()) {
            return Err(Kind::Conflict.because(format_args!(
                "there is a pool or an exposure at {path} already: choose another path, or for a pool that was unexposed, run `vofs pool recover`"
            )));
        }
        let pool = self.pools.create(path, config, self.auth.own.user.clone()).await?;
        match self.expose_pool(&pool).await {
            Err(error) => pool.dissolve().await.and(self.pools.forget(&pool).await).and(Err(error)),
            exposed => exposed,
        }
    }

    pub async fn remove_pool(&self, path: &VoPath) -> Result<()> {
        let pool = self.pool(path)?;
        pool.dissolve().await?;
        self.retract_pool(&pool).await.and(self.pools.forget(&pool).await)
    }

    fn own_exposure_of(&self, pool: &Pool) -> Option<Arc<Exposure>> {
        let is_it = |exposure: &&Arc<Exposure>| {
            exposure.peer == self.mesh.me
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
        is_promotion: bool,
        force: bool,
    ) -> Result<Vec<String>> {
        let pool = self.pool(path)?;
        if is_promotion {
            let (user, now) = (&self.auth.own.user, Timestamp::now());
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
        pool.take_over(force, !is_promotion).await?;
        if !pool.is_kept() {
            let keeper = self.pools.world.peer_name(pool.config()?.keeper);
            return Err(Kind::Conflict.because(format_args!(
                "{keeper} keeps {path}: to take its place, run `vofs pool promote`"
            )));
        }
        self.pools.save().await?;
        self.expose_pool(&pool).await
    }

    /// The standby has the key, and has read the directory, before it is named.
    pub async fn set_standby(&self, path: &VoPath, standby: PeerId, wanted: bool) -> Result<()> {
        let pool = self.pool(path)?;
        if standby == self.mesh.me {
            return Err(Kind::Invalid.because("that is this peer itself: name another"));
        }
        let name = move |config: &mut Config| {
            config.standbys.retain(|other| *other != standby);
            config.standbys.extend(wanted.then_some(standby));
            match config.standbys.len() > MAX_STANDBYS {
                true => {
                    Err(Kind::Full.because(format_args!("a pool may have {MAX_STANDBYS} standbys")))
                }
                false => Ok(()),
            }
        };
        if wanted {
            pool.checkpoint().await.and_then(|()| name(&mut Config::clone(&*pool.config()?)))?;
            let deed = Deed { from: self.mesh.me, ..pool.deed() };
            self.mesh.ask::<()>(standby, None, Request::Entrust(deed.into())).await?;
        }
        pool.configure(name).await?;
        self.expose_pool(&pool).await.map(drop)
    }

    /// Lending space to a user also lets them name this peer as a standby.
    pub(super) async fn accept_deed(&self, subject: &Subject, deed: Deed) -> Result<()> {
        if matches!(self.borrower(subject)?, Borrower::With(roles) if !self.offers.is_open_to(&roles))
        {
            return Err(Kind::Denied.because(format_args!(
                "{}'s peer offers no space to {}, so it is not theirs to make a standby",
                self.auth.own.user, subject.user
            )));
        }
        self.pools.accept(Deed { from: subject.peer, ..deed }).await
    }

    /// For those who may list the pool or set its ACL. It names no file that they may not list.
    pub(super) async fn own_pool_status(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
    ) -> Result<PoolStatus> {
        subject.check_manages(&self.replica.snapshot().state)?;
        let (pool, is_own) = (self.pool(path)?, subject.user == self.auth.own.user);
        let may_list = |path: &VoPath| is_own || self.files.rights(subject, path).has(Right::List);
        if !may_list(path)
            && !self.pep.grant(&subject.user, path, Timestamp::now()).rights.has(Right::Administer)
        {
            return Err(Kind::Denied.because(format_args!("{} may not list {path}", subject.user)));
        }
        let mut status = pool.status().await?;
        status.at_risk_paths.retain(|file| {
            std::iter::successors(Some(file.clone()), VoPath::parent)
                .take_while(|above| above.starts_with(path))
                .all(|at| may_list(&at))
        });
        status.obstacle = status.obstacle.map(|cause| {
            if is_own { cause } else { "see `vofs pool status` at the keeper".into() }
        });
        Ok(status)
    }

    /// From the keeper, or while that is away, from a standby.
    pub async fn pool_status(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<PoolStatus> {
        let exposure =
            self.pools_at(path).into_iter().next().filter(|exposure| exposure.peer != self.mesh.me);
        let Some(exposure) = exposure else { return self.own_pool_status(subject, path).await };
        let mut answer =
            self.mesh.ask(exposure.peer, Some(subject), Request::PoolStatus(path.clone())).await;
        for standby in exposure
            .pool
            .iter()
            .flat_map(|mark| mark.standbys.clone())
            .take(MAX_STANDBYS)
            .collect::<Vec<_>>()
        {
            if answer.as_ref().is_err_and(|error| error.kind == Kind::Unavailable) {
                answer = self
                    .mesh
                    .ask(standby, Some(subject), Request::PoolStatus(path.clone()))
                    .await
                    .or(answer);
            }
        }
        answer
    }

    /// Keeps the pools, and their exposures true to them.
    pub(super) async fn tend_pools(&self) -> Result<()> {
        let tended = self.pools.tend().await.and(self.offers.sweep().await);
        for pool in self.pools.all() {
            let (Ok(mark), Ok(config)) = (pool.mark(), pool.config()) else { continue };
            let own = self.own_exposure_of(&pool);
            let has_successor = own.as_ref().is_some_and(|own| {
                self.pools_at(&pool.path).iter().any(|other| other.succeeds(own))
            });
            if config.keeper != self.mesh.me {
                self.retract_pool(&pool).await?;
            } else if has_successor {
                pool.look_again().await;
            } else if pool.is_kept() && own.is_some_and(|own| own.pool.as_deref() != Some(&mark)) {
                self.expose_pool(&pool).await?;
            }
        }
        tended
    }
}
