//! Sign-ins by password.
//!
//! The first one at a peer trades the password for a token at the authority. The peer keeps that
//! token and its own hash of the password, so later sign-ins need no authority, and it remembers
//! what it has checked, so the hash is paid once for each run of the process.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use parking_lot::RwLock;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use voms::{PublicKey, Secret, Serial, Token, TokenClaims, UserName, password};

use super::{Throttle, wrong_password};
use crate::{
    audit::{Audit, Event},
    authority::AuthorityClient,
    clock::Clock,
    error::{Kind, Result, blocking},
    hashing::hashing,
    pep::Subject,
    state::Replica,
    store::{Batch, Store, Table},
};

const REMEMBERED: usize = 8192;
const ATTEMPTS: u32 = 10;

#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    verifier: String,
    token: Token,
    claims: TokenClaims,
}

#[derive(Clone)]
struct Session {
    stored: Stored,
    subject: Arc<Subject>,
}

pub struct Sessions {
    store: Arc<Store>,
    replica: Arc<Replica>,
    authority_client: Arc<AuthorityClient>,
    audit: Arc<Audit>,
    authority: PublicKey,
    /// By the credential that the authority's state gives the password.
    sessions: RwLock<HashMap<Serial, Session>>,
    /// From a keyed hash of what the client sent.
    checked: Cache<[u8; 32], Serial>,
    hash_key: [u8; 32],
    throttle: Throttle,
    clock: Clock,
}

impl Sessions {
    pub fn load(
        store: Arc<Store>,
        replica: Arc<Replica>,
        authority_client: Arc<AuthorityClient>,
        audit: Arc<Audit>,
        authority: PublicKey,
        clock: Clock,
    ) -> Result<Self> {
        let rows = store.load::<Stored>(Table::Sessions)?;
        let (checked, hash_key, throttle) =
            (Cache::new(REMEMBERED), voms::random(), Throttle::new(ATTEMPTS));
        let all = Self {
            store,
            replica,
            authority_client,
            audit,
            authority,
            sessions: RwLock::default(),
            checked,
            hash_key,
            throttle,
            clock,
        };
        rows.into_iter().for_each(|(_, stored)| all.remember(stored));
        Ok(all)
    }

