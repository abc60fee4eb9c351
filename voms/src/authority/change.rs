//! What can be asked of the authority, and what it answers.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Claim, Grant, PeerId, Role, Secret, UserName, VoPath, Who, Window};

/// A change of membership or policy. Where a password is optional, one is made and returned.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    /// Makes an invitation, and the user too if new.
    Invite {
        user: UserName,
        #[serde(default)]
        roles: BTreeSet<Role>,
    },
    /// Adds all of them, or none.
    AddUsers {
        users: Vec<NewUser>,
    },
    RemoveUser {
        user: UserName,
    },
    SetPassword {
        user: UserName,
        password: Option<Secret>,
    },
    GrantRole {
        user: UserName,
        role: Role,
        until: Option<Timestamp>,
    },
    RevokeRole {
        user: UserName,
        role: Role,
    },
    /// Makes a password for one of the caller's devices.
    CreatePassword {
        name: String,
    },
    RevokePassword {
        name: String,
    },
    RemovePeer {
        peer: PeerId,
    },
    SetAcl(SetAcl),
    AddPolicy {
        name: String,
        xml: String,
    },
    RemovePolicy {
        name: String,
    },
    /// From an owner: `user` made this folder by the reserve right. With no user, it is gone.
    Reserve {
        path: VoPath,
        user: Option<UserName>,
    },
    /// From an owner: claims a free path, or records an exposure under another's claim.
    Place {
        path: VoPath,
        stamp: u64,
    },
    /// From an owner: its exposure under another's claim is gone.
    Unplace {
        path: VoPath,
        stamp: u64,
    },
    ReleaseClaim {
        path: VoPath,
    },
    TransferClaim {
        path: VoPath,
        user: UserName,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    pub name: UserName,
    #[serde(default)]
    pub roles: BTreeSet<Role>,
    pub password: Option<Secret>,
    /// Where in a class list the user stood, for errors.
    pub line: Option<u64>,
}

/// Replaces each named entry on one folder. Empty rights remove the entry.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetAcl {
    pub folder: VoPath,
    pub entries: Vec<(Who, Grant)>,
    #[serde(default)]
    pub negative: bool,
    pub window: Option<Window>,
}

/// What a change produced.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outcome {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub invitation: Option<Secret>,
    /// The passwords that were made. They cannot be shown again.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub passwords: BTreeMap<UserName, Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<Claim>,
    /// What the caller may not have intended.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
}

impl Change {
    /// Whether this is a peer's report on its own exposures, and not a user's request.
    pub fn is_an_owners(&self) -> bool {
        matches!(self, Self::Reserve { .. } | Self::Place { .. } | Self::Unplace { .. })
    }

    /// The change with no passwords or policy text, fit for the audit log.
    pub fn summary(&self) -> serde_json::Value {
        let mut change = self.clone();
        match &mut change {
            Self::AddUsers { users } => users.iter_mut().for_each(|user| user.password = None),
            Self::SetPassword { password, .. } => *password = None,
            Self::AddPolicy { xml, .. } => *xml = format!("{} bytes", xml.len()),
            _ => {}
        }
        serde_json::to_value(change).unwrap_or_default()
    }
}
