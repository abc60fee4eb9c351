//! The one place where membership and policy change.
//!
//! Secrets are saved before the edits that name them are published, and the published state alone
//! says which secrets count. So a crash between the two changes nothing.

mod change;
mod claims;
mod enrolment;
mod members;
mod pap;
mod quota;
mod secrets;

use std::{path::PathBuf, sync::Arc};

pub use change::{Change, NewUser, Outcome, SetAcl};
pub use enrolment::{Enrolled, Enrolment};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use secrets::Secrets;
use serde::{Deserialize, Serialize};

use crate::{
    Edit,
    ErrorKind::{Denied, Invalid, NotFound, Unauthenticated},
    Grant, PeerId, PrivateKey, Result, Secret, Serial, Token, TokenClaims, User, UserName, VoPath,
    VoState,
    ca::Ca,
    file, password,
};

/// The most that one update of the log takes.
const MAX_UPDATE_BYTES: usize = 900 << 10;

/// What the authority needs of the peer that hosts it.
pub trait Host {
    fn now(&self) -> Timestamp;
    fn state(&self) -> Arc<VoState>;
    /// Appends to the log. Returns once the edits are durable and in [`Host::state`].
    fn publish(&self, edits: Vec<Edit>) -> Result<()>;
    /// The PEP's verdict on `user` at `path`, whoever's files lie there.
    fn rights(&self, user: &UserName, path: &VoPath) -> Grant;
    /// Where a joining peer can reach the authority.
    fn addresses(&self) -> Vec<String>;
}

/// Who asks for a change, and through which peer.
#[derive(Debug, Clone)]
pub struct Caller {
    pub user: UserName,
    pub peer: PeerId,
    /// The password that they signed in with; none at their own peer's command line.
    pub credential: Option<Serial>,
}

/// How long what the authority issues stays good.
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

/// The VOMS, the CA and the PAP. Its methods block: they hash passwords and sync files.
pub struct Authority {
    path: PathBuf,
    lifetimes: Lifetimes,
    key: PrivateKey,
    secrets: Mutex<Secrets>,
    /// Held from reading the state until the edits based on it are published.
    changing: Mutex<()>,
}

/// A change that was found valid, and has yet to be made.
#[derive(Default)]
struct Plan {
    /// Most important first: the clean-up after a large removal may need a second update.
    edits: Vec<Edit>,
    hashes: Vec<(Serial, String)>,
    invitation: Option<secrets::Pending>,
    outcome: Outcome,
}

/// What one change is decided on.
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

    fn require_admin(&self, to: &str) -> Result<()> {
        if self.is_admin() {
            return Ok(());
        }
        Err(Denied.because(format!("{} is not an admin: ask one to {to}", self.caller.name)))
    }

    fn require_self_or_admin(&self, user: &UserName, to: &str) -> Result<()> {
        if *user == self.caller.name { Ok(()) } else { self.require_admin(to) }
    }

    fn user(&self, name: &UserName) -> Result<&User> {
        self.state.user(name).ok_or_else(|| {
            NotFound.because(format!("there is no user {name}: see `vofs user list`"))
        })
    }
}

impl Authority {
    /// Makes the keys of a new VO, and saves them at `path`.
    pub fn create(path: PathBuf, lifetimes: Lifetimes, now: Timestamp) -> Result<Self> {
        let secrets = Secrets::new(Ca::generate(now)?, PrivateKey::generate()?);
        file::save(&path, &secrets)?;
        Ok(Self::with(path, lifetimes, secrets))
    }

    /// `None` if there is no file at `path`.
    pub fn open(path: PathBuf, lifetimes: Lifetimes) -> Result<Option<Self>> {
        Ok(file::load(&path)?.map(|secrets| Self::with(path, lifetimes, secrets)))
    }

    fn with(path: PathBuf, lifetimes: Lifetimes, secrets: Secrets) -> Self {
        let key = secrets.key.clone();
        Self { path, lifetimes, key, secrets: secrets.into(), changing: Mutex::new(()) }
    }

