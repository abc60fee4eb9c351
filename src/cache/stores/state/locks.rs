//! The WebDAV locks that were granted through this peer, by an owner or by the peer itself.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::PeerId;

use super::{ExposureKeys, StateDocument, document::BufferedDocument};
use crate::{
    backend::{Conditions, IfItem, Lock},
    owner::{HeldLock, LockChange, LockTable, PathKey},
    pep::Permit,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GrantedLock {
    owner: PeerId,
    lock: Lock,
    expires: Timestamp,
    /// The owner granted the lock.
    #[serde(rename = "at_owner")]
    pub is_at_owner: bool,
    /// The lock was granted or refreshed while the owner was unreachable, so this peer enforces it.
    #[serde(rename = "local")]
    pub is_local: bool,
}

/// The locks are stored in the document of [`CacheState`](super::CacheState), and flushed with it.
pub struct GrantedLocks(pub(super) Arc<BufferedDocument<StateDocument>>);

impl GrantedLocks {
    /// The locks in a pool stay under one peer when its keeper changes.
    fn owner_of(&self, permit: &Permit) -> PeerId {
        ExposureKeys(self.0.clone()).of(permit).peer
    }

    /// All of the locks on the files of the permit's owner.
    pub fn table(&self, permit: &Permit) -> LockTable {
        self.table_of(self.owner_of(permit), |_| true)
    }

    /// Those of them that this peer enforces, because the owner may not know of them.
    pub fn local_table(&self, permit: &Permit) -> LockTable {
        self.table_of(self.owner_of(permit), |granted| granted.is_local)
    }

    fn table_of(&self, owner: PeerId, is_wanted: impl Fn(&GrantedLock) -> bool) -> LockTable {
        let row = |granted: &GrantedLock| HeldLock {
            key: PathKey::of_shared(&granted.lock.root),
            lock: granted.lock.clone(),
            expires: granted.expires,
        };
        self.0.read(|state| {
            let locks = state.locks.iter();
            locks.filter(|granted| granted.owner == owner && is_wanted(granted)).map(row).collect()
        })
    }

    /// The names directly in the permit's folder that have a local lock.
    pub fn locally_locked_names(&self, permit: &Permit) -> Vec<String> {
        let owner = self.owner_of(permit);
        let is_in_folder = |granted: &&GrantedLock| {
            granted.is_local
                && granted.owner == owner
                && granted.lock.root.parent().as_ref() == Some(permit.path())
        };
        self.0.read(|state| {
            let locks = state.locks.iter().filter(is_in_folder);
            locks.filter_map(|granted| granted.lock.root.name().map(Into::into)).collect()
        })
    }

    /// The lock that this returns may have expired.
    pub fn find(&self, token: &str) -> Option<GrantedLock> {
        self.0.read(|state| state.locks.iter().find(|granted| granted.lock.token == token).cloned())
    }

    /// Records a lock that the owner has just granted or refreshed.
    pub fn insert_from_owner(&self, permit: &Permit, lock: Lock) {
        self.insert(permit, lock, true, false);
    }

    /// Records a lock that this peer has granted or refreshed in the owner's absence.
    pub fn insert_local(&self, permit: &Permit, lock: Lock) {
        let is_at_owner = self.is_at_owner(&lock.token);
        self.insert(permit, lock, is_at_owner, true);
    }

    pub fn is_at_owner(&self, token: &str) -> bool {
        self.find(token).is_some_and(|granted| granted.is_at_owner)
    }

    /// Replaces any lock with the same token, and drops the locks that have expired.
    fn insert(&self, permit: &Permit, lock: Lock, is_at_owner: bool, is_local: bool) {
        let now = permit.now();
        let expires = lock.expiry(now);
        let owner = self.owner_of(permit);
        self.0.change(|state| {
            state.locks.retain(|old| now < old.expires && old.lock.token != lock.token);
            state.locks.push(GrantedLock { owner, lock, expires, is_at_owner, is_local });
        });
    }

    /// Removes the locks at the permit's owner that `change` ends. Returns whether there were any.
    pub fn end(&self, permit: &Permit, change: &LockChange) -> bool {
        let owner = self.owner_of(permit);
        let is_ended = |granted: &GrantedLock| {
            granted.owner == owner
                && change.ends(&PathKey::of_shared(&granted.lock.root), &granted.lock.token)
        };
        self.0.change_if(|state| {
            let count = state.locks.len();
            state.locks.retain(|granted| !is_ended(granted));
            state.locks.len() < count
        })
    }

    /// The owner has accepted a write to the permit's path with no token, so any lock that it had
    /// granted there has been lifted.
    pub fn forget_lifted(&self, permit: &Permit) {
        let of_owner = self.table_of(self.owner_of(permit), |granted| !granted.is_local);
        for lock in of_owner.covering(&PathKey::of_shared(permit.path()), permit.now()) {
            self.end(permit, &LockChange::Release(PathKey::of_shared(&lock.root), lock.token));
        }
    }

    /// Removes from `conditions` the tests that a local lock satisfies, as the owner would fail
    /// them.
    pub fn remove_local_tests(&self, permit: &Permit, conditions: &mut Conditions) {
        let key = PathKey::of_shared(permit.path());
        let local = self.local_table(permit).covering(&key, permit.now());
        for list in &mut conditions.lists {
            list.retain(|test| match &test.item {
                IfItem::Token(token) => test.not || local.iter().all(|lock| lock.token != *token),
                IfItem::Tag(_) => true,
            });
        }
    }
}