    /// `presented` is the text that `parse` makes a name and a password of.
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
                // The same password may have been set anew, so it is checked again.
                None => drop(self.checked.remove(&key)),
            }
        }
        // Requests that arrive together with the same password share one check.
        let check = self.checked.get_or_insert_async(&key, async {
            let (user, password) = parse()?;
            self.throttle.admit(network_of(source), &user)?;
            Box::pin(self.check(&user, password)).await.inspect_err(|error| {
                if error.kind == Kind::Unauthenticated {
                    let event = Event::SignInFailed { source: &source.to_string() };
                    self.audit.record(&user, self.authority_client.rpc.me, &event);
                }
            })
        });
        self.subject(Box::pin(check).await?).await.unwrap_or_else(|| {
            Err(Kind::Unavailable
                .because("this peer has not yet heard of that password: try again shortly"))
        })
    }

    /// `None` if the password has been changed or revoked, or never signed in here.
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

    pub(super) fn manages(&self, subject: &Subject) -> bool {
        subject.check_manages(&self.replica.snapshot().state).is_ok()
    }

    /// Any sign-in of `user` at this peer that still holds.
    pub(super) async fn subject_of(&self, user: &UserName) -> Result<Arc<Subject>> {
        let credentials: Option<Vec<_>> =
            self.replica.snapshot().state.user(user).map(|user| user.credentials().collect());
        for credential in credentials
            .ok_or_else(|| Kind::Denied.because(format_args!("{user} is no longer a member")))?
        {
            if let Some(subject) = self.subject(credential).await {
                return subject;
            }
        }
        Err(Kind::Unauthenticated.because(format_args!("{user} has to sign in at this peer again")))
    }

    async fn check(&self, user: &UserName, password: Secret) -> Result<Serial> {
        let state = self.replica.snapshot().state.clone();
        let credentials: Vec<_> =
            state.user(user).iter().flat_map(|user| user.credentials()).collect();
        let verifier =
            |id: &Serial| Some((*id, self.sessions.read().get(id)?.stored.verifier.clone()));
        let known: Vec<_> = credentials.iter().filter_map(verifier).collect();
        let (knows_all, attempt) = (known.len() == credentials.len(), password.clone());
        if !known.is_empty() {
            let search =
                move || Ok(known.into_iter().find(|(_, hash)| password::matches(&attempt, hash)));
            if let Some((credential, _)) = hashing(search).await? {
                return Ok(credential);
            }
        }
        match self.authority_client.sign_in(user.clone(), password.clone()).await {
            Ok(token) => self.keep(token, password).await,
            Err(error) if error.kind == Kind::Unavailable && knows_all => Err(wrong_password()),
            Err(error) if error.kind == Kind::Unavailable => {
                Err(error.about("a first sign-in at this peer"))
            }
            Err(error) => Err(error),
        }
    }

    /// Stores the sign-in that the authority gave for `password`.
    pub async fn keep(&self, token: Token, password: Secret) -> Result<Serial> {
        let claims = token.verify(&self.authority, self.authority_client.rpc.me)?;
        let (credential, snapshot) = (claims.credential, self.replica.snapshot());
        let devices = snapshot.state.user(&claims.user).map_or(&[][..], |user| &user.devices);
        let verifier = match devices.iter().any(|device| device.id == credential) {
            true => password::quick_hash(&password),
            false => hashing(move || Ok(password::hash(&password)?)).await?,
        };
        self.save(Stored { verifier, token, claims }).await.map(|()| credential)
    }

    async fn save(&self, stored: Stored) -> Result<()> {
        let (store, mut batch) = (self.store.clone(), Batch::default());
        batch.put(Table::Sessions, stored.claims.credential.to_string(), &stored);
        blocking(move || store.commit(batch)).await?;
        self.remember(stored);
        Ok(())
    }

    fn remember(&self, stored: Stored) {
        let mut subject = Subject::of_token(stored.token.clone(), stored.claims.clone());
        // The peer's certificate speaks for its own user, whose sign-in therefore never lapses.
        subject.token.take_if(|_| subject.user == self.authority_client.own.user);
        self.sessions
            .write()
            .insert(stored.claims.credential, Session { stored, subject: subject.into() });
    }

    async fn renew(&self, credential: Serial) -> Result<()> {
        let Some(Session { stored, .. }) = self.sessions.read().get(&credential).cloned() else {
            return Ok(());
        };
        let token = self.authority_client.renew_token(stored.token).await?;
        let claims = token.verify(&self.authority, self.authority_client.rpc.me)?;
        self.save(Stored { verifier: stored.verifier, token, claims }).await
    }

    /// Renews the tokens that are a tenth through their life, so that the authority can be away
    /// for nearly all of it. Forgets the sign-ins whose passwords are gone.
    pub async fn maintain(&self) -> Result<()> {
        let (state, now) = (self.replica.snapshot().state.clone(), self.clock.now());
        let all: Vec<_> =
            self.sessions.read().values().map(|session| session.stored.claims.clone()).collect();
        for TokenClaims { user, credential, issued, expires, .. } in all {
            let due = now.duration_since(issued) > expires.duration_since(issued) / 10;
            if !due && state.has_credential(&user, credential) {
                continue;
            }
            // Only the authority knows that a password is gone: this peer's state may be behind.
            match self.renew(credential).await {
                Err(error) if error.kind == Kind::Unauthenticated => {
                    self.sessions.write().remove(&credential);
                    let (store, mut batch) = (self.store.clone(), Batch::default());
                    batch.delete(Table::Sessions, credential.to_string());
                    blocking(move || store.commit(batch)).await?;
                }
                renewed => renewed?,
            }
        }
        Ok(())
    }
}

/// One machine on IPv6 has a whole /64 to send from.
pub fn network_of(source: IpAddr) -> u128 {
    match source.to_canonical() {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits() | u128::from(u64::MAX),
    }
}
