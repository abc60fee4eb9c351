//! Frames: a version byte, then one [`Message`]. The order of variants and fields is the format.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::seal::{Seal, Tip, Update};
use crate::{Id, MAX_FRAME, codec};

const VERSION: u8 = 1;

pub const MAX_HEARSAY: usize = 64;
pub const MAX_BUCKETS: usize = 256;
pub const MAX_HEADS: usize = 8192;
pub const MAX_NEEDS: usize = 1024;
/// The length of every part of a snapshot but the last.
pub const PART: usize = 64 << 10;
/// The most parts asked for at once.
pub const WINDOW: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    /// An update on its first way round.
    Push(Arc<Update>),
    /// The heartbeat, with one hash over the sender's tips.
    Digest {
        root: [u8; 16],
        /// The sender asks to be pushed every update.
        follow: bool,
        /// Peers, and at most how many seconds ago each was seen.
        hearsay: Vec<(Id, u32)>,
    },
    /// Answers a root that differs: one hash for each of a power of two of groups of logs.
    Buckets(Vec<[u8; 4]>),
    /// Answers `Buckets` of this `width` with the tips in those that differ.
    Detail {
        width: u16,
        buckets: Vec<u8>,
        heads: Vec<Head>,
    },
    /// Tips that the receiver may lack.
    News(Vec<Head>),
    Require {
        hops: u8,
        needs: Vec<Need>,
    },
    /// Answers `Require`.
    Repair(Vec<Repair>),
    /// Asks for parts of a snapshot that was offered.
    Fetch {
        head: Head,
        parts: Vec<u32>,
    },
    Part {
        head: Head,
        index: u32,
        bytes: Bytes,
    },
    /// The sender will not have the receiver as a neighbour.
    Refuse,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Head {
    pub origin: Id,
    pub tip: Tip,
}

/// The whole range from any of `have` up to at least `want`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Need {
    pub origin: Id,
    pub have: Vec<Tip>,
    pub want: Tip,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Repair {
    /// Consecutive updates.
    Range(Vec<Arc<Update>>),
    Snapshot {
        seal: Box<Seal>,
        body: Bytes,
    },
    /// A snapshot to be fetched in parts.
    Offer {
        seal: Box<Seal>,
        length: u64,
    },
}

/// Why something received was dropped.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Rejected {
    Forged,
    Replayed,
    Oversized,
    Malformed,
    NewerVersion,
    Unadmitted,
    Throttled,
}

impl Message {
    pub fn encode(&self) -> Bytes {
        codec::encode_after(&[VERSION], self).into()
    }

    pub fn decode(frame: &[u8]) -> Result<Self, Rejected> {
        if frame.len() > MAX_FRAME {
            return Err(Rejected::Oversized);
        }
        match frame {
            [VERSION, body @ ..] => {
                codec::decode(body).filter(Self::is_in_bounds).ok_or(Rejected::Malformed)
            }
            [version, ..] if *version > VERSION => Err(Rejected::NewerVersion),
            _ => Err(Rejected::Malformed),
        }
    }

    fn is_in_bounds(&self) -> bool {
        let is_width = |width: usize| width.is_power_of_two() && width <= MAX_BUCKETS;
        match self {
            Self::Digest { hearsay, .. } => hearsay.len() <= MAX_HEARSAY,
            Self::Buckets(hashes) => is_width(hashes.len()),
            Self::Detail { width, buckets, heads } => {
                is_width(usize::from(*width))
                    && buckets.len() <= MAX_BUCKETS
                    && heads.len() <= MAX_HEADS
            }
            Self::News(heads) => heads.len() <= MAX_HEADS,
            Self::Require { needs, .. } => {
                needs.len() <= MAX_NEEDS
                    && needs.iter().all(|need| need.have.len() <= crate::log::MAX_BRANCHES)
            }
            Self::Fetch { parts, .. } => parts.len() <= WINDOW,
            Self::Part { bytes, .. } => bytes.len() <= PART,
            Self::Repair(repairs) => repairs.len() <= MAX_NEEDS,
            Self::Push(_) | Self::Refuse => true,
        }
    }
}

/// What a frame is for, for those who measure traffic.
#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameKind {
    Push,
    Digest,
    Buckets,
    Detail,
    News,
    Require,
    Repair,
    Fetch,
    Part,
    Refuse,
}

impl FrameKind {
    /// Reads only the first two bytes.
    pub fn of(frame: &[u8]) -> Option<Self> {
        use FrameKind::*;
        let kinds = [Push, Digest, Buckets, Detail, News, Require, Repair, Fetch, Part, Refuse];
        match frame {
            [VERSION, tag, ..] => kinds.get(usize::from(*tag)).copied(),
            _ => None,
        }
    }
}
