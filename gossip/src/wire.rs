//! The wire format. A frame is a version byte followed by one postcard-encoded [`Message`].
//!
//! Postcard encodes by position, so reordering variants or fields changes the format.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::update::{SignedHeader, Tip, Update};
use crate::{Id, MAX_FRAME, codec};

const VERSION: u8 = 1;

pub const MAX_LAST_SEEN_AGES: usize = 64;
pub const MAX_BUCKETS: usize = 256;
pub const MAX_TIPS: usize = 8192;
pub const MAX_NEEDS: usize = 1024;
/// The length of every part of a snapshot but the last.
pub const PART_BYTES: usize = 64 << 10;
/// The most parts that one `Fetch` may ask for.
pub const FETCH_WINDOW: usize = 16;

#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    /// Broadcasts a new update.
    Push(Arc<Update>),
    /// The heartbeat. `root` is one hash over the tips of all the sender's logs.
    Digest {
        root: [u8; 16],
        /// Whether the sender wants every update pushed to it.
        follow: bool,
        /// Some peers, each with an upper bound on the seconds since it was last seen.
        last_seen_ages: Vec<(Id, u32)>,
    },
    /// Answers a digest whose root differs. The logs are split into buckets, whose number is a
    /// power of two, and this holds one hash for each bucket.
    Buckets(Vec<[u8; 4]>),
    /// Answers a `Buckets` of `width` hashes. Lists the buckets that differ, and the sender's tips
    /// for the logs in them.
    Detail {
        width: u16,
        buckets: Vec<u8>,
        tips: Vec<LogTip>,
    },
    /// Announces tips that the receiver may lack.
    News(Vec<LogTip>),
    /// Requests missing updates. A receiver that lacks them too may forward it `hops` more times.
    Require {
        hops: u8,
        needs: Vec<Need>,
    },
    /// Answers `Require`.
    Repair(Vec<Repair>),
    /// Asks for parts of a snapshot that was offered.
    Fetch {
        log_tip: LogTip,
        parts: Vec<u32>,
    },
    Part {
        log_tip: LogTip,
        index: u32,
        bytes: Bytes,
    },
    /// Tells the receiver that the sender refuses it as a neighbour.
    Refuse,
}

/// A tip, with the log that it belongs to.
#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogTip {
    pub origin: Id,
    pub tip: Tip,
}

/// A request for all the updates of one log from any tip in `have` up to at least `want`.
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
        header: Box<SignedHeader>,
        body: Bytes,
    },
    /// Offers a snapshot that is too large to send at once. The receiver fetches it in parts.
    Offer {
        header: Box<SignedHeader>,
        length: u64,
    },
}

/// Why a received frame, update or snapshot was dropped.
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
            Self::Digest { last_seen_ages, .. } => last_seen_ages.len() <= MAX_LAST_SEEN_AGES,
            Self::Buckets(hashes) => is_width(hashes.len()),
            Self::Detail { width, buckets, tips } => {
                is_width(usize::from(*width))
                    && buckets.len() <= MAX_BUCKETS
                    && tips.len() <= MAX_TIPS
            }
            Self::News(tips) => tips.len() <= MAX_TIPS,
            Self::Require { needs, .. } => {
                needs.len() <= MAX_NEEDS
                    && needs.iter().all(|need| need.have.len() <= crate::log::MAX_BRANCHES)
            }
            Self::Fetch { parts, .. } => parts.len() <= FETCH_WINDOW,
            Self::Part { bytes, .. } => bytes.len() <= PART_BYTES,
            Self::Repair(repairs) => repairs.len() <= MAX_NEEDS,
            Self::Push(_) | Self::Refuse => true,
        }
    }
}

/// The type of message in a frame, for measuring traffic.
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
    /// Classifies a frame by its first two bytes, without validating the rest.
    pub fn of(frame: &[u8]) -> Option<Self> {
        use FrameKind::*;
        let kinds = [Push, Digest, Buckets, Detail, News, Require, Repair, Fetch, Part, Refuse];
        match frame {
            [VERSION, tag, ..] => kinds.get(usize::from(*tag)).copied(),
            _ => None,
        }
    }
}
