//! The credentials that only this peer knows of: its tokens, links and browser sessions.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, UserName};

use super::{Auth, TokenInfo, TokenPurpose, credentials_ended};
use crate::error::{Result, blocking};

/// Anything with which someone can act as a user. It never includes the secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Credential {
    pub kind: CredentialKind,
    pub id: Option<String>,
    /// A name, a path or an address, by which a person can recognize it.
    pub about: String,
    /// The only peer at which it is valid, if it is not valid at all of them.
    pub peer: Option<PeerId>,
    pub expires: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CredentialKind {
    Password,
    Device,
    Peer,
    Invitation,
    Token,
    Link,
    Browser,
    /// A kind that a later release has added.
    #[serde(other)]
    Other,
}

impl Credential {
    /// One that is valid at every peer, and does not expire. A long `about` is cut short, so that
    /// all of a user's credentials fit in one answer.
    pub fn new(kind: CredentialKind, id: impl ToString, about: &str) -> Self {
        Self {
            kind,
            id: Some(id.to_string()),
            about: format!("{about:.100}"),
            peer: None,
            expires: None,
        }
    }
}

impl Auth {
    pub fn credentials_of(&self, user: &UserName) -> Vec<Credential> {
        let peer = Some(self.own_subject.peer);
        let tokens = |purpose, kind| {
            self.tokens.list(Some(user), purpose).into_iter().map(
                move |TokenInfo { id, limit, .. }| Credential {
                    peer,
                    expires: Some(limit.expires),
                    ..Credential::new(kind, id, limit.path.as_str())
                },
            )
        };
        let state = self.tokens.replica.snapshot().state.clone();
        let mut browsers = self.browsers.of_user(user);
        browsers.retain(|(password, _)| password.is_none_or(|id| state.has_credential(user, id)));
        let browsers = browsers.into_iter().map(|(_, expires)| Credential {
            kind: CredentialKind::Browser,
            id: None,
            about: String::new(),
            peer,
            expires: Some(expires),
        });
        tokens(TokenPurpose::Script, CredentialKind::Token)
            .chain(tokens(TokenPurpose::Link, CredentialKind::Link))
            .chain(browsers)
            .collect()
    }

    /// Removes the credentials that have ended according to the VO state, and breaks off the
    /// transfers that use them.
    pub async fn remove_ended(&self) -> Result<()> {
        let ended =
            credentials_ended(&self.tokens.replica.snapshot().state, &self.own_subject.user);
        self.browsers.end_tickets_if_changed(ended);
        let tokens = self.tokens.clone();
        blocking(move || tokens.remove_ended()).await
    }
}
