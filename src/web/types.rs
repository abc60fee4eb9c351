//! What the JSON API takes and gives. `--json` prints the same, so fields are added, never renamed.

use std::{collections::BTreeSet, path::PathBuf};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::{PeerId, Rights, Role, Secret, UserName, VoPath};

use crate::{
    auth::TokenInfo,
    backend::{Conflict, Entry},
    cache::{Marks, QueuedInfo},
    error::{Kind, Result},
    jobs::JobStatus,
    namespace::NodeKind,
    pep::Ruling,
};

/// What the caller may not have intended.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Notes {
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expose {
    /// Absolute.
    pub local: PathBuf,
    pub path: VoPath,
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AtPath {
    pub path: VoPath,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExposureState {
    /// Governed by the ACLs of its claim.
    Shared,
    /// It has no claim, so only its user can open it.
    Private,
    /// Someone else's claim keeps it out of the tree. Only its own peer lists it.
    Refused,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExposureInfo {
    pub path: VoPath,
    pub kind: NodeKind,
    pub owner: UserName,
    pub peer: PeerId,
    pub online: bool,
    pub read_only: bool,
    pub state: ExposureState,
    /// Of two exposures at one path, the later has the greater.
    pub stamp: u64,
    /// Shown only to its own peer's user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<PathBuf>,
    /// It is a pool, and `peer` its keeper.
    #[serde(default)]
    pub pool: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerInfo {
    pub id: PeerId,
    pub user: UserName,
    pub addresses: Vec<String>,
    pub version: Option<String>,
    pub free_bytes: Option<u64>,
    pub last_seen: Option<Timestamp>,
    /// It answered just now, or is a live neighbour.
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

/// A peer's id or the start of it, a user with one peer, or `HOST:PORT`.
#[derive(Debug, Serialize, Deserialize)]
pub struct NamedPeer {
    pub peer: String,
}

impl NamedPeer {
    /// The one of `peers`, each with its user and addresses, that `name` stands for.
    pub fn find<'a>(
        name: &str,
        peers: impl Iterator<Item = (PeerId, &'a UserName, Vec<String>)>,
    ) -> Result<PeerId> {
        let lower = name.to_lowercase();
        let is_named = |(id, user, addresses): &(PeerId, &UserName, Vec<String>)| {
            (lower.len() >= 4 && id.to_string().starts_with(&lower))
                || user.as_str() == lower
                || addresses.contains(&lower)
        };
        let found: Vec<_> = peers.filter(is_named).map(|(id, ..)| id).collect();
        // A user may take another peer's id for a name, or claim its address.
        match (name.parse().ok().filter(|id| found.contains(id)), found.as_slice()) {
            (Some(id), _) | (None, &[id]) => Ok(id),
            (None, []) => Err(Kind::NotFound
                .because(format_args!("no peer is called {name:?}: see `vofs peer list`"))),
            _ => Err(Kind::Conflict.because(format_args!(
                "{name:?} fits several peers: give an id from `vofs peer list`"
            ))),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UserInfo {
    pub name: UserName,
    /// Those in force, without `member`.
    pub roles: Vec<Role>,
    /// When each role with an end lapses.
    pub until: std::collections::BTreeMap<Role, Timestamp>,
    pub has_password: bool,
    pub peers: Vec<PeerId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyInfo {
    pub name: String,
    /// `default`, `acl` or `custom`.
    pub kind: String,
    pub about: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WhyQuery {
    pub path: VoPath,
    pub user: Option<UserName>,
    pub at: Option<Timestamp>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Why {
    pub path: VoPath,
    pub user: UserName,
    pub roles: Vec<Role>,
    pub at: Timestamp,
    /// Whose exposure the answer is about; none in a virtual directory.
    pub owner: Option<UserName>,
    pub rights: Vec<Ruling>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub path: Option<VoPath>,
    pub rights: Option<Rights>,
    #[serde(default, deserialize_with = "life")]
    pub ttl: Option<SignedDuration>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MadeToken {
    pub token: Secret,
    #[serde(flatten)]
    pub info: TokenInfo,
}

/// A token's id, or the token itself.
#[derive(Debug, Serialize, Deserialize)]
pub struct NamedToken {
    pub token: Secret,
}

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
    /// This peer's own.
    pub exposures: Vec<ExposureInfo>,
    pub gossip: ::gossip::Counters,
    #[serde(rename = "workers")]
    pub jobs: Vec<JobStatus>,
    /// Switched off by hand.
    pub offline: bool,
    /// The writes that wait at this peer: all of them for its own user, and otherwise the caller's.
    pub queue: Vec<QueuedInfo>,
}

/// A version that does not have the name that it was written to.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Loser {
    Conflict(Conflict),
    Refused(QueuedInfo),
}

/// With no id, the list of conflicts is emptied. With one, that queued write is given up.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Forget {
    pub id: Option<voms::Serial>,
}

/// A file or a folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileInfo {
    pub name: String,
    pub kind: NodeKind,
    /// None for a folder, and for a file whose owner has not told.
    pub size: Option<u64>,
    /// None for a folder that only leads to exposures.
    pub modified: Option<Timestamp>,
    /// As in HTTP, without the quotes.
    pub etag: Option<String>,
    pub executable: bool,
    #[serde(flatten)]
    pub marks: Marks,
}

impl FileInfo {
    pub fn new(Entry { name, meta, .. }: Entry, marks: Marks) -> Self {
        Self {
            name,
            kind: meta.kind,
            size: (!meta.is_folder() && meta.etag.is_some()).then_some(meta.size),
            modified: Timestamp::from_second(meta.modified)
                .ok()
                .filter(|_| meta.etag.is_some() || meta.modified != 0),
            etag: meta.etag.map(|etag| etag.to_string()),
            executable: meta.executable,
            marks,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub path: VoPath,
    /// The caller's, at the path.
    pub rights: Rights,
    #[serde(flatten)]
    pub own: FileInfo,
    /// In no order. It is the last field, since it is sent as it is read.
    pub entries: Vec<FileInfo>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Found {
    pub path: VoPath,
    #[serde(flatten)]
    pub info: FileInfo,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Searched {
    pub found: Vec<Found>,
    /// Why the search is not complete, if it is not.
    pub gaps: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListingQuery {
    pub path: VoPath,
    /// Leaves the entries out.
    #[serde(default)]
    pub shallow: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewLink {
    pub path: VoPath,
    #[serde(default, deserialize_with = "life")]
    pub ttl: Option<SignedDuration>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MadeLink {
    pub url: Secret,
    #[serde(flatten)]
    pub info: TokenInfo,
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NamedLink {
    pub id: voms::Serial,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AuditLocation {
    pub peer: Option<PeerId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerLinks {
    pub peer: PeerId,
    pub neighbours: BTreeSet<PeerId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LocalPath {
    pub local: Option<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LocalFolder {
    pub local: PathBuf,
    pub parent: Option<PathBuf>,
    pub folders: Vec<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Ticket {
    /// Signs one browser in as the peer's own user.
    pub url: Secret,
}

/// As the command line takes it, so in days too.
pub fn life<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<SignedDuration>, D::Error> {
    let text = Option::<String>::deserialize(from)?;
    text.map(|text| crate::units::duration(&text).map_err(serde::de::Error::custom)).transpose()
}
