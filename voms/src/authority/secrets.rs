//! The authority's private file.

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
    /// Argon2 hashes, by credential.
    pub hashes: BTreeMap<Serial, String>,
    pub invitations: Vec<Pending>,
}

/// An invitation that has not expired. The VO state says whether it was used.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pending {
    pub id: Serial,
    /// SHA-256 of the secret, in hexadecimal.
    pub fingerprint: String,
    pub user: UserName,
    pub user_id: Serial,
    pub expires: Timestamp,
    pub issuer: Issuer,
}

/// An invitation is good only while whoever made it could still make it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Issuer {
    pub user: UserName,
    pub user_id: Serial,
    pub peer: PeerId,
    pub credential: Option<Serial>,
}

impl Pending {
    pub fn is_backed(&self, state: &VoState, now: Timestamp) -> bool {
        let Issuer { user, user_id, peer, credential } = &self.issuer;
        let may_invite = |issuer: &User| {
            issuer.id == *user_id && (issuer.id == self.user_id || issuer.is_admin(now))
        };
        state.user(user).is_some_and(may_invite)
            && state.peer(*peer).is_some()
            && credential.is_none_or(|id| state.has_credential(user, id))
    }
}

impl Secrets {
    pub fn new(ca: Ca, key: PrivateKey) -> Self {
        Self { ca, key, hashes: BTreeMap::new(), invitations: Vec::new() }
    }

    /// Forgets the hashes that no user has, and the invitations that nobody can use.
    pub fn prune(&mut self, state: &VoState, now: Timestamp) {
        // An empty state is a lost database, not an empty VO.
        if state.founder().is_some() {
            let live: HashSet<_> = state.users().flat_map(User::credentials).collect();
            self.hashes.retain(|credential, _| live.contains(credential));
        }
        self.invitations.retain(|invitation| now < invitation.expires);
    }

    pub fn add(
        &mut self,
        hashes: Vec<(Serial, String)>,
        invitation: Option<Pending>,
    ) -> Result<()> {
        if let Some(new) = invitation {
            let open = self.invitations.iter().filter(|old| old.user_id == new.user_id).count();
            if open >= MAX_INVITATIONS_PER_USER {
                return Err(Denied.because(format!(
                    "{} was invited {open} times lately: wait for those codes to expire",
                    new.user
                )));
            }
            self.invitations.push(new);
        }
        self.hashes.extend(hashes);
        Ok(())
    }
}
