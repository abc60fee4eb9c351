//! Connects a pool's blob store to the offers and buckets that the pool's settings name.

mod offer_storage;

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use voms::{PeerId, Secret, Serial, VoPath};

use self::offer_storage::OfferStorage;
use super::{
    BranchLocation, BranchState, Config, PoolContext, PoolDescriptor,
    directory::config::BranchRecord,
};
use crate::{
    error::{Error, Kind, Result},
    shard::{BlobStore, Branch, BranchNo, Level},
};

/// The free space that is assumed for a bucket.
const UNLIMITED_BYTES: u64 = 1 << 50;

pub struct Branches {
    pub blobs: Arc<BlobStore>,
    pool_id: Serial,
    pool_path: VoPath,
    context: PoolContext,
    /// The records from which the blob store's current branches were made.
    records: Mutex<Vec<BranchRecord>>,
    /// The offer that each branch was opened at. It differs from the record's if it was inherited.
    offers: Mutex<HashMap<BranchNo, (PeerId, Serial)>>,
}

impl Branches {
    pub fn new(descriptor: &PoolDescriptor, context: PoolContext) -> Arc<Self> {
        let branches = Self {
            blobs: BlobStore::new(descriptor.key.clone()),
            pool_id: descriptor.id(),
            pool_path: descriptor.path.clone(),
            context,
            records: Mutex::default(),
            offers: Mutex::default(),
        };
        branches.connect(&descriptor.branches);
        Arc::new(branches)
    }

    pub fn records(&self) -> Vec<BranchRecord> {
        self.records.lock().clone()
    }

    /// Makes the blob store's branches match `records`. A branch that has not changed keeps its
    /// measured health.
    pub fn connect(&self, records: &[BranchRecord]) {
        self.connect_from(&mut self.records.lock(), records);
    }

    /// Reopens the branches whose folders have passed to other offers.
    pub fn follow_offers(&self) {
        let mut current = self.records.lock();
        let records = current.clone();
        if (0..).zip(&records).any(|(number, record)| self.has_moved(number, record)) {
            self.connect_from(&mut current, &records);
        }
    }

    /// Whether `location` is an offer that has taken over the folder of one of the branches.
    pub fn has_passed_to(&self, location: &BranchLocation) -> bool {
        self.records().iter().filter(|record| record.state != BranchState::Gone).any(|record| {
            let BranchLocation::Offer { peer, offer } = record.location else { return false };
            let (peer, offer) =
                self.context.current_offer(peer, offer, &self.secret_of(peer, offer));
            !record.location.is_same_as(location)
                && BranchLocation::Offer { peer, offer }.is_same_as(location)
        })
    }

    /// The id of the offer that serves a branch, or `None` for a bucket.
    pub fn offer_of(&self, number: BranchNo) -> Option<Serial> {
        self.offers.lock().get(&number).map(|(_, offer)| *offer)
    }

    fn secret_of(&self, peer: PeerId, offer: Serial) -> Secret {
        self.blobs.key.branch_secret(&format!("{peer} {offer}"))
    }

    fn has_moved(&self, number: BranchNo, record: &BranchRecord) -> bool {
        let BranchLocation::Offer { peer, offer } = record.location else { return false };
        record.state != BranchState::Gone && {
            let current = self.context.current_offer(peer, offer, &self.secret_of(peer, offer));
            self.offers.lock().get(&number) != Some(&current)
        }
    }

    fn connect_from(&self, current: &mut Vec<BranchRecord>, records: &[BranchRecord]) {
        let mut branches = Vec::new();
        for (number, record) in (0..).zip(records) {
            if record.state == BranchState::Gone {
                continue;
            }
            let is_unchanged = current
                .get(usize::from(number))
                .is_some_and(|old| old.location.is_identical_to(&record.location))
                && !self.has_moved(number, record);
            let branch = match self.blobs.branch(number) {
                Some(branch) if is_unchanged => Ok(branch),
                _ => self.open(number, &record.location),
            };
            match branch {
                Ok(branch) => {
                    branch.set_retired(record.state != BranchState::Active);
                    branches.push(branch);
                }
                Err(error) => tracing::warn!("{}: {error}", self.pool_path),
            }
        }
        self.blobs.set_branches(branches);
        *current = records.into();
    }

    fn open(&self, number: BranchNo, location: &BranchLocation) -> Result<Arc<Branch>> {
        match location {
            BranchLocation::Bucket(bucket) => {
                let storage = bucket.open(&format!("{}/{number}", self.pool_id))?;
                let name = bucket.url.clone();
                Ok(Branch::new(number, name, bucket.failure_domain(), Arc::new(storage)))
            }
            &BranchLocation::Offer { peer, offer } => {
                let secret = self.secret_of(peer, offer);
                let (peer, offer) = self.context.current_offer(peer, offer, &secret);
                self.offers.lock().insert(number, (peer, offer));
                let storage = OfferStorage { context: self.context.clone(), peer, offer, secret };
                let name = format!("{}'s offer {offer:.6}", self.context.user_of(peer));
                Ok(Branch::new(number, name, peer.to_string(), Arc::new(storage)))
            }
        }
    }

    /// The branches that accept writes, fastest first.
    pub fn writable(&self) -> Vec<Arc<Branch>> {
        let mut branches = self.blobs.branches();
        branches.retain(|branch| branch.health().accepts_writes());
        branches.sort_by_cached_key(|branch| branch.health().latency());
        branches
    }

    /// Fails unless a log record could be written to `needed` failure domains now. A change is
    /// checked with this first, so that one that could not be acknowledged is not made.
    pub fn check_log_domains(&self, needed: usize) -> Result<()> {
        let available =
            self.blobs.count_domains(self.writable().iter().map(|branch| branch.number));
        if available < needed {
            return Err(self.too_few_for_log(needed, available, &self.blobs.describe_problems()));
        }
        Ok(())
    }

    /// Each of the `problems` starts with a semicolon.
    pub fn too_few_for_log(&self, needed: usize, available: usize, problems: &str) -> Error {
        Kind::Full.because(format_args!(
            "a change to {} has to be recorded on {needed} branches at different peers, and \
             {available} can take it{problems}",
            self.pool_path
        ))
    }

    /// Estimates how many more bytes of files fit under the last rule.
    pub fn free_space(&self, config: &Config) -> u64 {
        config.rules.last().map_or(0, |rule| self.free_space_at(rule.layout.level))
    }

    /// The most bytes that can fit at `level`. A stripe takes an equal share from as many failure
    /// domains as it is wide, so one large domain adds little.
    pub fn free_space_at(&self, level: Level) -> u64 {
        let mut by_domain = HashMap::<_, u64>::new();
        for branch in self.writable() {
            let free = branch.health().capacity.free.unwrap_or(UNLIMITED_BYTES);
            *by_domain.entry(branch.failure_domain.clone()).or_default() +=
                free.min(UNLIMITED_BYTES);
        }
        let mut free: Vec<_> = by_domain.into_values().collect();
        free.sort_by(|a, b| b.cmp(a));
        // If the `largest` domains each hold one slot of every stripe, the rest share the others.
        let bytes_per_slot = |largest: usize| {
            free.iter().skip(largest).sum::<u64>() / (level.width() - largest) as u64
        };
        (0..level.width()).map(bytes_per_slot).min().unwrap_or(0) * level.data() as u64
    }
}
