//! Tracks the shards that are known to be missing or corrupt, until they are repaired.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Blob, BlobId, BranchNo};

const MAX_TRACKED_SHARDS: usize = 100_000;

/// Identifies the shard that one branch holds of one stripe.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardLocation {
    pub blob: BlobId,
    pub stripe: u64,
    pub branch: BranchNo,
}

#[derive(Default)]
pub struct DamagedShards {
    shards: Mutex<BTreeSet<ShardLocation>>,
    has_overflowed: AtomicBool,
}

impl DamagedShards {
    pub fn insert(&self, shard: ShardLocation) {
        let mut shards = self.shards.lock();
        if shards.len() < MAX_TRACKED_SHARDS {
            shards.insert(shard);
        } else {
            self.has_overflowed.store(true, SeqCst);
        }
    }

    pub(super) fn remove(&self, shard: &ShardLocation) {
        self.shards.lock().remove(shard);
    }

    pub fn retain(&self, keep: impl Fn(&ShardLocation) -> bool) {
        self.shards.lock().retain(keep);
    }

    /// Whether more damage was found since the last call than could be tracked.
    pub fn take_overflow(&self) -> bool {
        self.has_overflowed.swap(false, SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.shards.lock().is_empty()
    }

    pub(super) fn contains(&self, shard: &ShardLocation) -> bool {
        self.shards.lock().contains(shard)
    }

    pub fn all(&self) -> Vec<ShardLocation> {
        self.shards.lock().iter().copied().collect()
    }

    /// The damaged shards of `blob`, except those on branches that the stripe has since left.
    pub fn of_blob(&self, blob: &Blob) -> Vec<ShardLocation> {
        let start_of = |stripe| ShardLocation { blob: blob.id, stripe, branch: 0 };
        let mut shards: Vec<_> =
            self.shards.lock().range(start_of(0)..start_of(u64::MAX)).copied().collect();
        shards.retain(|shard| blob.branches_of(shard.stripe).contains(&shard.branch));
        shards
    }
}
