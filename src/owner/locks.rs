//! WebDAV write locks. They live at the owner, expire, outlive a restart, and serve only the user
//! who took them.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use voms::{KeysBelow, UserName};

use super::Key;
use crate::{
    backend::Lock,
    error::{Error, Kind, Result},
    pep::Permit,
    store::{Batch, Store, Table},
};

pub const MAX_SECONDS: u32 = 3600;
pub const MAX_PER_USER: usize = 10_000;
const MAX_PER_PATH: usize = 64;
pub const MAX_OWNER_BYTES: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
struct Held {
    key: String,
    lock: Lock,
    expires: Timestamp,
}

impl Held {
    fn current(&self, now: Timestamp) -> Option<Lock> {
        let left = self.expires.duration_since(now).as_secs_f64().ceil();
        (now < self.expires).then(|| Lock { seconds: left as u32, ..self.lock.clone() })
    }

    fn renew(&mut self, seconds: u32) -> Batch {
        self.lock.seconds = seconds.clamp(1, MAX_SECONDS);
        self.expires = Timestamp::now() + SignedDuration::from_secs(self.lock.seconds.into());
        let mut batch = Batch::default();
        batch.put(Table::Locks, &self.lock.token, self);
        batch
    }
}

/// How far a change reaches, and so which locks stand in its way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockScope {
    /// The contents or properties of one file or folder.
    Itself,
    /// It and everything below it are replaced.
    Tree,
    /// It comes or goes, which also changes the folder that it is in.
    Name,
}

/// Callers hold the guard of the path, and store the batches that they are given.
pub struct Locks(RwLock<BTreeMap<String, Vec<Held>>>);

impl Locks {
    pub fn load(store: &Store) -> Result<Self> {
        let mut locks = BTreeMap::<_, Vec<_>>::new();
        for (_, held) in store.load::<Held>(Table::Locks)? {
            locks.entry(held.key.clone()).or_default().push(held);
        }
        Ok(Self(RwLock::new(locks)))
    }

    /// The locks on `key`, and the deep ones above it.
    pub fn covering(&self, key: &Key) -> Vec<Lock> {
        covering(&self.0.read(), key.as_str())
    }

    /// Whether any lock lies on or below the folder at `key`, or covers it.
    pub fn reach_into(&self, key: &Key) -> bool {
        let all = self.0.read();
        all.range::<str, _>(KeysBelow::new(key.as_str())).next().is_some()
            || !covering(&all, key.as_str()).is_empty()
    }

    /// Refuses a change to `at` unless the user holds, and submits, a lock on all that is locked.
    pub fn check(
        &self,
        at: &Key,
        permit: &Permit,
        scope: LockScope,
        tokens: &[String],
    ) -> Result<()> {
        let (all, key) = (self.0.read(), at.as_str());
        let parent = at.ancestors().next().filter(|_| scope == LockScope::Name);
        let below =
            all.range::<str, _>(KeysBelow::new(key)).take_while(|_| scope != LockScope::Itself);
        for key in [key].into_iter().chain(parent).chain(below.map(|(key, _)| key.as_str())) {
            let locks = covering(&all, key);
            let submitted =
                |lock: &Lock| lock.holder == *permit.user() && tokens.contains(&lock.token);
            if let Some(lock) = locks.first().filter(|_| !locks.iter().any(submitted)) {
                return Err(locked(lock));
            }
        }
        Ok(())
    }

    /// Refuses `new` if it clashes with a lock, or is over a limit.
    pub fn admit(&self, key: &Key, new: &Lock) -> Result<()> {
        let (all, now) = (self.0.read(), Timestamp::now());
        let here = covering(&all, key.as_str());
        let below = all.range::<str, _>(KeysBelow::new(key.as_str())).take_while(|_| new.deep);
        let below = below.flat_map(|(_, held)| held).filter_map(|held| held.current(now));
        if let Some(lock) =
            here.iter().cloned().chain(below).find(|lock| !(lock.shared && new.shared))
        {
            return Err(locked(&lock));
        }
        if new.owner.len() > MAX_OWNER_BYTES {
            return Err(Kind::TooLarge
                .because(format_args!("a lock's owner may take {MAX_OWNER_BYTES} bytes")));
        }
        let theirs =
            || all.values().flatten().filter(|held| held.lock.holder == new.holder).count();
        let are_many = all.values().map(Vec::len).sum::<usize>() >= MAX_PER_USER;
        if here.len() >= MAX_PER_PATH || (are_many && theirs() >= MAX_PER_USER) {
            return Err(Kind::Full.because(format_args!(
                "a path may have {MAX_PER_PATH} locks, and a user {MAX_PER_USER} at one owner: release some"
            )));
        }
        Ok(())
    }

