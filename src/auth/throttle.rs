//! Rate limits on sign-in attempts. They slow down guessing without affecting signed-in users.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    num::NonZeroU32,
    time::Duration,
};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use voms::UserName;

use crate::error::{Kind, Result};

/// Counts attempts in a fixed number of buckets, so that made-up names cost no memory.
struct Buckets {
    limiter: DefaultKeyedRateLimiter<u16>,
    hasher: RandomState,
}

impl Buckets {
    fn new(burst: u32, refill: Duration) -> Self {
        let quota = Quota::with_period(refill).zip(NonZeroU32::new(burst));
        let (quota, burst) = quota.expect("the limits are not zero");
        Self { limiter: RateLimiter::keyed(quota.allow_burst(burst)), hasher: RandomState::new() }
    }

    fn admit(&self, key: impl Hash) -> bool {
        self.limiter.check_key(&(self.hasher.hash_one(key) as u16)).is_ok()
    }
}

/// Limits the sign-ins that need a slow hash. A password that has been accepted once needs none.
pub struct Throttle {
    by_pair: Buckets,
    by_source: Buckets,
    by_user: Buckets,
}

impl Throttle {
    /// For one user from one source, allows `burst` attempts at once, and then one every 2 s.
    pub fn new(burst: u32) -> Self {
        Self {
            by_pair: Buckets::new(burst, Duration::from_secs(2)),
            // A whole class may sign in from behind one address.
            by_source: Buckets::new(300, Duration::from_millis(100)),
            by_user: Buckets::new(10 * burst, Duration::from_millis(500)),
        }
    }

    pub fn admit(&self, source: impl Hash, user: &UserName) -> Result<()> {
        if self.by_pair.admit((&source, user))
            && self.by_source.admit(&source)
            && self.by_user.admit(user)
        {
            return Ok(());
        }
        Err(Kind::Throttled.because("too many sign-in attempts: wait a little, and try again"))
    }
}
