//! The branches of one pool, and what is known of the shards on them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::{Blob, BlobId, Branch, BranchNo, PoolKey};

const MAX_DAMAGE: usize = 100_000;
const DELETED_AT_ONCE: usize = 256;

/// A shard that its branch has lost, or holds spoilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Damage {
    pub blob: BlobId,
    pub stripe: u64,
    pub branch: BranchNo,
}

pub struct Array {
    pub key: PoolKey,
    branches: RwLock<BTreeMap<BranchNo, Arc<Branch>>>,
    damage: Mutex<BTreeSet<Damage>>,
    has_overflowed: AtomicBool,
    leases: Mutex<HashMap<BlobId, usize>>,
}

/// Says that a blob is being written or read, and that its shards have to stay.
pub struct Lease {
    array: Arc<Array>,
    blob: BlobId,
}

impl Array {
    pub fn new(key: PoolKey) -> Arc<Self> {
        Arc::new(Self {
            key,
            branches: RwLock::default(),
            damage: Mutex::default(),
            has_overflowed: false.into(),
            leases: Mutex::default(),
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

    /// How many sites these branches are at.
    pub fn sites_of(&self, numbers: impl IntoIterator<Item = BranchNo>) -> usize {
        let branches = self.branches.read();
        let sites = numbers.into_iter().filter_map(|number| Some(&branches.get(&number)?.site));
        sites.collect::<BTreeSet<_>>().len()
    }

    pub async fn probe(&self) {
        join_all(self.branches().iter().map(|branch| branch.probe())).await;
    }

    pub fn lease(self: &Arc<Self>, blob: BlobId) -> Lease {
        *self.leases.lock().entry(blob).or_default() += 1;
        Lease { array: self.clone(), blob }
    }

    pub fn leased(&self) -> BTreeSet<BlobId> {
        self.leases.lock().keys().copied().collect()
    }

    pub fn note_damage(&self, found: Damage) {
        let mut damage = self.damage.lock();
        if damage.len() < MAX_DAMAGE {
            damage.insert(found);
        } else {
            self.has_overflowed.store(true, SeqCst);
        }
    }

    /// Whether more was found, since the last call, than could be noted.
    pub fn take_overflow(&self) -> bool {
        self.has_overflowed.swap(false, SeqCst)
    }

    pub fn has_damage(&self) -> bool {
        !self.damage.lock().is_empty()
    }

    pub fn damage(&self) -> Vec<Damage> {
        self.damage.lock().iter().copied().collect()
    }

    /// That which is still of a shard of the blob.
    pub fn damage_of(&self, blob: &Blob) -> Vec<Damage> {
        let at = |stripe| Damage { blob: blob.id, stripe, branch: 0 };
        let noted: Vec<_> = self.damage.lock().range(at(0)..at(u64::MAX)).copied().collect();
        noted
            .into_iter()
            .filter(|found| blob.branches_of(found.stripe).contains(&found.branch))
            .collect()
    }

    pub(super) fn is_damaged(&self, shard: &Damage) -> bool {
        self.damage.lock().contains(shard)
    }

    pub fn forget_damage(&self, gone: impl Fn(&Damage) -> bool) {
        self.damage.lock().retain(|found| !gone(found));
    }

    pub(super) fn note_sound(&self, shard: &Damage) {
        self.damage.lock().remove(shard);
    }

    /// What is on a branch that does not answer stays there, for whoever looks for strays.
    pub async fn discard(&self, blobs: &[Blob]) {
        let clear = async |branch: &Arc<Branch>| {
            let on_it =
                |blob: &&Blob| blob.runs.iter().any(|run| run.branches.contains(&branch.number));
            let mut rest = blobs
                .iter()
                .filter(on_it)
                .flat_map(Blob::shards)
                .filter(|(at, _)| *at == branch.number);
            loop {
                let names: Vec<_> =
                    rest.by_ref().take(DELETED_AT_ONCE).map(|(_, name)| name).collect();
                if names.is_empty()
                    || !branch.is_up()
                    || branch.watch(branch.shelf.delete(names)).await.is_err()
                {
                    break;
                }
            }
        };
        for branch in &self.branches() {
            clear(branch).await;
        }
    }

    /// The stripes that have a shard out of reach or damaged, in ranges within which all fare alike.
    pub fn weakened(&self, blob: &Blob) -> Vec<Range<u64>> {
        let runs =
            blob.runs.iter().filter(|run| !run.branches.iter().all(|number| self.is_up(*number)));
        let damaged = self.damage_of(blob).into_iter().map(|found| found.stripe..found.stripe + 1);
        runs.map(|run| run.stripes.clone()).chain(damaged).collect()
    }

    /// Those of them that have too few left.
    pub fn unreadable(&self, blob: &Blob) -> Vec<Range<u64>> {
        let mut stripes = self.weakened(blob);
        stripes.retain(|&Range { start: stripe, .. }| {
            let is_sound = |branch| {
                self.is_up(branch) && !self.is_damaged(&Damage { blob: blob.id, stripe, branch })
            };
            let slots = blob.branches_of(stripe).into_iter().zip(0..);
            !blob
                .level()
                .is_enough(slots.filter(|(branch, _)| is_sound(*branch)).map(|(_, slot)| slot))
        });
        stripes
    }

    pub fn is_up(&self, number: BranchNo) -> bool {
        self.branches.read().get(&number).is_some_and(|branch| branch.is_up())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut leases = self.array.leases.lock();
        if *leases.entry(self.blob).and_modify(|count| *count -= 1).or_default() == 0 {
            leases.remove(&self.blob);
        }
    }
}
