//! Bearer tokens for scripts, and links for visitors: random secrets that only the peer that made them knows.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use voms::{Secret, Serial, UserName};

use crate::{
    clock::Clock,
    error::{Cause, Kind, Result},
    pep::{Limit, Subject},
    store::{Batch, Store, Table},
};

const MAX_PER_USER: usize = 1000;

/// A secret works only in the way that it was made for, so a token in a URL admits nobody.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    #[default]
    Script,
    Link,
}

/// All that is known of a token but its secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TokenInfo {
    pub id: Serial,
    pub user: UserName,
    #[serde(flatten)]
    pub limit: Limit,
}

#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    info: TokenInfo,
    /// The password with which it was made, and with which it ends.
    credential: Option<Serial>,
    #[serde(default)]
    purpose: Purpose,
}

impl Stored {
    fn is(&self, user: Option<&UserName>, purpose: Purpose) -> bool {
        self.purpose == purpose && user.is_none_or(|user| self.info.user == *user)
    }
}

/// The methods that change something block.
pub struct Bearers {
    store: Arc<Store>,
    clock: Clock,
    /// By the secret's fingerprint.
    tokens: RwLock<HashMap<String, Stored>>,
}

impl Bearers {
    pub fn load(store: Arc<Store>, clock: Clock) -> Result<Self> {
        Ok(Self {
            tokens: RwLock::new(store.load(Table::Tokens)?.into_iter().collect()),
            store,
            clock,
        })
    }

    pub(super) fn find(
        &self,
        fingerprint: &str,
        purpose: Purpose,
    ) -> Option<(Option<Serial>, Limit)> {
        self.tokens
            .read()
            .get(fingerprint)
            .filter(|stored| {
                stored.purpose == purpose && self.clock.now() < stored.info.limit.expires
            })
            .map(|stored| (stored.credential, stored.info.limit.clone()))
    }

    pub fn create(
        &self,
        maker: &Subject,
        limit: Limit,
        purpose: Purpose,
    ) -> Result<(Secret, TokenInfo)> {
        if self.list(Some(&maker.user), purpose).len() >= MAX_PER_USER {
            return Err(Cause::OverQuota.because(format_args!(
                "a user may have {MAX_PER_USER} tokens at a peer, and as many links: revoke some"
            )));
        }
        let secret = Secret::from(format!("vofs_{}", Secret::random().reveal()));
        let info = TokenInfo { id: Serial::random(), user: maker.user.clone(), limit };
        let (stored, mut batch) = (
            Stored { info: info.clone(), credential: maker.credential, purpose },
            Batch::default(),
        );
        batch.put(Table::Tokens, secret.fingerprint(), &stored);
        self.store.commit(batch)?;
        self.tokens.write().insert(secret.fingerprint(), stored);
        Ok((secret, info))
    }

    /// Those of `user`, or everyone's, that have not expired, soonest to expire first.
    pub fn list(&self, user: Option<&UserName>, purpose: Purpose) -> Vec<TokenInfo> {
        let live = |stored: &&Stored| {
            stored.is(user, purpose) && self.clock.now() < stored.info.limit.expires
        };
        let mut tokens: Vec<_> =
            self.tokens.read().values().filter(live).map(|stored| stored.info.clone()).collect();
        tokens.sort_by_key(|info| (info.limit.expires, info.id));
        tokens
    }

    /// `which` is a token's id, or the token itself.
    pub fn revoke(&self, user: Option<&UserName>, purpose: Purpose, which: &Secret) -> Result<()> {
        let (fingerprint, id) = (which.fingerprint(), which.reveal().parse::<Serial>().ok());
        let named = |key: &str, stored: &Stored| {
            stored.is(user, purpose) && (key == fingerprint || Some(stored.info.id) == id)
        };
        let word = if purpose == Purpose::Link { "link" } else { "token" };
        match self.remove(named)? {
            0 => Err(Kind::NotFound.because(format_args!(
                "you have no such {word} at this peer: see `vofs {word} list`"
            ))),
            _ => Ok(()),
        }
    }

    pub fn sweep(&self) -> Result<()> {
        self.remove(|_, Stored { info: TokenInfo { limit, .. }, .. }| {
            self.clock.now() >= limit.expires || limit.revoked.load(Ordering::Relaxed)
        })
        .map(drop)
    }

    fn remove(&self, gone: impl Fn(&str, &Stored) -> bool) -> Result<usize> {
        let (mut batch, mut keys) = (Batch::default(), Vec::new());
        for (key, Stored { info, .. }) in self.tokens.read().iter().filter(|(k, s)| gone(k, s)) {
            info.limit.revoked.store(true, Ordering::Relaxed);
            batch.delete(Table::Tokens, key);
            keys.push(key.clone());
        }
        // Until its row is gone it stays listed, so that revoking it can be tried again.
        self.store.commit(batch)?;
        keys.iter().for_each(|key| drop(self.tokens.write().remove(key)));
        Ok(keys.len())
    }
}
