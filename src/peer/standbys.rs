//! How a peer becomes a pool's standby, and stops being one. A standby does what the pool's directory
//! says, such as calling its buckets, so it takes the keeper's user and its own to agree.

use voms::{PeerId, Serial, VoPath};

use super::Peer;
use crate::{
    error::{Kind, Result},
    pep::Subject,
    pool::{Pool, PoolDescriptor},
    rpc::wire::Request,
};

impl Peer {
    /// At the keeper. Returns whether `standby` is one now, or has yet to accept.
    pub async fn invite_standby(&self, path: &VoPath, standby: PeerId) -> Result<bool> {
        let pool = self.pool(path)?;
        if standby == self.rpc.me {
            return Err(Kind::Invalid.because("that is this peer itself: name another"));
        }
        pool.configure(move |config| config.invite(standby)).await?;
        let has_accepted = self.rpc.ask(standby, None, Request::Invite(pool.id)).await;
        Ok(has_accepted.unwrap_or(false) || pool.config()?.names(standby))
    }

    /// A user's own peers need not be asked.
    pub async fn answer_invitation(&self, subject: &Subject, pool: Serial) -> Result<bool> {
        if subject.user != self.auth.own_subject.user || subject.token.is_some() {
            return Ok(false);
        }
        self.fetch_deed(subject.peer, pool).await.map(|()| true)
    }

    /// At a peer that has been invited.
    pub async fn stand_by(&self, path: &VoPath) -> Result<()> {
        let keepers: Vec<_> = self
            .pools_at(path)
            .iter()
            .filter_map(|at| Some((at.peer, at.pool.as_ref()?.id)))
            .collect();
        match keepers[..] {
            [(keeper, _)] if keeper == self.rpc.me => {
                Err(Kind::Invalid.because(format_args!("this peer keeps {path}")))
            }
            [(keeper, pool)] => self.fetch_deed(keeper, pool).await,
            [] => Err(Kind::NotFound
                .because(format_args!("there is no pool at {path}: see `vofs pool list`"))),
            _ => Err(Kind::Conflict
                .because(format_args!("there are several pools at {path}: see `vofs pool list`"))),
        }
    }

    async fn fetch_deed(&self, keeper: PeerId, pool: Serial) -> Result<()> {
        let deed: PoolDescriptor = self.rpc.ask(keeper, None, Request::Descriptor(pool)).await?;
        if deed.id() != pool {
            return Err(Kind::Invalid.because("the keeper gave the key of another pool"));
        }
        self.pools.accept(deed).await
    }

    /// At the keeper, for the peer that asks: never for a user who has only signed in there.
    pub async fn give_deed(&self, subject: &Subject, pool: Serial) -> Result<PoolDescriptor> {
        let pool = self
            .pools
            .get(pool)
            .ok_or_else(|| Kind::NotFound.because("this peer keeps no such pool"))?;
        let deed = pool.entrust(subject.peer).await?;
        self.expose_pool(&pool).await.map(|_| deed)
    }

    /// At the keeper.
    pub async fn dismiss_standby(&self, path: &VoPath, standby: PeerId) -> Result<()> {
        let (pool, name) = (self.pool(path)?, self.pools.context.peer_name(standby));
        let unknown = Kind::NotFound.because(format_args!("{name} is no standby of {path}"));
        pool.configure(move |config| config.dismiss(standby).then_some(()).ok_or(unknown)).await?;
        self.send_dismissal(&pool, standby).await;
        self.expose_pool(&pool).await.map(drop)
    }

    /// One that is away learns of it from the directory, as long as there is one.
    pub async fn send_dismissal(&self, pool: &Pool, standby: PeerId) {
        let _ = self.rpc.ask::<()>(standby, None, Request::Dismiss(pool.id)).await;
    }

    pub async fn answer_dismissal(&self, subject: &Subject, pool: Serial) -> Result<()> {
        let is_its_keeper =
            |pool: &Pool| pool.config().is_ok_and(|config| config.keeper == subject.peer);
        match self.pools.get(pool).filter(|pool| !pool.is_own() && is_its_keeper(pool)) {
            Some(pool) => self.pools.forget(&pool).await,
            None => Ok(()),
        }
    }
}
