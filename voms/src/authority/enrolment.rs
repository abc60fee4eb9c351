//! Issues a peer's certificate when it founds the VO, joins by invitation or renews.

use std::collections::BTreeSet;

use data_encoding::{BASE64, HEXLOWER};
use serde::{Deserialize, Serialize};

use super::{
    Authority, Context, Host, Plan, members,
    secrets::{Issuer, PendingInvitation},
};
use crate::{
    ErrorKind::{Conflict, Denied, Invalid},
    Invitation, PeerRecord, PrivateKey, PublicKey, Result, Role, Secret, Serial, Token, User,
    UserName, VoState,
    ca::{self, Certificate},
    password, random,
    state::Record,
};

const MAX_OWN_PEERS: usize = 32;

/// A request for a certificate, signed by the key to be certified.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Enrolment {
    key: PublicKey,
    hosts: Vec<String>,
    signature: String,
    /// The invitation's secret. A request without one renews the certificate of a member.
    secret: Option<Secret>,
    /// The password that a joining user wants.
    password: Option<Secret>,
    /// Whether to keep the user's existing password, if any, and ignore `password`. This is set
    /// when the joining peer generated `password` itself.
    keep_password: bool,
}

/// The answer to an [`Enrolment`]: the peer's certificate, and the keys that it needs to trust the
/// rest of the VO.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Enrolled {
    pub user: UserName,
    pub certificate: Certificate,
    pub ca: Certificate,
    /// The key that verifies the authority's log and its tokens.
    pub authority: PublicKey,
    /// A token for the password in the request, if that is now the user's password.
    pub token: Option<Token>,
}

impl Enrolment {
    /// Creates a request to renew a certificate; [`Self::with_invitation`] makes it a request to
    /// join. `hosts` are the names and addresses by which clients reach the peer.
    pub fn new(key: &PrivateKey, hosts: Vec<String>) -> Self {
        let signature = BASE64.encode(&key.sign(&signed_bytes(&hosts)));
        Self {
            key: key.public(),
            hosts,
            signature,
            secret: None,
            password: None,
            keep_password: false,
        }
    }

    pub fn with_invitation(self, invitation: &Invitation) -> Self {
        Self { secret: Some(secret_text(&invitation.secret)), ..self }
    }

    /// Asks for `password` to be set. It replaces an existing password only if `replace` is true.
    pub fn with_password(self, password: Secret, replace: bool) -> Self {
        Self { password: Some(password), keep_password: !replace, ..self }
    }

    fn check(&self) -> Result<()> {
        let signature = BASE64.decode(self.signature.as_bytes()).unwrap_or_default();
        if !self.key.verify(&signed_bytes(&self.hosts), &signature) {
            return Err(
                Invalid.because("the certificate request is not signed by the key that it is for")
            );
        }
        if let Some(password) = &self.password {
            password::check(password)?;
        }
        for host in &self.hosts {
            ca::check_host(host)?;
        }
        Ok(())
    }
}

fn signed_bytes(hosts: &[String]) -> Vec<u8> {
    format!("vofs enrolment 1\n{}", hosts.join("\n")).into()
}

fn secret_text(secret: &[u8]) -> Secret {
    HEXLOWER.encode(secret).into()
}

impl Authority {
    pub(super) fn invite(
        &self,
        cx: &Context<'_>,
        name: UserName,
        roles: BTreeSet<Role>,
    ) -> Result<Plan> {
        if name != cx.caller.name || !roles.is_empty() {
            cx.require_admin("invite others or give roles")?;
        }
        if !cx.is_admin()
            && cx.state.all_peers().filter(|(_, peer)| peer.user == name).count() >= MAX_OWN_PEERS
        {
            return Err(Denied.because(format!(
                "{name} has already enrolled {MAX_OWN_PEERS} peers: ask an admin to invite another"
            )));
        }
        let existing = cx.state.user(&name).cloned();
        let warning = (existing.is_some() && name != cx.caller.name).then(|| {
            format!(
                "{name} is a user already: whoever uses this code gets {name}'s account, files \
                 and roles; for someone else, invite another name and keep this code to yourself"
            )
        });
        let mut user = existing.unwrap_or_else(|| User::new(name));
        // A role that the user has keeps its end date.
        let new_roles = &roles - &user.roles_at(cx.now).collect();
        members::add_roles(&mut user, new_roles, None)?;
        let invitation = Invitation {
            addresses: cx.host.addresses(),
            fingerprint: self.secrets.lock().ca.certificate.fingerprint(),
            secret: random(),
        };
        let mut plan = Plan::of([user.put()]);
        plan.invitation = Some(PendingInvitation {
            id: Serial::random(),
            fingerprint: secret_text(&invitation.secret).fingerprint(),
            user: user.name,
            user_id: user.id,
            credentials_ended: user.credentials_ended,
            issuer: Issuer {
                user: cx.caller.name.clone(),
                user_id: cx.caller.id,
                peer: cx.peer,
                credential: cx.credential,
                credentials_ended: cx.caller.credentials_ended,
            },
            expires: cx
                .now
                .saturating_add(self.lifetimes.invitation)
                .unwrap_or(jiff::Timestamp::MAX),
        });
        plan.outcome.notes.extend(warning);
        plan.outcome.invitation = Some(invitation.to_string().into());
        Ok(plan)
    }

