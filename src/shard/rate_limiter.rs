//! Limits background work to a number of bytes a second, and counts those bytes.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::{sync::Mutex, time::Instant};

/// The rate is read again at least this often, so that a new rate applies to work in progress.
const MAX_SLEEP_SECONDS: f64 = 0.5;
/// Timers fire late. The limiter makes up for this much of the delay.
const TIMER_SLACK_SECONDS: f64 = 0.02;

pub struct RateLimiter {
    bytes_per_second: Box<dyn Fn() -> u64 + Send + Sync>,
    backlog: Mutex<ByteBacklog>,
    total_bytes: AtomicU64,
}

/// The bytes that have been granted, but whose time has not yet passed.
struct ByteBacklog {
    bytes: f64,
    updated: Instant,
}

impl RateLimiter {
    pub fn new(bytes_per_second: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self {
            bytes_per_second: Box::new(bytes_per_second),
            backlog: Mutex::new(ByteBacklog { bytes: 0.0, updated: Instant::now() }),
            total_bytes: 0.into(),
        }
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.load(Relaxed)
    }

    /// Waits until the rate allows for all earlier work, and then grants `bytes` more.
    pub async fn acquire(&self, bytes: u64) {
        let mut backlog = self.backlog.lock().await;
        loop {
            let rate = (self.bytes_per_second)().max(1) as f64;
            let now = Instant::now();
            let elapsed = (now - backlog.updated).as_secs_f64();
            backlog.bytes = (backlog.bytes - rate * elapsed).max(-TIMER_SLACK_SECONDS * rate);
            backlog.updated = now;
            if backlog.bytes < 1.0 {
                break;
            }
            let seconds = (backlog.bytes / rate).min(MAX_SLEEP_SECONDS);
            tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
        }
        backlog.bytes += bytes as f64;
        self.total_bytes.fetch_add(bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_keeps_to_the_current_rate() {
        let rate = Arc::new(AtomicU64::new(1000));
        let started = Instant::now();
        let shared_rate = rate.clone();
        let limiter = RateLimiter::new(move || shared_rate.load(Relaxed));
        for _ in 0..11 {
            limiter.acquire(500).await;
        }
        assert_eq!((started.elapsed().as_secs(), limiter.total_bytes()), (5, 5500));
        limiter.acquire(1 << 30).await;
        tokio::join!(limiter.acquire(1), async { rate.store(1 << 30, Relaxed) });
        assert_eq!(started.elapsed().as_secs(), 6);
    }
}
