//! A shelf with what has been learned of it: whether it answers, how fast, and how much room it has.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::{Group, Name, Room, Shelf};
use crate::error::{Kind, Result};

/// Never given to another branch of the same array.
pub type BranchNo = u16;

/// A call costs as much as moving this many more bytes.
const CALL_BYTES: usize = 64 << 10;
/// The weight of a new measurement in the moving average.
const SMOOTHING: f64 = 0.25;
/// An old estimate shrinks, so that a branch that was slow is tried again.
const HALF_LIFE: Duration = Duration::from_secs(30);
/// For a peer that answers pings and does nothing else.
const DEADLINE: Duration = Duration::from_secs(120);
const PROBE_DEADLINE: Duration = Duration::from_secs(15);
/// The cost of a branch that is down, in seconds: it is the last resort.
pub const LAST_RESORT: f64 = 1e6;

pub struct Branch {
    pub number: BranchNo,
    /// For people.
    pub name: String,
    /// Branches that fail together have the same.
    pub site: String,
    pub shelf: Arc<dyn Shelf>,
    health: Mutex<Health>,
}

#[derive(Debug, Clone, Default)]
pub struct Health {
    /// Since when it has failed, and its last failure.
    pub down: Option<(Instant, String)>,
    pub room: Room,
    /// It is to be emptied.
    pub retired: bool,
    /// Seconds for each byte, as of when.
    pace: Option<(f64, Instant)>,
    under_way: u32,
}

/// A read that has been given to a branch. It counts in the branch's cost from then on.
pub struct Turn {
    branch: Arc<Branch>,
    began: Instant,
    /// The bytes that the branch had to move before this read was done, by a guess.
    load: f64,
    is_measured: bool,
}

impl Health {
    pub fn takes_more(&self) -> bool {
        self.down.is_none() && !self.retired && !self.room.withdrawn
    }

    /// What a read of a mebibyte takes when the branch has nothing else to do.
    pub fn latency(&self) -> Option<Duration> {
        self.pace.map(|(pace, _)| Duration::from_secs_f64(pace * (1 << 20) as f64))
    }
}

impl Branch {
    pub fn new(number: BranchNo, name: String, site: String, shelf: Arc<dyn Shelf>) -> Arc<Self> {
        Arc::new(Self { number, name, site, shelf, health: Mutex::default() })
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    pub fn is_up(&self) -> bool {
        self.health.lock().down.is_none()
    }

    pub fn retire(&self, retired: bool) {
        self.health.lock().retired = retired;
    }

    /// The seconds that a read of `bytes` would take, behind those under way.
    pub(super) fn cost(&self, bytes: usize) -> f64 {
        let health = self.health.lock();
        let faded = |(pace, at): (f64, Instant)| {
            pace * 0.5f64.powf(at.elapsed().div_duration_f64(HALF_LIFE))
        };
        // One that was never measured is taken for fast, so that it gets measured.
        let pace = health.pace.map_or(0.0, faded).max(1e-9);
        let wait = pace * (bytes + CALL_BYTES) as f64 * f64::from(health.under_way + 1);
        if health.down.is_some() { LAST_RESORT + wait } else { wait }
    }

    pub(super) fn take_turn(self: &Arc<Self>, bytes: usize) -> Turn {
        let mut health = self.health.lock();
        health.under_way += 1;
        let load = (bytes + CALL_BYTES) as f64 * f64::from(health.under_way);
        Turn { branch: self.clone(), began: Instant::now(), load, is_measured: false }
    }

    /// Runs a call to the shelf, and learns from how it ends. Only a probe brings a branch back.
    pub async fn watch<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.watch_for(DEADLINE, call).await
    }

    async fn watch_for<T>(
        &self,
        deadline: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let done = tokio::time::timeout(deadline, call).await;
        let done = done.unwrap_or_else(|_| Err(Kind::Unavailable.because("it does not answer")));
        done.map_err(|error| {
            let mut health = self.health.lock();
            match error.kind {
                Kind::Full => health.room.free = Some(0),
                _ => {
                    health.down = Some((
                        health.down.as_ref().map_or_else(Instant::now, |down| down.0),
                        error.message.clone(),
                    ))
                }
            }
            error.about(&self.name)
        })
    }

    pub async fn put(&self, name: &Name, bytes: Bytes) -> Result<()> {
        let length = bytes.len() as u64;
        self.watch(self.shelf.put(name, bytes)).await?;
        self.health
            .lock()
            .room
            .free
            .iter_mut()
            .for_each(|free| *free = free.saturating_sub(length));
        Ok(())
    }

    pub async fn get(&self, name: &Name) -> Result<Option<Bytes>> {
        self.watch(self.shelf.get(name)).await
    }

    /// Deletes everything.
    pub async fn clear(&self) -> Result<()> {
        for group in [Group::Shards, Group::Notes] {
            let mut batches = self.watch(self.shelf.list(group)).await?;
            while let Some(names) = self.watch(batches.try_next()).await? {
                self.watch(self.shelf.delete(names)).await?;
            }
        }
        Ok(())
    }

    pub async fn probe(&self) {
        if let Ok(room) = self.watch_for(PROBE_DEADLINE, self.shelf.room()).await {
            let mut health = self.health.lock();
            (health.down, health.room) = (None, room);
        }
    }
}

impl Turn {
    pub async fn get(mut self, name: &Name) -> Result<Option<Bytes>> {
        let got = self.branch.get(name).await;
        self.is_measured = matches!(got, Ok(Some(_)));
        got
    }
}

impl Drop for Turn {
    /// A read that was given up still shows that the branch is at least that slow.
    fn drop(&mut self) {
        let (mut health, seen) =
            (self.branch.health.lock(), self.began.elapsed().as_secs_f64() / self.load);
        health.under_way -= 1;
        let known = health.pace.map(|(pace, _)| pace);
        if self.is_measured || known.is_none_or(|known| seen > known) {
            health.pace = Some((
                known.map_or(seen, |known| known + SMOOTHING * (seen - known)),
                Instant::now(),
            ));
        }
    }
}