    /// Makes `name` the first admin, and the requesting peer the host of the authority.
    pub fn found(&self, host: &dyn Host, name: UserName, request: &Enrolment) -> Result<Enrolled> {
        let _guard = self.change_lock.lock();
        request.check()?;
        if host.state().founder().is_some() {
            return Err(Conflict.because("this VO has already been founded"));
        }
        let mut user = User::new(name);
        members::add_roles(&mut user, [Role::admin()].into(), None)?;
        self.admit(host, user, None, request)
    }

    /// Admits an invited peer, or renews a member's certificate. Anyone may call this.
    pub fn enrol(&self, host: &dyn Host, request: &Enrolment) -> Result<Enrolled> {
        request.check()?;
        let Some(secret) = &request.secret else {
            let state = host.state();
            let peer = state.peer(request.key.id()).ok_or_else(|| {
                Denied
                    .because("this peer is not a member of the VO: ask an admin for an invitation")
            })?;
            return self.certify(
                host,
                peer.user.clone(),
                state.founder() == Some(peer.key.id()),
                request,
            );
        };
        let fingerprint = secret.fingerprint();
        let pending =
            self.secrets.lock().invitations.iter().find(|i| i.fingerprint == fingerprint).cloned();
        let pending = pending.filter(|pending| host.now() < pending.expires).ok_or_else(|| {
            Denied.because("the invitation has expired: ask an admin for a new one")
        })?;
        let _guard = self.change_lock.lock();
        let user = invited_user(&host.state(), &pending, &request.key)?;
        if !pending.issuer_may_still_invite(&host.state(), host.now()) {
            return Err(Denied.because(
                "the user who made the invitation can no longer vouch for it: \
                 ask an admin for a new one",
            ));
        }
        self.admit(host, user, Some(pending.id), request)
    }

    fn admit(
        &self,
        host: &dyn Host,
        mut user: User,
        invitation: Option<Serial>,
        request: &Enrolment,
    ) -> Result<Enrolled> {
        let mut enrolled = self.certify(host, user.name.clone(), invitation.is_none(), request)?;
        let key = request.key.clone();
        let joined = host.now();
        let peer = PeerRecord {
            key,
            user: user.name.clone(),
            user_id: Some(user.id),
            joined,
            invitation,
            removed: false,
        };
        let mut plan = Plan::of([peer.put()]);
        if let Some(password) = &request.password {
            let is_current = user.password.is_some_and(|id| self.is_password(id, password));
            let should_set = user.password.is_none() || !request.keep_password;
            if should_set && !is_current {
                plan.set_password(&mut user, Some(password.clone()))?;
            }
            if (should_set || is_current)
                && let Some(credential) = user.password
            {
                enrolled.token =
                    Some(self.issue_token(host, user.name.clone(), peer.key.id(), credential)?);
            }
        }
        plan.edits.push(user.put());
        self.commit(host, plan)?;
        Ok(enrolled)
    }

    fn certify(
        &self,
        host: &dyn Host,
        user: UserName,
        is_founder: bool,
        Enrolment { key, hosts, .. }: &Enrolment,
    ) -> Result<Enrolled> {
        let ca = &self.secrets.lock().ca;
        let certificate =
            ca.issue(key, hosts, is_founder, host.now(), self.lifetimes.certificate)?;
        let authority = self.key.public();
        Ok(Enrolled { user, certificate, ca: ca.certificate.clone(), authority, token: None })
    }
}

/// Returns the user that `invitation` is for, if the peer with `key` may use it. The peer that
/// already used an invitation may present it again, because the first answer may have been lost.
fn invited_user(state: &VoState, invitation: &PendingInvitation, key: &PublicKey) -> Result<User> {
    let conflicting = state.all_peers().find(|(_, peer)| {
        let same_key = peer.key == *key;
        let same_invitation = peer.invitation == Some(invitation.id);
        same_key != same_invitation || (same_key && peer.removed)
    });
    match conflicting {
        Some((_, peer)) if peer.invitation == Some(invitation.id) => {
            return Err(
                Denied.because("the invitation was used already: ask an admin for a new one")
            );
        }
        Some(_) => {
            return Err(
                Conflict.because("a peer with this key has joined before: join from an empty home")
            );
        }
        None => {}
    }
    let user = state.user(&invitation.user).filter(|user| user.id == invitation.user_id);
    user.cloned().ok_or_else(|| {
        Denied
            .because(format!("{} was removed: ask an admin for a new invitation", invitation.user))
    })
}
