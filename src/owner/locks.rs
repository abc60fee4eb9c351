//! WebDAV write locks. They live at the owner, expire, outlive a restart, and serve only the user
//! who took them.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use voms::{KeysBelow, UserName};

use super::{MountLocks, PathKey, RangeLocks};
use crate::{
    backend::Lock,
    error::{Error, Kind, Result},
    store::{Batch, Table},
};

const MAX_SECONDS: u32 = 3600;
const MAX_PER_USER: usize = 10_000;
const MAX_PER_PATH: usize = 64;
pub const MAX_OWNER_BYTES: usize = 4096;

/// A row of the table of locks.
#[derive(Clone, Serialize, Deserialize)]
pub struct HeldLock {
    pub key: PathKey,
    pub lock: Lock,
    pub expires: Timestamp,
}

impl Lock {
    /// When a lock that is granted at `now` ends.
    pub fn expiry(&self, now: Timestamp) -> Timestamp {
        now + SignedDuration::from_secs(granted_seconds(self.seconds).into())
    }
}

impl HeldLock {
    /// The lock with the seconds that it has left, unless it has expired.
    fn current(&self, now: Timestamp) -> Option<Lock> {
        let left = self.expires.duration_since(now).as_secs_f64().ceil();
        (now < self.expires).then(|| Lock { seconds: left as u32, ..self.lock.clone() })
    }
}

/// How far a change reaches, and so which locks stand in its way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockScope {
    /// The contents or properties of one file or folder change.
    Itself,
    /// The path and everything below it are replaced.
    Tree,
    /// The name comes or goes, which also changes the folder that it is in.
    Name,
}

impl LockScope {
    /// For a write or a patch.
    pub fn of_change(exists: bool) -> Self {
        if exists { Self::Itself } else { Self::Name }
    }

    /// For the target of a move or a copy.
    pub fn of_replacement(exists: bool) -> Self {
        if exists { Self::Tree } else { Self::Name }
    }
}

/// Each has the key of the path that its request named.
pub enum LockChange {
    Grant(PathKey, Lock),
    Refresh(PathKey, Lock),
    /// With the lock's token.
    Release(PathKey, String),
    EndAtAndBelow(PathKey),
    EndBelow(PathKey),
    /// Replaces the locks of one mount.
    Hold(PathKey, MountLocks),
}

impl LockChange {
    pub fn key(&self) -> &PathKey {
        match self {
            Self::Grant(key, _)
            | Self::Refresh(key, _)
            | Self::Release(key, _)
            | Self::EndAtAndBelow(key)
            | Self::EndBelow(key)
            | Self::Hold(key, _) => key,
        }
    }

    /// Whether the change ends the lock with `token` that lies on `locked`.
    pub fn ends(&self, locked: &PathKey, token: &str) -> bool {
        match self {
            Self::Grant(..) | Self::Refresh(..) | Self::Hold(..) => false,
            Self::Release(_, released) => released == token,
            Self::EndAtAndBelow(key) => locked.is_within(key),
            Self::EndBelow(key) => locked.is_within(key) && locked != key,
        }
    }
}

type ByKey = BTreeMap<String, Vec<HeldLock>>;

/// The locks of an owner, or those that were granted through an entry peer.
pub struct LockTable {
    webdav: RwLock<ByKey>,
    pub ranges: RangeLocks,
}

impl FromIterator<HeldLock> for LockTable {
    fn from_iter<I: IntoIterator<Item = HeldLock>>(locks: I) -> Self {
        let mut by_key = ByKey::new();
        for held in locks {
            by_key.entry(held.key.as_str().into()).or_default().push(held);
        }
        Self { webdav: RwLock::new(by_key), ranges: RangeLocks::default() }
    }
}

impl LockTable {
    pub fn is_empty(&self) -> bool {
        self.webdav.read().is_empty()
    }

    /// The locks on `key`, and the deep ones above it.
    pub fn covering(&self, key: &PathKey, now: Timestamp) -> Vec<Lock> {
        covering(&self.webdav.read(), key.as_str(), now)
    }

    /// The locks on `key`, the deep ones above it, and all below it. Each has the seconds that it
    /// has left.
    pub fn around(&self, key: &PathKey, now: Timestamp) -> Vec<(PathKey, Lock)> {
        let all = self.webdav.read();
        let below = below(&all, key).flat_map(|(_, held)| held);
        let held = held_over(&all, key.as_str()).chain(below);
        held.filter_map(|held| Some((held.key.clone(), held.current(now)?))).collect()
    }

    /// Whether any lock lies below the folder at `key`, or covers it.
    pub fn affects_entries_of(&self, key: &PathKey, now: Timestamp) -> bool {
        let all = self.webdav.read();
        below(&all, key).next().is_some() || !covering(&all, key.as_str(), now).is_empty()
    }

