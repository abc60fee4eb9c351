//! Bounds the memory that stripes in flight use, across all transfers.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Kind, Result};

/// How far one transfer works ahead when memory allows. It is enough to keep every branch of a
/// stripe busy.
const AHEAD_BYTES: usize = 12 << 20;
const MAX_STRIPES_AHEAD: usize = 16;
/// The part of a budget that all transfers together may use to work ahead. The rest is kept for
/// transfers that would otherwise stall.
const TOTAL_AHEAD_KIB: usize = 32 << 10;
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Reads and writes have separate budgets, because the reader of a copy holds memory while it waits
/// for its writer to get some.
pub static READS: MemoryBudget = MemoryBudget::new(96 << 10);
/// With its parity and its sealed shards, a stripe being written uses up to three times the memory
/// that it reserves.
pub static WRITES: MemoryBudget = MemoryBudget::new(64 << 10);

pub struct MemoryBudget {
    total_kib: usize,
    free_kib: Semaphore,
}

pub type ReservedMemory = SemaphorePermit<'static>;

impl MemoryBudget {
    const fn new(total_kib: usize) -> Self {
        Self { total_kib, free_kib: Semaphore::const_new(total_kib) }
    }

    fn kib(&self, bytes: usize) -> u32 {
        bytes.div_ceil(1024).min(self.total_kib) as u32
    }

    /// Waits for memory. Only a transfer that has no stripe in flight may call this, so that nobody
    /// waits for memory while holding some.
    pub async fn reserve(&'static self, bytes: usize) -> Result<ReservedMemory> {
        let reserving = self.free_kib.acquire_many(self.kib(bytes));
        match tokio::time::timeout(WAIT_TIMEOUT, reserving).await {
            Ok(Ok(memory)) => Ok(memory),
            _ => Err(Kind::Throttled
                .because("the keeper has too many transfers under way: try again later")),
        }
    }

    /// Reserves memory for one more stripe of `bytes`, without waiting, for a transfer that already
    /// has `in_flight` stripes.
    pub fn try_reserve_ahead(
        &'static self,
        in_flight: usize,
        bytes: usize,
    ) -> Option<ReservedMemory> {
        let max_in_flight = (AHEAD_BYTES / bytes.max(1)).clamp(2, MAX_STRIPES_AHEAD);
        let used_kib = self.total_kib - self.free_kib.available_permits();
        if in_flight >= max_in_flight || used_kib >= TOTAL_AHEAD_KIB {
            return None;
        }
        self.free_kib.try_acquire_many(self.kib(bytes)).ok()
    }
}
