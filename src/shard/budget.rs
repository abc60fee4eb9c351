//! Bounds the memory that stripes on their way take, over all transfers.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Kind, Result};

/// What one transfer has under way, if there is room: enough to keep every branch of a stripe busy.
const AHEAD_BYTES: usize = 12 << 20;
const MAX_AHEAD: usize = 16;
/// Of a budget, what all transfers together may use to work ahead. The rest is for those that would stand still.
const AHEAD_KIB: usize = 32 << 10;
const PATIENCE: Duration = Duration::from_secs(60);

/// There are two, since a copy's reader holds a share while it waits for its writer to get one.
pub static READS: Budget = Budget::of(96 << 10);
/// With their parity and their sealed copies, these stripes take up to three times their share.
pub static WRITES: Budget = Budget::of(64 << 10);

pub struct Budget {
    total_kib: usize,
    free: Semaphore,
}

pub type Share = SemaphorePermit<'static>;

impl Budget {
    const fn of(total_kib: usize) -> Self {
        Self { total_kib, free: Semaphore::const_new(total_kib) }
    }

    fn kib(&self, bytes: usize) -> u32 {
        bytes.div_ceil(1024).min(self.total_kib) as u32
    }

    /// For a transfer that has nothing under way, so that none waits while it holds a share.
    pub async fn wait_for(&'static self, bytes: usize) -> Result<Share> {
        let share = tokio::time::timeout(PATIENCE, self.free.acquire_many(self.kib(bytes))).await;
        let busy = || {
            Kind::Throttled.because("the keeper has too many transfers under way: try again later")
        };
        share.ok().and_then(Result::ok).ok_or_else(busy)
    }

    /// For one that has `under_way` stripes of `bytes` already.
    pub fn ahead(&'static self, under_way: usize, bytes: usize) -> Option<Share> {
        let is_modest = under_way < (AHEAD_BYTES / bytes.max(1)).clamp(2, MAX_AHEAD);
        let has_room = self.total_kib - self.free.available_permits() < AHEAD_KIB;
        (is_modest && has_room).then(|| self.free.try_acquire_many(self.kib(bytes)).ok())?
    }
}
