//! Replays the queued writes to their owners, in rounds. Writes to overlapping paths go in order,
//! and the others go concurrently.

mod batch;
mod destination;
mod ordering;
mod results;
mod revocation;
mod round;
mod schedule;
mod sender;

use std::{collections::BTreeSet, fs, sync::Arc};

use futures_util::future::join_all;
pub use round::Urgency;
use round::{Left, Round};
pub use schedule::ReplaySchedule;
pub use sender::{ReplaySender, body_of};
use tokio::sync::Mutex;
use voms::Serial;

use super::stores::{QueuedWrite, Stores};
use crate::{error::Result, keyed::KeyedLocks, pep::Subjects};

pub struct Replayer {
    stores: Arc<Stores>,
    pub schedule: Arc<ReplaySchedule>,
    sender: ReplaySender,
    /// This is held for the whole of a round over all exposures.
    round_lock: Mutex<()>,
    /// Each is held while the writes to its exposure are sent.
    exposure_locks: KeyedLocks<String, Mutex<()>>,
    checkpoint_lock: Mutex<()>,
}

impl Replayer {
    pub fn new(stores: Arc<Stores>, schedule: Arc<ReplaySchedule>, sender: ReplaySender) -> Self {
        let [round_lock, checkpoint_lock] = Default::default();
        let exposure_locks = KeyedLocks::default();
        Self { stores, schedule, sender, round_lock, exposure_locks, checkpoint_lock }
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
        let exposures: BTreeSet<_> = writes.iter().map(|write| write.exposure_key()).collect();
        let urgency = if retry_refused { Urgency::Everything } else { Urgency::Routine };
        let replays = exposures.iter().map(|key| self.replay_exposure(subjects, key, urgency));
        let results = join_all(replays).await;
        self.schedule.record_round_end();
        for result in results {
            result?;
        }
        Ok(queue.has_waiting())
    }

    /// Sends a mount's changes to one exposure, a moment after the first of them was made.
    pub async fn write_back(&self, subjects: &dyn Subjects, exposure: &str) -> Result<()> {
        self.schedule.linger(exposure).await;
        let lock = self.exposure_locks.get(exposure.into());
        // Changes that are made while an earlier round runs need no further call of this.
        drop(lock.lock().await);
        self.schedule.record_write_back_start(exposure);
        self.replay_exposure(subjects, exposure, Urgency::Routine).await
    }

    /// Tries each write to one exposure once. What the owner cannot take is durable here afterwards.
    pub async fn replay_exposure(
        &self,
        subjects: &dyn Subjects,
        exposure: &str,
        urgency: Urgency,
    ) -> Result<()> {
        if urgency != Urgency::Routine {
            let _queue = self.stores.lock_queue().await;
            self.stores.queue.end_merging();
        }
        let _exposure = self.exposure_locks.get(exposure.into()).lock_owned().await;
        let mut writes = self.stores.queue.all();
        writes.retain(|write| {
            (urgency == Urgency::Everything || !write.is_refused())
                && write.exposure_key() == exposure
        });
        let Left { is_held, is_stalled } =
            Round::new(self, subjects, writes, urgency).run().await?;
        if is_stalled {
            self.schedule.notify_queued();
            self.stores.promote_logged().await?;
        } else if is_held {
            self.schedule.request_write_back(exposure, false);
        }
        Ok(())
    }

    /// Deletes a queued write for good. This waits for any round, which may be sending the write.
    pub async fn discard(&self, id: Serial) -> Result<()> {
        let write = self.stores.queue.all().into_iter().find(|write| write.id == id);
        let exposure = write.map(|write| write.exposure_key()).unwrap_or_default();
        let _exposure = self.exposure_locks.get(exposure).lock_owned().await;
        let _queue = self.stores.lock_queue().await;
        self.stores.run_blocking(move |stores| stores.queue.discard(id)).await
    }

    /// Deletes the files of applied writes, after the metadata that replaces them is durable.
    async fn checkpoint(&self, applied: Vec<Arc<QueuedWrite>>) -> Result<()> {
        if applied.is_empty() {
            return Ok(());
        }
        self.stores
            .run_blocking(move |stores| {
                flush_results(stores);
                let ids: Vec<_> = applied.iter().map(|write| write.id).collect();
                stores.queue.delete_files(&ids)?;
                stores.attempts.settle_replayed(applied.iter().map(|write| &**write));
                Ok(())
            })
            .await
    }

    /// As [`Replayer::checkpoint`], for the writes in the log. No round waits for this.
    pub async fn checkpoint_log(&self) -> Result<()> {
        let _checkpoint = self.checkpoint_lock.lock().await;
        let stores = &self.stores;
        let Some(count) = stores.queue.due_for_checkpoint() else { return Ok(()) };
        let flush = |stores: &Stores| {
            flush_results(stores);
            Ok(())
        };
        stores.run_blocking(flush).await?;
        let queue_lock = stores.lock_queue().await;
        let applied = stores.run_blocking(move |stores| stores.queue.checkpoint_log(count)).await?;
        drop(queue_lock);
        let delete = move |stores: &Stores| {
            for write in applied.iter().filter(|write| write.has_contents()) {
                let _ = fs::remove_file(stores.queue.data_file(write.id));
            }
            stores.attempts.settle_replayed(applied.iter());
            Ok(())
        };
        stores.run_blocking(delete).await
    }
}

/// A failure is ignored. On a full disk, deleting the files of applied writes is what frees space,
/// and the owner has all of them.
fn flush_results(stores: &Stores) {
    let _ = stores.metadata.flush().and(stores.flush_state());
}
