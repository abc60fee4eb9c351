//! Bounds the memory that stripes on their way take, over all transfers.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Kind, Result};

/// In stripes' own bytes. With their parity and their sealed copies, they take up to three times that.
const TOTAL_KIB: usize = 64 << 10;
/// What one transfer has under way, if there is room: enough to keep every branch of a stripe busy.
const AHEAD_BYTES: usize = 12 << 20;
const MAX_AHEAD: usize = 16;
const PATIENCE: Duration = Duration::from_secs(60);

static FREE: Semaphore = Semaphore::const_new(TOTAL_KIB);

pub type Share = SemaphorePermit<'static>;

fn kib(bytes: usize) -> u32 {
    bytes.div_ceil(1024).min(TOTAL_KIB) as u32
}

/// For a transfer that has nothing under way, so that none waits while it holds a share.
pub async fn wait_for(bytes: usize) -> Result<Share> {
    let share = tokio::time::timeout(PATIENCE, FREE.acquire_many(kib(bytes))).await;
    let busy =
        || Kind::Throttled.because("the keeper has too many transfers under way: try again later");
    share.ok().and_then(Result::ok).ok_or_else(busy)
}

/// For one that has `under_way` stripes of `bytes` already. Half is kept for those that have none.
pub fn ahead(under_way: usize, bytes: usize) -> Option<Share> {
    let is_modest = under_way < (AHEAD_BYTES / bytes.max(1)).clamp(2, MAX_AHEAD);
    (is_modest && FREE.available_permits() > TOTAL_KIB / 2)
        .then(|| FREE.try_acquire_many(kib(bytes)).ok())?
}
