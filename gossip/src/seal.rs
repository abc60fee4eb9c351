//! What an origin signs.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Change, Id, Keys, MAX_KEY, MAX_UPDATE, MAX_VALUE, PublishError, codec};

const MAX_SIGNATURE: usize = 128;
/// More than the encoded length of any seal with a valid signature.
const SEAL_WEIGHT: usize = 288;

/// Names one state of a log. The default names the empty state that every log starts from.
#[derive(Copy, Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tip {
    pub seq: u64,
    /// Tells apart two states that an origin signed under one number.
    pub hash: [u8; 16],
}

/// The origin's word for one state of its log, and for the step that led to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seal {
    pub origin: Id,
    pub seq: u64,
    pub prev: Tip,
    /// The weight of the live entries, which bounds a snapshot before it is fetched.
    pub size: u64,
    pub state: [u8; 32],
    /// The hash of the changes since `prev`. Zero for a merge, which travels only as a snapshot.
    pub changes: [u8; 32],
    pub signature: Bytes,
}

impl Seal {
    #[inline]
    pub fn tip(&self) -> Tip {
        Tip { seq: self.seq, hash: std::array::from_fn(|i| self.state[i]) }
    }

    pub fn signed(mut self, keys: &impl Keys) -> Self {
        self.signature = keys.sign(self.origin, &self.signed_bytes()).into();
        self
    }

    pub fn verify(&self, keys: &impl Keys) -> bool {
        self.signature.len() <= MAX_SIGNATURE
            && keys.verify(self.origin, &self.signed_bytes(), &self.signature)
    }

    fn signed_bytes(&self) -> Vec<u8> {
        let Self { origin, seq, prev, size, state, changes, signature: _ } = self;
        codec::encode_after(b"vofs gossip 1 seal\0", &(origin, seq, prev, size, state, changes))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub seal: Seal,
    /// In key order, each key once.
    pub changes: Vec<Change>,
}

impl Update {
    pub fn weight(&self) -> usize {
        let changes: usize = self.changes.iter().map(Change::weight).sum();
        SEAL_WEIGHT + self.seal.signature.len() + changes
    }

    pub fn is_well_formed(&self) -> bool {
        self.seal.prev.seq < self.seal.seq && self.changes.is_sorted_by(|a, b| a.key < b.key)
    }

    /// Whether the changes are those that the seal names.
    pub fn is_intact(&self) -> bool {
        self.seal.changes == hash_changes(&self.changes)
    }
}

pub fn hash_changes(changes: &[Change]) -> [u8; 32] {
    codec::hash("vofs gossip 1 changes", &changes)
}

pub fn check_limits(changes: &[Change]) -> Result<(), PublishError> {
    for Change { key, value } in changes {
        if key.len() > MAX_KEY {
            return Err(PublishError::KeyTooLong(key.len()));
        }
        if let Some(value) = value.as_ref().filter(|value| value.len() > MAX_VALUE) {
            return Err(PublishError::ValueTooLong(value.len()));
        }
    }
    match changes.iter().map(Change::weight).sum() {
        weight if weight > MAX_UPDATE => Err(PublishError::UpdateTooLarge(weight)),
        _ => Ok(()),
    }
}
