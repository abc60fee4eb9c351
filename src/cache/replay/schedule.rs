//! Decides when the next round of replay starts.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use voms::PeerId;

use crate::{backend::BatchedWrite, backoff::Backoff, cache::stores::WriteQueue};

/// How long a new write waits for the earlier ones at its path, before it is queued behind them.
const ROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a mount's change waits for others to join its batch, or to be merged with it.
const LINGER: Duration = Duration::from_millis(500);
/// A new write does not wait at all if its owner was unreachable this recently.
const RECENTLY: Duration = Duration::from_millis(250);

#[derive(Default)]
struct RoundCounts {
    started: u64,
    finished: u64,
}

#[derive(Default)]
struct WriteBack {
    /// A task has taken it up.
    is_taken: bool,
    copied_files: usize,
    is_batch_full: Arc<Notify>,
}

#[derive(Default)]
pub struct ReplaySchedule {
    write_queued: Notify,
    retry_requested: Notify,
    backoff: Mutex<Backoff>,
    rounds: watch::Sender<RoundCounts>,
    last_unreachable: Mutex<HashMap<PeerId, Instant>>,
    /// The exposures that have new changes from a mount.
    write_backs: Mutex<HashMap<String, WriteBack>>,
    write_back_requested: Notify,
}

impl ReplaySchedule {
    /// Starts a round if the queue was empty. A back-off is not cut short.
    pub fn notify_queued(&self) {
        self.write_queued.notify_one();
    }

    /// Starts a round even during a back-off, because an owner may be reachable again.
    pub fn retry_now(&self) {
        self.notify_queued();
        self.retry_requested.notify_one();
    }

    /// Starts a round and waits briefly for its end, unless `owner` was unreachable a moment ago.
    pub async fn wait_for_round(&self, owner: PeerId) {
        if self.was_just_unreachable(owner) {
            return;
        }
        let started = self.rounds.borrow().started;
        self.retry_now();
        let mut rounds = self.rounds.subscribe();
        let _ = timeout(ROUND_TIMEOUT, rounds.wait_for(|rounds| rounds.finished > started)).await;
    }

    /// Waits until the next round is due. The wait grows with each round in a row that has left
    /// writes waiting. `has_left_writes` says whether the last round did.
    pub async fn wait_until_due(&self, queue: &WriteQueue, has_left_writes: bool) {
        if !has_left_writes {
            self.backoff.lock().reset();
            if !queue.has_waiting() {
                return self.write_queued.notified().await;
            }
        }
        let wait = self.backoff.lock().next_wait();
        let _ = timeout(wait, self.retry_requested.notified()).await;
    }

    pub fn was_just_unreachable(&self, owner: PeerId) -> bool {
        self.last_unreachable.lock().get(&owner).is_some_and(|at| at.elapsed() < RECENTLY)
    }

    /// `is_copy` is for a change that gives a file an earlier time, as tar, rsync and `cp -a` do.
    /// Such a file is finished, so nothing is gained by waiting once there is a batch of them.
    pub fn request_write_back(&self, exposure: &str, is_copy: bool) {
        let mut write_backs = self.write_backs.lock();
        let write_back = write_backs.entry(exposure.into()).or_insert_with(|| {
            self.write_back_requested.notify_one();
            WriteBack::default()
        });
        write_back.copied_files += usize::from(is_copy);
        if write_back.copied_files == BatchedWrite::MAX_WRITES {
            write_back.is_batch_full.notify_one();
        }
    }

    pub(super) async fn linger(&self, exposure: &str) {
        let is_full = self.write_backs.lock().get(exposure).map(|one| one.is_batch_full.clone());
        let _ = timeout(LINGER, is_full.unwrap_or_default().notified()).await;
    }

    pub async fn next_write_backs(&self) -> Vec<String> {
        self.write_back_requested.notified().await;
        let mut write_backs = self.write_backs.lock();
        let new = write_backs.iter_mut().filter_map(|(exposure, write_back)| {
            (!std::mem::replace(&mut write_back.is_taken, true)).then(|| exposure.clone())
        });
        new.collect()
    }

    pub(super) fn record_write_back_start(&self, exposure: &str) {
        self.write_backs.lock().remove(exposure);
    }

    pub(super) fn record_round_start(&self) {
        self.rounds.send_modify(|rounds| rounds.started += 1);
    }

    pub(super) fn record_round_end(&self) {
        self.rounds.send_modify(|rounds| rounds.finished = rounds.started);
    }

    pub(super) fn record_unreachable(&self, owner: PeerId) {
        self.last_unreachable.lock().insert(owner, Instant::now());
    }
}
