//! `status`, `tree`, `peer` and `neighbour`.

use voms::Change;

use crate::{
    api::types::{ExposureInfo, ExposureState, NeighbourInfo, PeerInfo, PeerRef, Status},
    cli::{
        args::{Neighbour, Peer},
        client::ApiClient,
        output,
    },
    error::Result,
    namespace::NodeKind,
    peer::find_peer,
    units,
};

fn online_word(online: bool) -> String {
    if online { "online" } else { "offline" }.into()
}

fn remarks(exposure: &ExposureInfo) -> String {
    let state = match exposure.state {
        ExposureState::Shared => None,
        ExposureState::Private => Some("private: it has no claim"),
        ExposureState::Refused => Some(
            "not in the tree: it lies under another's claim; with the right i there, expose it again",
        ),
    };
    output::joined(exposure.read_only.then_some("read-only").into_iter().chain(state))
}

pub fn status(client: &ApiClient) -> Result<()> {
    client.show("status", &[], |status: Status| {
        let counts = &status.gossip;
        output::lines([
            format!("user:         {}", status.user),
            format!("peer:         {} (VOFS {})", status.peer, status.version),
            format!("url:          {}", status.url),
            format!(
                "authority:    {}",
                if status.hosts_authority {
                    "at this peer".into()
                } else {
                    online_word(status.authority_online)
                }
            ),
            format!("certificate:  valid until {}", output::time(status.certificate_expires)),
            format!("peers:        {}, of which neighbours: {}", status.peers, status.neighbours),
            format!(
                "dropped:      {} forged, {} oversized, {} malformed, {} of a newer version",
                counts.forged, counts.oversized, counts.malformed, counts.newer_version
            ),
        ]);
        output::lines(status.jobs.iter().filter_map(|job| {
            Some(format!("problem:      {}: {}", job.name, job.error.as_ref()?))
        }));
        output::lines(status.warnings.iter().map(|warning| format!("warning:      {warning}")));
        output::lines(status.offline.then_some("offline:      by hand, until `vofs online`"));
        output::lines(status.mounts.iter().map(|mount| match &mount.problem {
            None => format!("mounted:      {}", mount.spec),
            Some(problem) => format!("not mounted:  {}: {problem}", mount.spec.dir.display()),
        }));
        if status.conflicts > 0 {
            output::lines([format!("conflicts:    {}; see `vofs conflicts`", status.conflicts)]);
        }
        output::lines([format!("waiting:      {} writes", status.queue.len())]);
        if !status.queue.is_empty() {
            output::lines(
                [""].into_iter()
                    .map(String::from)
                    .chain(super::offline::describe_queue(&status.queue)),
            );
        }
        if !status.exposures.is_empty() {
            output::lines([""]);
            let row = |e: &ExposureInfo| {
                [
                    e.path.to_string(),
                    output::joined(e.local.iter().map(|local| local.display())),
                    remarks(e),
                ]
            };
            output::table(["EXPOSED AT", "FROM", ""], status.exposures.iter().map(row));
        }
    })
}

/// `route` is `tree` or `pools`.
pub fn exposures(client: &ApiClient, route: &str) -> Result<()> {
    client.show(route, &[], |exposures: Vec<ExposureInfo>| {
        let row = |exposure: &ExposureInfo| {
            let kind = match exposure.kind {
                _ if exposure.pool => "pool",
                NodeKind::Folder => "folder",
                NodeKind::File => "file",
            };
            let owner = exposure.owner.to_string();
            let peer = format!("{:.8}", exposure.peer);
            [
                exposure.path.to_string(),
                kind.into(),
                owner,
                peer,
                online_word(exposure.online),
                remarks(exposure),
            ]
        };
        output::table(["PATH", "KIND", "OWNER", "PEER", "STATE", ""], exposures.iter().map(row));
    })
}

pub fn peer(client: &ApiClient, command: Peer) -> Result<()> {
    match command {
        Peer::List => client.show("peers", &[], |peers: Vec<PeerInfo>| {
            let row = |peer: PeerInfo| {
                let seen = if peer.online {
                    "now".into()
                } else {
                    peer.last_seen
                        .map_or_else(|| "not since this peer started".into(), output::time)
                };
                let marks = [(peer.this_peer, "this peer"), (peer.authority, "authority")]
                    .into_iter()
                    .filter(|(is, _)| *is);
                let version = peer.version.unwrap_or_default();
                let free = peer.free_bytes.map(units::bytes).unwrap_or_default();
                let marks = output::joined(marks.map(|(_, mark)| mark));
                [
                    format!("{:.8}", peer.id),
                    peer.user.to_string(),
                    output::joined(peer.addresses),
                    version,
                    free,
                    seen,
                    marks,
                ]
            };
            output::table(
                ["PEER", "USER", "ADDRESS", "VERSION", "FREE", "LAST SEEN", ""],
                peers.into_iter().map(row),
            );
        }),
        Peer::Remove { peer, force } => {
            let peers: Vec<PeerInfo> = client.get("peers")?;
            let peer = find_peer(
                &peer,
                peers.iter().map(|info| (info.id, &info.user, info.addresses.clone())),
            )?;
            client.change_or_force(Change::RemovePeer { peer }, force).map(drop)
        }
    }
}

pub fn neighbour(client: &ApiClient, command: Neighbour) -> Result<()> {
    match command {
        Neighbour::List => client.show("neighbours", &[], |neighbours: Vec<NeighbourInfo>| {
            let row = |n: NeighbourInfo| {
                let by_hand = if n.by_hand { "added by hand" } else { "" };
                [
                    format!("{:.8}", n.id),
                    output::joined(n.user),
                    output::joined(n.addresses),
                    online_word(n.online),
                    by_hand.into(),
                ]
            };
            output::table(
                ["PEER", "USER", "ADDRESS", "STATE", ""],
                neighbours.into_iter().map(row),
            );
        }),
        Neighbour::Add { peer } => client.post("neighbours", &PeerRef { peer }).map(output::notes),
        Neighbour::Remove { peer } => {
            client.delete("neighbours", &[("peer", peer)]).map(output::notes)
        }
    }
}
