//! Bearer tokens for scripts: random secrets that only the peer that made them knows.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use jiff::Timestamp;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use voms::{Secret, Serial, UserName};

use crate::{
    error::{Kind, Result},
    pep::{Limit, Subject},
    store::{Batch, Store, Table},
};

const MAX_PER_USER: usize = 1000;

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
}

/// The methods that change something block.
pub struct Bearers {
    store: Arc<Store>,
    /// By the secret's fingerprint.
    tokens: RwLock<HashMap<String, Stored>>,
}

impl Bearers {
    pub fn load(store: Arc<Store>) -> Result<Self> {
        Ok(Self { tokens: RwLock::new(store.load(Table::Tokens)?.into_iter().collect()), store })
    }

    pub(super) fn find(&self, fingerprint: &str) -> Option<(Option<Serial>, Limit)> {
        self.tokens
            .read()
            .get(fingerprint)
            .map(|stored| (stored.credential, stored.info.limit.clone()))
    }

    pub fn create(&self, maker: &Subject, limit: Limit) -> Result<(Secret, TokenInfo)> {
        if self.list(&maker.user).len() >= MAX_PER_USER {
            return Err(Kind::Full.because(format_args!(
                "a user may have {MAX_PER_USER} tokens at a peer: revoke some"
            )));
        }
        let secret = Secret::from(format!("vofs_{}", Secret::random().reveal()));
        let info = TokenInfo { id: Serial::random(), user: maker.user.clone(), limit };
        let (stored, mut batch) =
            (Stored { info: info.clone(), credential: maker.credential }, Batch::default());
        batch.put(Table::Tokens, secret.fingerprint(), &stored);
        self.store.commit(batch)?;
        self.tokens.write().insert(secret.fingerprint(), stored);
        Ok((secret, info))
    }

    /// The user's tokens that have not expired, soonest to expire first.
    pub fn list(&self, user: &UserName) -> Vec<TokenInfo> {
        let live = |info: &TokenInfo| info.user == *user && Timestamp::now() < info.limit.expires;
        let mut tokens: Vec<_> =
            self.tokens.read().values().map(|stored| stored.info.clone()).filter(live).collect();
        tokens.sort_by_key(|info| (info.limit.expires, info.id));
        tokens
    }

    /// `which` is a token's id, or the token itself.
    pub fn revoke(&self, user: &UserName, which: &Secret) -> Result<()> {
        let (fingerprint, id) = (which.fingerprint(), which.reveal().parse::<Serial>().ok());
        match self
            .remove(|key, info| info.user == *user && (key == fingerprint || Some(info.id) == id))?
        {
            0 => Err(Kind::NotFound
                .because("you have no such token at this peer: see `vofs token list`")),
            _ => Ok(()),
        }
    }

    pub fn sweep(&self) -> Result<()> {
        self.remove(|_, TokenInfo { limit, .. }| {
            Timestamp::now() >= limit.expires || limit.revoked.load(Ordering::Relaxed)
        })
        .map(drop)
    }

    fn remove(&self, gone: impl Fn(&str, &TokenInfo) -> bool) -> Result<usize> {
        let (mut batch, mut keys) = (Batch::default(), Vec::new());
        for (key, Stored { info, .. }) in
            self.tokens.read().iter().filter(|(k, s)| gone(k, &s.info))
        {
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
