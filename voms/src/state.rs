//! The VO state: the users, peers, claims and policies that the authority has published. Every peer
//! builds its own copy from the authority's log.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    AclEntry, ErrorKind, PeerId, PublicKey, Result, Role, Serial, UserName, VoPath, Who, file,
    repository::{CustomPolicy, PolicySource, Repository},
};

/// A member of the VO.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub name: UserName,
    pub id: Serial,
    /// The user's roles, each with the time at which it expires, if it does.
    pub roles: BTreeMap<Role, Option<Timestamp>>,
    /// The id of the user's main password, if one is set. Only the authority has the hash.
    pub password: Option<Serial>,
    pub devices: Vec<Device>,
    /// When all of the user's credentials were last ended. A token or an invitation keeps the value
    /// that it was made under, and ends when the value grows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credentials_ended: Option<Timestamp>,
}

/// An additional password of a user, for one device. It gives access only to files.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    pub id: Serial,
    pub name: String,
    pub created: Timestamp,
}

impl Device {
    const MOUNT_PREFIX: &str = "mount-";

    /// The name of the password that `vofs mount` stores in the home of `peer`. The name is all that
    /// marks such a password, so that those made by the first release count too.
    pub fn mount_name(peer: PeerId) -> String {
        format!("{}{peer:.8}", Self::MOUNT_PREFIX)
    }

    pub fn is_for_mount(&self) -> bool {
        let peer = self.name.strip_prefix(Self::MOUNT_PREFIX);
        peer.is_some_and(|id| id.len() == 8 && id.bytes().all(|digit| digit.is_ascii_hexdigit()))
    }
}

impl User {
    pub(crate) fn new(name: UserName) -> Self {
        Self {
            name,
            id: Serial::random(),
            roles: [].into(),
            password: None,
            devices: Vec::new(),
            credentials_ended: None,
        }
    }

    /// The roles that have not expired at `now`. They always include `member`.
    pub fn roles_at(&self, now: Timestamp) -> impl Iterator<Item = Role> {
        let held = self.roles.iter().filter(move |(_, until)| until.is_none_or(|end| now < end));
        held.map(|(role, _)| role.clone()).chain([Role::member()])
    }

    pub fn is_admin(&self, now: Timestamp) -> bool {
        self.roles_at(now).any(|role| role == Role::admin())
    }

    pub(crate) fn is_permanent_admin(&self) -> bool {
        self.roles.get(&Role::admin()) == Some(&None)
    }

    pub fn credentials(&self) -> impl Iterator<Item = Serial> {
        self.password.into_iter().chain(self.devices.iter().map(|device| device.id))
    }
}

/// A peer that the authority admitted. The record of a removed peer is kept, so that the peer is
/// still refused.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    pub key: PublicKey,
    pub user: UserName,
    /// Tells the user from a later one of the same name. The first release did not record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_id: Option<Serial>,
    pub joined: Timestamp,
    /// The invitation that the peer joined with, or `None` for the founder.
    pub invitation: Option<Serial>,
    pub removed: bool,
}

/// A user's control over a path and everything below it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub id: Serial,
    pub path: VoPath,
    pub holder: UserName,
    pub since: Timestamp,
}

/// Records when the authority learned of an exposure under another user's claim. This time decides
/// which of several such exposures came first, because their owners cannot back-date it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub peer: PeerId,
    pub path: VoPath,
    /// The exposure's stamp, which distinguishes it from other exposures at the same path.
    pub stamp: u64,
    pub at: Timestamp,
}

/// One kind of row in the authority's log.
pub(crate) trait Record: file::Document {
    fn key(&self) -> String;

    fn put(&self) -> Edit {
        Edit { key: self.key(), value: Some(file::encode(self)) }
    }

    fn delete(&self) -> Edit {
        Edit { key: self.key(), value: None }
    }
}

impl file::Document for User {
    const FORMAT: u32 = 1;
}

impl Record for User {
    fn key(&self) -> String {
        format!("user/{}", self.name)
    }
}

impl file::Document for PeerRecord {
    const FORMAT: u32 = 1;
}

