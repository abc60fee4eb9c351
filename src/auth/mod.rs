//! Who is it: turns what a client presents into a [`Subject`].
//!
//! What a client presents is never forwarded, and what is forwarded is never accepted from a
//! client. So an owner cannot replay at the entry peer anything that it was sent.

mod bearer;
mod browsers;
mod sessions;
mod throttle;

use std::{net::IpAddr, sync::Arc};

pub use bearer::{Bearers, Purpose, TokenInfo};
pub use browsers::{Browsers, Pass};
use data_encoding::BASE64;
use http::HeaderValue;
use quick_cache::sync::Cache;
pub use sessions::{Sessions, network_of};
pub use throttle::Throttle;
use voms::{PeerId, PublicKey, Secret, Serial, Token, TokenClaims, UserName, VoState};

use crate::{
    clock::Clock,
    error::{Error, Kind, Result},
    pep::{Limit, Subject},
};

const RELAYED_ATTEMPTS: u32 = 30;
const VERIFIED_TOKENS: usize = 4096;

/// A client that has signed in.
#[derive(Clone)]
pub struct Client {
    pub subject: Arc<Subject>,
    pub access: AccessLevel,
}

/// How far beyond the shared tree a client may go. Each includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AccessLevel {
    /// A link, or a browser's cookie without the page's key: it only reads files.
    Reading,
    /// Whatever its user and its credential allow in the VO.
    Vo,
    /// The peer's own user, on its page: pins, conflicts and neighbours.
    Peer,
    /// The same, known to be at the peer's machine: any folder on its disks. A password alone must
    /// not reach so far, since an admin can set anyone's.
    Disk,
    /// It can read the peer's home, keys and all.
    Home,
}

pub struct Auth {
    pub sessions: Sessions,
    pub bearers: Bearers,
    pub browsers: Browsers,
    /// This peer's own user.
    pub own: Arc<Subject>,
    /// Of the secret that the command line reads from the home. It is new at each start.
    control_fingerprint: String,
    /// Limits the sign-ins that other peers pass on to the authority.
    pub relayed: Throttle,
    authority: PublicKey,
    /// Forwarded tokens whose signature was found good, by the peer that they are bound to.
    verified: Cache<(PeerId, blake3::Hash), TokenClaims>,
}

pub fn removed() -> Error {
    Kind::Denied.because("this peer was removed from the VO: ask an admin for an invitation, and join with a new --home")
}

fn wrong_password() -> Error {
    Kind::Unauthenticated.because("wrong user name or password")
}

impl Auth {
    pub fn new(
        sessions: Sessions,
        bearers: Bearers,
        own: Arc<Subject>,
        control: &Secret,
        authority: PublicKey,
        clock: Clock,
    ) -> Self {
        let (relayed, verified) = (Throttle::new(RELAYED_ATTEMPTS), Cache::new(VERIFIED_TOKENS));
        Self {
            sessions,
            bearers,
            browsers: Browsers::new(clock),
            own,
            control_fingerprint: control.fingerprint(),
            relayed,
            authority,
            verified,
        }
    }

    /// On whose behalf the peer `caller` asks: the user of `token`, or with none, its own.
    pub fn delegated(
        &self,
        state: &VoState,
        caller: PeerId,
        token: Option<Token>,
        limit: Option<Limit>,
    ) -> Result<Subject> {
        let record = state.peer(caller).ok_or_else(|| match state.is_removed(caller) {
            true => removed(),
            false => Kind::Unavailable.because(
                "the other peer has not yet heard that this one joined: try again shortly",
            ),
        })?;
        let Some(token) = token else {
            return Ok(Subject { limit, ..Subject::of_peer(record.user.clone(), caller) });
        };
        let key = (caller, blake3::hash(token.as_str().as_bytes()));
        let claims =
            self.verified.get_or_insert_with(&key, || token.verify(&self.authority, caller))?;
        Ok(Subject { limit, ..Subject::of_token(token, claims) })
    }