    /// The key that signs the log and the tokens.
    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// Checks `change` against the caller's rights and the state, and makes it whole or not at all.
    pub fn change(&self, host: &dyn Host, caller: &Caller, change: Change) -> Result<Outcome> {
        let _changing = self.changing.lock();
        let state = host.state();
        let user = state.user(&caller.user).ok_or_else(|| {
            Unauthenticated.because(format!("{} is no longer a member", caller.user))
        })?;
        let Caller { peer, credential, .. } = *caller;
        let cx = Context { host, state: &state, now: host.now(), caller: user, peer, credential };
        if change.is_an_owners()
            && state.peer(caller.peer).is_none_or(|peer| peer.user != caller.user)
        {
            return Err(Denied.because("only a peer's own user speaks for its exposures"));
        }
        let plan = match change {
            Change::Invite { user, roles } => self.invite(&cx, user, roles),
            Change::AddUsers { users } => members::add(&cx, users),
            Change::RemoveUser { user } => members::remove(&cx, &user),
            Change::SetPassword { user, password } => members::set_password(&cx, &user, password),
            Change::GrantRole { user, role, until } => members::grant(&cx, &user, role, until),
            Change::RevokeRole { user, role } => members::revoke(&cx, &user, &role),
            Change::CreatePassword { name } => members::add_device(&cx, name),
            Change::RevokePassword { name } => members::remove_device(&cx, &name),
            Change::RemovePeer { peer } => members::remove_peer(&cx, peer),
            Change::SetAcl(request) => pap::set_acl(&cx, request),
            Change::AddPolicy { name, xml } => pap::add_policy(&cx, name, xml),
            Change::RemovePolicy { name } => pap::remove_policy(&cx, &name),
            Change::Reserve { path, user } => pap::reserve(&cx, &path, user.as_ref()),
            Change::Place { path, stamp } => claims::place(&cx, path, stamp),
            Change::Unplace { path, stamp } => Ok(claims::unplace(&cx, &path, stamp)),
            Change::ReleaseClaim { path } => claims::release(&cx, &path),
            Change::TransferClaim { path, user } => claims::transfer(&cx, &path, user),
        }?;
        self.carry_out(host, plan)
    }

    fn carry_out(&self, host: &dyn Host, plan: Plan) -> Result<Outcome> {
        // A row that peers cannot read back would stop every decision in the VO.
        let mut trial = VoState::default();
        plan.edits.iter().for_each(|edit| trial.apply(&edit.key, edit.value.as_deref()));
        if let Some(fault) = trial.fault() {
            return Err(Invalid.because(format!("the change cannot be recorded: {fault}")));
        }
        if !plan.hashes.is_empty() || plan.invitation.is_some() {
            let mut secrets = self.secrets.lock();
            secrets.prune(&host.state(), host.now());
            secrets.add(plan.hashes, plan.invitation)?;
            file::save(&self.path, &*secrets)?;
        }
        let (mut update, mut bytes) = (Vec::new(), 0);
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

    /// Trades a password for a token that only `peer` can use.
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
            Some(credential) => self.token(host, user.clone(), peer, credential),
            None => Err(Unauthenticated.because("wrong user name or password")),
        }
    }

    fn is_password(&self, credential: Serial, password: &Secret) -> bool {
        let hash = self.secrets.lock().hashes.get(&credential).cloned();
        hash.is_some_and(|hash| password::matches(password, &hash))
    }

    /// Replaces a token, expired or not, for as long as the password behind it stands.
    pub fn renew_token(&self, host: &dyn Host, peer: PeerId, token: &Token) -> Result<Token> {
        let TokenClaims { user, credential, .. } = token.verify(&self.key.public(), peer)?;
        if !host.state().has_credential(&user, credential) {
            return Err(Unauthenticated.because("the password was changed or revoked"));
        }
        self.token(host, user, peer, credential)
    }

    fn token(&self, host: &dyn Host, user: UserName, peer: PeerId, id: Serial) -> Result<Token> {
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

    /// Refuses a plan that would have to be published in pieces.
    fn whole(self, what: &str) -> Result<Self> {
        if self.edits.iter().map(Edit::size).sum::<usize>() > MAX_UPDATE_BYTES {
            return Err(Invalid.because(format!("too many {what} for one change: split them up")));
        }
        Ok(self)
    }
}
