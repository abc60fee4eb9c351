//! Routes for the cache and the write queue. They show other users' paths, so they are the
//! command line's alone.

use axum::{
    Json,
    extract::{Query, State},
};

use super::{
    Operator, Shared,
    types::{AtPath, Forget, Loser, Notes},
};
use crate::{
    cache::{CacheStatus, Progress, QueuedInfo},
    error::{Result, blocking, joined},
};

fn done(result: Result<()>) -> Result<Json<Notes>> {
    result.map(|()| Json(Notes::default()))
}

pub async fn status(State(peer): Shared, _: Operator) -> Json<CacheStatus> {
    Json(peer.cache.status())
}

pub async fn clear(State(peer): Shared, _: Operator) -> Result<Json<Notes>> {
    done(peer.cache.clear().await)
}

/// Goes on if the caller stops waiting.
pub async fn pin(
    State(peer): Shared,
    _: Operator,
    Json(AtPath { path }): Json<AtPath>,
) -> Result<Json<Progress>> {
    joined(tokio::spawn(async move { peer.cache.pin(&path).await })).await.map(Json)
}

pub async fn unpin(
    State(peer): Shared,
    _: Operator,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    done(peer.cache.unpin(&path).await)
}

pub async fn go_offline(State(peer): Shared, _: Operator) -> Result<Json<Notes>> {
    done(peer.cache.set_offline(true).await)
}

pub async fn go_online(State(peer): Shared, _: Operator) -> Result<Json<Notes>> {
    done(peer.cache.set_offline(false).await)
}

/// Returns what is still queued. A round is not cut short if the caller stops waiting.
pub async fn sync(State(peer): Shared, _: Operator) -> Result<Json<Vec<QueuedInfo>>> {
    let round = async move {
        peer.cache.replay(&peer.auth, true).await.map(|_| Json(peer.cache.status().queue))
    };
    joined(tokio::spawn(round)).await
}

/// Those of this peer's writes, and those in its own folders.
pub async fn conflicts(State(peer): Shared, _: Operator) -> Result<Json<Vec<Loser>>> {
    let (mut conflicts, queue) = (peer.cache.conflicts(), peer.cache.status().queue);
    conflicts.extend(blocking(move || peer.local.conflicts()).await?);
    conflicts.sort_by_key(|conflict| conflict.at);
    let refused = queue.into_iter().filter(|write| write.refused).map(Loser::Refused);
    Ok(Json(conflicts.into_iter().map(Loser::Conflict).chain(refused).collect()))
}

pub async fn forget(
    State(peer): Shared,
    _: Operator,
    Query(Forget { id }): Query<Forget>,
) -> Result<Json<Notes>> {
    if let Some(id) = id {
        return done(peer.cache.discard(id).await);
    }
    peer.cache.clear_conflicts().await?;
    done(blocking(move || peer.local.clear_conflicts()).await)
}
