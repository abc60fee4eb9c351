//! Routes that say who is there, and what they expose.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use axum::{Json, extract::State};
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use voms::{PeerId, VoPath};

use super::{
    Member, Shared,
    types::{ExposureInfo, ExposureState, PeerInfo, Status},
};
use crate::{
    cache::CacheStatus,
    error::Result,
    namespace::{Exposure, Standing},
    peer::Peer,
};

const PINGS_AT_ONCE: usize = 128;
/// In a large VO, those not asked by then are taken for offline.
const PING_TIME: Duration = Duration::from_secs(8);

/// Which of `peers` are up. A live neighbour counts unasked, since it may be unable to take calls.
async fn online(peer: &Peer, peers: BTreeSet<PeerId>) -> Result<HashSet<PeerId>> {
    let neighbours =
        peer.gossip.neighbours().await?.into_iter().filter(|neighbour| neighbour.alive);
    let mut online: HashSet<_> =
        neighbours.map(|neighbour| neighbour.peer).chain([peer.mesh.me]).collect();
    let pings: Vec<_> = peers
        .into_iter()
        .filter(|id| !online.contains(id))
        .map(|id| async move { peer.mesh.ping(id).await.ok().map(|()| id) })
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
    member: &Member,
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
            let is_own = exposure.peer == peer.mesh.me;
            let state = match view.admit(exposure).map(|layer| layer.standing) {
                Some(Standing::Private) => ExposureState::Private,
                Some(_) => ExposureState::Shared,
                None => is_own.then_some(ExposureState::Refused)?,
            };
            let root =
                peer.exposures.roots.get(&exposure.id()).filter(|_| is_own && member.is_operator);
            Some(ExposureInfo {
                path: exposure.path.clone(),
                kind: exposure.kind,
                owner: view.state.peer(exposure.peer)?.user.clone(),
                peer: exposure.peer,
                online: is_own,
                read_only: exposure.read_only,
                state,
                stamp: exposure.stamp,
                local: root.map(|root| root.path.clone()),
            })
        };
        all.into_iter().filter_map(info).collect()
    })
}

pub async fn tree(State(peer): Shared, member: Member) -> Result<Json<Vec<ExposureInfo>>> {
    let mut tree = exposures(&peer, &member, |_| true);
    tree.retain(|exposure| exposure.state != ExposureState::Refused);
    let online = online(&peer, tree.iter().map(|exposure| exposure.peer).collect()).await?;
    tree.iter_mut().for_each(|exposure| exposure.online = online.contains(&exposure.peer));
    Ok(Json(tree))
}

pub async fn peers(State(peer): Shared, _: Member) -> Result<Json<Vec<PeerInfo>>> {
    let state = peer.replica.snapshot().state.clone();
    let mut members: Vec<_> = state.all_peers().filter(|(_, record)| !record.removed).collect();
    members.sort_by_key(|(id, record)| (&record.user, *id));
    let ids: Vec<_> = members.iter().map(|(id, _)| *id).collect();
    let online = online(&peer, ids.iter().copied().collect()).await?;
    let (seen, now) = (
        peer.gossip.last_seen(ids).await?,
        Timestamp::from_second(Timestamp::now().as_second()).ok(),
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
            authority: id == peer.governance.founder,
            this_peer: id == peer.mesh.me,
        }
    });
    Ok(Json(infos.collect()))
}

pub async fn status(State(peer): Shared, member: Member) -> Result<Json<Status>> {
    let (me, founder, identity) = (peer.mesh.me, peer.governance.founder, peer.presence.identity());
    let CacheStatus { offline, mut queue, .. } = peer.cache.status();
    if !member.is_operator {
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
        peers: peer
            .replica
            .snapshot()
            .state
            .all_peers()
            .filter(|(_, record)| !record.removed)
            .count(),
        neighbours: peer
            .gossip
            .neighbours()
            .await?
            .iter()
            .filter(|neighbour| neighbour.alive)
            .count(),
        exposures: exposures(&peer, &member, |exposure| exposure.peer == me),
        gossip: peer.gossip.counters().await?,
        // Their errors can name local paths.
        workers: if member.is_operator { peer.workers.status() } else { Vec::new() },
    }))
}
