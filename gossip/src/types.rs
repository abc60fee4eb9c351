//! The public types that pass between a [`Node`](crate::Node) and its driver.

use std::cmp::Ordering;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Wall-clock milliseconds since 1970. The clock may jump either way, and may differ between peers.
pub type Millis = u64;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 8 << 10;
/// The longest value, in bytes.
pub const MAX_VALUE: usize = 512 << 10;
/// The limit on the total [`Change::weight`] of one update.
pub const MAX_UPDATE: usize = (1 << 20) + (32 << 10);
/// The longest frame, in bytes. A node never sends a longer one, and drops one without parsing it.
pub const MAX_FRAME: usize = (1 << 20) + (64 << 10);

/// Identifies a peer, and the log that it writes.
#[derive(Copy, Clone, PartialEq, Eq, Hash, Default, Serialize, Deserialize)]
pub struct Id(pub [u8; 16]);

impl Ord for Id {
    // This gives the same order as comparing the bytes, but saves a call to `memcmp` at each step
    // of each map lookup.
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

/// Signs this node's own logs, and verifies the signatures on all logs.
pub trait Keys {
    /// Called only for the node's own logs. A signature may be randomized, and must be at most 128
    /// bytes long.
    fn sign(&self, origin: Id, bytes: &[u8]) -> Vec<u8>;
    /// Called only for admitted origins, which include the node's own logs.
    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool;
}

/// Sets or deletes one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub key: String,
    /// The new value, or `None` to delete the key.
    pub value: Option<Bytes>,
}

impl Change {
    /// The number of bytes that this change counts towards [`MAX_UPDATE`] and the size of a log.
    pub fn weight(&self) -> usize {
        weight(&self.key, self.value.as_deref().unwrap_or_default())
    }
}

/// The size that an entry or a change counts as. It must never be less than the encoded length.
pub(crate) fn weight(key: &str, value: &[u8]) -> usize {
    key.len() + value.len() + 16
}

/// What an admitted id stands for.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A peer, which writes a log and can be a neighbour.
    Peer,
    /// A log that belongs to no peer. In VOFS this is the authority's log.
    Log,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub id: Id,
    pub by_hand: bool,
    pub alive: bool,
}

/// The actions that the driver must carry out, in the order of the fields.
#[derive(Debug, Default)]
pub struct Output {
    /// Rows to write as one atomic batch. Of two rows with one key the later wins, and `None`
    /// deletes the row.
    pub store: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Whether the batch must be durable before any frame is sent. This is set when it changes an
    /// own log or the neighbours that were added or removed by hand.
    pub sync: bool,
    pub delivered: Vec<Delivery>,
    /// The logs that were forked after a delivery. The driver need not act on this.
    pub forked: Vec<Id>,
    pub send: Vec<(Id, Bytes)>,
}

/// One atomic change to a log. A snapshot is delivered as its difference from the previous state.
#[derive(Clone, Debug, PartialEq)]
pub struct Delivery {
    pub origin: Id,
    pub head: u64,
    /// Sorted by key, with no key twice.
    pub changes: Vec<Change>,
}

/// Event counts since the node was created.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Updates and snapshots that do not match what their origin signed.
    pub forged: u64,
    /// Updates and snapshots that the node already had. Gossip is redundant, so this grows in a
    /// healthy VO.
    pub replayed: u64,
    /// Frames, updates and logs over a limit.
    pub oversized: u64,
    /// Frames that do not parse, and signed updates that are inconsistent with their own header.
    pub malformed: u64,
    /// Frames in a later format than this build reads.
    pub newer_version: u64,
    /// Updates and snapshots of origins not admitted at the time.
    pub unadmitted: u64,
    /// Out-of-order updates dropped because the buffer was full. They are requested again later.
    pub overflowed: u64,
    /// Requests, updates and snapshots dropped because their sender or origin was over its rate
    /// limit.
    pub throttled: u64,
    /// Stored copies of other peers' logs that failed verification at start, and were dropped.
    pub damaged: u64,
    pub published: u64,
    /// Updates received and applied.
    pub applied: u64,
    /// Snapshots received and applied.
    pub snapshots: u64,
    /// Forks of the node's own logs that it merged.
    pub merges: u64,
    pub requires_sent: u64,
    pub frames_sent: u64,
    pub bytes_sent: u64,
    pub frames_received: u64,
    pub bytes_received: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoadError {
    #[error("gossip rows have format {found}, but this VOFS reads up to {known}: upgrade it")]
    NewerVersion { found: u8, known: u8 },
    #[error("gossip row {0:02x?} is damaged: restore the home from a copy")]
    DamagedRow(Vec<u8>),
    #[error("this peer's own log {0} is damaged: restore the home from a copy")]
    DamagedLog(Id),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PublishError {
    #[error("cannot publish to log {0}, because this peer is not its writer")]
    NotOwn(Id),
    #[error("a key of {0} bytes is over the limit of {MAX_KEY} bytes: shorten it")]
    KeyTooLong(usize),
    #[error("a value of {0} bytes is over the limit of {MAX_VALUE} bytes: shorten it")]
    ValueTooLong(usize),
    #[error("an update of {0} bytes is over the limit of {MAX_UPDATE} bytes: split it")]
    UpdateTooLarge(usize),
    #[error("the log would exceed its limit of {0} bytes: delete some entries first")]
    LogFull(u64),
    #[error("cannot publish, because the log has run out of sequence numbers")]
    Exhausted,
}
