//! Updates, and the signed header that authenticates each of them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Change, Id, Keys, MAX_KEY, MAX_UPDATE, MAX_VALUE, PublishError, codec};

const MAX_SIGNATURE: usize = 128;
/// An upper bound on the encoded length of a header with a valid signature.
const HEADER_WEIGHT: usize = 288;

/// Identifies one state of a log. The default is the empty state that every log starts from.
#[derive(Copy, Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tip {
    pub seq: u64,
    /// The start of the state hash. It distinguishes two states that an origin signed with the same
    /// sequence number.
    pub hash: [u8; 16],
}

/// The origin's signed description of one state of its log, and of the update that led to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignedHeader {
    pub origin: Id,
    pub seq: u64,
    pub prev: Tip,
    /// The total weight of the live entries. It bounds the size of a snapshot before that is
    /// fetched.
    pub size: u64,
    /// The hash of the whole state: its entries and its causal context.
    pub state: [u8; 32],
    /// The hash of the changes since `prev`. It is zero for a merge, which is sent only as a
    /// snapshot.
    pub changes: [u8; 32],
    pub signature: Bytes,
}

impl SignedHeader {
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
        // The prefix is part of the wire format, and must not change.
        codec::encode_after(b"vofs gossip 1 seal\0", &(origin, seq, prev, size, state, changes))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub header: SignedHeader,
    /// Sorted by key, with no key twice.
    pub changes: Vec<Change>,
}

impl Update {
    pub fn weight(&self) -> usize {
        let changes: usize = self.changes.iter().map(Change::weight).sum();
        HEADER_WEIGHT + self.header.signature.len() + changes
    }

    pub fn is_well_formed(&self) -> bool {
        self.header.prev.seq < self.header.seq && self.changes.is_sorted_by(|a, b| a.key < b.key)
    }

    /// Whether the changes match their hash in the header.
    pub fn matches_header(&self) -> bool {
        self.header.changes == hash_changes(&self.changes)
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
    let weight: usize = changes.iter().map(Change::weight).sum();
    if weight > MAX_UPDATE {
        return Err(PublishError::UpdateTooLarge(weight));
    }
    Ok(())
}
