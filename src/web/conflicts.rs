//! Routes that list the versions that lost their names, and let the peer's user choose between two.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};
use serde::{Deserialize, Serialize};
use voms::VoPath;

use super::{
    Shared,
    offline::done,
    types::{FileInfo, Forget, Loser, Notes},
    who::Own,
};
use crate::{
    backend::{Conditions, Conflict, Edit, Tags, Transfer},
    cache::Marks,
    error::{Kind, Result, blocking, joined},
    peer::Peer,
    pep::Subject,
};

/// Those of this peer's writes, and those in its own folders.
async fn all(peer: &Arc<Peer>) -> Result<Vec<Conflict>> {
    let (mut conflicts, local) = (peer.cache.conflicts(), peer.owner_state.clone());
    conflicts.extend(blocking(move || local.conflicts()).await?);
    conflicts.sort_by_key(|conflict| conflict.at);
    Ok(conflicts)
}

pub async fn list(State(peer): Shared, _: Own) -> Result<Json<Vec<Loser>>> {
    let refused = peer.cache.status().queue.into_iter().filter(|write| write.refused);
    let conflicts = all(&peer).await?.into_iter().map(Loser::Conflict);
    Ok(Json(conflicts.chain(refused.map(Loser::Refused)).collect()))
}

async fn forget_those(
    peer: Arc<Peer>,
    gone: impl Fn(&Conflict) -> bool + Send + Sync + 'static,
) -> Result<()> {
    peer.cache.forget_conflicts(&gone).await?;
    blocking(move || peer.owner_state.forget_conflicts(gone)).await
}

pub async fn forget(
    State(peer): Shared,
    _: Own,
    Query(Forget { id }): Query<Forget>,
) -> Result<Json<Notes>> {
    done(match id {
        Some(id) => peer.cache.discard(id).await,
        None => forget_those(peer, |_| true).await,
    })
}

#[derive(Deserialize)]
pub struct Pair {
    path: VoPath,
    kept_as: Option<VoPath>,
}

/// Either is none if it is no longer there.
#[derive(Serialize)]
pub struct Versions {
    current: Option<FileInfo>,
    copy: Option<FileInfo>,
}

async fn look(
    peer: &Peer,
    subject: &Arc<Subject>,
    path: Option<&VoPath>,
) -> Result<Option<FileInfo>> {
    let Some(path) = path else { return Ok(None) };
    match peer.files.stat(subject, path).await {
        Err(error) if error.kind == Kind::NotFound => Ok(None),
        found => Ok(Some(FileInfo::new(found?, Marks::default()))),
    }
}

pub async fn versions(
    State(peer): Shared,
    Own(subject): Own,
    Query(pair): Query<Pair>,
) -> Result<Json<Versions>> {
    let current = look(&peer, &subject, Some(&pair.path)).await?;
    Ok(Json(Versions { current, copy: look(&peer, &subject, pair.kept_as.as_ref()).await? }))
}

/// A choice between two versions names both, so that none is deleted that the user has not seen.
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
    pair: Pair,
    #[serde(flatten)]
    keep: Keep,
}

/// Goes on if the caller stops waiting.
pub async fn settle(
    State(peer): Shared,
    Own(subject): Own,
    Json(choice): Json<Choice>,
) -> Result<Json<Notes>> {
    let Choice { pair: Pair { path, kept_as }, keep } = choice;
    let (name, copy) = (path.clone(), kept_as.clone());
    let is_it = move |conflict: &Conflict| conflict.path == name && conflict.kept_as == copy;
    if !all(&peer).await?.iter().any(&is_it) {
        return Err(Kind::NotFound.because(format_args!("no such conflict is listed for {path}")));
    }
    let work = async move {
        drop_the_other(&peer, &subject, &path, kept_as.as_ref(), keep).await?;
        forget_those(peer, is_it).await
    };
    done(joined(tokio::spawn(work)).await)
}

async fn drop_the_other(
    peer: &Peer,
    subject: &Arc<Subject>,
    path: &VoPath,
    kept_as: Option<&VoPath>,
    keep: Keep,
) -> Result<()> {
    let (Keep::Current { current, copy } | Keep::Copy { current, copy }) = &keep else {
        return Ok(());
    };
    let kept_as =
        kept_as.ok_or_else(|| Kind::Invalid.because("this conflict left no copy to choose"))?;
    for (path, etag) in [(path, current), (kept_as, copy)] {
        let meta = peer.files.stat(subject, path).await?.meta;
        if meta.is_folder() {
            return Err(Kind::Conflict
                .because(format_args!("{path} is a folder: keep both, and rename one")));
        }
        version(etag).check(path, Some(&meta), &[])?;
    }
    if matches!(keep, Keep::Current { .. }) {
        return peer
            .files
            .edit(subject, kept_as, version(copy), Edit::Delete { unchanged: None })
            .await
            .map(drop);
    }
    let (conditions, target) = (version(copy), version(current));
    let transfer = Transfer { moving: true, deep: true, overwrite: true, conditions, target };
    peer.files.transfer(subject, kept_as, path, transfer).await.map(drop)
}

fn version(etag: &str) -> Conditions {
    Conditions { matches: Some(Tags::These(vec![etag.into()])), ..Conditions::default() }
}
