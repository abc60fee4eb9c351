//! The authority, which validates and publishes every change to membership and policy.
//!
//! Secrets are saved before the edits that refer to them are published, and only the published
//! state decides which secrets are valid. So a crash between the two steps changes nothing.

mod change;
mod claims;
mod enrolment;
mod leftovers;
mod members;
mod pap;
mod quota;
mod secrets;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

pub use change::{Change, NewUser, Outcome, SetAcl};
pub use enrolment::{Enrolled, Enrolment};
use jiff::{SignedDuration, Timestamp};
pub use pap::acl_scope;
use parking_lot::Mutex;
use secrets::Secrets;
use serde::{Deserialize, Serialize};

use crate::{
    Edit,
    ErrorKind::{Denied, Invalid, NotFound, Unauthenticated},
    Grant, PeerId, PrivateKey, ReservedRights, Result, Secret, Serial, Token, TokenClaims, User,
    UserName, VoPath, VoState,
    ca::Ca,
    file, password,
};

/// The most bytes of edits that are published as one update of the log.
const MAX_UPDATE_BYTES: usize = 900 << 10;

/// The services that the authority needs from the peer that hosts it.
pub trait Host {
    fn now(&self) -> Timestamp;
    fn state(&self) -> Arc<VoState>;
    /// Appends `edits` to the log. Returns once they are durable and visible in [`Host::state`].
    fn publish(&self, edits: Vec<Edit>) -> Result<()>;
    /// The rights that the policy gives `user` at `path`, regardless of who owns the files there.
    fn rights(&self, user: &UserName, path: &VoPath) -> Grant;
    /// What `user` would get in a folder that they created at `path` with the reserve right.
    fn reserved_rights(&self, user: &UserName, path: &VoPath) -> ReservedRights;
    /// The addresses at which a joining peer can reach the authority.
    fn addresses(&self) -> Vec<String>;
}

/// The user who requests a change, and the peer that the request came through.
#[derive(Debug, Clone)]
pub struct Caller {
    pub user: UserName,
    pub peer: PeerId,
    /// The id of the password that the user signed in with, or `None` if they used the command line
    /// of their own peer.
    pub credential: Option<Serial>,
}

/// How long the certificates, tokens and invitations that the authority issues stay valid.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Lifetimes {
    pub certificate: SignedDuration,
    pub token: SignedDuration,
    pub invitation: SignedDuration,
}

impl Default for Lifetimes {
    fn default() -> Self {
        let days = |days: i64| SignedDuration::from_hours(24 * days);
        Self { certificate: days(180), token: days(30), invitation: days(7) }
    }
}

/// The membership service, certificate authority and policy administration point of a VO.
///
/// Its methods block, because they hash passwords and sync files.
pub struct Authority {
    path: PathBuf,
    lifetimes: Lifetimes,
    key: PrivateKey,
    secrets: Mutex<Secrets>,
    /// Held from reading the state until the edits based on it are published.
    change_lock: Mutex<()>,
}

/// A change that has been validated, but not yet saved or published.
#[derive(Default)]
struct Plan {
    /// The edits, with the most important first. The clean-up after a large removal may not fit in
    /// one update, and is then published separately.
    edits: Vec<Edit>,
    hashes: Vec<(Serial, String)>,
    invitation: Option<secrets::PendingInvitation>,
    outcome: Outcome,
}

/// The inputs for validating one change: the caller, the state and the time.
struct Context<'a> {
    host: &'a dyn Host,
    state: &'a VoState,
    now: Timestamp,
    caller: &'a User,
    peer: PeerId,
    credential: Option<Serial>,
}

impl Context<'_> {
    fn is_admin(&self) -> bool {
        self.caller.is_admin(self.now)
    }

    fn require_admin(&self, action: &str) -> Result<()> {
        if self.is_admin() {
            return Ok(());
        }
        Err(Denied.because(format!("{} is not an admin: ask one to {action}", self.caller.name)))
    }

    fn require_self_or_admin(&self, user: &UserName, action: &str) -> Result<()> {
        if *user == self.caller.name { Ok(()) } else { self.require_admin(action) }
    }

    fn user(&self, name: &UserName) -> Result<&User> {
        self.state.user(name).ok_or_else(|| {
            NotFound.because(format!("there is no user {name}: see `vofs user list`"))
        })
    }
}

