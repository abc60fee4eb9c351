//! How long to wait before trying again after a failure.

use std::time::Duration;

/// The waits double from [`Backoff::FIRST`] to [`Backoff::LONGEST`]. Each is shortened by a random
/// part of up to half, so that peers that failed together do not all retry together.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
    random: fastrand::Rng,
}

impl Backoff {
    pub const FIRST: Duration = Duration::from_millis(250);
    pub const LONGEST: Duration = Duration::from_secs(8);

    /// Counts one more failure, and returns the wait that follows it.
    pub fn next_wait(&mut self) -> Duration {
        let limit = Self::FIRST.saturating_mul(2u32.saturating_pow(self.failures));
        self.failures = self.failures.saturating_add(1);
        limit.min(Self::LONGEST).mul_f64(1.0 - self.random.f64() / 2.0)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit_and_differ_between_peers() {
        let [mut one, mut other] =
            [1, 2].map(|seed| Backoff { failures: 0, random: fastrand::Rng::with_seed(seed) });
        for limit in [250, 500, 1000, 2000, 4000].into_iter().chain([8000; 100]) {
            let wait = one.next_wait();
            assert!((limit / 2..=limit).contains(&wait.as_millis()), "{wait:?} for {limit} ms");
            assert_ne!(wait, other.next_wait());
        }
        one.reset();
        assert!(one.next_wait() <= Backoff::FIRST);
    }
}
