//! The locks that programs take on a mount, as peers exchange them.

use serde::{Deserialize, Serialize};
use voms::Serial;

use super::Meta;

/// Locks of different families never clash with each other, as on a local disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LockFamily {
    Fcntl,
    Flock,
    /// Keeps other mounts from creating a file that was opened with `O_EXCL`, until its owner has
    /// it.
    Name,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeLock {
    pub family: LockFamily,
    /// The process or open file that holds the lock, by the number that its kernel gives it.
    pub holder: u64,
    /// The offsets of the first and last byte, inclusive.
    pub first: u64,
    pub last: u64,
    pub is_exclusive: bool,
}

impl RangeLock {
    pub fn whole_file(family: LockFamily, holder: u64, is_exclusive: bool) -> Self {
        Self { family, holder, first: 0, last: i64::MAX as u64, is_exclusive }
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.family == other.family && self.first <= other.last && other.first <= self.last
    }

    /// Whether the two could not be held by different holders.
    pub fn excludes(&self, other: &Self) -> bool {
        self.overlaps(other) && (self.is_exclusive || other.is_exclusive)
    }
}

/// All the locks that one mount holds on a path. They replace those that it held there before, so
/// the same request takes, renews and releases locks, and may safely be repeated.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HoldLocks {
    pub mount: Serial,
    pub locks: Vec<RangeLock>,
    /// Only asks whether the locks could be taken.
    pub is_test: bool,
}

impl HoldLocks {
    pub const MAX_LOCKS: usize = 1024;
    /// The locks lapse unless they are renewed within this time.
    pub const LEASE: jiff::SignedDuration = jiff::SignedDuration::from_secs(12);
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct LockAnswer {
    /// If this is set, nothing has changed.
    pub clash: Option<RangeLock>,
    /// What is at the path now.
    pub meta: Option<Meta>,
}
