//! Bearer tokens for scripts, and links for people without an account. Both are random secrets that
//! only the issuing peer knows.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use jiff::{SignedDuration, Timestamp};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use voms::{Secret, Serial, UserName};

use super::{LinkTarget, credentials_ended};
use crate::{
    clock::Clock,
    error::{Cause, Kind, Result},
    pep::{Limit, Subject},
    state::Replica,
    store::{Batch, Store, Table},
};

const MAX_PER_USER: usize = 1000;

/// A secret is accepted only for its purpose, so a script's token does not work in a URL.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenPurpose {
    #[default]
    Script,
    Link,
}

/// Everything about a token except its secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TokenInfo {
    pub id: Serial,
    pub user: UserName,
    #[serde(flatten)]
    pub limit: Limit,
}

#[derive(Clone, Serialize, Deserialize)]
struct StoredToken {
    info: TokenInfo,
    /// The password that created the token. Changing or revoking that password ends the token.
    credential: Option<Serial>,
    #[serde(default)]
    purpose: TokenPurpose,
    /// A token of the first release counts as made in 1970.
    #[serde(default)]
    created: Timestamp,
    /// [`voms::User::credentials_ended`], as it was when the token was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    credentials_ended: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    target: Option<LinkTarget>,
    /// When the link's target was last checked.
    #[serde(skip)]
    checked: Option<Timestamp>,
}

impl StoredToken {
    /// A `user` of `None` matches every user.
    fn matches(&self, user: Option<&UserName>, purpose: TokenPurpose) -> bool {
        self.purpose == purpose && user.is_none_or(|user| self.info.user == *user)
    }
}

/// The methods that create or remove tokens write to the database, and so block.
pub struct BearerTokens {
    pub(super) store: Arc<Store>,
    pub(super) replica: Arc<Replica>,
    pub(super) clock: Clock,
    by_fingerprint: RwLock<HashMap<String, StoredToken>>,
}

impl BearerTokens {
    pub fn load(store: Arc<Store>, replica: Arc<Replica>, clock: Clock) -> Result<Self> {
        let by_fingerprint = RwLock::new(store.load(Table::Tokens)?.into_iter().collect());
        Ok(Self { store, replica, clock, by_fingerprint })
    }

    fn has_expired(&self, token: &StoredToken) -> bool {
        self.clock.now() >= token.info.limit.expires
    }

    /// Whether the token has ended with its password, or with all of its user's credentials.
    fn has_ended(&self, token: &StoredToken) -> bool {
        // A user who is missing cannot use the token, and may be missing only from a damaged log.
        self.replica.snapshot().state.user(&token.info.user).is_some_and(|user| {
            user.credentials_ended > token.credentials_ended
                || token.credential.is_some_and(|id| user.credentials().all(|other| other != id))
        })
    }

    fn is_valid(&self, token: &StoredToken) -> bool {
        !self.has_expired(token) && !self.has_ended(token)
    }

    /// Returns the credential that created the token, and the token's limits.
    pub(super) fn find(
        &self,
        fingerprint: &str,
        purpose: TokenPurpose,
    ) -> Option<(Option<Serial>, Limit)> {
        self.by_fingerprint
            .read()
            .get(fingerprint)
            .filter(|token| token.purpose == purpose && self.is_valid(token))
            .map(|token| (token.credential, token.info.limit.clone()))
    }

    /// See [`Subjects::has_token`](crate::pep::Subjects::has_token).
    pub(super) fn contains(&self, user: &UserName, limit: &Limit) -> bool {
        self.by_fingerprint.read().values().any(|token| {
            token.info.limit.is_same_as(limit)
                && token.info.user == *user
                && !token.info.limit.revoked.load(Ordering::Relaxed)
                && !self.has_ended(token)
        })
    }

    /// Creates a link if there is a `target`, and otherwise a token for a script.
    pub fn create(
        &self,
        creator: &Subject,
        limit: Limit,
        target: Option<LinkTarget>,
    ) -> Result<(Secret, TokenInfo)> {
        let purpose = if target.is_some() { TokenPurpose::Link } else { TokenPurpose::Script };
        if self.list(Some(&creator.user), purpose).len() >= MAX_PER_USER {
            return Err(Cause::OverQuota.because(format_args!(
                "a user may have {MAX_PER_USER} tokens at a peer, and as many links: revoke \
                 some that are unused"
            )));
        }
        let secret = Secret::from(format!("vofs_{}", Secret::random().reveal()));
        let info = TokenInfo { id: Serial::random(), user: creator.user.clone(), limit };
        let token = StoredToken {
            info: info.clone(),
            credential: creator.credential,
            purpose,
            created: self.clock.now(),
            target,
            checked: Some(self.clock.now()),
            credentials_ended: credentials_ended(&self.replica.snapshot().state, &creator.user),
        };
        let mut batch = Batch::default();
        batch.put(Table::Tokens, secret.fingerprint(), &token);
        self.store.commit(batch)?;
        self.by_fingerprint.write().insert(secret.fingerprint(), token);
        Ok((secret, info))
    }

