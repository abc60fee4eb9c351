//! The state of a log at one sequence number: its live entries, and the hash that the origin signs.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::context::{CausalContext, MAX_CONTEXT_BYTES};
use super::lt_hash::LtHash;
use crate::types::weight;
use crate::update::SignedHeader;
use crate::{Change, MAX_KEY, MAX_VALUE, codec};

pub type Entries = BTreeMap<String, Entry>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The sequence number of the update that wrote this entry.
    pub seq: u64,
    pub value: Bytes,
}

#[derive(Default)]
pub struct State {
    pub entries: Entries,
    pub context: CausalContext,
    pub size: u64,
    /// The hash of `entries`. Most logs are smaller than this 2 KiB hash, so a tiny log does not
    /// cache it.
    lt_hash: Option<Box<LtHash>>,
}

/// The result of applying an update, computed first so that it can be checked before the state
/// changes.
pub struct Transition {
    pub size: u64,
    pub hash: [u8; 32],
    context: CausalContext,
    lt_hash: LtHash,
}

pub static EMPTY: State =
    State { entries: Entries::new(), context: CausalContext::EMPTY, size: 0, lt_hash: None };

impl State {
    /// Returns the state and its hash.
    pub fn new(entries: Entries, context: CausalContext) -> (Self, [u8; 32]) {
        let lt_hash = LtHash::of(&entries);
        let hash = hash(&lt_hash, &context);
        let size = entries.iter().map(|(key, entry)| weight(key, &entry.value) as u64).sum();
        let mut state = Self { entries, context, size, lt_hash: None };
        state.cache_lt_hash(lt_hash);
        (state, hash)
    }

    /// Builds a state, or returns `None` if it does not match `header` or is over the limits.
    pub fn verified(
        header: &SignedHeader,
        entries: Entries,
        context: CausalContext,
    ) -> Option<Self> {
        let fits = |(key, entry): (&String, &Entry)| {
            key.len() <= MAX_KEY && entry.value.len() <= MAX_VALUE && context.covers(entry.seq)
        };
        if !context.is_valid() || context.head() != header.seq || !entries.iter().all(fits) {
            return None;
        }
        let (state, hash) = Self::new(entries, context);
        (hash == header.state && state.size == header.size).then_some(state)
    }

    pub fn to_snapshot(&self) -> Bytes {
        codec::encode(&(&self.context, &self.entries)).into()
    }

    pub fn from_snapshot(header: &SignedHeader, body: &[u8]) -> Option<Self> {
        // The body is not verified yet. Check the number of entries first, because a body of many
        // tiny entries would decode to far more memory than its length.
        let start = &body[..body.len().min(MAX_CONTEXT_BYTES as usize)];
        let (_, count): (CausalContext, u64) = codec::peek(start)?;
        if count > header.size / weight("", &[]) as u64 {
            return None;
        }
        let (context, entries) = codec::decode(body)?;
        Self::verified(header, entries, context)
    }

    /// Computes the effect of an update without applying it. `changes` must name each key once, and
    /// `seq` must be greater than this state's head.
    pub fn prepare(&self, seq: u64, changes: &[Change]) -> Transition {
        let mut lt_hash =
            self.lt_hash.as_deref().cloned().unwrap_or_else(|| LtHash::of(&self.entries));
        let mut size = self.size;
        for change in changes {
            if let Some(old) = self.entries.get(&change.key) {
                lt_hash.remove(&change.key, old.seq, &old.value);
                size -= weight(&change.key, &old.value) as u64;
            }
            if let Some(value) = &change.value {
                lt_hash.add(&change.key, seq, value);
                size += change.weight() as u64;
            }
        }
        let mut context = self.context.clone();
        let deleted = changes.iter().filter(|change| change.value.is_none());
        context.advance(seq, deleted.map(|change| change.key.as_str()));
        Transition { size, hash: hash(&lt_hash, &context), context, lt_hash }
    }

    /// Applies an update. `transition` must have been prepared from this state and these changes.
    pub fn commit(&mut self, transition: Transition, changes: &[Change]) {
        let seq = transition.context.head();
        for Change { key, value } in changes {
            match value.clone() {
                Some(value) => self.entries.insert(key.clone(), Entry { seq, value }),
                None => self.entries.remove(key),
            };
        }
        self.context = transition.context;
        self.size = transition.size;
        self.cache_lt_hash(transition.lt_hash);
    }

    fn cache_lt_hash(&mut self, lt_hash: LtHash) {
        self.lt_hash = (self.entries.len() > 2 || self.size > 2048).then(|| Box::new(lt_hash));
    }
}

fn hash(lt_hash: &LtHash, context: &CausalContext) -> [u8; 32] {
    // The LtHash is hashed on its own, so that BLAKE3 can process its two chunks in parallel.
    let entries = blake3::hash(lt_hash.bytes());
    codec::hash("vofs gossip 1 state", &(entries.as_bytes(), context))
}

/// Merges branches. For each key, keeps the latest write that no other state has replaced or
/// deleted.
pub fn merge(states: &[&State]) -> Entries {
    let mut merged = Entries::new();
    for (key, entry) in states.iter().flat_map(|state| &state.entries) {
        let is_superseded = states.iter().any(|other| {
            let kept = other.entries.get(key).is_some_and(|theirs| theirs.seq == entry.seq);
            !kept
                && (other.context.covers(entry.seq) || other.context.deleted_after(key, entry.seq))
        });
        if !is_superseded && merged.get(key).is_none_or(|best| best.seq < entry.seq) {
            merged.insert(key.clone(), entry.clone());
        }
    }
    merged
}

/// The changes that turn `old` into `new`, in key order.
pub fn difference(old: &Entries, new: &Entries) -> Vec<Change> {
    let deleted = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key, None));
    let set = new
        .iter()
        .filter(|(key, entry)| old.get(*key).is_none_or(|old| old.value != entry.value))
        .map(|(key, entry)| (key, Some(entry.value.clone())));
    let mut changes: Vec<_> =
        deleted.chain(set).map(|(key, value)| Change { key: key.clone(), value }).collect();
    changes.sort_by(|a, b| a.key.cmp(&b.key));
    changes
}