impl Record for PeerRecord {
    fn key(&self) -> String {
        format!("peer/{}", self.key.id())
    }
}

impl file::Document for Claim {
    const FORMAT: u32 = 1;
}

impl Record for Claim {
    fn key(&self) -> String {
        format!("claim/{}", self.path.key())
    }
}

impl file::Document for Placement {
    const FORMAT: u32 = 1;
}

impl Record for Placement {
    fn key(&self) -> String {
        format!("place/{}/{}{}", self.peer, self.stamp, self.path.key())
    }
}

impl file::Document for AclEntry {
    const FORMAT: u32 = 1;
}

impl Record for AclEntry {
    fn key(&self) -> String {
        AclEntry::key(self)
    }
}

impl file::Document for PolicySource {
    const FORMAT: u32 = 1;
}

impl Record for PolicySource {
    fn key(&self) -> String {
        format!("policy/{}", self.name)
    }
}

/// A change to one row of the authority's log. An edit with no value deletes the row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Edit {
    pub key: String,
    pub value: Option<Vec<u8>>,
}

/// The users, peers, claims and policies of a VO.
///
/// The tables are copied on write, so cloning is cheap, and a request can keep one consistent state
/// without holding a lock.
#[derive(Debug, Clone, Default)]
pub struct VoState {
    users: Arc<BTreeMap<UserName, Arc<User>>>,
    peers: Arc<HashMap<PeerId, Arc<PeerRecord>>>,
    claims: Arc<HashMap<VoPath, Claim>>,
    /// The keys of `claims` in order, for range queries. Lookups use the hash table, because every
    /// request makes one.
    claimed_paths: Arc<BTreeSet<VoPath>>,
    placements: Arc<BTreeMap<(PeerId, VoPath, u64), Placement>>,
    repository: Repository,
    /// The rows that this build cannot read, each with the reason. Such a row might deny what the
    /// others allow.
    unreadable: BTreeMap<String, String>,
}

impl VoState {
    /// Applies one row of the authority's log.
    pub fn apply(&mut self, key: &str, value: Option<&[u8]>) {
        self.unreadable.remove(key);
        if let Err(cause) = self.try_apply(key, value)
            && value.is_some()
        {
            self.unreadable.insert(key.into(), cause.message);
        }
    }

    fn try_apply(&mut self, key: &str, value: Option<&[u8]>) -> Result<()> {
        fn read<T: Record>(key: &str, value: Option<&[u8]>) -> Result<Option<T>> {
            value.map(|bytes| file::decode(bytes, format_args!("the VO record {key}"))).transpose()
        }
        let unknown = || {
            ErrorKind::Invalid.because(format!(
                "the VO record {key} is of a kind that this version does not know: upgrade VOFS"
            ))
        };
        let (kind, name) = key.split_once('/').ok_or_else(unknown)?;
        let split_path = |text: &str| -> Result<(String, VoPath)> {
            let (head, path) = text.split_at(text.find('/').ok_or_else(unknown)?);
            Ok((head.into(), path.parse()?))
        };
        match kind {
            "user" => {
                let users = Arc::make_mut(&mut self.users);
                users.remove(&name.parse()?);
                if let Some(user) = read::<User>(key, value)? {
                    users.insert(user.name.clone(), user.into());
                }
            }
            "peer" => {
                let peers = Arc::make_mut(&mut self.peers);
                let id = name.parse()?;
                peers.remove(&id);
                if let Some(peer) = read::<PeerRecord>(key, value)? {
                    peers.insert(id, peer.into());
                }
            }
            "claim" => {
                let claims = Arc::make_mut(&mut self.claims);
                let claimed_paths = Arc::make_mut(&mut self.claimed_paths);
                claims.remove(name);
                claimed_paths.remove(name);
                if let Some(claim) = read::<Claim>(key, value)? {
                    claimed_paths.insert(claim.path.clone());
                    claims.insert(claim.path.clone(), claim);
                }
            }
            "place" => {
                let (peer, rest) = name.split_once('/').ok_or_else(unknown)?;
                let (stamp, path) = split_path(rest)?;
                let at = (peer.parse()?, path, stamp.parse().map_err(|_| unknown())?);
                let placements = Arc::make_mut(&mut self.placements);
                placements.remove(&at);
                if let Some(placement) = read(key, value)? {
                    placements.insert(at, placement);
                }
            }
            "acl" => {
                let (who, folder) = split_path(name.splitn(3, '/').nth(2).ok_or_else(unknown)?)?;
                self.repository.set_entry(folder, who.parse::<Who>()?, key, read(key, value)?);
            }
            "policy" => {
                let policy = read(key, value)?.map(CustomPolicy::compile).transpose()?;
                self.repository.set_custom(name, policy);
            }
            _ => return Err(unknown()),
        }
        Ok(())
    }

