//! Routes that list, add and withdraw exposures.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{
    Json,
    extract::{Query, State},
};
use voms::VoPath;

use super::done;
use crate::{
    api::{
        PeerState,
        callers::{AnyPassword, Member, OwnUser, OwnUserAtMachine},
        types::{AtPath, ExposureInfo, ExposureState, LocalFolder, LocalPath, NewExposure, Notes},
    },
    auth::AccessLevel,
    error::{Error, Kind, Result, blocking},
    namespace::{Exposure, Standing},
    peer::Peer,
    platform,
};

/// Lists the exposures in the tree, and those of this peer that were refused, by path and then by age.
pub(super) fn list_exposures(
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
            let is_own = exposure.peer == peer.network.me;
            // A keeper that has been replaced may never come back to withdraw its exposure.
            let has_successor = || {
                let layers = view.resolve(&exposure.path, &peer.auth.own_subject.user).layers;
                layers.iter().any(|layer| {
                    layer.exposure.succeeds(exposure) && layer.standing == Standing::Full
                })
            };
            if exposure.pool.is_some() && has_successor() {
                return None;
            }
            let state = match view.admit(exposure).map(|layer| layer.standing) {
                Some(Standing::Private) => ExposureState::Private,
                Some(_) => ExposureState::Shared,
                None if is_own => ExposureState::Refused,
                None => return None,
            };
            let shows_root = is_own && access >= AccessLevel::OwnUser && exposure.pool.is_none();
            let root = if shows_root { peer.exposures.roots().get(&exposure.id()) } else { None };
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
                pool: exposure.pool.is_some(),
            })
        };
        all.into_iter().filter_map(info).collect()
    })
}

async fn with_online_state(
    peer: &Peer,
    mut tree: Vec<ExposureInfo>,
) -> Result<Json<Vec<ExposureInfo>>> {
    tree.retain(|exposure| exposure.state != ExposureState::Refused);
    let online = peer.network.online(tree.iter().map(|exposure| exposure.peer).collect()).await?;
    for exposure in &mut tree {
        exposure.online = online.contains(&exposure.peer);
    }
    Ok(Json(tree))
}

pub async fn tree(State(peer): PeerState, member: Member) -> Result<Json<Vec<ExposureInfo>>> {
    with_online_state(&peer, list_exposures(&peer, member.access, |_| true)).await
}

pub async fn pools(State(peer): PeerState, member: Member) -> Result<Json<Vec<ExposureInfo>>> {
    with_online_state(
        &peer,
        list_exposures(&peer, member.access, |exposure| exposure.pool.is_some()),
    )
    .await
}

/// Lists the exposures that make up a path, and those directly below it.
pub async fn owners(
    State(peer): PeerState,
    AnyPassword(client): AnyPassword,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Vec<ExposureInfo>>> {
    let layers = peer.pep.view(|view| view.resolve(&path, &client.subject.user).layers);
    let is_relevant = |exposure: &Exposure| {
        layers.iter().any(|layer| *layer.exposure == *exposure)
            || (exposure.path.depth() == path.depth() + 1 && exposure.path.starts_with(&path))
    };
    with_online_state(&peer, list_exposures(&peer, client.access, is_relevant)).await
}

pub async fn expose(
    State(peer): PeerState,
    _: OwnUserAtMachine,
    Json(request): Json<NewExposure>,
) -> Result<Json<Notes>> {
    if !request.local.is_absolute() {
        return Err(Kind::Invalid.because("the local path must be absolute"));
    }
    let local = request.local.clone();
    let state = peer.network.state();
    let addresses = state.all_peers().flat_map(|(id, _)| peer.network.replica.addresses(id));
    let ports = addresses.filter_map(|address| address.rsplit_once(':')?.1.parse().ok());
    let ports = ports.chain([peer.presence.location.listen.port()]).collect();
    blocking(move || refuse_own_mount(&local, &ports)).await?;
    let mut notes =
        peer.exposures.expose(request.local, request.path.clone(), Some(request.read_only)).await?;
    notes.extend(blocking(move || Ok(peer.exposures.describe_audience(&request.path))).await?);
    Ok(Json(Notes { notes }))
}

/// Refuses to expose a folder that overlaps a mount of the shared tree. Anyone who could open it would
/// get the whole tree, with the rights of the user who mounted it. A peer can be mounted under any of
/// its host names, so a mount is recognized by its port.
fn refuse_own_mount(local: &Path, ports: &HashSet<u16>) -> Result<()> {
    let Ok(path) = local.canonicalize() else { return Ok(()) };
    let overlaps = |(url, at): &(String, PathBuf)| {
        url.parse::<http::Uri>().is_ok_and(|url| ports.contains(&url.port_u16().unwrap_or(443)))
            && (at.starts_with(&path) || path.starts_with(at))
    };
    match platform::webdav_mounts().into_iter().find(overlaps) {
        Some((_, at)) => Err(Kind::Conflict.because(format_args!(
            "cannot expose {}: the shared tree itself is mounted at {}; choose another folder",
            local.display(),
            at.display()
        ))),
        None => Ok(()),
    }
}

/// Lists the subfolders of a local folder for the page's folder picker. The default is the user's home
/// directory.
pub async fn folders(
    _: OwnUserAtMachine,
    Query(LocalPath { local }): Query<LocalPath>,
) -> Result<Json<LocalFolder>> {
    const MAX_FOLDERS: usize = 2000;
    let local = local.or_else(dirs::home_dir).unwrap_or_else(|| "/".into());
    blocking(move || {
        // The route answers 400 for any folder that it cannot list.
        let failed = |cause| Error { kind: Kind::Invalid, ..Error::of_io(&cause, local.display()) };
        let path = local.canonicalize().map_err(failed)?;
        let folders = path.read_dir().map_err(failed)?.flatten().map(|entry| entry.path());
        let is_shown = |path: &PathBuf| {
            let name = path.file_name().and_then(|name| name.to_str());
            name.is_some_and(|name| !name.starts_with('.')) && path.is_dir()
        };
        let mut folders: Vec<_> = folders.filter(is_shown).take(MAX_FOLDERS).collect();
        folders.sort();
        Ok(Json(LocalFolder { parent: path.parent().map(Into::into), local: path, folders }))
    })
    .await
}

pub async fn unexpose(
    State(peer): PeerState,
    _: OwnUser,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    peer.exposures.unexpose(&path).await?;
    done()
}
