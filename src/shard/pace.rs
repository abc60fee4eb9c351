//! Holds background work to a rate, and counts it.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::{sync::Mutex, time::Instant};

/// The rate is asked at least this often, in seconds, so that a new one holds for work under way.
const LONGEST_WAIT: f64 = 0.5;
/// Timers are late, and so many seconds of that are made up for.
const SLACK: f64 = 0.02;

pub struct RateLimiter {
    bytes_per_second: Box<dyn Fn() -> u64 + Send + Sync>,
    /// The bytes that have not been waited for, as of when.
    debt: Mutex<(f64, Instant)>,
    bytes: AtomicU64,
}

impl RateLimiter {
    pub fn new(bytes_per_second: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self {
            bytes_per_second: Box::new(bytes_per_second),
            debt: Mutex::new((0.0, Instant::now())),
            bytes: 0.into(),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Waits until the work before has been paid for.
    pub async fn pay(&self, bytes: u64) {
        let (debt, since) = &mut *self.debt.lock().await;
        loop {
            let (rate, now) = ((self.bytes_per_second)().max(1) as f64, Instant::now());
            *debt = (*debt - rate * (now - *since).as_secs_f64()).max(-SLACK * rate);
            *since = now;
            if *debt < 1.0 {
                break;
            }
            tokio::time::sleep(Duration::from_secs_f64((*debt / rate).min(LONGEST_WAIT))).await;
        }
        *debt += bytes as f64;
        self.bytes.fetch_add(bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_keeps_to_the_rate_of_the_moment() {
        let (rate, began) = (Arc::new(AtomicU64::new(1000)), Instant::now());
        let asked = rate.clone();
        let pace = RateLimiter::new(move || asked.load(Relaxed));
        for _ in 0..11 {
            pace.pay(500).await;
        }
        assert_eq!((began.elapsed().as_secs(), pace.bytes()), (5, 5500));
        pace.pay(1 << 30).await;
        tokio::join!(pace.pay(1), async { rate.store(1 << 30, Relaxed) });
        assert_eq!(began.elapsed().as_secs(), 6);
    }
}