    /// The peer that the row with this key admits or removes, if it is such a row.
    pub fn peer_of_key(key: &str) -> Option<PeerId> {
        key.strip_prefix("peer/")?.parse().ok()
    }

    /// The user whose row has this key, if it is such a row.
    pub fn user_of_key(key: &str) -> Option<UserName> {
        key.strip_prefix("user/")?.parse().ok()
    }

    /// If a row could not be read, returns the reason. The state must not be used for decisions
    /// then.
    pub fn fault(&self) -> Option<&str> {
        self.unreadable.values().next().map(String::as_str)
    }

    pub fn user(&self, name: &UserName) -> Option<&User> {
        self.users.get(name).map(Arc::as_ref)
    }

    pub fn users(&self) -> impl Iterator<Item = &User> {
        self.users.values().map(Arc::as_ref)
    }

    /// Whether the password with this id is currently one of the user's.
    pub fn has_credential(&self, user: &UserName, credential: Serial) -> bool {
        self.user(user).is_some_and(|user| user.credentials().any(|id| id == credential))
    }

    /// Every role that some user has, including roles that have expired.
    pub fn roles(&self) -> BTreeSet<Role> {
        self.users().flat_map(|user| user.roles.keys().cloned()).chain([Role::member()]).collect()
    }

    /// Looks up a peer, unless it has been removed.
    pub fn peer(&self, id: PeerId) -> Option<&PeerRecord> {
        self.peers.get(&id).map(Arc::as_ref).filter(|peer| !peer.removed)
    }

    pub fn is_removed(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.removed)
    }

    /// Every peer that was ever admitted, including removed ones.
    pub fn all_peers(&self) -> impl Iterator<Item = (PeerId, &PeerRecord)> {
        self.peers.iter().map(|(id, peer)| (*id, peer.as_ref()))
    }

    /// The peer that hosts the authority.
    pub fn founder(&self) -> Option<PeerId> {
        self.all_peers().find(|(_, peer)| peer.invitation.is_none()).map(|(id, _)| id)
    }

    /// The deepest claim at or above `path`.
    pub fn claim_over(&self, path: &VoPath) -> Option<&Claim> {
        path.ancestor_keys().find_map(|key| self.claims.get(key))
    }

    /// Whether a decision for `path` may differ from one for a sibling that no entry or claim
    /// mentions. That is so if `path` has its own ACL entry or claim, or if there is any custom
    /// policy.
    pub fn may_have_own_policy(&self, path: &VoPath) -> bool {
        let repository = self.repository();
        repository.custom().next().is_some()
            || repository.on(path.key()).next().is_some()
            || self.claims.contains_key(path)
    }

    pub fn has_claim_below(&self, path: &VoPath) -> bool {
        self.claimed_paths.range::<str, _>(path.keys_below()).next().is_some()
    }

    pub fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.claims.values()
    }

    pub fn placement(&self, peer: PeerId, path: &VoPath, stamp: u64) -> Option<&Placement> {
        self.placements.get(&(peer, path.clone(), stamp))
    }

    pub fn placements_of(&self, peer: PeerId) -> impl Iterator<Item = &Placement> {
        let from_first = self.placements.range((peer, VoPath::root(), 0)..);
        from_first.map(|(_, placement)| placement).take_while(move |found| found.peer == peer)
    }

    pub fn repository(&self) -> &Repository {
        &self.repository
    }
}
