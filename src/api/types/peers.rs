//! The types of the routes for this peer's status and for other peers.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, UserName};

use super::ExposureInfo;
use crate::{cache::QueuedInfo, fuse::MountInfo, jobs::JobStatus};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub user: UserName,
    pub peer: PeerId,
    pub url: String,
    pub addresses: Vec<String>,
    pub hosts_authority: bool,
    pub authority_online: bool,
    pub certificate_expires: Timestamp,
    /// Clients are served with `--tls-cert`, and need not trust the VO's CA.
    #[serde(default)]
    pub own_certificate: bool,
    pub peers: usize,
    pub neighbours: usize,
    /// This peer's own exposures.
    pub exposures: Vec<ExposureInfo>,
    pub gossip: ::gossip::Counters,
    #[serde(rename = "workers")]
    pub jobs: Vec<JobStatus>,
    /// What the peer's own user should look into. It is empty for other callers.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The user has run `vofs offline`.
    pub offline: bool,
    /// The queued writes at this peer. Its own user sees all of them, and others see only theirs.
    pub queue: Vec<QueuedInfo>,
    /// This and `conflicts` are given only to the peer's own user.
    #[serde(default)]
    pub mounts: Vec<MountInfo>,
    /// How many writes from this peer have met someone else's, and have not been resolved.
    #[serde(default)]
    pub conflicts: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerInfo {
    pub id: PeerId,
    pub user: UserName,
    pub addresses: Vec<String>,
    pub version: Option<String>,
    pub free_bytes: Option<u64>,
    pub last_seen: Option<Timestamp>,
    /// The peer has just answered a ping, or is a live neighbour.
    pub online: bool,
    pub authority: bool,
    pub this_peer: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighbourInfo {
    pub id: PeerId,
    pub user: Option<UserName>,
    pub addresses: Vec<String>,
    pub by_hand: bool,
    pub online: bool,
}

/// A peer's id or a prefix of it, a user with one peer, or `HOST:PORT`.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerRef {
    pub peer: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerLinks {
    pub peer: PeerId,
    pub neighbours: BTreeSet<PeerId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AuditLocation {
    pub peer: Option<PeerId>,
}
