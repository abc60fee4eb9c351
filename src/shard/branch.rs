//! A branch: an [`ObjectStorage`], and what has been learned about whether it answers, how fast it
//! is and how much space it has.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::{Capacity, ObjectGroup, ObjectName, ObjectStorage};
use crate::error::{Kind, Result};

/// A number is never reused for another branch of the same pool.
pub type BranchNo = u16;

/// The fixed cost of a call, as the number of bytes that take as long to transfer.
const CALL_OVERHEAD_BYTES: usize = 64 << 10;
/// The weight of a new measurement in the moving average.
const SMOOTHING: f64 = 0.25;
/// A speed estimate decays with age, so that a branch that was slow gets tried again.
const HALF_LIFE: Duration = Duration::from_secs(30);
/// Ends a call to a peer that answers pings but does nothing else.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
const PROBE_TIMEOUT: Duration = Duration::from_secs(15);
/// Seconds that are added to the cost of a branch that is down, so that it is asked last.
pub const LAST_RESORT_COST: f64 = 1e6;

pub struct Branch {
    pub number: BranchNo,
    /// The name that is shown to users.
    pub name: String,
    /// Branches that can fail together, such as two offers of one peer, have the same value.
    pub failure_domain: String,
    pub storage: Arc<dyn ObjectStorage>,
    health: Mutex<Health>,
}

#[derive(Debug, Clone, Default)]
pub struct Health {
    /// The message of the last failure, for as long as the branch is down.
    pub failure: Option<String>,
    pub capacity: Capacity,
    /// The pool is moving its shards off this branch, and places no new ones on it.
    pub retired: bool,
    speed: Option<SpeedEstimate>,
    pending_reads: u32,
}

#[derive(Debug, Clone, Copy)]
struct SpeedEstimate {
    seconds_per_byte: f64,
    measured: Instant,
}

/// A read that has been assigned to a branch. It adds to the branch's cost until it is dropped.
pub struct PendingRead {
    branch: Arc<Branch>,
    started: Instant,
    /// An estimate of the bytes that the branch must transfer before this read is done.
    queued_bytes: f64,
    has_succeeded: bool,
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.failure.is_none()
    }

    pub fn accepts_writes(&self) -> bool {
        self.is_up() && !self.retired && !self.capacity.withdrawn
    }

    /// The time to read a mebibyte when the branch is otherwise idle.
    pub fn latency(&self) -> Option<Duration> {
        self.speed.map(|speed| Duration::from_secs_f64(speed.seconds_per_byte * (1 << 20) as f64))
    }
}

impl Branch {
    pub fn new(
        number: BranchNo,
        name: String,
        failure_domain: String,
        storage: Arc<dyn ObjectStorage>,
    ) -> Arc<Self> {
        Arc::new(Self { number, name, failure_domain, storage, health: Mutex::default() })
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    pub fn is_up(&self) -> bool {
        self.health.lock().is_up()
    }

    pub fn set_retired(&self, retired: bool) {
        self.health.lock().retired = retired;
    }

    /// Estimates the seconds that a read of `bytes` would take, behind the pending reads.
    pub(super) fn read_cost(&self, bytes: usize) -> f64 {
        let health = self.health.lock();
        let decayed = |speed: SpeedEstimate| {
            speed.seconds_per_byte
                * 0.5f64.powf(speed.measured.elapsed().div_duration_f64(HALF_LIFE))
        };
        // A branch that was never measured counts as fast, so that it gets measured.
        let seconds_per_byte = health.speed.map_or(0.0, decayed).max(1e-9);
        let wait = seconds_per_byte
            * (bytes + CALL_OVERHEAD_BYTES) as f64
            * f64::from(health.pending_reads + 1);
        if health.is_up() { wait } else { LAST_RESORT_COST + wait }
    }

    pub(super) fn begin_read(self: &Arc<Self>, bytes: usize) -> PendingRead {
        let mut health = self.health.lock();
        health.pending_reads += 1;
        PendingRead {
            branch: self.clone(),
            started: Instant::now(),
            queued_bytes: (bytes + CALL_OVERHEAD_BYTES) as f64 * f64::from(health.pending_reads),
            has_succeeded: false,
        }
    }

    /// Runs a call to the storage with a timeout. A failure marks the branch as full or as down,
    /// and only [`Branch::probe`] marks it as up again.
    pub async fn monitored<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.monitored_with_timeout(CALL_TIMEOUT, call).await
    }

    async fn monitored_with_timeout<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = tokio::time::timeout(timeout, call).await.unwrap_or_else(|_| {
            Err(Kind::Unavailable.because(format_args!(
                "the branch did not answer within {} seconds",
                timeout.as_secs()
            )))
        });
        result.map_err(|error| {
            let mut health = self.health.lock();
            if error.kind == Kind::Full {
                health.capacity.free = Some(0);
            } else {
                health.failure = Some(error.message.clone());
            }
            error.about(&self.name)
        })
    }

    pub async fn put(&self, name: &ObjectName, bytes: Bytes) -> Result<()> {
        let length = bytes.len() as u64;
        self.monitored(self.storage.put(name, bytes)).await?;
        if let Some(free) = &mut self.health.lock().capacity.free {
            *free = free.saturating_sub(length);
        }
        Ok(())
    }

    pub async fn get(&self, name: &ObjectName) -> Result<Option<Bytes>> {
        self.monitored(self.storage.get(name)).await
    }

    pub async fn delete(&self, names: Vec<ObjectName>) -> Result<()> {
        self.monitored(self.storage.delete(names)).await
    }

    /// Deletes every object that the pool has on this branch.
    pub async fn clear(&self) -> Result<()> {
        for group in ObjectGroup::ALL {
            let mut batches = self.monitored(self.storage.list(group)).await?;
            while let Some(names) = self.monitored(batches.try_next()).await? {
                self.delete(names).await?;
            }
        }
        Ok(())
    }

    /// Asks the branch for its capacity, and marks it as up if it answers.
    pub async fn probe(&self) {
        if let Ok(capacity) =
            self.monitored_with_timeout(PROBE_TIMEOUT, self.storage.capacity()).await
        {
            let mut health = self.health.lock();
            health.failure = None;
            health.capacity = capacity;
        }
    }
}

impl PendingRead {
    pub async fn get(mut self, name: &ObjectName) -> Result<Option<Bytes>> {
        let result = self.branch.get(name).await;
        self.has_succeeded = matches!(result, Ok(Some(_)));
        result
    }
}

impl Drop for PendingRead {
    /// Updates the branch's speed estimate. A read that failed or was abandoned shows only that the
    /// branch is at least that slow, so it can raise the estimate but not lower it.
    fn drop(&mut self) {
        let mut health = self.branch.health.lock();
        health.pending_reads -= 1;
        let observed = self.started.elapsed().as_secs_f64() / self.queued_bytes;
        let previous = health.speed.map(|speed| speed.seconds_per_byte);
        if self.has_succeeded || previous.is_none_or(|previous| observed > previous) {
            let seconds_per_byte =
                previous.map_or(observed, |previous| previous + SMOOTHING * (observed - previous));
            health.speed = Some(SpeedEstimate { seconds_per_byte, measured: Instant::now() });
        }
    }
}
