//! Routes for this peer's FUSE mounts.

use std::sync::Arc;

use axum::{
    Extension, Json,
    extract::{Query, State},
};

use super::run_detached;
use crate::{
    api::{
        PeerState,
        callers::{OwnUser, OwnUserAtMachine},
        types::{MountPoint, Notes},
    },
    error::Result,
    fuse::{MountInfo, MountSpec, Mounts},
};

pub type PeerMounts = Extension<Arc<Mounts>>;

pub async fn list(Extension(mounts): PeerMounts, _: OwnUser) -> Json<Vec<MountInfo>> {
    Json(mounts.list().await)
}

pub async fn mount(
    Extension(mounts): PeerMounts,
    _: OwnUserAtMachine,
    Json(spec): Json<MountSpec>,
) -> Result<Json<MountInfo>> {
    run_detached(async move { mounts.mount(spec).await }).await.map(Json)
}

pub async fn unmount(
    State(peer): PeerState,
    Extension(mounts): PeerMounts,
    _: OwnUserAtMachine,
    Query(MountPoint { dir }): Query<MountPoint>,
) -> Result<Json<Notes>> {
    run_detached(async move {
        mounts.unmount(&dir).await?;
        peer.stores.cache.replay(&peer.auth, true).await?;
        let waiting = peer.stores.cache.status().queue.len();
        let note = format!("{waiting} writes wait for their owners; `vofs status` lists them");
        Ok(Json(Notes { notes: (waiting > 0).then_some(note).into_iter().collect() }))
    })
    .await
}