    /// Returns what the link names, and notes that it is being checked.
    pub(super) fn begin_check(&self, fingerprint: &str) -> Option<LinkTarget> {
        let mut tokens = self.by_fingerprint.write();
        let link = tokens.get_mut(fingerprint)?;
        link.checked = Some(self.clock.now());
        link.target.clone()
    }

    /// Returns the fingerprints.
    pub(super) fn links_unchecked_for(&self, period: SignedDuration) -> Vec<String> {
        let is_recent = |time: Timestamp| self.clock.now().duration_since(time).abs() < period;
        let tokens = self.by_fingerprint.read();
        let links = tokens.iter().filter(|(_, token)| token.purpose == TokenPurpose::Link);
        links
            .filter(|(_, link)| !link.checked.is_some_and(is_recent))
            .map(|(key, _)| key.clone())
            .collect()
    }

    /// Stores what a link names. With `None`, that is gone, and the link is removed.
    pub(super) fn set_target(&self, fingerprint: &str, target: Option<LinkTarget>) -> Result<()> {
        if target.is_none() {
            return self.remove_if(|key, _| key == fingerprint).map(drop);
        }
        // The row is written under the lock, so that it cannot undo a revocation.
        let mut tokens = self.by_fingerprint.write();
        let is_live = |link: &&mut StoredToken| !link.info.limit.revoked.load(Ordering::Relaxed);
        let Some(link) = tokens.get_mut(fingerprint).filter(is_live) else { return Ok(()) };
        link.target = target;
        let mut batch = Batch::default();
        batch.put(Table::Tokens, fingerprint, link);
        self.store.apply(batch)
    }

    /// Lists the unexpired tokens of `user`, or of everyone, ordered by expiry.
    pub fn list(&self, user: Option<&UserName>, purpose: TokenPurpose) -> Vec<TokenInfo> {
        let mut tokens: Vec<_> = self
            .by_fingerprint
            .read()
            .values()
            .filter(|token| token.matches(user, purpose) && self.is_valid(token))
            .map(|token| token.info.clone())
            .collect();
        tokens.sort_by_key(|info| (info.limit.expires, info.id));
        tokens
    }

    /// Returns when the token was made.
    pub fn revoke(
        &self,
        user: Option<&UserName>,
        purpose: TokenPurpose,
        id_or_secret: &Secret,
    ) -> Result<Timestamp> {
        let fingerprint = id_or_secret.fingerprint();
        let id = id_or_secret.reveal().parse::<Serial>().ok();
        let removed = self.remove_if(|key, token| {
            token.matches(user, purpose) && (key == fingerprint || Some(token.info.id) == id)
        })?;
        removed.first().map(|token| token.created).ok_or_else(|| {
            let word = if purpose == TokenPurpose::Link { "link" } else { "token" };
            Kind::NotFound.because(format_args!(
                "you have no such {word} at this peer: see `vofs {word} list`"
            ))
        })
    }

    /// Removes the tokens that have been ended, whether or not they have expired.
    pub(super) fn remove_ended(&self) -> Result<()> {
        self.remove_if(|_, token| {
            self.has_ended(token) || token.info.limit.revoked.load(Ordering::Relaxed)
        })
        .map(drop)
    }

    /// Refuses every token that was made at or before `time`, and returns whether there is any. The
    /// next [`BearerTokens::remove_ended`] removes them.
    pub(super) fn end_made_until(&self, time: Timestamp) -> bool {
        let tokens = self.by_fingerprint.read();
        let mut has_ended_any = false;
        for token in tokens.values().filter(|token| token.created <= time) {
            token.info.limit.revoked.store(true, Ordering::Relaxed);
            has_ended_any = true;
        }
        has_ended_any
    }

    /// Removes the tokens that have expired or were revoked. An expired token stays while it
    /// `has_queued_writes`, because those of a missing token are refused.
    pub fn sweep(&self, has_queued_writes: impl Fn(&TokenInfo) -> bool) -> Result<()> {
        self.remove_if(|_, token| {
            (self.has_expired(token) && !has_queued_writes(&token.info))
                || token.info.limit.revoked.load(Ordering::Relaxed)
        })?;
        Ok(())
    }

    /// Returns the tokens that were removed. `condition` also gets each token's fingerprint.
    fn remove_if(
        &self,
        condition: impl Fn(&str, &StoredToken) -> bool,
    ) -> Result<Vec<StoredToken>> {
        let mut batch = Batch::default();
        let mut removed = HashMap::new();
        for (fingerprint, token) in self.by_fingerprint.read().iter() {
            if condition(fingerprint, token) {
                token.info.limit.revoked.store(true, Ordering::Relaxed);
                batch.delete(Table::Tokens, fingerprint);
                removed.insert(fingerprint.clone(), token.clone());
            }
        }
        // A token stays listed until its row is deleted, so that a failed revocation can be retried.
        self.store.commit(batch)?;
        for fingerprint in removed.keys() {
            self.by_fingerprint.write().remove(fingerprint);
        }
        Ok(removed.into_values().collect())
    }
}
