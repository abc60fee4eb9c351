//! Lists and lifts an owner's locks, together with those that this peer granted in its absence.

use futures_util::{StreamExt, TryStreamExt, future::ready};

use super::Cache;
use crate::{
    backend::Lock,
    error::Result,
    owner::{
        LockChange, PathKey,
        rules::{administered_locks, locks_to_lift},
    },
    pep::Permit,
    streams::{TryStream, stream_of},
};

impl Cache {
    /// The local locks come first, so they are listed even if the owner is unreachable.
    pub(super) async fn all_locks(&self, permit: &Permit) -> TryStream<Lock> {
        let key = PathKey::of_shared(permit.path());
        let local =
            administered_locks(&self.stores.locks.local_table(permit), permit, &key, permit.now());
        let tokens: Vec<_> = local.iter().map(|lock| lock.token.clone()).collect();
        let of_owner = async { self.owners.if_online()?.locks(permit).await }.await;
        let of_owner = futures_util::stream::iter([of_owner]).try_flatten();
        stream_of(local)
            .chain(of_owner.try_filter(move |lock| ready(!tokens.contains(&lock.token))))
            .boxed()
    }

    pub(super) async fn lift_all_locks(&self, permit: &Permit) -> Result<Vec<Lock>> {
        let key = PathKey::of_shared(permit.path());
        let granted = &self.stores.locks;
        let local = locks_to_lift(&granted.local_table(permit), permit, &key, permit.now());
        let is_only_here =
            !local.is_empty() && local.iter().all(|lock| !granted.is_at_owner(&lock.token));
        let mut lifted = match async { self.owners.if_online()?.lift_locks(permit).await }.await {
            Err(error) if error.is_offline() && is_only_here => Vec::new(),
            lifted => lifted?,
        };
        for lock in local {
            if lifted.iter().all(|other| other.token != lock.token) {
                lifted.push(lock);
            }
        }
        for lock in &lifted {
            granted.end(permit, &LockChange::Release(key.clone(), lock.token.clone()));
        }
        self.flush().await?;
        Ok(lifted)
    }
}
