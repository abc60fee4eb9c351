//! Routes that list and lift WebDAV locks.

use axum::{
    Json,
    extract::{Query, State},
};
use jiff::Timestamp;

use crate::{
    api::{
        PeerState,
        callers::Member,
        types::{AtPath, LockInfo, LockList},
    },
    backend::Lock,
    dav::xml,
    error::Result,
};

fn describe(locks: Vec<Lock>, now: Timestamp) -> Vec<LockInfo> {
    let now = Timestamp::from_second(now.as_second()).unwrap_or(now);
    let info = |lock: Lock| LockInfo {
        expires: lock.expiry(now),
        client: text_of(&lock.owner),
        path: lock.root,
        holder: lock.holder,
        shared: lock.shared,
        deep: lock.deep,
    };
    locks.into_iter().map(info).collect()
}

fn text_of(element: &str) -> String {
    let Ok(document) = xml::parse(element) else { return String::new() };
    let texts = document.descendants().filter(|node| node.is_text()).filter_map(|node| node.text());
    texts.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
}

pub async fn list(
    State(peer): PeerState,
    member: Member,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<LockList>> {
    let (locks, gaps) = peer.files.locks(&member.subject, &path).await?;
    let gaps = gaps.into_iter().map(|error| error.message).collect();
    Ok(Json(LockList { locks: describe(locks, peer.clock.now()), gaps }))
}

pub async fn lift(
    State(peer): PeerState,
    member: Member,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Vec<LockInfo>>> {
    Ok(Json(describe(peer.files.lift_locks(&member.subject, &path).await?, peer.clock.now())))
}
