//! The contents of the authority's private file: its keys, password hashes and invitations.

use std::collections::{BTreeMap, HashSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    ErrorKind::Denied, PeerId, PrivateKey, Result, Serial, User, UserName, VoState, ca::Ca,
};

const MAX_INVITATIONS_PER_USER: usize = 100;

#[derive(Serialize, Deserialize)]
pub(super) struct Secrets {
    pub ca: Ca,
    pub key: PrivateKey,
    /// Password hashes, by credential id.
    pub hashes: BTreeMap<Serial, String>,
    pub invitations: Vec<PendingInvitation>,
}

impl crate::file::Document for Secrets {
    const FORMAT: u32 = 1;
}

/// An invitation that has not expired. Whether it has been used is recorded in the VO state.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PendingInvitation {
    pub id: Serial,
    /// SHA-256 of the secret, in hexadecimal.
    pub fingerprint: String,
    pub user: UserName,
    pub user_id: Serial,
    pub expires: Timestamp,
    pub issuer: Issuer,
    /// [`User::credentials_ended`] of the invited user, as it was when the invitation was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credentials_ended: Option<Timestamp>,
}

/// The user who made an invitation, and the peer and password that they used.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Issuer {
    pub user: UserName,
    pub user_id: Serial,
    pub peer: PeerId,
    pub credential: Option<Serial>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credentials_ended: Option<Timestamp>,
}

impl PendingInvitation {
    /// Whether the issuer could still make this invitation. It is valid only for as long as they
    /// could, and neither user's credentials have been ended.
    pub fn issuer_may_still_invite(&self, state: &VoState, now: Timestamp) -> bool {
        let Issuer { user, user_id, peer, credential, credentials_ended } = &self.issuer;
        let may_invite = |issuer: &User| {
            issuer.id == *user_id
                && (issuer.id == self.user_id || issuer.is_admin(now))
                && issuer.credentials_ended <= *credentials_ended
        };
        let is_invited = |invited: &User| {
            invited.id == self.user_id && invited.credentials_ended <= self.credentials_ended
        };
        state.user(user).is_some_and(may_invite)
            && state.user(&self.user).is_some_and(is_invited)
            && state.peer(*peer).is_some()
            && credential.is_none_or(|id| state.has_credential(user, id))
    }
}

impl Secrets {
    pub fn new(ca: Ca, key: PrivateKey) -> Self {
        Self { ca, key, hashes: BTreeMap::new(), invitations: Vec::new() }
    }

    /// Deletes the hashes of passwords that no user has any more, and expired invitations.
    pub fn prune(&mut self, state: &VoState, now: Timestamp) {
        // An empty state means that the database was lost, not that the VO has no users, so keep
        // the hashes in that case.
        if state.founder().is_some() {
            let live: HashSet<_> = state.users().flat_map(User::credentials).collect();
            self.hashes.retain(|credential, _| live.contains(credential));
        }
        self.invitations.retain(|invitation| now < invitation.expires);
    }

    pub fn add(
        &mut self,
        hashes: Vec<(Serial, String)>,
        invitation: Option<PendingInvitation>,
    ) -> Result<()> {
        if let Some(new) = invitation {
            let count = self.invitations.iter().filter(|old| old.user_id == new.user_id).count();
            if count >= MAX_INVITATIONS_PER_USER {
                return Err(Denied.because(format!(
                    "{} already has {count} unexpired invitations: wait for some to expire",
                    new.user
                )));
            }
            self.invitations.push(new);
        }
        self.hashes.extend(hashes);
        Ok(())
    }
}
