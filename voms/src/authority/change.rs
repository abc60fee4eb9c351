//! The changes that can be requested from the authority, and their outcome.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Claim, Grant, PeerId, Role, Secret, UserName, VoPath, Who, Window};

/// A change to membership or policy. Where a password is optional and left out, the authority
/// generates one and returns it in the [`Outcome`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    /// Creates an invitation, and also creates the user if there is none of that name.
    Invite {
        user: UserName,
        #[serde(default)]
        roles: BTreeSet<Role>,
    },
    /// Adds all the users, or none if any is refused.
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
    /// Replaces the user's password with a generated one, and ends their device passwords, tokens,
    /// links, browser sessions and invitations.
    EndCredentials {
        user: UserName,
        /// Also removes the user's peers, except the founder and the one that sends this change.
        #[serde(default)]
        peers: bool,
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
    /// Creates a password for one of the caller's devices.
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
    /// As `SetAcl`, but the entries belong to the claim even if an admin sets them. Entries that
    /// follow a rename thus stay the holder's.
    SetClaimAcl(SetAcl),
    AddPolicy {
        name: String,
        xml: String,
    },
    RemovePolicy {
        name: String,
    },
    /// Sent by an owner's peer: `user` created this folder with the reserve right. If `user` is
    /// `None`, the reserved folder no longer exists.
    Reserve {
        path: VoPath,
        user: Option<UserName>,
    },
    /// Sent by an owner's peer for a new exposure. Claims the path if it is free, or records a
    /// [`Placement`](crate::Placement) if it is under another user's claim.
    Place {
        path: VoPath,
        stamp: u64,
    },
    /// Sent by an owner's peer: its exposure under another user's claim no longer exists.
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
    /// The line of the class list that the user came from, for error messages.
    pub line: Option<u64>,
}

/// Replaces the ACL entry of each listed user or role on one folder. Empty rights remove the entry.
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
    /// The passwords that the authority generated. They cannot be shown again.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub passwords: BTreeMap<UserName, Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<Claim>,
    /// Warnings about effects that the caller may not have intended.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
}

impl Change {
    /// Whether this is a peer's report on its own exposures, rather than a user's request.
    pub fn is_owner_report(&self) -> bool {
        matches!(self, Self::Reserve { .. } | Self::Place { .. } | Self::Unplace { .. })
    }

    /// Describes the change for the audit log, leaving out passwords and the text of policies.
    pub fn summary(&self) -> serde_json::Value {
        let mut change = self.clone();
        match &mut change {
            Self::AddUsers { users } => {
                for user in users {
                    user.password = None;
                }
            }
            Self::SetPassword { password, .. } => *password = None,
            Self::AddPolicy { xml, .. } => *xml = format!("{} bytes", xml.len()),
            _ => {}
        }
        serde_json::to_value(change).unwrap_or_default()
    }
}
