//! Sign-ins by password.
//!
//! A user's first sign-in at a peer exchanges the password for a token at the authority. The peer
//! stores that token and its own hash of the password, so later sign-ins work without the authority.
//! It also caches successful checks, so the slow hash runs once per password and process.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use parking_lot::RwLock;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use voms::{PublicKey, Secret, Serial, Token, TokenClaims, UserName, password};

use super::{
    Throttle,
    failures::{Attempt, Failure, Failures},
    wrong_password,
};
use crate::{
    audit::{Audit, Event},
    authority::AuthorityClient,
    clock::Clock,
    error::{Kind, Result, blocking},
    hashing::run_hash,
    pep::Subject,
    state::Replica,
    store::{Batch, Store, Table},
};

const MAX_CHECKED_PASSWORDS: usize = 8192;
const SIGN_IN_BURST: u32 = 10;

#[derive(Clone, Serialize, Deserialize)]
struct StoredSession {
    verifier: String,
    token: Token,
    claims: TokenClaims,
}

#[derive(Clone)]
struct Session {
    stored: StoredSession,
    subject: Arc<Subject>,
}

pub struct Sessions {
    store: Arc<Store>,
    replica: Arc<Replica>,
    authority_client: Arc<AuthorityClient>,
    audit: Arc<Audit>,
    authority_key: PublicKey,
    /// The key is the password's id in the VO state.
    sessions: RwLock<HashMap<Serial, Session>>,
    /// Maps a keyed hash of what a client sent to the credential that it matched.
    checked: Cache<[u8; 32], Serial>,
    hash_key: [u8; 32],
    failures: Failures,
    throttle: Throttle,
    clock: Clock,
}

impl Sessions {
    pub fn load(
        store: Arc<Store>,
        replica: Arc<Replica>,
        authority_client: Arc<AuthorityClient>,
        audit: Arc<Audit>,
        authority_key: PublicKey,
        clock: Clock,
    ) -> Result<Self> {
        let rows = store.load::<StoredSession>(Table::Sessions)?;
        let sessions = Self {
            store,
            replica,
            authority_client,
            audit,
            authority_key,
            sessions: RwLock::default(),
            checked: Cache::new(MAX_CHECKED_PASSWORDS),
            hash_key: voms::random(),
            failures: Failures::default(),
            throttle: Throttle::new(SIGN_IN_BURST),
            clock,
        };
        for (_, stored) in rows {
            sessions.insert(stored);
        }
        Ok(sessions)
    }

    /// `presented` is the text that the client sent. `parse` splits it into a user and a password,
    /// and runs only if that text has not been checked before.
    pub(super) async fn sign_in(
        &self,
        presented: &str,
        source: IpAddr,
        parse: impl Fn() -> Result<(UserName, Secret)>,
    ) -> Result<Arc<Subject>> {
        let key = *blake3::keyed_hash(&self.hash_key, presented.as_bytes()).as_bytes();
        if let Some(credential) = self.checked.get(&key) {
            match self.subject(credential).await {
                Some(subject) => return subject,
                // The user may have set the same password again, so it gets a full check.
                None => drop(self.checked.remove(&key)),
            }
        }
        // Requests that arrive together with the same password share one check.
        let check = self.checked.get_or_insert_async(&key, async {
            let (user, password) = parse()?;
            Box::pin(self.attempt(key, source, &user, password)).await
        });
        self.subject(Box::pin(check).await?).await.unwrap_or_else(|| {
            Err(Kind::Unavailable
                .because("that password has not reached this peer yet: try again shortly"))
        })
    }

    /// Returns `None` if the password has been changed or revoked, or was never used at this peer.
    pub(super) async fn subject(&self, credential: Serial) -> Option<Result<Arc<Subject>>> {
        let current =
            || self.sessions.read().get(&credential).map(|session| session.subject.clone());
        let subject = current().filter(|subject| {
            self.replica.snapshot().state.has_credential(&subject.user, credential)
        })?;
        if subject.token.as_ref().is_none_or(|(_, expires)| self.clock.now() < *expires) {
            return Some(Ok(subject));
        }
        match Box::pin(self.renew(credential)).await {
            Ok(()) => current().map(Ok),
            Err(error) => Some(Err(error.about("the sign-in has expired"))),
        }
    }

    pub(super) fn may_manage(&self, subject: &Subject) -> bool {
        subject.check_manages(&self.replica.snapshot().state, self.clock.now()).is_ok()
    }

    /// Returns any valid sign-in of `user` at this peer.
    pub(super) async fn subject_of(&self, user: &UserName) -> Result<Arc<Subject>> {
        let state = self.replica.snapshot().state.clone();
        let record = state
            .user(user)
            .ok_or_else(|| Kind::Denied.because(format_args!("{user} is no longer a member")))?;
        let credentials: Vec<_> = record.credentials().collect();
        for credential in credentials {
            if let Some(subject) = self.subject(credential).await {
                return subject;
            }
        }
        Err(Kind::Unauthenticated.because(format_args!("{user} has to sign in at this peer again")))
    }

