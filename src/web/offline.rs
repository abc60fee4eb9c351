//! Routes for the cache and the write queue. They show other users' paths, so they are the
//! peer's own user's alone.

use axum::{
    Json,
    extract::{Query, State},
};

use super::{
    Shared,
    types::{AtPath, Notes},
    who::Own,
};
use crate::{
    cache::{CacheStatus, Progress, QueuedInfo},
    error::{Result, joined},
};

pub fn done(result: Result<()>) -> Result<Json<Notes>> {
    result.map(|()| Json(Notes::default()))
}

pub async fn status(State(peer): Shared, _: Own) -> Json<CacheStatus> {
    Json(peer.cache.status())
}

pub async fn clear(State(peer): Shared, _: Own) -> Result<Json<Notes>> {
    done(peer.cache.clear().await)
}

/// Goes on if the caller stops waiting.
pub async fn pin(
    State(peer): Shared,
    _: Own,
    Json(AtPath { path }): Json<AtPath>,
) -> Result<Json<Progress>> {
    joined(tokio::spawn(async move { peer.cache.pin(&path).await })).await.map(Json)
}

pub async fn unpin(
    State(peer): Shared,
    _: Own,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    done(peer.cache.unpin(&path).await)
}

pub async fn go_offline(State(peer): Shared, _: Own) -> Result<Json<Notes>> {
    done(peer.cache.set_offline(true).await)
}

pub async fn go_online(State(peer): Shared, _: Own) -> Result<Json<Notes>> {
    done(peer.cache.set_offline(false).await)
}

/// Returns what is still queued. A round is not cut short if the caller stops waiting.
pub async fn sync(State(peer): Shared, _: Own) -> Result<Json<Vec<QueuedInfo>>> {
    let round = async move {
        peer.cache.replay(&peer.auth, true).await.map(|_| Json(peer.cache.status().queue))
    };
    joined(tokio::spawn(round)).await
}
