//! Checking shards, and making lost ones anew.

use std::{collections::HashSet, sync::Arc};

use futures_util::{
    StreamExt, TryStreamExt,
    future::{join_all, try_join_all},
    stream,
};

use serde::{Deserialize, Serialize};

use super::{Array, Blob, Branch, BranchNo, Damage, RateLimiter, blob::Run, budget::READS};
use crate::error::{Kind, Result, blocking};

const STRIPES_AT_ONCE: usize = 4;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Faults {
    pub damaged_shards: usize,
    /// Their branches did not answer.
    pub unchecked_shards: usize,
}

impl Array {
    /// Reads every shard of `stripe` whose branch is up, notes the damage, and adds to `faults`.
    pub async fn verify(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        pace: &RateLimiter,
        faults: &mut Faults,
    ) -> Result<()> {
        let (level, span) = (blob.level(), blob.span(stripe));
        let each = (span.end - span.start) as usize / level.data();
        pace.pay((each * level.width()) as u64).await;
        let _share = READS.wait_for(each * level.width()).await?;
        let check = |(number, slot): (BranchNo, usize)| {
            let branch = self.branch(number).filter(|branch| branch.is_up())?;
            Some(self.shard(
                branch.take_turn(each),
                Damage { blob: blob.id, stripe, branch: number },
                level.piece_in(slot),
            ))
        };
        let shards = join_all(
            blob.branches_of(stripe).into_iter().zip(0..).filter_map(check).collect::<Vec<_>>(),
        )
        .await;
        let kinds: Vec<_> =
            shards.iter().filter_map(|shard| Some(shard.as_ref().err()?.kind)).collect();
        let damaged = kinds.iter().filter(|kind| **kind == Kind::Conflict).count();
        faults.damaged_shards += damaged;
        faults.unchecked_shards += level.width() - shards.len() + kinds.len() - damaged;
        Ok(())
    }

    /// Writes a damaged shard anew, where it belongs.
    pub async fn mend(
        self: &Arc<Self>,
        blob: &Blob,
        damage: Damage,
        pace: &RateLimiter,
    ) -> Result<()> {
        let slot =
            blob.branches_of(damage.stripe).iter().position(|number| *number == damage.branch);
        let Some(target) = slot.zip(self.branch(damage.branch)) else { return Ok(()) };
        self.rebuild(blob, damage.stripe, &[target], Some(pace)).await?;
        self.note_sound(&damage);
        Ok(())
    }

    /// Gives the shards that run `at` has on the branches in `leaving` to others, as far as there are
    /// any, and returns the run as it then is. The old shards stay.
    pub async fn move_run(
        self: &Arc<Self>,
        blob: &Blob,
        at: usize,
        leaving: &HashSet<BranchNo>,
        pace: Option<&RateLimiter>,
    ) -> Result<Run> {
        let (level, old, mut banned) = (blob.level(), &blob.runs[at], leaving.clone());
        let bytes = (blob.span(old.stripes.end - 1).end - blob.span(old.stripes.start).start)
            / level.data() as u64;
        loop {
            let (mut run, mut moved) = (old.clone(), Vec::new());
            for position in (0..old.branches.len())
                .filter(|position| leaving.contains(&old.branches[*position]))
            {
                let mut others = run.branches.clone();
                others.remove(position);
                if let Some(branch) =
                    self.recruit((&blob.layout, level), position, &others, &banned, bytes)
                {
                    run.branches[position] = branch.number;
                    moved.push((position, branch));
                }
            }
            if moved.is_empty() {
                return Err(self.shortage(
                    blob.layout.level,
                    old.branches.iter().filter(|b| !leaving.contains(b)).count(),
                ));
            }
            let targets = |stripe| -> Vec<_> {
                let slot_at = |position| {
                    (0..level.width())
                        .find(|slot| blob.layout.position(level, stripe, *slot) == position)
                };
                moved
                    .iter()
                    .filter_map(|(position, branch)| Some((slot_at(*position)?, branch.clone())))
                    .collect()
            };
            let rebuild = |stripe| {
                let targets = targets(stripe);
                async move { self.rebuild(blob, stripe, &targets, pace).await }
            };
            let rebuilds = stream::iter(old.stripes.clone())
                .map(rebuild)
                .buffer_unordered(STRIPES_AT_ONCE)
                .boxed();
            let Err(error) = rebuilds.try_collect::<()>().await else { return Ok(run) };
            let has_failed =
                |branch: &&Arc<Branch>| !branch.is_up() || branch.health().room.free == Some(0);
            let failed: Vec<_> = moved
                .iter()
                .map(|(_, branch)| branch)
                .filter(has_failed)
                .map(|b| b.number)
                .collect();
            if failed.is_empty() {
                return Err(error);
            }
            banned.extend(failed);
        }
    }

    /// Puts each of some slots of `stripe` on a branch.
    async fn rebuild(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        targets: &[(usize, Arc<Branch>)],
        pace: Option<&RateLimiter>,
    ) -> Result<()> {
        let (level, span, id) = (blob.level(), blob.span(stripe), blob.id);
        if let Some(pace) = pace {
            pace.pay(span.end - span.start).await;
        }
        let _share = READS.wait_for((span.end - span.start) as usize).await?;
        let pieces: Vec<_> = targets.iter().map(|(slot, _)| level.piece_in(*slot)).collect();
        let ends = pieces.iter().min().zip(pieces.iter().max());
        let wanted = ends
            .map(|(first, last)| *first..last + 1)
            .ok_or_else(|| Kind::Internal.because("nothing to rebuild"))?;
        let (mut got, array) = (self.fetch(blob, stripe, wanted.clone()).await?, self.clone());
        let shards = blocking(move || {
            got.restore(wanted)?;
            pieces
                .into_iter()
                .map(|piece| got.seal(&array.key, id, stripe, piece))
                .collect::<Result<Vec<_>>>()
        })
        .await?;
        let puts = targets
            .iter()
            .zip(&shards)
            .map(|((_, branch), (name, shard))| branch.put(name, shard.clone()));
        try_join_all(puts.collect::<Vec<_>>()).await.map(drop)
    }
}
