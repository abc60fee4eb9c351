//! Routes for the peer's own user: they reach its disk, its links and its keys.

use axum::{
    Json,
    extract::{Query, State},
};
use voms::PeerId;

use super::{
    Shared,
    types::{AtPath, Expose, LocalFolder, LocalPath, NamedPeer, NeighbourInfo, Notes},
    who::{AtHome, AtMachine, Own},
};
use crate::{
    error::{Error, Kind, Result, blocking},
    peer::{self, Peer, doctor::Finding},
};

pub async fn expose(
    State(peer): Shared,
    _: AtMachine,
    Json(asked): Json<Expose>,
) -> Result<Json<Notes>> {
    if !asked.local.is_absolute() {
        return Err(Kind::Invalid.because("the local path must be absolute"));
    }
    let (local, state) = (asked.local.clone(), peer.replica.snapshot().state.clone());
    let addresses = state.all_peers().flat_map(|(id, _)| peer.replica.addresses(id));
    let ports = addresses.filter_map(|address| address.rsplit_once(':')?.1.parse().ok());
    let ports = ports.chain([peer.presence.location.listen.port()]).collect();
    blocking(move || refuse_own_mount(&local, &ports)).await?;
    let mut notes =
        peer.exposures.expose(asked.local, asked.path.clone(), Some(asked.read_only)).await?;
    notes.extend(blocking(move || Ok(peer.audience(&asked.path))).await?);
    Ok(Json(Notes { notes }))
}

/// Whoever may open such a folder would get the whole tree, with the rights of its owner. A peer
/// can be mounted by any of its names, so it is known by its port.
fn refuse_own_mount(local: &std::path::Path, ports: &std::collections::HashSet<u16>) -> Result<()> {
    let Ok(path) = local.canonicalize() else { return Ok(()) };
    let is_in_the_way = |(url, at): &(String, std::path::PathBuf)| {
        url.parse::<http::Uri>().is_ok_and(|url| ports.contains(&url.port_u16().unwrap_or(443)))
            && (at.starts_with(&path) || path.starts_with(at))
    };
    crate::platform::webdav_mounts().into_iter().find(is_in_the_way).map_or(Ok(()), |(_, at)| {
        Err(Kind::Conflict.because(format_args!(
            "cannot expose {}: the shared tree itself is mounted at {}; choose a folder apart from that",
            local.display(),
            at.display()
        )))
    })
}

/// The folders in a folder of this machine, to choose from. With none named, in the user's own.
pub async fn folders(
    _: AtMachine,
    Query(LocalPath { local }): Query<LocalPath>,
) -> Result<Json<LocalFolder>> {
    const MOST: usize = 2000;
    let local = local.or_else(dirs::home_dir).unwrap_or_else(|| "/".into());
    blocking(move || {
        // The route answers 400 for any folder that it cannot list.
        let failed = |cause| Error { kind: Kind::Invalid, ..Error::of_io(&cause, local.display()) };
        let path = local.canonicalize().map_err(failed)?;
        let folders = path.read_dir().map_err(failed)?.flatten().map(|entry| entry.path());
        let is_shown = |path: &std::path::PathBuf| {
            let name = path.file_name().and_then(|name| name.to_str());
            name.is_some_and(|name| !name.starts_with('.')) && path.is_dir()
        };
        let mut folders: Vec<_> = folders.filter(is_shown).take(MOST).collect();
        folders.sort();
        Ok(Json(LocalFolder { parent: path.parent().map(Into::into), local: path, folders }))
    })
    .await
}

pub async fn doctor(State(peer): Shared, _: Own) -> Result<Json<Vec<Finding>>> {
    peer.examine().await.map(Json)
}

pub async fn unexpose(
    State(peer): Shared,
    _: Own,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    peer.exposures.unexpose(&path).await.map(|()| Json(Notes::default()))
}

pub async fn neighbours(State(peer): Shared, _: Own) -> Result<Json<Vec<NeighbourInfo>>> {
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
        _ => match peer.rpc.identify(name).await {
            Ok(id) => {
                peer.replica.set_address_hints(id, vec![name.into()]);
                id
            }
            Err(error) => known.map_err(|_| error.about("no peer of this VO answers there"))?,
        },
    };
    if id == peer.rpc.me {
        return Err(Kind::Invalid.because("that is this peer itself: name another"));
    }
    Ok(id)
}

pub async fn add_neighbour(
    State(peer): Shared,
    _: Own,
    Json(named): Json<NamedPeer>,
) -> Result<Json<Notes>> {
    peer.gossip
        .set_neighbour(other_peer(&peer, &named.peer, true).await?, true)
        .await
        .map(|()| Json(Notes::default()))
}

pub async fn remove_neighbour(
    State(peer): Shared,
    _: Own,
    Query(named): Query<NamedPeer>,
) -> Result<Json<Notes>> {
    peer.gossip
        .set_neighbour(other_peer(&peer, &named.peer, false).await?, false)
        .await
        .map(|()| Json(Notes::default()))
}

pub async fn backup(State(peer): Shared, _: AtHome) -> Result<Vec<u8>> {
    peer::backup::make(&peer).await
}