impl Authority {
    /// Generates the keys of a new VO, and saves them at `path`.
    pub fn create(path: PathBuf, lifetimes: Lifetimes, now: Timestamp) -> Result<Self> {
        let secrets = Secrets::new(Ca::generate(now)?, PrivateKey::generate()?);
        file::save(&path, &secrets)?;
        Ok(Self::from_secrets(path, lifetimes, secrets))
    }

    /// Loads the authority's secrets from `path`. Returns `None` if there is no such file.
    pub fn open(path: PathBuf, lifetimes: Lifetimes) -> Result<Option<Self>> {
        Ok(file::load(&path)?.map(|secrets| Self::from_secrets(path, lifetimes, secrets)))
    }

    /// Returns the file at `path` without its password hashes and invitations.
    pub fn keys_only(path: &Path) -> Result<Option<Vec<u8>>> {
        let secrets = file::load::<Secrets>(path)?;
        Ok(secrets.map(|secrets| file::encode(&Secrets::new(secrets.ca, secrets.key))))
    }

    fn from_secrets(path: PathBuf, lifetimes: Lifetimes, secrets: Secrets) -> Self {
        let key = secrets.key.clone();
        Self { path, lifetimes, key, secrets: secrets.into(), change_lock: Mutex::new(()) }
    }

    /// The key that signs the log and the tokens.
    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// Checks `change` against the caller's rights and the state, and applies all of it or none.
    pub fn change(&self, host: &dyn Host, caller: &Caller, change: Change) -> Result<Outcome> {
        let _guard = self.change_lock.lock();
        let state = host.state();
        let user = state.user(&caller.user).ok_or_else(|| {
            Unauthenticated.because(format!("{} is no longer a member of the VO", caller.user))
        })?;
        let Caller { peer, credential, .. } = *caller;
        let cx = Context { host, state: &state, now: host.now(), caller: user, peer, credential };
        if change.is_owner_report()
            && state.peer(caller.peer).is_none_or(|peer| peer.user != caller.user)
        {
            return Err(
                Denied.because("only the user who runs a peer may report on that peer's exposures")
            );
        }
        let plan = match change {
            Change::Invite { user, roles } => self.invite(&cx, user, roles),
            Change::AddUsers { users } => members::add(&cx, users),
            Change::RemoveUser { user } => members::remove(&cx, &user),
            Change::SetPassword { user, password } => members::set_password(&cx, &user, password),
            Change::EndCredentials { user, peers } => members::end_credentials(&cx, &user, peers),
            Change::GrantRole { user, role, until } => members::grant(&cx, &user, role, until),
            Change::RevokeRole { user, role } => members::revoke(&cx, &user, &role),
            Change::CreatePassword { name } => members::add_device(&cx, name),
            Change::RevokePassword { name } => members::remove_device(&cx, &name),
            Change::RemovePeer { peer } => members::remove_peer(&cx, peer),
            Change::SetAcl(request) => pap::set_acl(&cx, request),
            Change::SetClaimAcl(request) => pap::set_claim_acl(&cx, request),
            Change::AddPolicy { name, xml } => pap::add_policy(&cx, name, xml),
            Change::RemovePolicy { name } => pap::remove_policy(&cx, &name),
            Change::Reserve { path, user } => pap::reserve(&cx, &path, user.as_ref()),
            Change::Place { path, stamp } => claims::place(&cx, path, stamp),
            Change::Unplace { path, stamp } => Ok(claims::unplace(&cx, &path, stamp)),
            Change::ReleaseClaim { path } => claims::release(&cx, &path),
            Change::TransferClaim { path, user } => claims::transfer(&cx, &path, user),
        }?;
        self.commit(host, plan)
    }

    /// Removes whatever removed users and peers still have in the state.
    pub fn remove_leftovers(&self, host: &dyn Host) -> Result<()> {
        let _guard = self.change_lock.lock();
        self.commit(host, Plan::of(leftovers::all(&host.state()))).map(drop)
    }

