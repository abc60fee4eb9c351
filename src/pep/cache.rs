//! The PEP's cache of access decisions.
//!
//! An entry is valid only for the VO state on which it was decided, and only within the time span
//! that the PDP gave. The subject's identity and the validity of their token are never cached here.

use std::{
    hash::{Hash, Hasher},
    ops::Range,
};

use jiff::Timestamp;
use quick_cache::{Equivalent, Weighter, sync::Cache};
use voms::{Rights, Serial, UserName, VoState};

use super::Question;

const CAPACITY_BYTES: u64 = 4 << 20;
const ENTRY_BYTES: u64 = 160;

/// A borrowed cache key: a question reduced to the parts that can affect the decision.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct KeyRef<'a> {
    user: &'a UserName,
    /// The path's key. Names with no ACL entry or claim of their own share a decision, so they use
    /// their folder's key with a final slash.
    path: &'a str,
    owner: Option<&'a UserName>,
    claim: Option<Serial>,
}

impl<'a> KeyRef<'a> {
    pub fn of(state: &VoState, Question { user, path, owner, claim }: Question<'a>) -> Self {
        let key = path.key();
        let path = match key.rfind('/') {
            _ if path.is_root() => "",
            Some(slash) if !state.may_have_own_policy(path) => &key[..=slash],
            _ => key,
        };
        Self { user, path, owner, claim }
    }
}

#[derive(PartialEq, Eq)]
struct Key {
    user: UserName,
    path: Box<str>,
    owner: Option<UserName>,
    claim: Option<Serial>,
}

impl Key {
    fn borrowed(&self) -> KeyRef<'_> {
        KeyRef { user: &self.user, path: &self.path, owner: self.owner.as_ref(), claim: self.claim }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.borrowed().hash(state);
    }
}

impl Equivalent<Key> for KeyRef<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        *self == key.borrowed()
    }
}

#[derive(Clone)]
struct Cached {
    generation: u64,
    rights: Rights,
    holds: Range<Timestamp>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Cached> for BySize {
    fn weight(&self, key: &Key, _: &Cached) -> u64 {
        ENTRY_BYTES + key.path.len() as u64
    }
}

pub(super) struct DecisionCache(Cache<Key, Cached, BySize>);

impl DecisionCache {
    pub fn new() -> Self {
        Self(Cache::with_weighter((CAPACITY_BYTES / 256) as usize, CAPACITY_BYTES, BySize))
    }

    pub fn get(&self, generation: u64, key: KeyRef<'_>, now: Timestamp) -> Option<Rights> {
        let cached = self.0.get(&key)?;
        (cached.generation == generation && cached.holds.contains(&now)).then_some(cached.rights)
    }

    pub fn insert(
        &self,
        generation: u64,
        key: KeyRef<'_>,
        rights: Rights,
        holds: Range<Timestamp>,
    ) {
        let KeyRef { user, path, owner, claim } = key;
        let key = Key { user: user.clone(), path: path.into(), owner: owner.cloned(), claim };
        self.0.insert(key, Cached { generation, rights, holds });
    }
}
