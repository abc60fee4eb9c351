//! The PEP's memory of decisions.
//!
//! An entry is used only for the VO state on which it was decided, and only within the span of
//! time for which the PDP vouched. Who the subject is, and whether their token still holds, is
//! never cached here.

use std::{
    hash::{Hash, Hasher},
    ops::Range,
};

use jiff::Timestamp;
use quick_cache::{Equivalent, Weighter, sync::Cache};
use voms::{Rights, Serial, UserName, VoPath};

use super::Question;

const CAPACITY_BYTES: u64 = 4 << 20;
const ENTRY_BYTES: u64 = 160;

#[derive(PartialEq, Eq)]
struct Key {
    user: UserName,
    path: VoPath,
    owner: Option<UserName>,
    claim: Option<Serial>,
}

impl Key {
    fn question(&self) -> Question<'_> {
        Question {
            user: &self.user,
            path: &self.path,
            owner: self.owner.as_ref(),
            claim: self.claim,
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.question().hash(state);
    }
}

impl Equivalent<Key> for Question<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        *self == key.question()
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
        ENTRY_BYTES + 2 * key.path.key().len() as u64
    }
}

pub(super) struct DecisionCache(Cache<Key, Cached, BySize>);

impl DecisionCache {
    pub fn new() -> Self {
        Self(Cache::with_weighter((CAPACITY_BYTES / 256) as usize, CAPACITY_BYTES, BySize))
    }

    pub fn get(&self, generation: u64, question: Question<'_>, now: Timestamp) -> Option<Rights> {
        let cached = self.0.get(&question)?;
        (cached.generation == generation && cached.holds.contains(&now)).then_some(cached.rights)
    }

    pub fn insert(
        &self,
        generation: u64,
        question: Question<'_>,
        rights: Rights,
        holds: Range<Timestamp>,
    ) {
        let Question { user, path, owner, claim } = question;
        let key = Key { user: user.clone(), path: path.clone(), owner: owner.cloned(), claim };
        self.0.insert(key, Cached { generation, rights, holds });
    }
}
