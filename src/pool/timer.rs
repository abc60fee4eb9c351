//! Lets a step that runs often do part of its work less often.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A timer that is due at first, and then at most once in each period.
#[derive(Default)]
pub struct IntervalTimer {
    last_due: Mutex<Option<Instant>>,
}

impl IntervalTimer {
    /// Returns whether the timer is due, and if so starts the next period.
    pub fn take_if_due(&self, period: Duration) -> bool {
        let mut last_due = self.last_due.lock();
        let is_due = last_due.is_none_or(|last| last.elapsed() >= period);
        if is_due {
            *last_due = Some(Instant::now());
        }
        is_due
    }

    pub fn make_due(&self) {
        *self.last_due.lock() = None;
    }
}