    fn commit(&self, host: &dyn Host, plan: Plan) -> Result<Outcome> {
        // Check that the edits can be read back. A row that peers cannot read would block every
        // access decision in the VO.
        let mut trial = VoState::default();
        for edit in &plan.edits {
            trial.apply(&edit.key, edit.value.as_deref());
        }
        if let Some(fault) = trial.fault() {
            return Err(Invalid.because(format!("the change cannot be recorded: {fault}")));
        }
        if !plan.hashes.is_empty() || plan.invitation.is_some() {
            let mut secrets = self.secrets.lock();
            secrets.prune(&host.state(), host.now());
            secrets.add(plan.hashes, plan.invitation)?;
            file::save(&self.path, &*secrets)?;
        }
        let mut update = Vec::new();
        let mut bytes = 0;
        for edit in plan.edits {
            if bytes + edit.size() > MAX_UPDATE_BYTES {
                host.publish(std::mem::take(&mut update))?;
                bytes = 0;
            }
            bytes += edit.size();
            update.push(edit);
        }
        if !update.is_empty() {
            host.publish(update)?;
        }
        Ok(plan.outcome)
    }

    /// Checks a user's password, and returns a token that only `peer` can use.
    pub fn sign_in(
        &self,
        host: &dyn Host,
        peer: PeerId,
        user: &UserName,
        password: &Secret,
    ) -> Result<Token> {
        let state = host.state();
        let credentials = state.user(user).into_iter().flat_map(User::credentials);
        match credentials.into_iter().find(|id| self.is_password(*id, password)) {
            Some(credential) => self.issue_token(host, user.clone(), peer, credential),
            None => Err(Unauthenticated.because("wrong user name or password")),
        }
    }

    /// The id, the invited user and the expiry of each unused invitation that is for `user`, or was made by them.
    pub fn invitations(
        &self,
        host: &dyn Host,
        user: &UserName,
    ) -> Vec<(Serial, UserName, Timestamp)> {
        let state = host.state();
        let now = host.now();
        let is_used = |id| state.all_peers().any(|(_, peer)| peer.invitation == Some(id));
        let secrets = self.secrets.lock();
        let theirs =
            secrets.invitations.iter().filter(|one| one.user == *user || one.issuer.user == *user);
        theirs
            .filter(|one| {
                now < one.expires && one.issuer_may_still_invite(&state, now) && !is_used(one.id)
            })
            .map(|one| (one.id, one.user.clone(), one.expires))
            .collect()
    }

    fn is_password(&self, credential: Serial, password: &Secret) -> bool {
        let hash = self.secrets.lock().hashes.get(&credential).cloned();
        hash.is_some_and(|hash| password::matches(password, &hash))
    }

    /// Issues a new token in place of `token`, even an expired one, as long as the password that it
    /// was issued for is still valid.
    pub fn renew_token(&self, host: &dyn Host, peer: PeerId, token: &Token) -> Result<Token> {
        let TokenClaims { user, credential, .. } = token.verify(&self.key.public(), peer)?;
        if !host.state().has_credential(&user, credential) {
            return Err(Unauthenticated.because("the password was changed or revoked"));
        }
        self.issue_token(host, user, peer, credential)
    }

    fn issue_token(
        &self,
        host: &dyn Host,
        user: UserName,
        peer: PeerId,
        id: Serial,
    ) -> Result<Token> {
        Token::sign(&TokenClaims::new(user, peer, id, host.now(), self.lifetimes.token), &self.key)
    }
}

impl Edit {
    fn size(&self) -> usize {
        16 + self.key.len() + self.value.as_ref().map_or(0, Vec::len)
    }
}

impl Plan {
    fn of(edits: impl IntoIterator<Item = Edit>) -> Self {
        Self { edits: edits.into_iter().collect(), ..Self::default() }
    }

    /// Refuses a plan that does not fit in one update, and so could not be published atomically.
    fn require_atomic(self, what: &str) -> Result<Self> {
        if self.edits.iter().map(Edit::size).sum::<usize>() > MAX_UPDATE_BYTES {
            return Err(Invalid.because(format!("too many {what} for one change: split them up")));
        }
        Ok(self)
    }
}
