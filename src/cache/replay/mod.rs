//! Replays the queued writes to their owners, in rounds. Writes to overlapping paths go in order,
//! and the others go concurrently.

mod destination;
mod ordering;
mod revocation;
mod schedule;
mod sender;

use std::{collections::BTreeMap, sync::Arc};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use ordering::{PathSet, RefusedPaths};
pub use schedule::ReplaySchedule;
pub use sender::ReplaySender;
use sender::SendOutcome;
use voms::Serial;

use super::stores::{QueuedWrite, Stores};
use crate::{error::Result, pep::Subjects};

const MAX_IN_FLIGHT: usize = 16;
/// The files of applied writes are deleted after this many, and at the end of each round.
const CHECKPOINT_WRITES: usize = 2048;

pub struct Replayer {
    stores: Arc<Stores>,
    schedule: Arc<ReplaySchedule>,
    sender: ReplaySender,
    /// This is held for the whole of a round.
    round_lock: tokio::sync::Mutex<()>,
}

impl Replayer {
    pub fn new(stores: Arc<Stores>, schedule: Arc<ReplaySchedule>, sender: ReplaySender) -> Self {
        Self { stores, schedule, sender, round_lock: tokio::sync::Mutex::new(()) }
    }

    pub async fn wait_until_due(&self, has_left_writes: bool) {
        self.schedule.wait_until_due(&self.stores.queue, has_left_writes).await;
    }

    /// Tries each waiting write once, and with `retry_refused` each refused one too. Returns
    /// whether any write is still waiting.
    pub async fn run_round(&self, subjects: &dyn Subjects, retry_refused: bool) -> Result<bool> {
        let _round = self.round_lock.lock().await;
        self.schedule.record_round_start();
        let queue = &self.stores.queue;
        let writes = if retry_refused { queue.all() } else { queue.waiting() };
        let mut by_exposure = BTreeMap::<_, Vec<_>>::new();
        for write in writes {
            by_exposure.entry(write.exposure_key()).or_default().push(write);
        }
        let replays =
            by_exposure.into_values().map(|writes| self.replay_exposure(subjects, writes));
        let results = join_all(replays).await;
        self.schedule.record_round_end();
        for result in results {
            result?;
        }
        Ok(queue.has_waiting())
    }

    /// Deletes a queued write for good. This waits for any round, which may be sending the write.
    pub async fn discard(&self, id: Serial) -> Result<()> {
        let _round = self.round_lock.lock().await;
        self.stores.run_blocking(move |stores| stores.queue.discard(id)).await
    }

    /// Sends several writes at once, but none while an earlier one at, above or below its paths is
    /// in flight or waiting.
    async fn replay_exposure(
        &self,
        subjects: &dyn Subjects,
        writes: Vec<Arc<QueuedWrite>>,
    ) -> Result<()> {
        let queue = &self.stores.queue;
        let Some(first) = writes.first() else { return Ok(()) };
        let mut offline_error = self.sender.ping(first).await.err();
        if offline_error.is_some() {
            self.schedule.record_unreachable(self.sender.owner_of(first));
        }
        let mut unsent = writes.into_iter().peekable();
        let mut in_flight = FuturesUnordered::new();
        let mut in_flight_paths = PathSet::ordering_times();
        let mut waiting_paths = PathSet::default();
        let mut refused_paths = RefusedPaths::default();
        let mut applied = Vec::new();
        loop {
            while let Some(write) = unsent.next_if(|write| {
                in_flight.len() < MAX_IN_FLIGHT && !in_flight_paths.overlaps(write)
            }) {
                let refusal = self.sender.refusal_of(subjects, &write).or_else(|| {
                    let reason = "it comes after another that was refused";
                    refused_paths.has_dependency_of(&write).then(|| reason.into())
                });
                if let Some(reason) = refusal {
                    refused_paths.add(&write);
                    self.refuse(write, reason).await?;
                } else if let Some(error) = &offline_error {
                    queue.set_wait_reason(&write, &error.message);
                } else if waiting_paths.overlaps(&write) {
                    queue.set_wait_reason(&write, "it comes after another that is waiting");
                    waiting_paths.add(&write);
                } else {
                    in_flight_paths.add(&write);
                    in_flight
                        .push(async move { (self.sender.send(subjects, &write).await, write) });
                }
            }
            let Some((outcome, write)) = in_flight.next().await else { break };
            in_flight_paths.remove(&write);
            match outcome {
                SendOutcome::Applied => applied.push(write.id),
                SendOutcome::Refused(error) => {
                    refused_paths.add(&write);
                    self.refuse(write, error.message).await?;
                }
                SendOutcome::RetryLater(error) => {
                    queue.set_wait_reason(&write, &error.message);
                    waiting_paths.add(&write);
                }
                SendOutcome::Unreachable(error) => {
                    queue.set_wait_reason(&write, &error.message);
                    self.schedule.record_unreachable(self.sender.owner_of(&write));
                    offline_error = Some(error);
                }
            }
            if applied.len() >= CHECKPOINT_WRITES {
                self.checkpoint(std::mem::take(&mut applied)).await?;
            }
        }
        self.checkpoint(applied).await
    }

    /// A cancellation holds nothing that its user could want back, and so is dropped.
    async fn refuse(&self, write: Arc<QueuedWrite>, reason: String) -> Result<()> {
        if write.step.is_cancel() {
            return self.stores.run_blocking(move |stores| stores.queue.discard(write.id)).await;
        }
        self.stores.run_blocking(move |stores| stores.queue.mark_refused(&write, &reason)).await
    }

    /// Deletes the files of applied writes, after the metadata that replaces them is durable.
    async fn checkpoint(&self, applied: Vec<Serial>) -> Result<()> {
        if applied.is_empty() {
            return Ok(());
        }
        self.stores
            .run_blocking(move |stores| {
                // A failed flush is ignored. On a full disk, deleting the files is what frees
                // space, and the owner has all of these writes.
                let _ = stores.metadata.flush().and(stores.flush_state());
                stores.queue.delete_files(&applied)
            })
            .await
    }
}
