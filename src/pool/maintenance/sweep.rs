//! Compares the shards on the branches with those that the directory names. It deletes the
//! *orphans*, which the directory does not name, and verifies each file that lacks shards.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::rate_limiter;
use crate::{
    error::{Result, blocking},
    pool::log::ReplicatedLog,
    shard::{Blob, BlobId, Branch, BranchNo, ObjectGroup, ObjectName, VerifyCounts},
};

/// Any further orphans on a branch wait for the next sweep.
const MAX_ORPHANS: usize = 200_000;
/// The pause after a sweep is this many times as long as the sweep took, plus [`MIN_PAUSE`].
const PAUSE_FACTOR: u32 = 20;
const MIN_PAUSE: Duration = Duration::from_secs(2);
/// A sweep of a small pool is slow only if it has had to wait, which is no reason for a long pause.
const MAX_PAUSE_PER_SHARD: Duration = Duration::from_millis(10);

pub struct Sweeper {
    log: Arc<ReplicatedLog>,
    shard_lock: tokio::sync::Mutex<()>,
    is_requested: AtomicBool,
    paused_until: Mutex<Option<Instant>>,
}

/// How one branch differs from the directory.
struct BranchInventory {
    orphans: Vec<ObjectName>,
    /// The blobs of which the branch has too few shards.
    incomplete: Vec<Arc<Blob>>,
}

impl Sweeper {
    pub fn new(log: Arc<ReplicatedLog>) -> Arc<Self> {
        Arc::new(Self {
            log,
            shard_lock: Default::default(),
            is_requested: false.into(),
            paused_until: Mutex::default(),
        })
    }

    /// Has a sweep run soon, because there may be orphans.
    pub fn request(&self) {
        self.is_requested.store(true, SeqCst);
    }

    /// Anything that writes shards of existing blobs, or deletes orphans, must hold this lock. A
    /// shard that a repair has just written would otherwise look like an orphan.
    pub async fn lock_shards(&self) -> impl Send + '_ {
        self.shard_lock.lock().await
    }

    pub async fn sweep_if_due(&self) -> Result<()> {
        let is_paused = self.paused_until.lock().is_some_and(|end| Instant::now() < end);
        if is_paused || !self.is_requested.load(SeqCst) {
            return Ok(());
        }
        self.sweep().await
    }

    pub async fn sweep(&self) -> Result<()> {
        let _shards = self.lock_shards().await;
        let started = Instant::now();
        self.is_requested.store(false, SeqCst);
        let mut shards = 0;
        let result = self.sweep_branches(&mut shards).await;
        if result.is_err() {
            self.request();
        }
        let pause =
            MIN_PAUSE + (PAUSE_FACTOR * started.elapsed()).min(MAX_PAUSE_PER_SHARD * shards);
        *self.paused_until.lock() = Some(Instant::now() + pause);
        result
    }

    /// Adds the number of shards that it lists to `shards`.
    async fn sweep_branches(&self, shards: &mut u32) -> Result<()> {
        let blobs = self.log.blobs();
        let mut orphans = Vec::new();
        let mut incomplete = HashMap::new();
        for branch in blobs.branches().into_iter().filter(|branch| branch.is_up()) {
            // A branch that fails here is marked as down, and is swept when it returns.
            let Ok(inventory) = self.take_inventory(&branch, shards).await else { continue };
            if !inventory.orphans.is_empty() {
                orphans.push((branch, inventory.orphans));
            }
            incomplete.extend(inventory.incomplete.into_iter().map(|blob| (blob.id, blob)));
        }
        if !orphans.is_empty() {
            // A successful snapshot shows that the changes that released these shards are safe on
            // the branches, and that the shards were not written by a successor.
            self.log.checkpoint().await?;
        }
        for (branch, names) in orphans {
            let _ = branch.delete(names).await;
            branch.probe().await;
        }
        let limiter = rate_limiter(&self.log);
        for blob in incomplete.into_values() {
            let _reference = {
                let directory = self.log.directory()?;
                if directory.blob(blob.id).is_none() {
                    continue;
                }
                blobs.reference(blob.id)
            };
            for stripe in 0..blob.stripe_count() {
                blobs.verify_stripe(&blob, stripe, &limiter, &mut VerifyCounts::default()).await?;
            }
        }
        Ok(())
    }

    /// Counts the shards that a branch should hold of each blob.
    async fn expected_shards(&self, number: BranchNo) -> Result<HashMap<BlobId, u64>> {
        let log = self.log.clone();
        blocking(move || {
            let count = |blob: &Blob| {
                blob.runs
                    .iter()
                    .filter(|run| run.branches.contains(&number))
                    .map(|run| run.stripes.end - run.stripes.start)
                    .sum()
            };
            Ok(log
                .directory()?
                .files_from(0)
                .map(|(.., blob)| (blob.id, count(blob)))
                .filter(|(_, count)| *count > 0)
                .collect())
        })
        .await
    }

    async fn take_inventory(&self, branch: &Branch, shards: &mut u32) -> Result<BranchInventory> {
        let number = branch.number;
        let mut unseen = self.expected_shards(number).await?;
        // This limit ends the listing of a branch that never stops sending names.
        let mut names_left = unseen.values().sum::<u64>() * 2 + 2 * MAX_ORPHANS as u64;
        let mut orphans = Vec::new();
        let mut batches = branch.monitored(branch.storage.list(ObjectGroup::Shards)).await?;
        while let Some(names) = branch.monitored(batches.try_next()).await? {
            // The references must be read before the directory: a writer drops its reference only
            // after its blob is in the directory.
            let referenced = self.log.blobs().referenced();
            let directory = self.log.directory()?;
            names_left = names_left.saturating_sub(1 + names.len() as u64);
            for name in names {
                *shards = shards.saturating_add(1);
                let Some((id, stripe, piece)) = BlobId::parse_shard_name(&name) else { continue };
                if directory.blob(id).is_some_and(|blob| blob.has_shard(number, stripe, piece)) {
                    unseen.entry(id).and_modify(|count| *count = count.saturating_sub(1));
                } else if referenced.contains(&id) {
                    // The shard may turn out to be an orphan once its blob is no longer in use.
                    self.request();
                } else {
                    orphans.push(name);
                }
            }
            if orphans.len() >= MAX_ORPHANS || names_left == 0 {
                self.request();
                return Ok(BranchInventory { orphans, incomplete: Vec::new() });
            }
        }
        let directory = self.log.directory()?;
        let incomplete = unseen
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .filter_map(|(id, _)| directory.blob(id).cloned())
            .collect();
        Ok(BranchInventory { orphans, incomplete })
    }
}
