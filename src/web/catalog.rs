//! Routes that say who is there, and what they expose.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use axum::{
    Json,
    extract::{Query, State},
    response::IntoResponse,
};
use futures_util::{
    StreamExt,
    stream::{self, FuturesUnordered},
};
use jiff::Timestamp;
use voms::{PeerId, VoPath};

use super::{
    Shared,
    types::{AtPath, ExposureInfo, ExposureState, PeerInfo, PeerLinks, Status},
    who::{Member, Reader, User},
};
use crate::{
    auth::AccessLevel,
    cache::CacheStatus,
    error::{Kind, Result},
    namespace::{Exposure, Standing},
    peer::Peer,
    rpc::wire::Request,
};

const PINGS_AT_ONCE: usize = 128;
/// In a large VO, those not asked by then are taken for offline.
const PING_TIME: Duration = Duration::from_secs(8);

/// Which of `peers` are up. A live neighbour counts unasked, since it may be unable to take calls.
async fn online(peer: &Peer, peers: BTreeSet<PeerId>) -> Result<HashSet<PeerId>> {
    let mut online: HashSet<_> =
        peer.gossip.live_neighbours().await?.into_iter().chain([peer.rpc.me]).collect();
    let pings: Vec<_> = peers
        .into_iter()
        .filter(|id| !online.contains(id))
        .map(|id| async move { peer.rpc.ping(id).await.ok().map(|()| id) })
        .collect();
    let answers = stream::iter(pings)
        .buffer_unordered(PINGS_AT_ONCE)
        .take_until(tokio::time::sleep(PING_TIME));
    online.extend(answers.collect::<Vec<_>>().await.into_iter().flatten());
    Ok(online)
}

/// The exposures in the tree, and this peer's that are kept out of it, by path and then by age.
fn exposures(
    peer: &Peer,
    access: AccessLevel,
    wanted: impl Fn(&Exposure) -> bool,
) -> Vec<ExposureInfo> {
    peer.pep.view(|view| {
        let mut all: Vec<_> =
            view.tree.under(&VoPath::root()).filter(|exposure| wanted(exposure)).collect();
        all.sort_by(|a, b| {
            a.path
                .key_segments()
                .cmp(b.path.key_segments())
                .then((a.stamp, a.peer).cmp(&(b.stamp, b.peer)))
        });
        let info = |exposure: &Arc<Exposure>| {
            let is_own = exposure.peer == peer.rpc.me;
            // A keeper that has been replaced may never come back to say so.
            let is_shown = || {
                view.resolve(&exposure.path, &peer.auth.own_subject.user).layers.iter().all(
                    |layer| !layer.exposure.succeeds(exposure) || layer.standing != Standing::Full,
                )
            };
            (exposure.pool.is_none() || is_shown()).then_some(())?;
            let state = match view.admit(exposure).map(|layer| layer.standing) {
                Some(Standing::Private) => ExposureState::Private,
                Some(_) => ExposureState::Shared,
                None => is_own.then_some(ExposureState::Refused)?,
            };
            let root = peer
                .exposures
                .roots
                .get(&exposure.id())
                .filter(|_| is_own && access >= AccessLevel::OwnUser);
            Some(ExposureInfo {
                path: exposure.path.clone(),
                kind: exposure.kind,
                owner: view.state.peer(exposure.peer)?.user.clone(),
                peer: exposure.peer,
                online: is_own,
                read_only: exposure.read_only,
                state,
                stamp: exposure.stamp,
                local: root.filter(|_| exposure.pool.is_none()).map(|root| root.path.clone()),
                pool: exposure.pool.is_some(),
            })
        };
        all.into_iter().filter_map(info).collect()
    })
}

async fn with_presence(
    peer: &Peer,
    mut tree: Vec<ExposureInfo>,
) -> Result<Json<Vec<ExposureInfo>>> {
    tree.retain(|exposure| exposure.state != ExposureState::Refused);
    let online = online(peer, tree.iter().map(|exposure| exposure.peer).collect()).await?;
    tree.iter_mut().for_each(|exposure| exposure.online = online.contains(&exposure.peer));
    Ok(Json(tree))
}

pub async fn tree(State(peer): Shared, member: Member) -> Result<Json<Vec<ExposureInfo>>> {
    with_presence(&peer, exposures(&peer, member.access, |_| true)).await
}

pub async fn pools(State(peer): Shared, member: Member) -> Result<Json<Vec<ExposureInfo>>> {
    with_presence(&peer, exposures(&peer, member.access, |exposure| exposure.pool.is_some())).await
}

