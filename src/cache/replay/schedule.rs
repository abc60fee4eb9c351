//! Decides when the next round of replay starts.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use voms::PeerId;

use crate::{backoff::Backoff, cache::stores::WriteQueue};

/// How long a new write waits for the earlier ones at its path, before it is queued behind them.
const ROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// A new write does not wait at all if its owner was unreachable this recently.
const RECENTLY: Duration = Duration::from_millis(250);

#[derive(Default)]
struct RoundCounts {
    started: u64,
    finished: u64,
}

#[derive(Default)]
pub struct ReplaySchedule {
    write_queued: Notify,
    retry_requested: Notify,
    backoff: Mutex<Backoff>,
    rounds: watch::Sender<RoundCounts>,
    last_unreachable: Mutex<HashMap<PeerId, Instant>>,
    /// The exposures that have new changes from a mount, and whether a task has taken each up.
    write_backs: Mutex<HashMap<String, bool>>,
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

    pub fn request_write_back(&self, exposure: &str) {
        let mut write_backs = self.write_backs.lock();
        if !write_backs.contains_key(exposure) {
            write_backs.insert(exposure.into(), false);
            self.write_back_requested.notify_one();
        }
    }

    pub async fn next_write_backs(&self) -> Vec<String> {
        self.write_back_requested.notified().await;
        let mut write_backs = self.write_backs.lock();
        let new = write_backs.iter_mut().filter_map(|(exposure, is_taken)| {
            (!std::mem::replace(is_taken, true)).then(|| exposure.clone())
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
