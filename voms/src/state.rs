//! The VO state: what the authority has published, as every peer holds it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    AclEntry, ErrorKind, PeerId, PublicKey, Result, Role, Serial, UserName, VoPath, Who, file,
    repository::{CustomPolicy, PolicySource, Repository},
};

/// A member of the VO.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub name: UserName,
    pub id: Serial,
    /// Each role, with the moment at which it lapses.
    pub roles: BTreeMap<Role, Option<Timestamp>>,
    /// Names the present password, if one was set. The hash stays with the authority.
    pub password: Option<Serial>,
    pub devices: Vec<Device>,
}

/// A further password of a user, good for files only.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    pub id: Serial,
    pub name: String,
    pub created: Timestamp,
}

impl User {
    /// The roles in force, `member` among them.
    pub fn roles_at(&self, now: Timestamp) -> impl Iterator<Item = Role> {
        let held = self.roles.iter().filter(move |(_, until)| until.is_none_or(|end| now < end));
        held.map(|(role, _)| role.clone()).chain([Role::member()])
    }

    pub fn is_admin(&self, now: Timestamp) -> bool {
        self.roles_at(now).any(|role| role == Role::admin())
    }

    pub fn credentials(&self) -> impl Iterator<Item = Serial> {
        self.password.into_iter().chain(self.devices.iter().map(|device| device.id))
    }
}

/// A peer that the authority admitted. A removed one stays listed, so that it stays refused.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    pub key: PublicKey,
    pub user: UserName,
    pub joined: Timestamp,
    /// The invitation that it used up; the founder needed none.
    pub invitation: Option<Serial>,
    pub removed: bool,
}

/// A user's hold on a path and what lies below it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub id: Serial,
    pub path: VoPath,
    pub holder: UserName,
    pub since: Timestamp,
}

/// When the authority learned of an exposure under someone else's claim. Seniority among such
/// exposures goes by this time, which their owners cannot back-date.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub peer: PeerId,
    pub path: VoPath,
    /// The exposure's own stamp, which tells it from others at the same path.
    pub stamp: u64,
    pub at: Timestamp,
}

/// One kind of row in the authority's log.
pub(crate) trait Record: Serialize + DeserializeOwned {
    fn key(&self) -> String;

    fn put(&self) -> Edit {
        Edit { key: self.key(), value: Some(file::encode(self)) }
    }

    fn delete(&self) -> Edit {
        Edit { key: self.key(), value: None }
    }
}

impl Record for User {
    fn key(&self) -> String {
        format!("user/{}", self.name)
    }
}

impl Record for PeerRecord {
    fn key(&self) -> String {
        format!("peer/{}", self.key.id())
    }
}

impl Record for Claim {
    fn key(&self) -> String {
        format!("claim/{}", self.path.key())
    }
}

impl Record for Placement {
    fn key(&self) -> String {
        format!("place/{}/{}{}", self.peer, self.stamp, self.path.key())
    }
}

impl Record for AclEntry {
    fn key(&self) -> String {
        AclEntry::key(self)
    }
}

impl Record for PolicySource {
    fn key(&self) -> String {
        format!("policy/{}", self.name)
    }
}

/// A row to write to the authority's log, or with no value, to delete.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Edit {
    pub key: String,
    pub value: Option<Vec<u8>>,
}

/// Users, peers, claims and policies. A clone shares each table until it changes, so a request can
/// hold one consistent state without a lock.
#[derive(Debug, Clone, Default)]
pub struct VoState {
    users: Arc<BTreeMap<UserName, Arc<User>>>,
    peers: Arc<HashMap<PeerId, Arc<PeerRecord>>>,
    claims: Arc<HashMap<VoPath, Claim>>,
    /// The keys of `claims` in order. Every request looks in the hash table; few need this.
    claimed: Arc<BTreeSet<VoPath>>,
    placements: Arc<BTreeMap<(PeerId, VoPath, u64), Placement>>,
    repository: Repository,
    /// Rows that this build cannot read, with the reason. One might deny what the rest allow.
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
            ErrorKind::Invalid
                .because(format!("the VO record {key} is of a newer kind: upgrade VOFS"))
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
                users
                    .extend(read::<User>(key, value)?.map(|user| (user.name.clone(), user.into())));
            }
            "peer" => {
                let (peers, id) = (Arc::make_mut(&mut self.peers), name.parse()?);
                peers.remove(&id);
                peers.extend(read::<PeerRecord>(key, value)?.map(|peer| (id, peer.into())));
            }
            "claim" => {
                let (claims, claimed) =
                    (Arc::make_mut(&mut self.claims), Arc::make_mut(&mut self.claimed));
                claims.remove(name);
                claimed.remove(name);
                if let Some(claim) = read::<Claim>(key, value)? {
                    claimed.insert(claim.path.clone());
                    claims.insert(claim.path.clone(), claim);
                }
            }
            "place" => {
                let (peer, rest) = name.split_once('/').ok_or_else(unknown)?;
                let (stamp, path) = split_path(rest)?;
                let at = (peer.parse()?, path, stamp.parse().map_err(|_| unknown())?);
                let placements = Arc::make_mut(&mut self.placements);
                placements.remove(&at);
                placements.extend(read(key, value)?.map(|placement| (at, placement)));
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

    /// Why this state cannot be trusted to decide anything, if it cannot.
    pub fn fault(&self) -> Option<&str> {
        self.unreadable.values().next().map(String::as_str)
    }

    pub fn user(&self, name: &UserName) -> Option<&User> {
        self.users.get(name).map(Arc::as_ref)
    }

    pub fn users(&self) -> impl Iterator<Item = &User> {
        self.users.values().map(Arc::as_ref)
    }

    /// Whether the password with this id is one of the user's today.
    pub fn has_credential(&self, user: &UserName, credential: Serial) -> bool {
        self.user(user).is_some_and(|user| user.credentials().any(|id| id == credential))
    }

    /// Every role that some user holds, now or until lately.
    pub fn roles(&self) -> BTreeSet<Role> {
        self.users().flat_map(|user| user.roles.keys().cloned()).chain([Role::member()]).collect()
    }

    /// A peer that is a member now.
    pub fn peer(&self, id: PeerId) -> Option<&PeerRecord> {
        self.peers.get(&id).map(Arc::as_ref).filter(|peer| !peer.removed)
    }

    pub fn is_removed(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.removed)
    }

    /// Every peer ever admitted, removed ones too.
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

    /// Whether the policy can tell `path` from a name beside it that nothing mentions.
    pub fn singles_out(&self, path: &VoPath) -> bool {
        let repository = self.repository();
        repository.custom().next().is_some()
            || repository.on(path.key()).next().is_some()
            || self.claims.contains_key(path)
    }

    pub fn has_claim_below(&self, path: &VoPath) -> bool {
        self.claimed.range::<str, _>(path.keys_below()).next().is_some()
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
