//! The user behind a request, and their credential.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Rights, Serial, Token, TokenClaims, UserName, VoPath, VoState};

use crate::{
    error::{Kind, Result},
    namespace::{Exposure, ExposureRef},
};

/// An authenticated user. The credential can expire or be revoked at any time, so every decision
/// calls [`Subject::check`].
#[derive(Debug, Clone)]
pub struct Subject {
    pub user: UserName,
    /// The entry peer.
    pub peer: PeerId,
    /// The id of the password used to sign in. `None` when a peer acts as its own user.
    pub credential: Option<Serial>,
    /// The user is in a browser that a ticket from `vofs web` signed in.
    pub is_from_ticket: bool,
    /// The request comes from a FUSE mount. It sees symbolic links, and its changes are written
    /// back. This grants no right, so an owner takes the entry peer's word for it.
    pub is_mount: bool,
    /// The token that is presented to other peers, and its expiry. A peer's own user needs none.
    pub token: Option<(Token, Timestamp)>,
    pub limit: Option<Limit>,
}

/// Narrows what a bearer token may do.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Limit {
    pub path: VoPath,
    pub rights: Rights,
    pub expires: Timestamp,
    /// Set when the token is revoked, which ends the transfers in progress.
    #[serde(skip)]
    pub revoked: Arc<AtomicBool>,
    /// For a link, the exposures that hold its target. Only the peer that serves the link checks
    /// this.
    #[serde(skip)]
    pub exposures: Option<Arc<HashSet<ExposureRef>>>,
}

impl Limit {
    /// Whether both limits belong to the same token. No two tokens expire in the same nanosecond.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.expires, &self.path, self.rights) == (other.expires, &other.path, other.rights)
    }
}

impl Subject {
    /// The subject for the user who runs `peer`.
    pub fn of_peer(user: UserName, peer: PeerId) -> Self {
        Self {
            user,
            peer,
            credential: None,
            is_from_ticket: false,
            is_mount: false,
            token: None,
            limit: None,
        }
    }

    /// See [`Subject::is_mount`].
    pub fn for_mount(&self) -> Self {
        Self { is_mount: true, ..self.clone() }
    }

    /// `claims` must come from verifying `token`.
    pub fn of_token(token: Token, claims: TokenClaims) -> Self {
        let TokenClaims { user, peer, credential, expires, .. } = claims;
        Self {
            user,
            peer,
            credential: Some(credential),
            is_from_ticket: false,
            is_mount: false,
            token: Some((token, expires)),
            limit: None,
        }
    }

    pub fn check(&self, state: &VoState, now: Timestamp) -> Result<()> {
        let refuse =
            |why: &str| Err(Kind::Unauthenticated.because(format_args!("{}'s {why}", self.user)));
        if state.user(&self.user).is_none() {
            return refuse("membership has ended");
        }
        if state.peer(self.peer).is_none() {
            return Err(Kind::Denied.because("the entry peer is not a member of the VO"));
        }
        if self.credential.is_some_and(|id| !state.has_credential(&self.user, id)) {
            return refuse("password was changed or revoked: sign in again");
        }
        if self.token.as_ref().is_some_and(|(_, expires)| now >= *expires) {
            return refuse("sign-in has expired");
        }
        match &self.limit {
            Some(limit) if now >= limit.expires => refuse("token has expired"),
            Some(limit) if limit.revoked.load(Ordering::Relaxed) => refuse("token was revoked"),
            _ => Ok(()),
        }
    }

    /// The upper bound on this credential's rights at `path` in `exposure`.
    pub fn cap(&self, exposure: &Exposure, path: &VoPath) -> Rights {
        match &self.limit {
            None => Rights::ALL,
            Some(Limit { exposures: Some(only), .. }) if !only.contains(&exposure.reference()) => {
                Rights::NONE
            }
            Some(limit) if path.starts_with(&limit.path) => limit.rights.granting(),
            Some(_) => Rights::NONE,
        }
    }

    /// Whether `path` is inside the folder that this credential is limited to, or an ancestor of
    /// it.
    pub fn may_see(&self, path: &VoPath) -> bool {
        self.limit.as_ref().is_none_or(|l| path.starts_with(&l.path) || l.path.starts_with(path))
    }

    /// Like [`Subject::check`], but for management calls: refuses device passwords and bearer
    /// tokens.
    pub fn check_manages(&self, state: &VoState, now: Timestamp) -> Result<()> {
        self.check(state, now)?;
        let main = state.user(&self.user).and_then(|user| user.password);
        if self.limit.is_some() || (self.credential.is_some() && self.credential != main) {
            return Err(Kind::Denied.because(
                "a token or a device's password reaches files only: use your own password",
            ));
        }
        Ok(())
    }
}

/// Looks up a user's sign-in, so that this peer can act for them again later.
#[async_trait::async_trait]
pub trait Subjects: Send + Sync {
    async fn subject_of(&self, user: &UserName) -> Result<Arc<Subject>>;

    /// Whether this peer has the token of `user` with this `limit`, expired or not, and it has not
    /// been revoked.
    fn has_token(&self, user: &UserName, limit: &Limit) -> bool;
}
