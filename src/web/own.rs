//! Routes for the peer's own command line: they reach its disk, its links and its keys.

use axum::{
    Json,
    extract::{Query, State},
};
use voms::PeerId;

use super::{
    Operator, Shared,
    types::{AtPath, Expose, NamedPeer, NeighbourInfo, Notes},
};
use crate::{
    error::{Kind, Result},
    peer::{self, Peer},
};

pub async fn expose(
    State(peer): Shared,
    _: Operator,
    Json(asked): Json<Expose>,
) -> Result<Json<Notes>> {
    if !asked.local.is_absolute() {
        return Err(Kind::Invalid.because("the local path must be absolute"));
    }
    peer.exposures
        .expose(asked.local, asked.path, Some(asked.read_only))
        .await
        .map(|notes| Json(Notes { notes }))
}

pub async fn unexpose(
    State(peer): Shared,
    _: Operator,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    peer.exposures.unexpose(&path).await.map(|()| Json(Notes::default()))
}

pub async fn neighbours(State(peer): Shared, _: Operator) -> Result<Json<Vec<NeighbourInfo>>> {
    let (neighbours, snapshot) = (peer.gossip.neighbours().await?, peer.replica.snapshot());
    let info = |neighbour: crate::gossip::Neighbour| NeighbourInfo {
        id: neighbour.peer,
        user: snapshot.state.peer(neighbour.peer).map(|record| record.user.clone()),
        addresses: peer.replica.addresses(neighbour.peer),
        by_hand: neighbour.by_hand,
        online: neighbour.alive,
    };
    Ok(Json(neighbours.into_iter().map(info).collect()))
}

/// An address that no card has is dialled, to learn who is there now.
async fn other_peer(peer: &Peer, name: &str, dial: bool) -> Result<PeerId> {
    let state = peer.replica.snapshot().state.clone();
    let members = state.all_peers().filter(|(_, record)| !record.removed);
    let known = NamedPeer::find(
        name,
        members.map(|(id, record)| (id, &record.user, peer.replica.addresses(id))),
    );
    let id = match known {
        _ if !(dial && name.contains(':')) => known?,
        _ => match peer.mesh.identify(name).await {
            Ok(id) => {
                peer.replica.hint(id, vec![name.into()]);
                id
            }
            Err(error) => known.map_err(|_| error.about("no peer of this VO answers there"))?,
        },
    };
    if id == peer.mesh.me {
        return Err(Kind::Invalid.because("that is this peer itself: name another"));
    }
    Ok(id)
}

pub async fn add_neighbour(
    State(peer): Shared,
    _: Operator,
    Json(named): Json<NamedPeer>,
) -> Result<Json<Notes>> {
    peer.gossip
        .set_neighbour(other_peer(&peer, &named.peer, true).await?, true)
        .await
        .map(|()| Json(Notes::default()))
}

pub async fn remove_neighbour(
    State(peer): Shared,
    _: Operator,
    Query(named): Query<NamedPeer>,
) -> Result<Json<Notes>> {
    peer.gossip
        .set_neighbour(other_peer(&peer, &named.peer, false).await?, false)
        .await
        .map(|()| Json(Notes::default()))
}

pub async fn backup(State(peer): Shared, _: Operator) -> Result<Vec<u8>> {
    peer::backup::make(&peer).await
}
