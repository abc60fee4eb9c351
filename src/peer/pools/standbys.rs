//! Adds and removes a pool's standbys.
//!
//! A standby acts on the pool's directory, for example by calling the buckets that it names. So both
//! the keeper's user and the standby's user must agree.

use voms::{PeerId, Serial, VoPath};

use super::{PoolAdmin, no_pool};
use crate::{
    error::{Kind, Result},
    pep::Subject,
    pool::{Pool, PoolDescriptor},
    rpc::wire::Request,
};

/// The keeper's side.
impl PoolAdmin {
    /// Returns true if `standby` is a standby now, and false if its user has yet to accept.
    pub async fn invite_standby(&self, path: &VoPath, standby: PeerId) -> Result<bool> {
        let pool = self.find(path)?;
        self.network.check_not_me(standby)?;
        pool.configure(move |config| config.invite(standby)).await?;
        let has_accepted = self.network.rpc.ask(standby, None, Request::Invite(pool.id)).await;
        Ok(has_accepted.unwrap_or(false) || pool.config()?.is_key_holder(standby))
    }

    /// Gives the pool's key to the calling peer, if it was invited. The invitation is for the peer,
    /// and never for a user who has only signed in there.
    pub async fn give_descriptor(&self, subject: &Subject, id: Serial) -> Result<PoolDescriptor> {
        let pool = self
            .pools
            .get(id)
            .ok_or_else(|| Kind::NotFound.because("this peer is not the keeper of that pool"))?;
        let descriptor = pool.add_standby(subject.peer).await?;
        self.expose(&pool).await?;
        Ok(descriptor)
    }

    pub async fn dismiss_standby(&self, path: &VoPath, standby: PeerId) -> Result<()> {
        let pool = self.find(path)?;
        let name = self.pools.context.peer_name(standby);
        let unknown = Kind::NotFound.because(format_args!("{name} is no standby of {path}"));
        pool.configure(move |config| if config.dismiss(standby) { Ok(()) } else { Err(unknown) })
            .await?;
        self.send_dismissal(&pool, standby).await;
        self.expose(&pool).await?;
        Ok(())
    }

    /// A failure is ignored: an unreachable standby reads its dismissal from the pool's directory
    /// later, if the pool still exists.
    pub(super) async fn send_dismissal(&self, pool: &Pool, standby: PeerId) {
        let _ = self.network.rpc.ask::<()>(standby, None, Request::Dismiss(pool.id)).await;
    }
}

/// The standby's side.
impl PoolAdmin {
    /// Accepts at once if the keeper is a peer of the same user. Returns whether it accepted.
    pub async fn answer_invitation(&self, subject: &Subject, id: Serial) -> Result<bool> {
        if subject.user != self.own_user || subject.token.is_some() {
            return Ok(false);
        }
        self.fetch_descriptor(subject.peer, id).await?;
        Ok(true)
    }

    pub async fn accept_invitation(&self, path: &VoPath) -> Result<()> {
        let keepers: Vec<_> = self
            .exposures_at(path)
            .iter()
            .filter_map(|exposure| Some((exposure.peer, exposure.pool.as_ref()?.id)))
            .collect();
        match keepers[..] {
            [(keeper, _)] if keeper == self.network.me => {
                Err(Kind::Invalid.because(format_args!("this peer keeps {path}")))
            }
            [(keeper, id)] => self.fetch_descriptor(keeper, id).await,
            [] => Err(no_pool(path)),
            _ => Err(Kind::Conflict
                .because(format_args!("there are several pools at {path}: see `vofs pool list`"))),
        }
    }

    async fn fetch_descriptor(&self, keeper: PeerId, id: Serial) -> Result<()> {
        let descriptor: PoolDescriptor =
            self.network.rpc.ask(keeper, None, Request::Descriptor(id)).await?;
        if descriptor.id() != id {
            return Err(Kind::Invalid.because("the keeper sent the key of a different pool"));
        }
        self.pools.accept(descriptor).await
    }

    /// Deletes the pool's key, if the caller is its keeper.
    pub async fn answer_dismissal(&self, subject: &Subject, id: Serial) -> Result<()> {
        if let Some(pool) = self.pools.get(id)
            && !pool.is_own()
            && pool.config().is_ok_and(|config| config.keeper == subject.peer)
        {
            self.unexpose(&pool).await?;
            self.pools.forget(&pool).await?;
        }
        Ok(())
    }
}
