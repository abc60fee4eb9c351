//! Authentication: turns the credential of a client, or of a calling peer, into a [`Subject`].
//!
//! A client's credential is never forwarded to another peer, and a forwarded token is never accepted
//! from a client. So an owner cannot replay what it was sent at the entry peer.

mod browsers;
mod credentials;
mod failures;
mod links;
mod revocations;
mod sessions;
mod throttle;
mod tokens;

use std::{net::IpAddr, sync::Arc};

pub use browsers::{BrowserCredentials, BrowserSessions};
pub use credentials::{Credential, CredentialKind};
use data_encoding::BASE64;
use http::HeaderValue;
pub use links::LinkTarget;
use quick_cache::sync::Cache;
pub use revocations::Revocations;
pub use sessions::{Sessions, source_network};
pub use throttle::Throttle;
pub use tokens::{BearerTokens, TokenInfo, TokenPurpose};
use voms::{PeerId, PublicKey, Secret, Serial, Token, TokenClaims, UserName, VoState};

use crate::{
    clock::Clock,
    error::{Error, Kind, Result},
    files::Files,
    pep::{Limit, Pep, Subject},
};

const FORWARDED_SIGN_IN_BURST: u32 = 30;
const MAX_VERIFIED_TOKENS: usize = 4096;

/// A client that has signed in.
#[derive(Clone)]
pub struct AuthenticatedClient {
    pub subject: Arc<Subject>,
    pub access: AccessLevel,
}

/// What a client may do besides using the shared tree. Each level includes the ones before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AccessLevel {
    /// A link, or a browser's cookie without its session key, can only read files.
    ReadOnly,
    /// The client can do whatever its user and its credential allow in the VO.
    User,
    /// The peer's own user, on its web page, can also manage pins, conflicts and neighbours.
    OwnUser,
    /// The peer's own user, known to be at its machine, can also name any folder on its disks. A
    /// password alone must not give this level, because an admin can set anyone's password.
    Machine,
    /// The client has shown that it can read the peer's home, including its keys.
    Home,
}

pub struct Auth {
    pub sessions: Sessions,
    pub tokens: Arc<BearerTokens>,
    pub browsers: BrowserSessions,
    /// The user who runs this peer.
    pub own_subject: Arc<Subject>,
    files: Arc<Files>,
    /// The fingerprint of the secret that commands read from the home. It changes at each start.
    control_fingerprint: String,
    /// Limits the sign-ins that other peers forward to the authority.
    pub forwarded_sign_ins: Throttle,
    authority_key: PublicKey,
    /// The forwarded tokens whose signature has been checked, by bound peer and hash of the token.
    verified_tokens: Cache<(PeerId, blake3::Hash), TokenClaims>,
}

pub fn peer_removed() -> Error {
    Kind::Denied.because(
        "this peer was removed from the VO: ask an admin for an invitation, and join with a new \
         --home",
    )
}

/// Whether `subject` is an admin, and signed in with a credential that may manage the VO.
pub fn is_admin(pep: &Pep, subject: &Subject) -> bool {
    let state = &pep.snapshot().state;
    subject.check_manages(state, pep.now()).is_ok()
        && state.user(&subject.user).is_some_and(|user| user.is_admin(pep.now()))
}

fn credentials_ended(state: &VoState, user: &UserName) -> Option<jiff::Timestamp> {
    state.user(user)?.credentials_ended
}

fn wrong_password() -> Error {
    Kind::Unauthenticated.because("wrong user name or password")
}

impl Auth {
    pub fn new(
        sessions: Sessions,
        tokens: Arc<BearerTokens>,
        own_subject: Arc<Subject>,
        files: Arc<Files>,
        control_secret: &Secret,
        authority_key: PublicKey,
        clock: Clock,
    ) -> Self {
        Self {
            sessions,
            tokens,
            browsers: BrowserSessions::new(clock),
            own_subject,
            files,
            control_fingerprint: control_secret.fingerprint(),
            forwarded_sign_ins: Throttle::new(FORWARDED_SIGN_IN_BURST),
            authority_key,
            verified_tokens: Cache::new(MAX_VERIFIED_TOKENS),
        }
    }

    /// Returns the user for whom the peer `caller` acts: the user of `token`, or else its own user.
    pub fn subject_of_call(
        &self,
        state: &VoState,
        caller: PeerId,
        token: Option<Token>,
        limit: Option<Limit>,
    ) -> Result<Subject> {
        if state.is_removed(caller) {
            return Err(peer_removed());
        }
        let record = state.peer(caller).ok_or_else(|| {
            Kind::Unavailable.because(
                "the other peer does not know yet that this one has joined: try again shortly",
            )
        })?;
        let Some(token) = token else {
            return Ok(Subject { limit, ..Subject::of_peer(record.user.clone(), caller) });
        };
        let key = (caller, blake3::hash(token.as_str().as_bytes()));
        let claims = self
            .verified_tokens
            .get_or_insert_with(&key, || token.verify(&self.authority_key, caller))?;
        Ok(Subject { limit, ..Subject::of_token(token, claims) })
    }

