//! The branches of one pool, and what is known about the shards on them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    sync::Arc,
};

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};

use super::{Blob, BlobId, Branch, BranchNo, PoolKey, ShardLocation, damage::DamagedShards};

const DELETE_BATCH: usize = 256;

pub struct BlobStore {
    pub key: PoolKey,
    pub damaged: DamagedShards,
    branches: RwLock<BTreeMap<BranchNo, Arc<Branch>>>,
    /// The number of live [`BlobRef`]s for each blob that has any.
    reference_counts: Mutex<HashMap<BlobId, usize>>,
}

/// An in-process reference to a blob that is being written or read. The blob's shards must not be
/// deleted while it lives.
pub struct BlobRef {
    store: Arc<BlobStore>,
    blob: BlobId,
}

impl BlobStore {
    pub fn new(key: PoolKey) -> Arc<Self> {
        Arc::new(Self {
            key,
            damaged: DamagedShards::default(),
            branches: RwLock::default(),
            reference_counts: Mutex::default(),
        })
    }

    pub fn set_branches(&self, branches: impl IntoIterator<Item = Arc<Branch>>) {
        let branches = branches.into_iter().map(|branch| (branch.number, branch)).collect();
        *self.branches.write() = branches;
    }

    pub fn branches(&self) -> Vec<Arc<Branch>> {
        self.branches.read().values().cloned().collect()
    }

    pub fn branch(&self, number: BranchNo) -> Option<Arc<Branch>> {
        self.branches.read().get(&number).cloned()
    }

    pub fn is_up(&self, number: BranchNo) -> bool {
        self.branches.read().get(&number).is_some_and(|branch| branch.is_up())
    }

    /// Counts the distinct failure domains of these branches.
    pub fn count_domains(&self, numbers: impl IntoIterator<Item = BranchNo>) -> usize {
        let branches = self.branches.read();
        let domains =
            numbers.into_iter().filter_map(|number| Some(&branches.get(&number)?.failure_domain));
        domains.collect::<BTreeSet<_>>().len()
    }

    pub async fn probe(&self) {
        join_all(self.branches().iter().map(|branch| branch.probe())).await;
    }

    pub fn reference(self: &Arc<Self>, blob: BlobId) -> BlobRef {
        *self.reference_counts.lock().entry(blob).or_default() += 1;
        BlobRef { store: self.clone(), blob }
    }

    /// The blobs that have a live [`BlobRef`].
    pub fn referenced(&self) -> BTreeSet<BlobId> {
        self.reference_counts.lock().keys().copied().collect()
    }

    /// Deletes the shards of `blobs`. Those on a branch that does not answer stay there as orphans,
    /// for a later sweep to find.
    pub async fn delete(&self, blobs: &[Blob]) {
        for branch in &self.branches() {
            delete_from(branch, blobs).await;
        }
    }

    /// The stripes that have an unreachable or damaged shard. All stripes within one range are
    /// affected in the same way.
    pub fn degraded_stripes(&self, blob: &Blob) -> Vec<Range<u64>> {
        let runs =
            blob.runs.iter().filter(|run| !run.branches.iter().all(|number| self.is_up(*number)));
        let damaged =
            self.damaged.of_blob(blob).into_iter().map(|shard| shard.stripe..shard.stripe + 1);
        runs.map(|run| run.stripes.clone()).chain(damaged).collect()
    }

    /// The degraded stripes that have too few shards left to be read.
    pub fn unreadable_stripes(&self, blob: &Blob) -> Vec<Range<u64>> {
        let mut stripes = self.degraded_stripes(blob);
        stripes.retain(|&Range { start: stripe, .. }| {
            let is_usable = |branch| {
                self.is_up(branch)
                    && !self.damaged.contains(&ShardLocation { blob: blob.id, stripe, branch })
            };
            let slots = blob.branches_of(stripe).into_iter().zip(0..);
            let usable = slots.filter(|(branch, _)| is_usable(*branch)).map(|(_, slot)| slot);
            !blob.level().is_readable_from(usable)
        });
        stripes
    }
}

async fn delete_from(branch: &Branch, blobs: &[Blob]) {
    let uses_branch =
        |blob: &&Blob| blob.runs.iter().any(|run| run.branches.contains(&branch.number));
    let mut shards = blobs
        .iter()
        .filter(uses_branch)
        .flat_map(Blob::shards)
        .filter(|(number, _)| *number == branch.number);
    loop {
        let names: Vec<_> = shards.by_ref().take(DELETE_BATCH).map(|(_, name)| name).collect();
        if names.is_empty() || !branch.is_up() || branch.delete(names).await.is_err() {
            break;
        }
    }
}

impl Drop for BlobRef {
    fn drop(&mut self) {
        let mut counts = self.store.reference_counts.lock();
        if *counts.entry(self.blob).and_modify(|count| *count -= 1).or_default() == 0 {
            counts.remove(&self.blob);
        }
    }
}
