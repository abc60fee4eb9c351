//! Writing a blob. When that returns, every shard of its level is durable on a branch that still answers.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use bytes::{Bytes, BytesMut};
use futures_util::{TryStreamExt, future::try_join_all};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Array, Blob, BlobId, BranchNo, Layout, Lease, Level, Name, Stripe,
    blob::{RUN_STRIPES, Run},
    budget::WRITES,
};
use crate::{
    error::{Kind, Result, blocking},
    streams::ByteStream,
};

/// What the stripes of one blob share while they are written.
struct Writing {
    array: Arc<Array>,
    id: BlobId,
    layout: Layout,
    /// Those that have failed this blob, by being full or away.
    banned: Mutex<HashSet<BranchNo>>,
}

/// The branches of the run that is being written, by position.
type Crew = Arc<Mutex<Vec<BranchNo>>>;
type UnderWay = VecDeque<AbortOnDropHandle<Result<Vec<BranchNo>>>>;

impl Array {
    /// `length` is a hint for placing it. What a failed write leaves on the branches is a stray.
    pub async fn write(
        self: &Arc<Self>,
        layout: Layout,
        length: Option<u64>,
        body: ByteStream,
    ) -> Result<(Blob, Lease)> {
        if self.check_level(&layout).is_err() {
            self.probe().await;
            self.check_level(&layout)?;
        }
        let id = BlobId::random();
        let (lease, mut blob) =
            (self.lease(id), Blob { id, size: 0, layout: layout.clone(), runs: Vec::new() });
        let writing =
            Arc::new(Writing { array: self.clone(), id, layout, banned: Mutex::default() });
        writing.fill(&mut blob, length, body).await?;

        let mut gone = writing.banned.lock().clone();
        gone.retain(|number| self.branch(*number).is_none_or(|branch| !branch.is_up()));
        while let Some(at) =
            blob.runs.iter().position(|run| run.branches.iter().any(|b| gone.contains(b)))
        {
            let moved = self.move_run(&blob, at, &gone, None).await;
            blob.runs[at] = moved.map_err(|error| {
                Kind::Full.because(format_args!("a branch went away during the write: {error}"))
            })?;
        }
        Ok((blob, lease))
    }
}

/// Up to `wanted` bytes, fewer only at the end. `rest` holds what was read beyond the last call's.
async fn gather(
    body: &mut ByteStream,
    rest: &mut Bytes,
    wanted: usize,
    expected: usize,
) -> Result<Bytes> {
    let mut gathered = BytesMut::with_capacity(expected);
    while gathered.len() < wanted {
        if rest.is_empty() {
            let Some(chunk) = body.try_next().await? else { break };
            *rest = chunk;
        }
        gathered.extend_from_slice(&rest.split_to(rest.len().min(wanted - gathered.len())));
    }
    Ok(gathered.freeze())
}

/// Waits for the oldest stripe, and notes where it went.
async fn land(under_way: &mut UnderWay, runs: &mut Vec<Run>) -> Result<()> {
    let Some(task) = under_way.pop_front() else { return Ok(()) };
    let branches = task.await.map_err(|cause| Kind::Internal.because(cause))??;
    let stripe = runs.last().map_or(0, |run| run.stripes.end);
    match runs.last_mut() {
        Some(run) if run.branches == branches && !stripe.is_multiple_of(RUN_STRIPES) => {
            run.stripes.end += 1
        }
        _ => runs.push(Run { stripes: stripe..stripe + 1, branches }),
    }
    Ok(())
}

impl Writing {
    async fn fill(
        self: &Arc<Self>,
        blob: &mut Blob,
        length: Option<u64>,
        mut body: ByteStream,
    ) -> Result<()> {
        let (whole, mut rest, mut under_way) =
            (self.layout.stripe_bytes(), Bytes::new(), UnderWay::new());
        let mut crew = Crew::default();
        for stripe in 0u64.. {
            // A body that is longer than it was said to be still takes a whole stripe.
            let left = length.and_then(|length| length.checked_sub(blob.size));
            let expected = left.map_or(whole, |left| left.min(whole as u64) as usize);
            let share = loop {
                match WRITES.ahead(under_way.len(), expected) {
                    Some(share) => break share,
                    None if under_way.is_empty() => break WRITES.wait_for(expected).await?,
                    None => land(&mut under_way, &mut blob.runs).await?,
                }
            };
            let bytes = gather(&mut body, &mut rest, whole, expected).await?;
            if bytes.is_empty() {
                break;
            }
            blob.size += bytes.len() as u64;
            let (level, is_last) = (blob.level(), bytes.len() < whole);
            // At `single`, a file stays whole on one branch for as long as that has room.
            if stripe == 0 || (stripe.is_multiple_of(RUN_STRIPES) && level.width() > 1) {
                let each = left.unwrap_or(0).max(bytes.len() as u64).div_ceil(level.data() as u64);
                let least = bytes.len().div_ceil(level.data()) as u64;
                let muster =
                    |bytes| self.array.muster((&self.layout, level), &self.banned.lock(), bytes);
                crew = Arc::new(muster(each).or_else(|_| muster(least))?.into());
            }
            let (writing, crew) = (self.clone(), crew.clone());
            under_way.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
                let _share = share;
                writing.store(level, stripe, bytes, &crew).await
            })));
            if is_last {
                break;
            }
        }
        while !under_way.is_empty() {
            land(&mut under_way, &mut blob.runs).await?;
        }
        Ok(())
    }

    /// Returns the branches that took the stripe, by position.
    async fn store(
        self: &Arc<Self>,
        level: Level,
        stripe: u64,
        bytes: Bytes,
        crew: &Crew,
    ) -> Result<Vec<BranchNo>> {
        let this = self.clone();
        let shards = blocking(move || {
            let cut = Stripe::cut(level, this.layout.compress, bytes)?;
            (0..level.pieces())
                .map(|piece| cut.seal(&this.array.key, this.id, stripe, piece))
                .collect::<Result<Vec<_>>>()
        })
        .await?;
        let mut slots: Vec<_> = (0..level.width()).collect();
        slots.sort_by_key(|slot| self.layout.position(level, stripe, *slot));
        let puts = slots.into_iter().zip(0..).map(|(slot, position)| {
            self.place(level, position, &shards[level.piece_in(slot)], crew)
        });
        try_join_all(puts).await
    }

    /// A branch that fails gives its position to another, for the rest of the run.
    async fn place(
        &self,
        level: Level,
        position: usize,
        (name, shard): &(Name, Bytes),
        crew: &Crew,
    ) -> Result<BranchNo> {
        loop {
            let number = crew.lock()[position];
            if let Some(branch) = self.array.branch(number)
                && branch.put(name, shard.clone()).await.is_ok()
            {
                return Ok(number);
            }
            let (mut crew, mut banned) = (crew.lock(), self.banned.lock());
            banned.insert(number);
            if crew[position] == number {
                // The sites of those that failed stay taken: other stripes may have shards there yet.
                let taken: Vec<_> = crew.iter().chain(&*banned).copied().collect();
                let next = self.array.recruit(
                    (&self.layout, level),
                    position,
                    &taken,
                    &banned,
                    shard.len() as u64,
                );
                crew[position] = next
                    .ok_or_else(|| self.array.shortage(self.layout.level, level.width() - 1))?
                    .number;
            }
        }
    }
}
