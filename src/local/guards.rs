//! Makes "check, then change" one step, without making unrelated changes wait.

use parking_lot::{Condvar, Mutex};

use crate::owner::PathKey;

#[derive(Default)]
pub struct Guards {
    held: Mutex<Vec<PathKey>>,
    released: Condvar,
}

pub struct Guard<'a> {
    guards: &'a Guards,
    keys: Vec<PathKey>,
}

impl Guards {
    /// Waits until nobody holds any of `keys`, or a path above or below one. All are taken at
    /// once, so two holders cannot wait for each other.
    pub fn hold(&self, keys: Vec<PathKey>) -> Guard<'_> {
        let overlaps =
            |other: &PathKey| keys.iter().any(|key| key.is_within(other) || other.is_within(key));
        let mut held = self.held.lock();
        self.released.wait_while(&mut held, |held| held.iter().any(overlaps));
        held.extend(keys.iter().cloned());
        Guard { guards: self, keys }
    }
}

impl Guard<'_> {
    pub fn keys(&self) -> &[PathKey] {
        &self.keys
    }

    pub fn covers(&self, key: &PathKey) -> bool {
        self.keys.iter().any(|held| key.is_within(held))
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        self.guards.held.lock().retain(|key| !self.keys.contains(key));
        self.guards.released.notify_all();
    }
}
