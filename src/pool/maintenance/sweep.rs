//! Compares what the branches hold with what the directory names. Strays are deleted, and a file
//! that lacks shards is checked.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use futures_util::TryStreamExt;

use crate::pool::keeper::Pool;
use crate::{
    error::{Result, blocking},
    shard::{Blob, BlobId, Branch, ObjectGroup, ObjectName, VerifyCounts},
};

/// More wait for the next sweep.
const MAX_STRAYS: usize = 200_000;
/// Sweeps take at most this share of the time.
const REST_FACTOR: u32 = 20;
const LEAST_REST: Duration = Duration::from_secs(2);

impl Pool {
    pub(in crate::pool) async fn sweep(self: &Arc<Self>) -> Result<()> {
        let (_working, began) = (self.replicator.working.lock().await, Instant::now());
        self.replicator.has_strays.store(false, SeqCst);
        let swept = self.sweep_all().await.inspect_err(|_| self.replicator.expect_strays());
        *self.replicator.next_sweep.lock() =
            Some(Instant::now() + LEAST_REST + REST_FACTOR * began.elapsed());
        swept
    }

    async fn sweep_all(self: &Arc<Self>) -> Result<()> {
        let (mut strays, mut lacking) = (Vec::new(), HashMap::new());
        for branch in self.array.branches().into_iter().filter(|branch| branch.is_up()) {
            // A branch that fails here is down, and is swept when it is back.
            if let Ok((names, blobs)) = self.take_inventory(&branch).await {
                strays.extend((!names.is_empty()).then_some((branch, names)));
                lacking.extend(blobs.into_iter().map(|blob| (blob.id, blob)));
            }
        }
        if !strays.is_empty() {
            // Once this is through, the changes that let go of them are safe, and no successor wrote them.
            self.send_snapshot().await?;
        }
        for (branch, names) in strays {
            let _ = branch.delete(names).await;
            branch.probe().await;
        }
        let pace = self.pace();
        for blob in lacking.into_values() {
            let Some(_lease) = self.read()?.blob(blob.id).map(|_| self.array.reference(blob.id))
            else {
                continue;
            };
            for stripe in 0..blob.stripe_count() {
                self.array
                    .verify_stripe(&blob, stripe, &pace, &mut VerifyCounts::default())
                    .await?;
            }
        }
        Ok(())
    }

    /// The branch's strays, and the blobs of which it has too few shards.
    async fn take_inventory(
        self: &Arc<Self>,
        branch: &Arc<Branch>,
    ) -> Result<(Vec<ObjectName>, Vec<Arc<Blob>>)> {
        let (pool, number) = (self.clone(), branch.number);
        let mut expected: HashMap<BlobId, u64> = blocking(move || {
            let count = |blob: &Blob| {
                blob.runs
                    .iter()
                    .filter(|run| run.branches.contains(&number))
                    .map(|run| run.stripes.end - run.stripes.start)
                    .sum()
            };
            Ok(pool
                .read()?
                .files_from(0)
                .map(|(.., blob)| (blob.id, count(blob)))
                .filter(|(_, count)| *count > 0)
                .collect())
        })
        .await?;
        // A branch that lists without end is not listened to for ever.
        let mut patience = expected.values().sum::<u64>() * 2 + 2 * MAX_STRAYS as u64;
        let (mut strays, mut batches) =
            (Vec::new(), branch.monitored(branch.storage.list(ObjectGroup::Shards)).await?);
        while let Some(names) = branch.monitored(batches.try_next()).await? {
            // In this order: a writer lets go of its lease only after its blob is in the directory.
            let (leased, directory) = (self.array.referenced(), self.read()?);
            patience = patience.saturating_sub(1 + names.len() as u64);
            for (name, (blob, stripe, piece)) in
                names.iter().filter_map(|name| Some((name, BlobId::parse_shard_name(name)?)))
            {
                if directory.blob(blob).is_some_and(|blob| blob.has_shard(number, stripe, piece)) {
                    expected.entry(blob).and_modify(|count| *count = count.saturating_sub(1));
                } else if leased.contains(&blob) {
                    self.replicator.expect_strays();
                } else {
                    strays.push(name.clone());
                }
            }
            if strays.len() >= MAX_STRAYS || patience == 0 {
                self.replicator.expect_strays();
                return Ok((strays, Vec::new()));
            }
        }
        let directory = self.read()?;
        Ok((
            strays,
            expected
                .into_iter()
                .filter(|(_, count)| *count > 0)
                .filter_map(|(id, _)| directory.blob(id).cloned())
                .collect(),
        ))
    }
}
