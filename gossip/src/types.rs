//! What the driver and the core say to each other.

use std::cmp::Ordering;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Wall-clock milliseconds since 1970. May jump either way, and differ between peers.
pub type Millis = u64;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 8 << 10;
/// The longest value, in bytes.
pub const MAX_VALUE: usize = 512 << 10;
/// The most that the [`Change::weight`]s of one update may add up to.
pub const MAX_UPDATE: usize = (1 << 20) + (32 << 10);
/// No frame that is sent is longer, and a longer one is dropped unread.
pub const MAX_FRAME: usize = (1 << 20) + (64 << 10);

/// Names a peer, and the log that it writes.
#[derive(Copy, Clone, PartialEq, Eq, Hash, Default, Serialize, Deserialize)]
pub struct Id(pub [u8; 16]);

impl Ord for Id {
    // The order of the bytes, without a call to `memcmp` at every step of every lookup.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        u128::from_be_bytes(self.0).cmp(&u128::from_be_bytes(other.0))
    }
}

impl PartialOrd for Id {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Signs for this node's logs and checks the signatures on everyone's.
pub trait Keys {
    /// Only called for own logs. A signature may be randomized, and is at most 128 bytes.
    fn sign(&self, origin: Id, bytes: &[u8]) -> Vec<u8>;
    /// Only called for admitted origins, which include own logs.
    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool;
}

/// Sets or deletes one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub key: String,
    /// `None` deletes.
    pub value: Option<Bytes>,
}

impl Change {
    /// What this counts towards [`MAX_UPDATE`] and towards the size of a log.
    pub fn weight(&self) -> usize {
        weight(&self.key, self.value.as_deref().unwrap_or_default())
    }
}

/// Never less than the encoded length of an entry or a change.
pub(crate) fn weight(key: &str, value: &[u8]) -> usize {
    key.len() + value.len() + 16
}

/// What an admitted id stands for.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Has a log, and can be a neighbour.
    Peer,
    /// Only a log: the authority's.
    Log,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub id: Id,
    pub by_hand: bool,
    pub alive: bool,
}

/// What the driver must do, in the order of the fields.
#[derive(Debug, Default)]
pub struct Output {
    /// One atomic batch, in which later rows win. `None` deletes a row.
    pub store: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// The batch holds own-log or hand-edited rows: make it durable before sending anything.
    pub sync: bool,
    pub delivered: Vec<Delivery>,
    pub send: Vec<(Id, Bytes)>,
}

/// One atomic step of a log. A snapshot is delivered as its difference from before.
#[derive(Clone, Debug, PartialEq)]
pub struct Delivery {
    pub origin: Id,
    pub head: u64,
    /// In key order, each key once.
    pub changes: Vec<Change>,
}

/// Totals since the node was made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Updates and snapshots that are not what their origin signed.
    pub forged: u64,
    /// Updates and snapshots already held. Gossip is redundant, so this grows in a healthy VO.
    pub replayed: u64,
    /// Frames, updates and logs over a limit.
    pub oversized: u64,
    /// Frames that do not parse, and signed updates that contradict themselves.
    pub malformed: u64,
    /// Frames in a later format than this build reads.
    pub newer_version: u64,
    /// Updates and snapshots of origins not admitted at the time.
    pub unadmitted: u64,
    /// Out-of-order updates for which there was no room. They are required again later.
    pub overflowed: u64,
    /// Requests, updates and snapshots dropped because their sender or origin had used up its share.
    pub throttled: u64,
    /// Stored copies of others' logs that failed their check at start, and were dropped.
    pub damaged: u64,
    pub published: u64,
    /// Updates received and applied.
    pub applied: u64,
    /// Snapshots received and applied.
    pub snapshots: u64,
    /// Forks of own logs that were merged.
    pub merges: u64,
    pub requires_sent: u64,
    pub frames_sent: u64,
    pub bytes_sent: u64,
    pub frames_received: u64,
    pub bytes_received: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoadError {
    #[error("gossip rows are in format {found}, but this build reads {known}: upgrade it")]
    NewerVersion { found: u8, known: u8 },
    #[error("gossip row {0:02x?} is damaged: restore the home from a copy")]
    DamagedRow(Vec<u8>),
    #[error("this peer's own log {0} is damaged: restore the home from a copy")]
    DamagedLog(Id),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PublishError {
    #[error("log {0} is not written by this peer")]
    NotOwn(Id),
    #[error("a key of {0} bytes is over the limit of {MAX_KEY}")]
    KeyTooLong(usize),
    #[error("a value of {0} bytes is over the limit of {MAX_VALUE}")]
    ValueTooLong(usize),
    #[error("an update of {0} bytes is over the limit of {MAX_UPDATE}: split it")]
    UpdateTooLarge(usize),
    #[error("the log would pass its limit of {0} bytes: delete some entries first")]
    LogFull(u64),
    #[error("the log has used up its sequence numbers")]
    Exhausted,
}
