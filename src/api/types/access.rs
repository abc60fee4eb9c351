//! The types of the routes for users, policies, tokens and links.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::{PeerId, Rights, Role, Secret, UserName, VoPath};

use crate::{
    auth::{Credential, TokenInfo},
    pep::Ruling,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct UserInfo {
    pub name: UserName,
    /// The roles in force, without `member`.
    pub roles: Vec<Role>,
    /// When each role that has an end date expires.
    pub until: BTreeMap<Role, Timestamp>,
    pub has_password: bool,
    pub peers: Vec<PeerId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CredentialsQuery {
    pub user: Option<UserName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Credentials {
    pub credentials: Vec<Credential>,
    /// A line for each peer whose tokens, links and browser sessions are not listed.
    pub gaps: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyInfo {
    pub name: String,
    /// One of `default`, `acl` and `custom`.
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
    /// The owner of the exposure at the path, or `None` in a virtual directory.
    pub owner: Option<UserName>,
    /// The owners of all the exposures that decide, of which `owner` is the first.
    #[serde(default)]
    pub owners: Vec<UserName>,
    pub rights: Vec<Ruling>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub path: Option<VoPath>,
    pub rights: Option<Rights>,
    #[serde(default, deserialize_with = "super::duration")]
    pub ttl: Option<SignedDuration>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CreatedToken {
    pub token: Secret,
    #[serde(flatten)]
    pub info: TokenInfo,
}

/// A token's id, or the token itself.
#[derive(Debug, Serialize, Deserialize)]
pub struct TokenRef {
    pub token: Secret,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewLink {
    pub path: VoPath,
    #[serde(default, deserialize_with = "super::duration")]
    pub ttl: Option<SignedDuration>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CreatedLink {
    pub url: Secret,
    #[serde(flatten)]
    pub info: TokenInfo,
    pub notes: Vec<String>,
    /// The one of the `notes` that does not apply if the link is given another address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address_warning: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkRef {
    pub id: voms::Serial,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Ticket {
    /// Opening this URL signs one browser in as the peer's own user.
    pub url: Secret,
}
