//! The live entries of a log at one sequence number, and the hash that its origin signs.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::past::{MAX_PAST_BYTES, Past};
use super::sum::Sum;
use crate::seal::Seal;
use crate::types::weight;
use crate::{Change, MAX_KEY, MAX_VALUE, codec};

pub type Entries = BTreeMap<String, Entry>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The update that wrote it.
    pub seq: u64,
    pub value: Bytes,
}

#[derive(Default)]
pub struct State {
    pub entries: Entries,
    pub past: Past,
    pub size: u64,
    /// Not kept for a tiny log, which it would outweigh. Most logs are tiny.
    sum: Option<Box<Sum>>,
}

/// The outcome of an update, worked out before anything is changed.
pub struct Step {
    pub size: u64,
    pub hash: [u8; 32],
    past: Past,
    sum: Sum,
}

pub static EMPTY: State = State { entries: Entries::new(), past: Past::EMPTY, size: 0, sum: None };

impl State {
    /// Returns the state's hash too.
    pub fn new(entries: Entries, past: Past) -> (Self, [u8; 32]) {
        let sum = Sum::of(&entries);
        let hash = hash(&sum, &past);
        let size = entries.iter().map(|(key, entry)| weight(key, &entry.value) as u64).sum();
        let mut state = Self { entries, past, size, sum: None };
        state.keep(sum);
        (state, hash)
    }

    /// The state, if it is the one that `seal` names and is within the limits.
    pub fn sealed(seal: &Seal, entries: Entries, past: Past) -> Option<Self> {
        let fits = |(key, entry): (&String, &Entry)| {
            key.len() <= MAX_KEY && entry.value.len() <= MAX_VALUE && past.covers(entry.seq)
        };
        if !past.is_valid() || past.head() != seal.seq || !entries.iter().all(fits) {
            return None;
        }
        let (state, hash) = Self::new(entries, past);
        (hash == seal.state && state.size == seal.size).then_some(state)
    }

    pub fn to_snapshot(&self) -> Bytes {
        codec::encode(&(&self.past, &self.entries)).into()
    }

    pub fn from_snapshot(seal: &Seal, body: &[u8]) -> Option<Self> {
        // The body is not verified yet, and many tiny items would decode to far more than its length.
        let start = &body[..body.len().min(MAX_PAST_BYTES as usize)];
        let (_, count): (Past, u64) = codec::peek(start)?;
        if count > seal.size / weight("", &[]) as u64 {
            return None;
        }
        let (past, entries) = codec::decode(body)?;
        Self::sealed(seal, entries, past)
    }

    /// `changes` must name each key once, and `seq` must be above this state's.
    pub fn step(&self, seq: u64, changes: &[Change]) -> Step {
        let mut sum = self.sum.as_deref().cloned().unwrap_or_else(|| Sum::of(&self.entries));
        let mut size = self.size;
        for change in changes {
            if let Some(old) = self.entries.get(&change.key) {
                sum.remove(&change.key, old.seq, &old.value);
                size -= weight(&change.key, &old.value) as u64;
            }
            if let Some(value) = &change.value {
                sum.add(&change.key, seq, value);
                size += change.weight() as u64;
            }
        }
        let mut past = self.past.clone();
        let deleted = changes.iter().filter(|change| change.value.is_none());
        past.advance(seq, deleted.map(|change| change.key.as_str()));
        Step { size, hash: hash(&sum, &past), past, sum }
    }

    /// `step` must have been worked out from this state and these changes.
    pub fn commit(&mut self, step: Step, changes: &[Change]) {
        let seq = step.past.head();
        for Change { key, value } in changes {
            match value.clone() {
                Some(value) => self.entries.insert(key.clone(), Entry { seq, value }),
                None => self.entries.remove(key),
            };
        }
        self.past = step.past;
        self.size = step.size;
        self.keep(step.sum);
    }

    fn keep(&mut self, sum: Sum) {
        self.sum = (self.entries.len() > 2 || self.size > 2048).then(|| Box::new(sum));
    }
}

fn hash(sum: &Sum, past: &Past) -> [u8; 32] {
    // The sum comes first and whole, so that BLAKE3 hashes its two chunks side by side.
    let entries = blake3::hash(sum.bytes());
    codec::hash("vofs gossip 1 state", &(entries.as_bytes(), past))
}

/// For each key, the latest write in any of `states` that no other has replaced or deleted.
pub fn merge(states: &[&State]) -> Entries {
    let mut merged = Entries::new();
    for (key, entry) in states.iter().flat_map(|state| &state.entries) {
        let is_dead = states.iter().any(|other| {
            let kept = other.entries.get(key).is_some_and(|theirs| theirs.seq == entry.seq);
            !kept && (other.past.covers(entry.seq) || other.past.deleted_after(key, entry.seq))
        });
        if !is_dead && merged.get(key).is_none_or(|best| best.seq < entry.seq) {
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
