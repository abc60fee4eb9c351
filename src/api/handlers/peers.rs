//! Routes for the VO's peers, and for this peer's gossip neighbours.

use axum::{
    Json,
    extract::{Query, State},
};
use jiff::Timestamp;

use super::done;
use crate::{
    api::{
        PeerState,
        callers::{Member, OwnUser},
        types::{NeighbourInfo, Notes, PeerInfo, PeerLinks, PeerRef},
    },
    auth::{AccessLevel, is_admin},
    error::{Kind, Result},
    gossip::Neighbour,
    peer::current_peers,
};

pub async fn list(State(peer): PeerState, _: Member) -> Result<Json<Vec<PeerInfo>>> {
    let network = &peer.network;
    let state = network.state();
    let mut members: Vec<_> = current_peers(&state).collect();
    members.sort_by_key(|(id, record)| (&record.user, *id));
    let ids: Vec<_> = members.iter().map(|(id, _)| *id).collect();
    let online = network.online(ids.iter().copied().collect()).await?;
    let last_seen = network.gossip.last_seen(ids).await?;
    let now = Timestamp::from_second(peer.clock.now().as_second()).ok();
    let infos = members.into_iter().zip(last_seen).map(|((id, record), last_seen)| {
        let card = network.replica.card(id);
        PeerInfo {
            id,
            user: record.user.clone(),
            addresses: card.as_ref().map(|card| card.addresses.clone()).unwrap_or_default(),
            free_bytes: card.as_ref().map(|card| card.free_bytes),
            version: card.map(|card| card.version),
            last_seen: if online.contains(&id) { now } else { last_seen },
            online: online.contains(&id),
            authority: id == peer.authority.founder,
            this_peer: id == network.me,
        }
    });
    Ok(Json(infos.collect()))
}

/// Lists who gossips with whom, as reported by each peer that answers.
pub async fn overlay(State(peer): PeerState, member: Member) -> Result<Json<Vec<PeerLinks>>> {
    if member.access < AccessLevel::OwnUser && !is_admin(&peer.pep, &member.subject) {
        return Err(
            Kind::Denied.because("only this peer's own user and admins may see the gossip links")
        );
    }
    let overlay = peer.network.overlay().await?;
    Ok(Json(overlay.into_iter().map(|(peer, neighbours)| PeerLinks { peer, neighbours }).collect()))
}

pub async fn neighbours(State(peer): PeerState, _: OwnUser) -> Result<Json<Vec<NeighbourInfo>>> {
    let neighbours = peer.network.gossip.neighbours().await?;
    let state = peer.network.state();
    let info = |neighbour: Neighbour| NeighbourInfo {
        id: neighbour.peer,
        user: state.peer(neighbour.peer).map(|record| record.user.clone()),
        addresses: peer.network.replica.addresses(neighbour.peer),
        by_hand: neighbour.by_hand,
        online: neighbour.alive,
    };
    Ok(Json(neighbours.into_iter().map(info).collect()))
}

pub async fn add_neighbour(
    State(peer): PeerState,
    _: OwnUser,
    Json(named): Json<PeerRef>,
) -> Result<Json<Notes>> {
    peer.network.add_neighbour(&named.peer).await?;
    done()
}

pub async fn remove_neighbour(
    State(peer): PeerState,
    _: OwnUser,
    Query(named): Query<PeerRef>,
) -> Result<Json<Notes>> {
    peer.network.remove_neighbour(&named.peer).await?;
    done()
}
