//! Routes for the cache and the write queue. They show other users' paths, so only the peer's own
//! user may call them.

use axum::{
    Extension, Json,
    extract::{Query, State},
};

use super::{done, mounts::PeerMounts, run_detached};
use crate::{
    api::{
        PeerState,
        callers::OwnUser,
        types::{AtPath, Notes},
    },
    cache::{CacheStatus, Progress, QueuedInfo},
    error::Result,
};

pub async fn status(State(peer): PeerState, _: OwnUser) -> Json<CacheStatus> {
    Json(peer.stores.cache.status())
}

pub async fn clear(State(peer): PeerState, _: OwnUser) -> Result<Json<Notes>> {
    peer.stores.cache.clear().await?;
    done()
}

pub async fn pin(
    State(peer): PeerState,
    _: OwnUser,
    Json(AtPath { path }): Json<AtPath>,
) -> Result<Json<Progress>> {
    run_detached(async move { peer.stores.cache.pin(&path).await }).await.map(Json)
}

pub async fn unpin(
    State(peer): PeerState,
    _: OwnUser,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    peer.stores.cache.unpin(&path).await?;
    done()
}

pub async fn go_offline(State(peer): PeerState, _: OwnUser) -> Result<Json<Notes>> {
    peer.stores.cache.set_offline(true).await?;
    done()
}

pub async fn go_online(State(peer): PeerState, _: OwnUser) -> Result<Json<Notes>> {
    peer.stores.cache.set_offline(false).await?;
    done()
}

/// Tries each queued write once, and returns those that are still queued.
pub async fn sync(
    State(peer): PeerState,
    Extension(mounts): PeerMounts,
    _: OwnUser,
) -> Result<Json<Vec<QueuedInfo>>> {
    run_detached(async move {
        mounts.settle().await;
        peer.stores.cache.replay(&peer.auth, true).await?;
        Ok(Json(peer.stores.cache.status().queue))
    })
    .await
}
