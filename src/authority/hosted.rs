//! Runs the authority of the `voms` crate inside the founder's peer.

use std::{collections::HashSet, sync::Arc};

use jiff::Timestamp;
use tokio::sync::Mutex;
use voms::{
    Authority, Caller, Change, Edit, Enrolled, Enrolment, Grant, Host, Outcome, PeerId, Secret,
    Token, UserName, VoPath, VoState,
};

use crate::{
    audit::{Audit, Event},
    error::{Kind, Result, blocking},
    gossip::Gossip,
    hashing::run_hash,
    pep::{Pep, Subject},
    state::Replica,
};

/// The authority, together with the parts of the hosting peer that it needs.
pub struct HostedAuthority {
    pub authority: Authority,
    pub me: PeerId,
    pub gossip: Gossip,
    pub replica: Arc<Replica>,
    pub pep: Arc<Pep>,
    pub audit: Arc<Audit>,
    /// Changes queue on this lock, so that each waiting change does not occupy a blocking thread.
    pub change_lock: Mutex<()>,
    /// After a restore, these users may have changed since the backup. Writing the record of one
    /// would undo such a change, so it is refused until the authority has caught up.
    pub unconfirmed_users: parking_lot::Mutex<HashSet<UserName>>,
}

impl Host for HostedAuthority {
    fn now(&self) -> Timestamp {
        self.pep.now()
    }

    fn state(&self) -> Arc<VoState> {
        self.replica.snapshot().state.clone()
    }

    fn publish(&self, edits: Vec<Edit>) -> voms::Result<()> {
        let mut users = edits
            .iter()
            .filter(|edit| edit.value.is_some())
            .filter_map(|edit| VoState::user_of_key(&edit.key));
        if let Some(user) = users.find(|user| self.unconfirmed_users.lock().contains(user)) {
            return Err(voms::ErrorKind::Conflict.because(format!(
                "{user} may have changed since the backup: first start another peer, or remove \
                 the peers that no longer exist"
            )));
        }
        let published = tokio::runtime::Handle::current().block_on(self.gossip.publish(edits));
        published.map_err(|error| match error.kind {
            Kind::Full => voms::ErrorKind::Full.because(error.message),
            _ => voms::ErrorKind::Internal.because(error.message),
        })
    }

    fn rights(&self, user: &UserName, path: &VoPath) -> Grant {
        self.pep.grant(user, path, self.now())
    }

    fn reserved_rights(&self, user: &UserName, path: &VoPath) -> voms::ReservedRights {
        self.pep.reserved_rights(user, path, self.now())
    }

    fn addresses(&self) -> Vec<String> {
        self.replica.addresses(self.me)
    }
}

impl HostedAuthority {
    pub async fn change(self: &Arc<Self>, subject: &Subject, change: Change) -> Result<Outcome> {
        let _changing = self.change_lock.lock().await;
        subject.check_manages(&self.state(), self.now())?;
        let hosted = self.clone();
        let caller = Caller {
            user: subject.user.clone(),
            peer: subject.peer,
            credential: subject.credential,
        };
        blocking(move || {
            let summary = change.summary();
            let outcome = hosted.authority.change(&*hosted, &caller, change)?;
            hosted.audit.record(&caller.user, caller.peer, &Event::Change { change: summary });
            Ok(outcome)
        })
        .await
    }

    pub async fn remove_leftovers(self: &Arc<Self>) -> Result<()> {
        let _changing = self.change_lock.lock().await;
        let hosted = self.clone();
        blocking(move || Ok(hosted.authority.remove_leftovers(&*hosted)?)).await
    }

    pub async fn sign_in(
        self: &Arc<Self>,
        peer: PeerId,
        user: UserName,
        password: Secret,
    ) -> Result<Token> {
        let hosted = self.clone();
        run_hash(move || Ok(hosted.authority.sign_in(&*hosted, peer, &user, &password)?)).await
    }

    pub fn renew_token(&self, peer: PeerId, token: &Token) -> Result<Token> {
        Ok(self.authority.renew_token(self, peer, token)?)
    }

    pub async fn enrol(self: &Arc<Self>, request: Enrolment) -> Result<Enrolled> {
        let hosted = self.clone();
        blocking(move || {
            let before = hosted.state();
            let enrolled = hosted.authority.enrol(&*hosted, &request)?;
            let peer = enrolled.certificate.key.id();
            if before.peer(peer).is_none() {
                hosted.audit.record(&enrolled.user, peer, &Event::Join);
            }
            Ok(enrolled)
        })
        .await
    }
}
