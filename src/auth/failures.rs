//! Remembers the passwords that have just failed.
//!
//! A device that was never told of a new password retries the old one for ever. Such a retry is no
//! guess, so it is answered without a slow hash, and does not count towards the limit that it shares
//! with the right password.

use jiff::{SignedDuration, Timestamp};
use quick_cache::sync::Cache;
use voms::{Serial, User};

const MAX_FAILURES: usize = 8192;
/// This limits the harm if a new password reaches the authority, but not this peer's VO state.
const REMEMBERED_FOR: SignedDuration = SignedDuration::from_mins(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    Wrong,
    /// It matches no password that this peer knows, and the authority could not be asked.
    Unconfirmed,
}

/// One password from one source, against the passwords that its user has now.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Attempt {
    presented: [u8; 32],
    source: u128,
    credentials: Vec<Serial>,
}

impl Attempt {
    /// `presented` is a keyed hash of the name and the password.
    pub fn new(presented: [u8; 32], source: u128, user: Option<&User>) -> Self {
        Self {
            presented,
            source,
            credentials: user.into_iter().flat_map(User::credentials).collect(),
        }
    }
}

pub struct Failures(Cache<Attempt, (Failure, Timestamp)>);

impl Default for Failures {
    fn default() -> Self {
        Self(Cache::new(MAX_FAILURES))
    }
}

impl Failures {
    pub fn get(&self, attempt: &Attempt, now: Timestamp) -> Option<Failure> {
        let (failure, at) = self.0.get(attempt)?;
        (now.duration_since(at).abs() < REMEMBERED_FOR).then_some(failure)
    }

    pub fn insert(&self, attempt: Attempt, failure: Failure, now: Timestamp) {
        self.0.insert(attempt, (failure, now));
    }
}
