//! The peer's background jobs. Their names appear in `vofs status`, so they must not change.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::{Peer, Stores, diagnostics::DATABASE_JOB};
use crate::{
    error::{Result, blocking},
    jobs::Next,
};

/// The average write rate that refreshing the spare copy of the database may cause.
const SPARE_BYTES_PER_SECOND: u64 = 64 << 10;
const SECOND: Duration = Duration::from_secs(1);

pub fn start(peer: &Arc<Peer>) {
    every(
        peer,
        "certificate",
        SECOND,
        |peer| async move { peer.membership.renew_certificate().await },
    );
    every(peer, "membership", SECOND, refresh_membership);
    every(peer, "address", 2 * SECOND, |peer| async move { peer.presence.refresh_card().await });
    every(peer, "sign-ins", 5 * SECOND, |peer| async move { peer.auth.sessions.maintain().await });
    if peer.authority.hosted.is_some() {
        repeat(peer, "removals", remove_leftovers);
    }
    on_log_change(peer, "revocations", |peer| async move {
        peer.auth.remove_ended().await.and(peer.revocations.review().await)
    });
    every(peer, "links", 5 * SECOND, |peer| async move {
        peer.auth.check_links().await;
        Ok(())
    });
    repeat(peer, "linked files", settle_tracked);
    on_log_change(peer, "claims", |peer| async move { peer.exposures.reconcile().await });
    on_log_change(peer, "policy files", |peer| async move { peer.policy_files.update().await });

    every(peer, "cache", SECOND / 2, |peer| async move { peer.stores.cache.flush().await });
    repeat(peer, "write queue", replay_writes);
    repeat(peer, "write-back", start_write_backs);
    repeat(peer, "pins", refresh_pins);
    repeat(peer, "cached rights", purge_unreadable);
    every(peer, "old records", 3600 * SECOND, delete_old_records);

    every(peer, "pools", SECOND / 2, |peer| async move { peer.pool_admin.maintain().await });

    every(peer, DATABASE_JOB, 2 * SECOND, |peer| blocking(move || peer.stores.database.sync()));
    repeat(peer, "spare database", refresh_spare_database);
    every(peer, "spare files", 2 * SECOND, |peer| async move { peer.update_spare_files().await });
    every(peer, "clean-up", 30 * SECOND, clean_up);
}

fn every<F>(peer: &Arc<Peer>, name: &str, period: Duration, step: fn(Arc<Peer>) -> F)
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let handle = peer.clone();
    peer.jobs.every(name, period, move || step(handle.clone()));
}

fn repeat<F>(peer: &Arc<Peer>, name: &str, step: impl Fn(Arc<Peer>) -> F + Send + 'static)
where
    F: Future<Output = Result<Next>> + Send + 'static,
{
    let handle = peer.clone();
    peer.jobs.repeat(name, move || step(handle.clone()));
}

/// Runs `step` now, and again after a gossip log has changed, at most four times a second.
fn on_log_change<F>(peer: &Arc<Peer>, name: &str, step: fn(Arc<Peer>) -> F)
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    repeat(peer, name, move |peer| async move {
        // Subscribing comes first, so that a change during the step causes another run.
        let mut changes = peer.network.replica.changes();
        step(peer).await?;
        Ok(Next::when(async move {
            sleep(SECOND / 4).await;
            let _ = changes.changed().await;
        }))
    });
}

/// Waits for the next change to the VO state after this call.
fn next_state(peer: &Peer) -> impl Future<Output = ()> + use<> {
    let mut snapshots = peer.network.replica.snapshots();
    async move { _ = snapshots.changed().await }
}

/// A peer that has been removed keeps none of the VO's files.
async fn refresh_membership(peer: Arc<Peer>) -> Result<()> {
    let refreshed = peer.membership.refresh().await;
    if peer.membership.check_not_removed().is_err() {
        peer.stores.cache.remove_everything().await?;
    }
    refreshed
}

async fn remove_leftovers(peer: Arc<Peer>) -> Result<Next> {
    let changed = next_state(&peer);
    if let Some(hosted) = &peer.authority.hosted {
        hosted.remove_leftovers().await?;
    }
    Ok(Next::when(async { _ = tokio::join!(changed, sleep(SECOND)) }))
}

async fn settle_tracked(peer: Arc<Peer>) -> Result<Next> {
    peer.stores.settle_tracked().await;
    Ok(Next::when(async move {
        sleep(SECOND / 10).await;
        let _ = timeout(10 * SECOND, peer.stores.owner_state.tracker.changed()).await;
    }))
}

async fn replay_writes(peer: Arc<Peer>) -> Result<Next> {
    let has_left_writes = peer.stores.cache.replay(&peer.auth, false).await?;
    Ok(Next::when(async move { peer.stores.cache.wait_for_work(has_left_writes).await }))
}

/// Each exposure has a task of its own, so that a slow owner holds up no other.
async fn start_write_backs(peer: Arc<Peer>) -> Result<Next> {
    for exposure in peer.stores.cache.next_write_backs().await {
        let handle = peer.clone();
        peer.jobs.spawn(async move {
            if let Err(error) = handle.stores.cache.write_back(&handle.auth, &exposure).await {
                tracing::warn!("write-back: {error}");
            }
        });
    }
    Ok(Next::After(Duration::ZERO))
}

async fn refresh_pins(peer: Arc<Peer>) -> Result<Next> {
    peer.stores.cache.refresh_pins().await?;
    let mut changes = peer.network.replica.changes();
    Ok(Next::when(async move {
        // In a large VO some log changes all the time, so a review waits at least ten seconds.
        let log_changed = async { tokio::join!(changes.changed(), sleep(10 * SECOND)) };
        tokio::select! {
            () = peer.stores.cache.wait_for_pin_changes() => {}
            _ = log_changed => peer.stores.cache.review_pins(),
        }
        sleep(SECOND / 4).await;
    }))
}

/// Drops the cached files that the peer's user may no longer read, whenever the VO state changes.
async fn purge_unreadable(peer: Arc<Peer>) -> Result<Next> {
    let changed = next_state(&peer);
    peer.stores.cache.purge().await?;
    Ok(Next::when(async move {
        changed.await;
        sleep(SECOND).await;
    }))
}

async fn delete_old_records(peer: Arc<Peer>) -> Result<()> {
    // The delay keeps this work out of the way of start-up.
    sleep(60 * SECOND).await;
    let trimmed = peer.stores.cache.trim().await;
    // This also forgets the denied paths that no longer matter.
    let reviewed = peer.diagnostics.denials.warnings().await.map(drop);
    let now = peer.clock.now();
    let forgotten = blocking(move || {
        let Stores { local, owner_state, .. } = &peer.stores;
        local.forget_old_records(now).and(owner_state.forget_old_conflicts(now))
    });
    forgotten.await.and(trimmed).and(reviewed)
}

async fn refresh_spare_database(peer: Arc<Peer>) -> Result<Next> {
    let bytes = blocking(move || peer.stores.database.keep_spare()).await?;
    let pause = Duration::from_secs((bytes / SPARE_BYTES_PER_SECOND).min(3600));
    Ok(Next::After(2 * SECOND + pause))
}

async fn clean_up(peer: Arc<Peer>) -> Result<()> {
    peer.network.rpc.sweep();
    blocking(move || {
        peer.stores.local.drop_unused_watches();
        peer.stores.owner_state.forget_expired_locks(peer.clock.now())?;
        peer.auth.tokens.sweep(|token| peer.stores.cache.has_writes_by(&token.user, &token.limit))
    })
    .await
}
