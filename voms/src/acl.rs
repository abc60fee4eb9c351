//! ACL entries, as `setacl` makes them and `listacl` shows them.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Error, Grant, Result, Role, Serial, UserName, VoPath, Window, names::serde_as_text};

/// Whom an entry is about: `teacher`, or `user:bob`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Who {
    Role(Role),
    User(UserName),
}

impl FromStr for Who {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.strip_prefix("user:") {
            Some(name) => name.parse().map(Self::User),
            None => text.parse().map(Self::Role),
        }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Role(role) => role.fmt(f),
            Self::User(name) => f.pad(&format!("user:{name}")),
        }
    }
}

serde_as_text!(Who);

/// Which exposures an entry governs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// Those under any claim. Only admins write such entries.
    Admin,
    /// Those that name this claim.
    Claim(Serial),
}

/// Rights given to, or taken from, one role or user on a folder and everything below it.
///
/// An unknown field could be a restriction, so an entry with one is refused, not half understood.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AclEntry {
    pub folder: VoPath,
    pub who: Who,
    pub rights: Grant,
    pub negative: bool,
    pub scope: Scope,
    /// Who set it, or made its folder by the reserve right. It counts against their quota.
    pub by: UserName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub window: Option<Window>,
    /// The entry goes when a reserved folder does. This is the user whose peer has that folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserved_at: Option<UserName>,
    /// Limits the entry to this user's exposures.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_on: Option<UserName>,
}

impl AclEntry {
    /// The entry's key in the VO state. A new entry replaces the one with the same key.
    pub(crate) fn key(&self) -> String {
        let scope = match self.scope {
            Scope::Admin => "admin".into(),
            Scope::Claim(id) => id.to_string(),
        };
        let effect = if self.negative { "deny" } else { "allow" };
        let kind =
            self.reserved_at.as_ref().map_or(effect.into(), |owner| format!("{effect}:{owner}"));
        format!("acl/{scope}/{kind}/{}{}", self.who, self.folder.key())
    }
}

impl fmt::Display for AclEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let negative = if self.negative { "negative " } else { "" };
        write!(f, "the {negative}entry `{} {}` on {}", self.who, self.rights, self.folder)?;
        self.window.iter().try_for_each(|window| write!(f, " ({window})"))
    }
}
