//! Routes that list conflicts and refused writes, and let the peer's user choose between two versions.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};
use serde::{Deserialize, Serialize};
use voms::VoPath;

use super::{done, run_detached};
use crate::{
    api::{
        PeerState,
        callers::OwnUser,
        types::{DisplacedVersion, FileInfo, ForgetQuery, Notes},
    },
    backend::{Conditions, Conflict, Edit, Tags, Transfer},
    cache::CacheFlags,
    error::{Cause, Kind, Result, blocking},
    peer::Peer,
    pep::Subject,
};

/// The conflicts that this peer's queued writes caused, and those in its own folders.
async fn all_conflicts(peer: &Arc<Peer>) -> Result<Vec<Conflict>> {
    let mut conflicts = peer.stores.cache.conflicts();
    let owner_state = peer.stores.owner_state.clone();
    conflicts.extend(blocking(move || owner_state.conflicts()).await?);
    conflicts.sort_by_key(|conflict| conflict.at);
    Ok(conflicts)
}

pub async fn list(State(peer): PeerState, _: OwnUser) -> Result<Json<Vec<DisplacedVersion>>> {
    let refused = peer.stores.cache.status().queue.into_iter().filter(|write| write.refused);
    let conflicts = all_conflicts(&peer).await?.into_iter().map(DisplacedVersion::Conflict);
    Ok(Json(conflicts.chain(refused.map(DisplacedVersion::Refused)).collect()))
}

async fn forget_matching(
    peer: Arc<Peer>,
    matches: impl Fn(&Conflict) -> bool + Send + Sync + 'static,
) -> Result<()> {
    peer.stores.cache.forget_conflicts(&matches).await?;
    blocking(move || peer.stores.owner_state.forget_conflicts(matches)).await
}

pub async fn forget(
    State(peer): PeerState,
    _: OwnUser,
    Query(ForgetQuery { id }): Query<ForgetQuery>,
) -> Result<Json<Notes>> {
    match id {
        Some(id) => peer.stores.cache.discard(id).await?,
        None => forget_matching(peer, |_| true).await?,
    }
    done()
}

#[derive(Deserialize)]
pub struct ConflictPaths {
    path: VoPath,
    kept_as: Option<VoPath>,
}

/// A version that no longer exists is `None`.
#[derive(Serialize)]
pub struct Versions {
    current: Option<FileInfo>,
    copy: Option<FileInfo>,
}

async fn stat_if_present(
    peer: &Peer,
    subject: &Arc<Subject>,
    path: Option<&VoPath>,
) -> Result<Option<FileInfo>> {
    let Some(path) = path else { return Ok(None) };
    match peer.files.stat(subject, path).await {
        Err(error) if error.kind == Kind::NotFound => Ok(None),
        found => Ok(Some(FileInfo::new(found?, CacheFlags::default()))),
    }
}

pub async fn versions(
    State(peer): PeerState,
    OwnUser(subject): OwnUser,
    Query(paths): Query<ConflictPaths>,
) -> Result<Json<Versions>> {
    let current = stat_if_present(&peer, &subject, Some(&paths.path)).await?;
    Ok(Json(Versions {
        current,
        copy: stat_if_present(&peer, &subject, paths.kept_as.as_ref()).await?,
    }))
}

/// A choice gives the ETags of both versions, so that no version is deleted that the user has not seen.
#[derive(Deserialize)]
#[serde(tag = "keep", rename_all = "snake_case")]
enum Keep {
    Both,
    Current { current: String, copy: String },
    Copy { current: String, copy: String },
}

#[derive(Deserialize)]
pub struct Choice {
    #[serde(flatten)]
    paths: ConflictPaths,
    #[serde(flatten)]
    keep: Keep,
}

pub async fn resolve(
    State(peer): PeerState,
    OwnUser(subject): OwnUser,
    Json(choice): Json<Choice>,
) -> Result<Json<Notes>> {
    let Choice { paths: ConflictPaths { path, kept_as }, keep } = choice;
    let name = path.clone();
    let copy = kept_as.clone();
    let is_chosen = move |conflict: &Conflict| conflict.path == name && conflict.kept_as == copy;
    if !all_conflicts(&peer).await?.iter().any(&is_chosen) {
        return Err(Kind::NotFound.because(format_args!("no such conflict is listed for {path}")));
    }
    let work = async move {
        delete_other_version(&peer, &subject, &path, kept_as.as_ref(), keep).await?;
        forget_matching(peer, is_chosen).await
    };
    run_detached(work).await?;
    done()
}

async fn delete_other_version(
    peer: &Peer,
    subject: &Arc<Subject>,
    path: &VoPath,
    kept_as: Option<&VoPath>,
    keep: Keep,
) -> Result<()> {
    let (Keep::Current { current, copy } | Keep::Copy { current, copy }) = &keep else {
        return Ok(());
    };
    let kept_as = kept_as.ok_or_else(|| {
        Kind::Invalid.because("this conflict has no conflict copy: choose to keep both")
    })?;
    for (path, etag) in [(path, current), (kept_as, copy)] {
        let meta = peer.files.stat(subject, path).await?.meta;
        if meta.is_folder() {
            return Err(Kind::Conflict
                .because(format_args!("{path} is a folder: keep both, and rename one"))
                .with_cause(Cause::IsFolder));
        }
        if_match(etag).check(path, Some(&meta), &[])?;
    }
    if matches!(keep, Keep::Current { .. }) {
        return peer
            .files
            .edit(subject, kept_as, if_match(copy), Edit::Delete { unchanged: None })
            .await
            .map(drop);
    }
    let conditions = if_match(copy);
    let target = if_match(current);
    let transfer = Transfer { moving: true, deep: true, overwrite: true, conditions, target };
    peer.files.transfer(subject, kept_as, path, transfer).await.map(drop)
}

fn if_match(etag: &str) -> Conditions {
    Conditions { matches: Some(Tags::These(vec![etag.into()])), ..Conditions::default() }
}