/// The exposures that make up a path, and those directly in it.
pub async fn owners(
    State(peer): Shared,
    User(client): User,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Vec<ExposureInfo>>> {
    let layers = peer.pep.view(|view| view.resolve(&path, &client.subject.user).layers);
    let is_near = |exposure: &Exposure| {
        layers.iter().any(|layer| *layer.exposure == *exposure)
            || (exposure.path.depth() == path.depth() + 1 && exposure.path.starts_with(&path))
    };
    with_presence(&peer, exposures(&peer, client.access, is_near)).await
}

/// Who gossips with whom, by the word of each peer that answers.
pub async fn overlay(State(peer): Shared, member: Member) -> Result<Json<Vec<PeerLinks>>> {
    if member.access < AccessLevel::OwnUser && !peer.is_admin(&member.subject) {
        return Err(Kind::Denied.because("only this peer's own user and the admins see the links"));
    }
    let (state, me, near) =
        (peer.replica.snapshot().state.clone(), peer.rpc.me, peer.gossip.live_neighbours().await?);
    let mut others: Vec<_> = state
        .all_peers()
        .filter(|(id, record)| !record.removed && *id != me)
        .map(|(id, _)| id)
        .collect();
    others.sort_by_key(|id| (!near.contains(id), *id));
    let ask = |id| {
        let (rpc, state) = (peer.rpc.clone(), state.clone());
        async move {
            let mut neighbours: BTreeSet<PeerId> =
                rpc.ask(id, None, Request::Neighbours).await.ok()?;
            neighbours.retain(|other| state.peer(*other).is_some());
            Some(PeerLinks { peer: id, neighbours })
        }
    };
    let asked: FuturesUnordered<_> = others.into_iter().take(PINGS_AT_ONCE).map(ask).collect();
    let answers: Vec<_> = asked.take_until(tokio::time::sleep(PING_TIME)).collect().await;
    let own = PeerLinks { peer: me, neighbours: near.into_iter().collect() };
    Ok(Json([own].into_iter().chain(answers.into_iter().flatten()).collect()))
}

pub async fn peers(State(peer): Shared, _: Member) -> Result<Json<Vec<PeerInfo>>> {
    let state = peer.replica.snapshot().state.clone();
    let mut members: Vec<_> = state.all_peers().filter(|(_, record)| !record.removed).collect();
    members.sort_by_key(|(id, record)| (&record.user, *id));
    let ids: Vec<_> = members.iter().map(|(id, _)| *id).collect();
    let online = online(&peer, ids.iter().copied().collect()).await?;
    let (seen, now) = (
        peer.gossip.last_seen(ids).await?,
        Timestamp::from_second(peer.clock.now().as_second()).ok(),
    );
    let infos = members.into_iter().zip(seen).map(|((id, record), last_seen)| {
        let card = peer.replica.card(id);
        PeerInfo {
            id,
            user: record.user.clone(),
            addresses: card.as_ref().map(|card| card.addresses.clone()).unwrap_or_default(),
            free_bytes: card.as_ref().map(|card| card.free_bytes),
            version: card.map(|card| card.version),
            last_seen: if online.contains(&id) { now } else { last_seen },
            online: online.contains(&id),
            authority: id == peer.authority_client.founder,
            this_peer: id == peer.rpc.me,
        }
    });
    Ok(Json(infos.collect()))
}

pub async fn status(State(peer): Shared, member: Member) -> Result<Json<Status>> {
    let (me, founder, identity) =
        (peer.rpc.me, peer.authority_client.founder, peer.presence.identity());
    let CacheStatus { offline, mut queue, .. } = peer.cache.status();
    if member.access < AccessLevel::OwnUser {
        queue.retain(|write| write.user == member.subject.user);
        queue.iter_mut().for_each(|write| write.contents = None);
    }
    Ok(Json(Status {
        offline,
        queue,
        version: crate::VERSION.into(),
        user: identity.user,
        peer: me,
        url: peer.presence.location.url(),
        addresses: peer.presence.location.addresses(),
        hosts_authority: me == founder,
        authority_online: online(&peer, [founder].into()).await?.contains(&founder),
        certificate_expires: identity.certificate.expires,
        own_certificate: peer.tls.operator_certificate_expires.is_some(),
        peers: peer
            .replica
            .snapshot()
            .state
            .all_peers()
            .filter(|(_, record)| !record.removed)
            .count(),
        neighbours: peer.gossip.live_neighbours().await?.len(),
        exposures: exposures(&peer, member.access, |exposure| exposure.peer == me),
        gossip: peer.gossip.counters().await?,
        // Their errors can name local paths.
        jobs: if member.access >= AccessLevel::OwnUser { peer.jobs.status() } else { Vec::new() },
    }))
}

/// A scraper can sign in with a token that has no right to any file.
pub async fn metrics(State(peer): Shared, Reader(client): Reader) -> Result<impl IntoResponse> {
    if client.access == AccessLevel::ReadOnly {
        return Err(
            Kind::Denied.because("metrics take a password or a token, and no link or cookie")
        );
    }
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(http::header::CONTENT_TYPE, kind)], peer.metrics_text().await?))
}
