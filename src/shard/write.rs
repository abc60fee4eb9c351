//! Writes a blob. When a write returns, every shard that its level calls for is durable on a branch
//! that still answers.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use bytes::{Bytes, BytesMut};
use futures_util::{TryStreamExt, future::try_join_all};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Blob, BlobId, BlobRef, BlobStore, BranchNo, Layout, Level, ObjectName, Stripe,
    blob::{MAX_RUN_STRIPES, Run},
    memory_budget::WRITES,
};
use crate::{
    error::{Kind, Result, blocking},
    streams::ByteStream,
};

/// The state that the stripes of one blob share while they are written.
struct BlobWriter {
    store: Arc<BlobStore>,
    id: BlobId,
    layout: Layout,
    /// The branches that were full or down when this write used them.
    failed_branches: Mutex<HashSet<BranchNo>>,
}

/// The branch for each position of the run that is being written.
type RunPlacement = Arc<Mutex<Vec<BranchNo>>>;
/// The stripes in flight, oldest first. Each task returns the branches that took its stripe.
type StripeWrites = VecDeque<AbortOnDropHandle<Result<Vec<BranchNo>>>>;

impl BlobStore {
    /// `length` is only a hint for choosing branches. A write that fails leaves orphaned shards.
    pub async fn write(
        self: &Arc<Self>,
        layout: Layout,
        length: Option<u64>,
        body: ByteStream,
    ) -> Result<(Blob, BlobRef)> {
        if self.check_level(&layout).is_err() {
            self.probe().await;
            self.check_level(&layout)?;
        }
        let id = BlobId::random();
        let reference = self.reference(id);
        let mut blob = Blob { id, size: 0, layout: layout.clone(), runs: Vec::new() };
        let writer =
            BlobWriter { store: self.clone(), id, layout, failed_branches: Mutex::default() };
        let writer = Arc::new(writer);
        writer.write_stripes(&mut blob, length, body).await?;

        // A branch that went down during the write still holds shards of the earlier stripes.
        let mut down = writer.failed_branches.lock().clone();
        down.retain(|number| !self.is_up(*number));
        while let Some(index) = blob.runs.iter().position(|run| run.uses_any(&down)) {
            blob.runs[index] = self.move_run(&blob, index, &down, None).await.map_err(|error| {
                Kind::Full.because(format_args!("a branch went down during the write: {error}"))
            })?;
        }
        Ok((blob, reference))
    }
}

/// Reads `wanted` bytes, or fewer at the end of the body. `leftover` carries the bytes that one
/// call reads beyond that over to the next call.
async fn read_up_to(
    body: &mut ByteStream,
    leftover: &mut Bytes,
    wanted: usize,
    expected: usize,
) -> Result<Bytes> {
    let mut buffer = BytesMut::with_capacity(expected);
    while buffer.len() < wanted {
        if leftover.is_empty() {
            let Some(chunk) = body.try_next().await? else { break };
            *leftover = chunk;
        }
        buffer.extend_from_slice(&leftover.split_to(leftover.len().min(wanted - buffer.len())));
    }
    Ok(buffer.freeze())
}

/// Waits for the oldest stripe in flight, and records its branches in `runs`.
async fn finish_oldest(in_flight: &mut StripeWrites, runs: &mut Vec<Run>) -> Result<()> {
    let Some(task) = in_flight.pop_front() else { return Ok(()) };
    let branches = task.await.map_err(|cause| Kind::Internal.because(cause))??;
    let stripe = runs.last().map_or(0, |run| run.stripes.end);
    match runs.last_mut() {
        Some(run) if run.branches == branches && !stripe.is_multiple_of(MAX_RUN_STRIPES) => {
            run.stripes.end += 1
        }
        _ => runs.push(Run { stripes: stripe..stripe + 1, branches }),
    }
    Ok(())
}

