//! The `flock` and `fcntl` locks of mounts. They are only in memory: a mount renews its locks every
//! few seconds, so they return after a restart, and those of a dead mount lapse.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;
use parking_lot::RwLock;
use voms::{KeysBelow, PeerId, Serial, UserName};

use super::PathKey;
use crate::{
    backend::{HoldLocks, RangeLock},
    error::{Kind, Result},
};

const MAX_LOCKS_PER_PEER: usize = 20_000;

/// The locks of one mount on one path.
#[derive(Clone)]
pub struct MountLocks {
    pub peer: PeerId,
    pub mount: Serial,
    pub user: UserName,
    /// A user who may only read a file cannot keep WebDAV clients from writing it.
    pub may_write: bool,
    pub locks: Vec<RangeLock>,
    pub expires: Timestamp,
}

impl MountLocks {
    fn is_same_mount(&self, other: &Self) -> bool {
        (self.peer, self.mount) == (other.peer, other.mount)
    }
}

#[derive(Default)]
pub struct RangeLocks(RwLock<Table>);

#[derive(Default)]
struct Table {
    by_key: BTreeMap<String, Vec<MountLocks>>,
    count_by_peer: HashMap<PeerId, usize>,
}

impl RangeLocks {
    /// A lock of another mount that excludes one of `wanted`.
    pub fn clash(&self, key: &PathKey, wanted: &MountLocks, now: Timestamp) -> Option<RangeLock> {
        let table = self.0.read();
        let held = table.by_key.get(key.as_str())?.iter();
        let others = held.filter(|held| now < held.expires && !held.is_same_mount(wanted));
        let mut locks = others.flat_map(|held| &held.locks);
        locks.find(|lock| wanted.locks.iter().any(|new| new.excludes(lock))).copied()
    }

    pub fn check_limits(&self, key: &PathKey, wanted: &MountLocks) -> Result<()> {
        let table = self.0.read();
        let mut here = table.by_key.get(key.as_str()).into_iter().flatten();
        let replaced =
            here.find(|held| held.is_same_mount(wanted)).map_or(0, |old| old.locks.len());
        let total = table.count_by_peer.get(&wanted.peer).unwrap_or(&0) + wanted.locks.len();
        if wanted.locks.len() > HoldLocks::MAX_LOCKS || total - replaced > MAX_LOCKS_PER_PEER {
            return Err(Kind::Full.because(format_args!(
                "a mount may hold {} locks on a file, and a peer {MAX_LOCKS_PER_PEER} at one owner",
                HoldLocks::MAX_LOCKS
            )));
        }
        Ok(())
    }

    /// Refuses a change by a WebDAV client at `key` or, if `is_deep`, below it.
    pub fn check_unlocked(&self, key: &PathKey, is_deep: bool, now: Timestamp) -> Result<()> {
        let table = self.0.read();
        if table.by_key.is_empty() {
            return Ok(());
        }
        let below = table.by_key.range::<str, _>(KeysBelow::new(key.as_str()));
        let below = below.take_while(|_| is_deep).map(|(_, held)| held);
        let mut held = table.by_key.get(key.as_str()).into_iter().chain(below).flatten();
        match held.find(|held| held.may_write && now < held.expires) {
            Some(held) => Err(Kind::Locked
                .because(format_args!("a program on {}'s mount has locked it", held.user))),
            None => Ok(()),
        }
    }

    pub fn hold(&self, key: &PathKey, new: &MountLocks) {
        let Table { by_key, count_by_peer } = &mut *self.0.write();
        let held = by_key.entry(key.as_str().into()).or_default();
        let count = count_by_peer.entry(new.peer).or_default();
        for old in held.extract_if(.., |old| old.is_same_mount(new)) {
            *count -= old.locks.len();
        }
        *count += new.locks.len();
        if !new.locks.is_empty() {
            held.push(new.clone());
        } else if held.is_empty() {
            by_key.remove(key.as_str());
        }
    }

    pub fn remove_expired(&self, now: Timestamp) {
        let Table { by_key, count_by_peer } = &mut *self.0.write();
        by_key.retain(|_, held| {
            for old in held.extract_if(.., |old| now >= old.expires) {
                *count_by_peer.entry(old.peer).or_default() -= old.locks.len();
            }
            !held.is_empty()
        });
    }
}