    /// `header` is the request's `Authorization`.
    pub async fn authenticate(
        &self,
        header: Option<&HeaderValue>,
        source: IpAddr,
    ) -> Result<Client> {
        let header = header.and_then(|value| value.to_str().ok()).unwrap_or_default();
        let (scheme, credential) =
            header.split_once(' ').map_or((header, ""), |(scheme, rest)| (scheme, rest.trim()));
        // Office opens with an empty `Bearer`, and must be challenged like anyone else.
        let subject = if credential.is_empty() {
            return Err(Kind::Unauthenticated.because("sign in with your user name and password"));
        } else if scheme.eq_ignore_ascii_case("basic") {
            self.sessions.sign_in(credential, source, || parse_basic(credential)).await?
        } else if scheme.eq_ignore_ascii_case("bearer") {
            let fingerprint = Secret::from(credential.to_owned()).fingerprint();
            if fingerprint == self.control_fingerprint {
                return Ok(Client { subject: self.own.clone(), access: AccessLevel::Home });
            }
            self.bearer(&fingerprint, Purpose::Script).await?
        } else {
            return Err(Kind::Unauthenticated.because("only Basic and Bearer sign-ins are taken"));
        };
        Ok(Client { subject, access: AccessLevel::Vo })
    }

    /// The same check as for HTTP Basic.
    pub async fn by_password(
        &self,
        user: &str,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Arc<Subject>> {
        let basic = BASE64.encode(format!("{}:{}", user.trim(), password.reveal()).as_bytes());
        self.sessions.sign_in(&basic, source, || parse_basic(&basic)).await
    }

    pub async fn by_link(&self, secret: &Secret) -> Result<Client> {
        let subject = self.bearer(&secret.fingerprint(), Purpose::Link).await?;
        Ok(Client { subject, access: AccessLevel::Reading })
    }

    /// `None` if the browser is not signed in, or no longer. `is_here` says that it runs on this machine.
    pub async fn by_cookie(
        &self,
        cookie: &Secret,
        key: Option<&Secret>,
        is_here: bool,
    ) -> Option<Result<Client>> {
        let (credential, has_key) = self.browsers.find(cookie, key)?;
        let subject = self.subject_behind(credential).await?;
        Some(subject.map(|subject| {
            let is_own = subject.user == self.own.user && self.sessions.manages(&subject);
            let access = match (has_key, is_own) {
                (false, _) => AccessLevel::Reading,
                (true, false) => AccessLevel::Vo,
                (true, true) if is_here || credential.is_none() => AccessLevel::Disk,
                (true, true) => AccessLevel::Peer,
            };
            Client { subject, access }
        }))
    }

    /// With no credential, it came from the command line. `None` if the password is gone.
    async fn subject_behind(&self, credential: Option<Serial>) -> Option<Result<Arc<Subject>>> {
        match credential {
            Some(credential) => self.sessions.subject(credential).await,
            None => Some(Ok(self.own.clone())),
        }
    }

    async fn bearer(&self, fingerprint: &str, purpose: Purpose) -> Result<Arc<Subject>> {
        let unknown = || {
            Kind::Unauthenticated.because(match purpose {
                Purpose::Script => "the token is unknown at this peer, expired or revoked",
                Purpose::Link => {
                    "this link has expired, was revoked or is cut short: ask for a new one"
                }
            })
        };
        let (credential, limit) = self.bearers.find(fingerprint, purpose).ok_or_else(unknown)?;
        let base = self.subject_behind(credential).await.ok_or_else(unknown)??;
        Ok(Subject { limit: Some(limit), ..Subject::clone(&base) }.into())
    }
}

#[async_trait::async_trait]
impl crate::pep::Subjects for Auth {
    async fn subject_of(&self, user: &UserName) -> Result<Arc<Subject>> {
        if *user == self.own.user {
            Ok(self.own.clone())
        } else {
            self.sessions.subject_of(user).await
        }
    }
}

fn parse_basic(encoded: &str) -> Result<(UserName, Secret)> {
    let bytes = BASE64.decode(encoded.as_bytes()).map_err(|_| wrong_password())?;
    // Windows sends Latin-1.
    let text = String::from_utf8(bytes)
        .unwrap_or_else(|not| not.as_bytes().iter().copied().map(char::from).collect());
    let (user, password) = text.split_once(':').ok_or_else(wrong_password)?;
    // Windows also puts `DOMAIN\` before the name.
    let user = user.rsplit('\\').next().unwrap_or(user).parse().map_err(|_| wrong_password())?;
    let password = Secret::from(password.to_owned());
    voms::password::check(&password).map_err(|_| wrong_password())?;
    Ok((user, password))
}
