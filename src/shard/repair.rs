//! Verifies shards, and rebuilds those that are damaged or must move to another branch.

use std::{collections::HashSet, sync::Arc};

use futures_util::{
    StreamExt, TryStreamExt,
    future::{join_all, try_join_all},
    stream,
};
use serde::{Deserialize, Serialize};

use super::{
    Blob, BlobStore, Branch, BranchNo, RateLimiter, ShardLocation, blob::Run, fetch::ShardError,
    memory_budget::READS,
};
use crate::error::{Kind, Result, blocking};

const CONCURRENT_STRIPES: usize = 4;

/// The problems that [`BlobStore::verify_stripe`] has found.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct VerifyCounts {
    pub damaged_shards: usize,
    /// The shards whose branches did not answer.
    pub unchecked_shards: usize,
}

impl BlobStore {
    /// Reads every shard of `stripe` whose branch is up, records the damaged ones, and adds to
    /// `counts`.
    pub async fn verify_stripe(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        limiter: &RateLimiter,
        counts: &mut VerifyCounts,
    ) -> Result<()> {
        let level = blob.level();
        let shard_bytes = blob.stripe_length(stripe) / level.data();
        limiter.acquire((shard_bytes * level.width()) as u64).await;
        let _memory = READS.reserve(shard_bytes * level.width()).await?;
        let mut fetches = Vec::new();
        for (slot, number) in blob.branches_of(stripe).into_iter().enumerate() {
            if let Some(branch) = self.branch(number).filter(|branch| branch.is_up()) {
                let location = ShardLocation { blob: blob.id, stripe, branch: number };
                let read = branch.begin_read(shard_bytes);
                fetches.push(self.fetch_shard(read, location, level.piece_in(slot)));
            }
        }
        counts.unchecked_shards += level.width() - fetches.len();
        for result in join_all(fetches).await {
            match result {
                Ok(_) => {}
                Err(ShardError::Damaged(_)) => counts.damaged_shards += 1,
                Err(ShardError::Unchecked(_)) => counts.unchecked_shards += 1,
            }
        }
        Ok(())
    }

    /// Rebuilds a damaged shard on the branch where it belongs.
    pub async fn repair_shard(
        self: &Arc<Self>,
        blob: &Blob,
        shard: ShardLocation,
        limiter: &RateLimiter,
    ) -> Result<()> {
        let slot = blob.branches_of(shard.stripe).iter().position(|number| *number == shard.branch);
        let Some(target) = slot.zip(self.branch(shard.branch)) else { return Ok(()) };
        self.rebuild_slots(blob, shard.stripe, &[target], Some(limiter)).await?;
        self.damaged.remove(&shard);
        Ok(())
    }

    /// Rebuilds on other branches the shards that run `index` has on the `leaving` branches, as far
    /// as there are branches to take them. Returns the updated run. The old shards are not deleted.
    pub async fn move_run(
        self: &Arc<Self>,
        blob: &Blob,
        index: usize,
        leaving: &HashSet<BranchNo>,
        limiter: Option<&RateLimiter>,
    ) -> Result<Run> {
        let level = blob.level();
        let old = &blob.runs[index];
        let bytes = blob.bytes_per_branch(old);
        let mut excluded = leaving.clone();
        loop {
            let mut run = old.clone();
            let mut replacements = Vec::new();
            for (position, number) in old.branches.iter().enumerate() {
                if !leaving.contains(number) {
                    continue;
                }
                let mut others = run.branches.clone();
                others.remove(position);
                if let Some(branch) =
                    self.choose_branch(&blob.layout, level, position, &others, &excluded, bytes)
                {
                    run.branches[position] = branch.number;
                    replacements.push((position, branch));
                }
            }
            if replacements.is_empty() {
                let staying = old.branches.iter().filter(|number| !leaving.contains(number));
                return Err(self.too_few_branches(blob.layout.level, staying.count()));
            }
            let rebuild = |stripe| {
                let slot_at = |position| {
                    (0..level.width())
                        .find(|slot| blob.layout.position(level, stripe, *slot) == position)
                };
                let targets: Vec<_> = replacements
                    .iter()
                    .filter_map(|(position, branch)| Some((slot_at(*position)?, branch.clone())))
                    .collect();
                async move { self.rebuild_slots(blob, stripe, &targets, limiter).await }
            };
            let rebuilds = stream::iter(old.stripes.clone())
                .map(rebuild)
                .buffer_unordered(CONCURRENT_STRIPES)
                .boxed();
            let Err(error) = rebuilds.try_collect::<()>().await else { return Ok(run) };
            // Another attempt helps only if a new branch was at fault.
            let failed: Vec<_> = replacements
                .iter()
                .filter(|(_, branch)| !branch.is_up() || branch.health().capacity.free == Some(0))
                .map(|(_, branch)| branch.number)
                .collect();
            if failed.is_empty() {
                return Err(error);
            }
            excluded.extend(failed);
        }
    }

    /// Reconstructs some slots of `stripe`, and writes each to the branch that `targets` pairs it
    /// with.
    async fn rebuild_slots(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        targets: &[(usize, Arc<Branch>)],
        limiter: Option<&RateLimiter>,
    ) -> Result<()> {
        let length = blob.stripe_length(stripe);
        if let Some(limiter) = limiter {
            limiter.acquire(length as u64).await;
        }
        let _memory = READS.reserve(length).await?;
        let pieces: Vec<_> = targets.iter().map(|(slot, _)| blob.level().piece_in(*slot)).collect();
        let Some((first, last)) = pieces.iter().min().zip(pieces.iter().max()) else {
            return Err(Kind::Internal.because("a repair was given no shard to rebuild"));
        };
        let wanted = *first..last + 1;
        let mut received = self.fetch_pieces(blob, stripe, wanted.clone()).await?;
        let store = self.clone();
        let id = blob.id;
        let shards = blocking(move || {
            received.reconstruct(wanted)?;
            pieces
                .into_iter()
                .map(|piece| received.seal(&store.key, id, stripe, piece))
                .collect::<Result<Vec<_>>>()
        })
        .await?;
        let puts: Vec<_> = targets
            .iter()
            .zip(&shards)
            .map(|((_, branch), (name, shard))| branch.put(name, shard.clone()))
            .collect();
        try_join_all(puts).await?;
        Ok(())
    }
}