    /// Checks a password that is not known to be right. `key` is the keyed hash of what was sent.
    async fn attempt(
        &self,
        key: [u8; 32],
        source: IpAddr,
        user: &UserName,
        password: Secret,
    ) -> Result<Serial> {
        let network = source_network(source);
        let attempt = Attempt::new(key, network, self.replica.snapshot().state.user(user));
        let checked = match self.failures.get(&attempt, self.clock.now()) {
            Some(Failure::Wrong) => return Err(wrong_password()),
            Some(Failure::Unconfirmed) => self.ask_authority(user, password).await,
            None => {
                self.throttle.admit(network, user)?;
                self.check(user, password).await
            }
        };
        match &checked {
            Err(error) if error.kind == Kind::Unauthenticated => {
                self.failures.insert(attempt, Failure::Wrong, self.clock.now());
                let event = Event::SignInFailed { source: &source.to_string() };
                self.audit.record(user, self.authority_client.rpc.me, &event);
            }
            Err(error) if error.is_offline() => {
                self.failures.insert(attempt, Failure::Unconfirmed, self.clock.now())
            }
            _ => {}
        }
        checked
    }

    async fn check(&self, user: &UserName, password: Secret) -> Result<Serial> {
        let state = self.replica.snapshot().state.clone();
        let credentials: Vec<_> =
            state.user(user).iter().flat_map(|user| user.credentials()).collect();
        let verifier =
            |id: &Serial| Some((*id, self.sessions.read().get(id)?.stored.verifier.clone()));
        let known: Vec<_> = credentials.iter().filter_map(verifier).collect();
        let knows_all = known.len() == credentials.len();
        if !known.is_empty() {
            let attempt = password.clone();
            let search =
                move || Ok(known.into_iter().find(|(_, hash)| password::matches(&attempt, hash)));
            if let Some((credential, _)) = run_hash(search).await? {
                return Ok(credential);
            }
        }
        match self.ask_authority(user, password).await {
            Err(error) if error.kind == Kind::Unavailable && knows_all => Err(wrong_password()),
            checked => checked,
        }
    }

    async fn ask_authority(&self, user: &UserName, password: Secret) -> Result<Serial> {
        match self.authority_client.sign_in(user.clone(), password.clone()).await {
            Ok(token) => self.add(token, password).await,
            Err(error) if error.kind == Kind::Unavailable => {
                Err(error.about("a first sign-in at this peer"))
            }
            Err(error) => Err(error),
        }
    }

    /// Stores the token that the authority issued for `password`, and returns its credential.
    pub async fn add(&self, token: Token, password: Secret) -> Result<Serial> {
        let claims = token.verify(&self.authority_key, self.authority_client.rpc.me)?;
        let credential = claims.credential;
        let snapshot = self.replica.snapshot();
        let devices = snapshot.state.user(&claims.user).map_or(&[][..], |user| &user.devices);
        // A device password is random, so it does not need a slow hash.
        let verifier = if devices.iter().any(|device| device.id == credential) {
            password::quick_hash(&password)
        } else {
            run_hash(move || Ok(password::hash(&password)?)).await?
        };
        self.save(StoredSession { verifier, token, claims }).await?;
        Ok(credential)
    }

    async fn save(&self, stored: StoredSession) -> Result<()> {
        let store = self.store.clone();
        let mut batch = Batch::default();
        batch.put(Table::Sessions, stored.claims.credential.to_string(), &stored);
        blocking(move || store.commit(batch)).await?;
        self.insert(stored);
        Ok(())
    }

    fn insert(&self, stored: StoredSession) {
        let mut subject = Subject::of_token(stored.token.clone(), stored.claims.clone());
        // The peer's certificate authenticates its own user, whose sign-in therefore never expires.
        if subject.user == self.authority_client.own_subject.user {
            subject.token = None;
        }
        self.sessions
            .write()
            .insert(stored.claims.credential, Session { stored, subject: subject.into() });
    }

    async fn renew(&self, credential: Serial) -> Result<()> {
        let Some(Session { stored, .. }) = self.sessions.read().get(&credential).cloned() else {
            return Ok(());
        };
        let token = self.authority_client.renew_token(stored.token).await?;
        let claims = token.verify(&self.authority_key, self.authority_client.rpc.me)?;
        let renewed = StoredSession { verifier: stored.verifier, token, claims };
        match self.save(renewed.clone()).await {
            // The user's queued writes need the token, and the stored one can be renewed again.
            Err(error) if error.kind == Kind::Full => self.insert(renewed),
            saved => saved?,
        }
        Ok(())
    }

    /// Renews each token after a tenth of its lifetime, so that the authority can be unreachable for
    /// nearly all of it. Deletes the sign-ins whose passwords were changed or revoked.
    pub async fn maintain(&self) -> Result<()> {
        let state = self.replica.snapshot().state.clone();
        let now = self.clock.now();
        let all: Vec<_> =
            self.sessions.read().values().map(|session| session.stored.claims.clone()).collect();
        for TokenClaims { user, credential, issued, expires, .. } in all {
            let due = now.duration_since(issued) > expires.duration_since(issued) / 10;
            if !due && state.has_credential(&user, credential) {
                continue;
            }
            // This peer's VO state may be out of date, so only the authority's refusal deletes one.
            match self.renew(credential).await {
                Err(error) if error.kind == Kind::Unauthenticated => {
                    self.sessions.write().remove(&credential);
                    let store = self.store.clone();
                    let mut batch = Batch::default();
                    batch.delete(Table::Sessions, credential.to_string());
                    blocking(move || store.commit(batch)).await?;
                }
                renewed => renewed?,
            }
        }
        Ok(())
    }
}

/// The key by which limits count a source. One IPv6 machine can send from a whole /64.
pub fn source_network(source: IpAddr) -> u128 {
    match source.to_canonical() {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits() | u128::from(u64::MAX),
    }
}
