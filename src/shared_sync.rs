//! Group commit: writers who finish at the same time share one sync of their folder or database.

use std::sync::{
    PoisonError,
    atomic::{AtomicU64, Ordering::SeqCst},
};

#[derive(Default)]
pub struct SharedSync {
    /// How many syncs have begun.
    begun: AtomicU64,
    /// The number of the last sync that succeeded. The mutex is held while a sync runs. It is the
    /// standard mutex, which sleeps at once, where `parking_lot`'s would spin first.
    done: std::sync::Mutex<u64>,
}

impl SharedSync {
    /// Returns once a sync that began after this call has succeeded. It runs `sync` unless another
    /// caller's does for both.
    pub fn run<E>(&self, sync: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let too_early = self.begun.load(SeqCst);
        let mut done = self.done.lock().unwrap_or_else(PoisonError::into_inner);
        if *done <= too_early {
            let number = self.begun.fetch_add(1, SeqCst) + 1;
            sync()?;
            *done = number;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_returns_before_a_successful_sync_has_covered_their_change() {
        let syncs = SharedSync::default();
        let [changed, durable, runs] = [0; 3].map(AtomicU64::new);
        let sync = || {
            let covered = changed.load(SeqCst);
            std::thread::yield_now();
            if runs.fetch_add(1, SeqCst).is_multiple_of(3) {
                return Err(());
            }
            durable.fetch_max(covered, SeqCst);
            Ok(())
        };
        let write = || {
            for _ in 0..500 {
                let mine = changed.fetch_add(1, SeqCst) + 1;
                assert!(syncs.run(sync).is_err() || durable.load(SeqCst) >= mine);
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(write);
            }
        });
    }
}