impl BlobWriter {
    async fn write_stripes(
        self: &Arc<Self>,
        blob: &mut Blob,
        length: Option<u64>,
        mut body: ByteStream,
    ) -> Result<()> {
        let stripe_bytes = self.layout.stripe_bytes();
        let mut leftover = Bytes::new();
        let mut in_flight = StripeWrites::new();
        let mut placement = RunPlacement::default();
        for stripe in 0u64.. {
            // Once a body is longer than announced, its length counts as unknown, so that memory is
            // reserved for whole stripes.
            let remaining = length.and_then(|length| length.checked_sub(blob.size));
            let expected =
                remaining.map_or(stripe_bytes, |bytes| bytes.min(stripe_bytes as u64) as usize);
            let memory = loop {
                match WRITES.try_reserve_ahead(in_flight.len(), expected) {
                    Some(memory) => break memory,
                    None if in_flight.is_empty() => break WRITES.reserve(expected).await?,
                    None => finish_oldest(&mut in_flight, &mut blob.runs).await?,
                }
            };
            let bytes = read_up_to(&mut body, &mut leftover, stripe_bytes, expected).await?;
            if bytes.is_empty() {
                break;
            }
            blob.size += bytes.len() as u64;
            let level = blob.level();
            let is_last = bytes.len() < stripe_bytes;
            // At the level `single`, a file stays whole on one branch while that branch has space.
            if stripe == 0 || (stripe.is_multiple_of(MAX_RUN_STRIPES) && level.width() > 1) {
                placement = self.place_run(level, bytes.len() as u64, remaining)?;
            }
            let writer = self.clone();
            let placement = placement.clone();
            in_flight.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
                let _memory = memory;
                writer.write_stripe(level, stripe, bytes, &placement).await
            })));
            if is_last {
                break;
            }
        }
        while !in_flight.is_empty() {
            finish_oldest(&mut in_flight, &mut blob.runs).await?;
        }
        Ok(())
    }

    /// Chooses branches with space for all the `remaining` bytes, or else for the next stripe.
    fn place_run(
        &self,
        level: Level,
        stripe_length: u64,
        remaining: Option<u64>,
    ) -> Result<RunPlacement> {
        let choose = |bytes: u64| {
            let per_branch = bytes.div_ceil(level.data() as u64);
            self.store.choose_branches(
                &self.layout,
                level,
                &self.failed_branches.lock(),
                per_branch,
            )
        };
        let branches =
            choose(remaining.unwrap_or(0).max(stripe_length)).or_else(|_| choose(stripe_length))?;
        Ok(Arc::new(branches.into()))
    }

    /// Returns the branches that took the stripe, by position.
    async fn write_stripe(
        self: &Arc<Self>,
        level: Level,
        stripe: u64,
        bytes: Bytes,
        placement: &RunPlacement,
    ) -> Result<Vec<BranchNo>> {
        let writer = self.clone();
        let shards = blocking(move || {
            let encoded = Stripe::encode(level, writer.layout.compress, bytes)?;
            (0..level.pieces())
                .map(|piece| encoded.seal(&writer.store.key, writer.id, stripe, piece))
                .collect::<Result<Vec<_>>>()
        })
        .await?;
        let mut slots: Vec<_> = (0..level.width()).collect();
        slots.sort_by_key(|slot| self.layout.position(level, stripe, *slot));
        let puts = slots.into_iter().zip(0..).map(|(slot, position)| {
            self.write_shard(level, position, &shards[level.piece_in(slot)], placement)
        });
        try_join_all(puts).await
    }

    /// If the branch at `position` fails, another branch replaces it for the rest of the run.
    async fn write_shard(
        &self,
        level: Level,
        position: usize,
        (name, shard): &(ObjectName, Bytes),
        placement: &RunPlacement,
    ) -> Result<BranchNo> {
        loop {
            let number = placement.lock()[position];
            if let Some(branch) = self.store.branch(number)
                && branch.put(name, shard.clone()).await.is_ok()
            {
                return Ok(number);
            }
            let mut placement = placement.lock();
            let mut failed = self.failed_branches.lock();
            failed.insert(number);
            if placement[position] == number {
                // The failure domains of failed branches still count as used, because other stripes
                // in flight may have shards there.
                let used: Vec<_> = placement.iter().chain(&*failed).copied().collect();
                let bytes = shard.len() as u64;
                let replacement = self
                    .store
                    .choose_branch(&self.layout, level, position, &used, &failed, bytes)
                    .ok_or_else(|| {
                        self.store.too_few_branches(self.layout.level, level.width() - 1)
                    })?;
                placement[position] = replacement.number;
            }
        }
    }
}