    pub fn insert(&self, key: &Key, lock: Lock) -> (Lock, Batch) {
        let mut held = Held { key: key.as_str().into(), lock, expires: Timestamp::MIN };
        let batch = held.renew(held.lock.seconds);
        let lock = held.lock.clone();
        self.0.write().entry(held.key.clone()).or_default().push(held);
        (lock, batch)
    }

    /// Prolongs the user's lock on `key` whose token is among `tokens`.
    pub fn refresh(
        &self,
        key: &Key,
        permit: &Permit,
        tokens: &[String],
        seconds: u32,
    ) -> Result<(Lock, Batch)> {
        self.renew(key, permit.user(), tokens, seconds).ok_or_else(|| {
            Kind::Precondition.because(format_args!(
                "you hold no such lock on {}; it may have expired",
                permit.path()
            ))
        })
    }

    fn renew(
        &self,
        key: &Key,
        user: &UserName,
        tokens: &[String],
        seconds: u32,
    ) -> Option<(Lock, Batch)> {
        let mut all = self.0.write();
        let lock = covering(&all, key.as_str())
            .into_iter()
            .find(|l| l.holder == *user && tokens.contains(&l.token))?;
        let held = all.values_mut().flatten().find(|held| held.lock.token == lock.token)?;
        let batch = held.renew(seconds);
        Some((held.lock.clone(), batch))
    }

    pub fn release(&self, at: &Key, permit: &Permit, token: &str) -> Result<Batch> {
        match self.covering(at).into_iter().find(|lock| lock.token == token) {
            None => Err(Kind::Conflict
                .because(format_args!("{} has no such lock; it may have expired", permit.path()))),
            Some(lock) if lock.holder != *permit.user() => {
                Err(Kind::Denied
                    .because(format_args!("only {} can unlock {}", lock.holder, lock.root)))
            }
            Some(_) => Ok(self.remove(|held| held.lock.token == token)),
        }
    }

    /// Drops the locks below `key`, and with `itself` those on it.
    pub fn forget(&self, key: &Key, itself: bool) -> Batch {
        let below = format!("{}/", key.as_str());
        self.remove(|held| held.key.starts_with(&below) || (itself && held.key == key.as_str()))
    }

    pub fn sweep(&self) -> Batch {
        let now = Timestamp::now();
        self.remove(|held| now >= held.expires)
    }

    fn remove(&self, gone: impl Fn(&Held) -> bool) -> Batch {
        let mut batch = Batch::default();
        self.0.write().retain(|_, locks| {
            locks
                .extract_if(.., |held| gone(held))
                .for_each(|held| batch.delete(Table::Locks, held.lock.token));
            !locks.is_empty()
        });
        batch
    }
}

fn covering(all: &BTreeMap<String, Vec<Held>>, key: &str) -> Vec<Lock> {
    if all.is_empty() {
        return Vec::new();
    }
    let above = key.rmatch_indices('/').filter_map(|(at, _)| all.get(&key[..at])).flatten();
    let held = all.get(key).into_iter().flatten().chain(above.filter(|held| held.lock.deep));
    held.filter_map(|held| held.current(Timestamp::now())).collect()
}

pub fn locked(lock: &Lock) -> Error {
    Kind::Locked.because(format_args!(
        "{} is locked by {} for up to {} s more",
        lock.root, lock.holder, lock.seconds
    ))
}

/// A `urn:uuid:` with a random UUID.
pub fn new_token() -> String {
    let mut bytes = voms::random::<16>();
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    let hex = data_encoding::HEXLOWER.encode(&bytes);
    format!(
        "urn:uuid:{}-{}-{}-{}-{}",
        &hex[..8],
        &hex[8..12],
        &hex[12..16],
        &hex[16..20],
        &hex[20..]
    )
}
