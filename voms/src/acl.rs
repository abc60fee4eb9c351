//! Access control list (ACL) entries, which `vofs setacl` creates and `vofs listacl` shows.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    Error, Grant, Result, Rights, Role, Serial, UserName, VoPath, Window, names::serde_as_text,
};

/// The role or user that an entry applies to, written as `teacher` or `user:bob`.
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
    /// Exposures under any claim. Only admins can write such entries.
    Admin,
    /// Only exposures under the claim with this id.
    Claim(Serial),
}

/// Rights given to, or taken from, one role or user on a folder and everything below it.
///
/// An entry with an unknown field is refused, because that field could be a restriction.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AclEntry {
    pub folder: VoPath,
    pub who: Who,
    pub rights: Grant,
    pub negative: bool,
    pub scope: Scope,
    /// The user who set the entry, or who created its folder with the reserve right. The entry
    /// counts against that user's quota.
    pub by: UserName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub window: Option<Window>,
    /// Set if the entry must be deleted together with a reserved folder. This is the user whose
    /// peer has that folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserved_at: Option<UserName>,
    /// Limits the entry to this user's exposures.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_on: Option<UserName>,
}

/// What the creator of a reserved folder gets in it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ReservedRights {
    pub rights: Rights,
    pub window: Option<Window>,
}

impl ReservedRights {
    /// What the `v` of these entries gives together. The creator gets a single entry, which can have
    /// only one window, so this is the choice with the most rights that outlasts none of them.
    pub fn of(entries: &[&AclEntry]) -> Self {
        let during = |window: &Option<Window>| {
            let open = entries.iter().filter(|e| e.window.is_none() || e.window == *window);
            let rights = open.flat_map(|entry| entry.rights.reserve.iter()).collect();
            Self { rights, window: window.clone() }
        };
        let choices = entries.iter().map(|entry| during(&entry.window));
        let worth = |one: &Self| (one.rights.granting().iter().count(), one.window.is_none());
        choices.max_by_key(worth).unwrap_or_default()
    }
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
        if let Some(window) = &self.window {
            write!(f, " ({window})")?;
        }
        Ok(())
    }
}
