//! Symbolic links, which WebDAV and the other routes do not show.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};

use crate::{
    api::{
        PeerState,
        callers::AnyCredential,
        types::{AtPath, FolderSymlinks, NewSymlink, Notes, Symlink},
    },
    error::Result,
    platform,
};

pub async fn list(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<FolderSymlinks>> {
    let subject = Arc::new(client.subject.for_mount());
    let mut left_out = peer.files.inspect(&subject, &path).await?.left_out;
    let mut links = Vec::new();
    for (name, target) in peer.files.symlinks_in(&subject, &path).await? {
        match target {
            Ok(target) => links.push(Symlink { name, target: platform::shown_target(&target) }),
            Err(error) => left_out.push(error.message),
        }
    }
    Ok(Json(FolderSymlinks { links, left_out }))
}

/// Returns once the owner has the link, or it is queued durably.
pub async fn create(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
    Json(NewSymlink { path, target }): Json<NewSymlink>,
) -> Result<Json<Notes>> {
    let subject = Arc::new(client.subject.for_mount());
    let target = platform::target_bytes(&target);
    super::run_detached(async move {
        let made = peer.files.make_symlink(&subject, &path, &target, true).await?;
        let cache = &peer.stores.cache;
        for permit in peer.files.layers(&subject, &path)? {
            cache.sync_exposure(&permit, &peer.auth).await?;
        }
        made.etag.and_then(|etag| cache.take_failure(etag)).map_or_else(super::done, Err)
    })
    .await
}