    /// Refuses a change unless `user` submits one of the locks on each locked path in its scope.
    pub fn check(
        &self,
        key: &PathKey,
        scope: LockScope,
        user: &UserName,
        tokens: &[String],
        now: Timestamp,
    ) -> Result<()> {
        let all = self.webdav.read();
        if all.is_empty() {
            return Ok(());
        }
        let mut affected = vec![key.as_str()];
        if scope == LockScope::Name {
            affected.extend(key.ancestors().next());
        }
        if scope != LockScope::Itself {
            affected.extend(below(&all, key).map(|(key, _)| key.as_str()));
        }
        for key in affected {
            let locks = covering(&all, key, now);
            if let Some(first) = locks.first()
                && !locks.iter().any(|lock| lock.is_submitted(user, tokens))
            {
                return Err(locked(first));
            }
        }
        Ok(())
    }

    /// Refuses a new lock that clashes with one that is held.
    pub fn check_compatible(
        &self,
        key: &PathKey,
        is_shared: bool,
        is_deep: bool,
        now: Timestamp,
    ) -> Result<()> {
        let all = self.webdav.read();
        let mut others = covering(&all, key.as_str(), now);
        if is_deep {
            let held = below(&all, key).flat_map(|(_, held)| held);
            others.extend(held.filter_map(|held| held.current(now)));
        }
        match others.iter().find(|other| !(other.shared && is_shared)) {
            Some(other) => Err(locked(other)),
            None => Ok(()),
        }
    }

    /// Refuses a new lock that clashes with one that is held, or is over a limit.
    pub fn check_new(&self, key: &PathKey, new: &Lock, now: Timestamp) -> Result<()> {
        self.check_compatible(key, new.shared, new.deep, now)?;
        self.ranges.check_unlocked(key, new.deep, now).map_err(|error| error.about(&new.root))?;
        if new.owner.len() > MAX_OWNER_BYTES {
            return Err(Kind::TooLarge
                .because(format_args!("a lock's owner may take {MAX_OWNER_BYTES} bytes")));
        }
        let all = self.webdav.read();
        let of_user = all.values().flatten().filter(|held| held.lock.holder == new.holder);
        let user_has_too_many = all.values().map(Vec::len).sum::<usize>() >= MAX_PER_USER
            && of_user.count() >= MAX_PER_USER;
        if user_has_too_many || covering(&all, key.as_str(), now).len() >= MAX_PER_PATH {
            return Err(Kind::Full.because(format_args!(
                "a path may have {MAX_PER_PATH} locks, and a user {MAX_PER_USER} at one owner: release some"
            )));
        }
        Ok(())
    }

    /// Makes `change` in memory, and adds to `rows` what makes it durable.
    pub fn apply(&self, change: &LockChange, now: Timestamp, rows: &mut Batch) {
        match change {
            LockChange::Grant(key, lock) => {
                let held =
                    HeldLock { key: key.clone(), lock: lock.clone(), expires: lock.expiry(now) };
                rows.put(Table::Locks, &lock.token, &held);
                self.webdav.write().entry(key.as_str().into()).or_default().push(held);
            }
            LockChange::Refresh(_, lock) => {
                let mut all = self.webdav.write();
                if let Some(held) =
                    all.values_mut().flatten().find(|held| held.lock.token == lock.token)
                {
                    held.lock = lock.clone();
                    held.expires = lock.expiry(now);
                    rows.put(Table::Locks, &lock.token, held);
                }
            }
            LockChange::Hold(key, locks) => self.ranges.hold(key, locks),
            _ => self.remove(|held| change.ends(&held.key, &held.lock.token), rows),
        }
    }

    pub fn remove_expired(&self, now: Timestamp, rows: &mut Batch) {
        self.remove(|held| now >= held.expires, rows);
        self.ranges.remove_expired(now);
    }

    fn remove(&self, has_ended: impl Fn(&HeldLock) -> bool, rows: &mut Batch) {
        self.webdav.write().retain(|_, locks| {
            for held in locks.extract_if(.., |held| has_ended(held)) {
                rows.delete(Table::Locks, held.lock.token);
            }
            !locks.is_empty()
        });
    }
}

fn below<'a>(
    all: &'a ByKey,
    key: &PathKey,
) -> impl Iterator<Item = (&'a String, &'a Vec<HeldLock>)> {
    all.range::<str, _>(KeysBelow::new(key.as_str()))
}

fn covering(all: &ByKey, key: &str, now: Timestamp) -> Vec<Lock> {
    if all.is_empty() {
        return Vec::new();
    }
    held_over(all, key).filter_map(|held| held.current(now)).collect()
}

fn held_over<'a>(all: &'a ByKey, key: &'a str) -> impl Iterator<Item = &'a HeldLock> {
    let above = key.rmatch_indices('/').filter_map(|(at, _)| all.get(&key[..at])).flatten();
    all.get(key).into_iter().flatten().chain(above.filter(|held| held.lock.deep))
}

fn locked(lock: &Lock) -> Error {
    Kind::Locked.because(format_args!(
        "{} is locked by {} for up to {} s more",
        lock.root, lock.holder, lock.seconds
    ))
}

/// How long a lock lasts when a client asks for `seconds`.
pub fn granted_seconds(seconds: u32) -> u32 {
    seconds.clamp(1, MAX_SECONDS)
}

pub fn new_token() -> String {
    uuid::Builder::from_random_bytes(voms::random()).into_uuid().urn().to_string()
}