    /// Authenticates a request by its `Authorization` header.
    pub async fn by_authorization(
        &self,
        header: Option<&HeaderValue>,
        source: IpAddr,
    ) -> Result<AuthenticatedClient> {
        let header = header.and_then(|value| value.to_str().ok()).unwrap_or_default();
        let (scheme, credential) =
            header.split_once(' ').map_or((header, ""), |(scheme, rest)| (scheme, rest.trim()));
        // Microsoft Office first sends an empty `Bearer`, and must get the usual challenge.
        let subject = if credential.is_empty() {
            return Err(Kind::Unauthenticated.because("sign in with your user name and password"));
        } else if scheme.eq_ignore_ascii_case("basic") {
            self.sessions.sign_in(credential, source, || parse_basic(credential)).await?
        } else if scheme.eq_ignore_ascii_case("bearer") {
            let fingerprint = Secret::from(credential.to_owned()).fingerprint();
            if fingerprint == self.control_fingerprint {
                return Ok(AuthenticatedClient {
                    subject: self.own_subject.clone(),
                    access: AccessLevel::Home,
                });
            }
            self.by_token(&fingerprint, TokenPurpose::Script).await?
        } else {
            return Err(
                Kind::Unauthenticated.because("only Basic and Bearer authentication are supported")
            );
        };
        Ok(AuthenticatedClient { subject, access: AccessLevel::User })
    }

    /// Checks a password exactly as HTTP Basic does.
    pub async fn by_password(
        &self,
        user: &str,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Arc<Subject>> {
        let basic = BASE64.encode(format!("{}:{}", user.trim(), password.reveal()).as_bytes());
        self.sessions.sign_in(&basic, source, || parse_basic(&basic)).await
    }

    pub async fn by_link(&self, secret: &Secret) -> Result<AuthenticatedClient> {
        let subject = self.open_link(&secret.fingerprint()).await?;
        Ok(AuthenticatedClient { subject, access: AccessLevel::ReadOnly })
    }

    /// Returns `None` if the cookie has no valid session. `is_local` means that the browser runs on
    /// this machine.
    pub async fn by_cookie(
        &self,
        cookie: &Secret,
        key: Option<&Secret>,
        is_local: bool,
    ) -> Option<Result<AuthenticatedClient>> {
        let (credential, has_key) = self.browsers.find(cookie, key)?;
        let subject = self.subject_of_credential(credential).await?;
        Some(subject.map(|mut subject| {
            if credential.is_none() {
                Arc::make_mut(&mut subject).is_from_ticket = true;
            }
            let is_own =
                subject.user == self.own_subject.user && self.sessions.may_manage(&subject);
            let access = match (has_key, is_own) {
                (false, _) => AccessLevel::ReadOnly,
                (true, false) => AccessLevel::User,
                (true, true) if is_local || credential.is_none() => AccessLevel::Machine,
                (true, true) => AccessLevel::OwnUser,
            };
            AuthenticatedClient { subject, access }
        }))
    }

    /// A token or session without a credential was created by the peer's own commands. Returns
    /// `None` if the password has been changed or revoked.
    async fn subject_of_credential(
        &self,
        credential: Option<Serial>,
    ) -> Option<Result<Arc<Subject>>> {
        match credential {
            Some(credential) => self.sessions.subject(credential).await,
            None => Some(Ok(self.own_subject.clone())),
        }
    }

    async fn by_token(&self, fingerprint: &str, purpose: TokenPurpose) -> Result<Arc<Subject>> {
        let unknown = || {
            Kind::Unauthenticated.because(match purpose {
                TokenPurpose::Script => "the token is unknown at this peer, expired or revoked",
                TokenPurpose::Link => {
                    "this link has expired, was revoked, is incomplete, or named something that is gone: \
                     ask for a new one"
                }
            })
        };
        let (credential, limit) = self.tokens.find(fingerprint, purpose).ok_or_else(unknown)?;
        let base = self.subject_of_credential(credential).await.ok_or_else(unknown)??;
        Ok(Subject { limit: Some(limit), ..Subject::clone(&base) }.into())
    }
}

#[async_trait::async_trait]
impl crate::pep::Subjects for Auth {
    async fn subject_of(&self, user: &UserName) -> Result<Arc<Subject>> {
        if *user == self.own_subject.user {
            Ok(self.own_subject.clone())
        } else {
            self.sessions.subject_of(user).await
        }
    }

    fn has_token(&self, user: &UserName, limit: &Limit) -> bool {
        self.tokens.contains(user, limit)
    }
}

fn parse_basic(encoded: &str) -> Result<(UserName, Secret)> {
    let bytes = BASE64.decode(encoded.as_bytes()).map_err(|_| wrong_password())?;
    // Windows sends Latin-1.
    let text = String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
    let (user, password) = text.split_once(':').ok_or_else(wrong_password)?;
    // Windows also puts `DOMAIN\` before the name.
    let user = user.rsplit('\\').next().unwrap_or(user).parse().map_err(|_| wrong_password())?;
    let password = Secret::from(password.to_owned());
    voms::password::check(&password).map_err(|_| wrong_password())?;
    Ok((user, password))
}
