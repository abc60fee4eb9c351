//! Lets writers who finish in one folder at the same time share the sync of that folder.

use std::{
    io,
    sync::{
        PoisonError,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use crate::keyed::KeyedLocks;

#[derive(Default)]
struct FolderSyncs {
    /// How many syncs have begun.
    begun: AtomicU64,
    /// The number of the last sync that succeeded. The mutex is held while a sync runs. It is the
    /// standard mutex, which sleeps at once, where `parking_lot`'s would spin first.
    done: std::sync::Mutex<u64>,
}

/// The sync state of each folder, by device and inode.
#[derive(Default)]
pub struct Syncs(KeyedLocks<(u64, u64), FolderSyncs>);

impl Syncs {
    /// Returns once a sync of `folder` that began after this call has succeeded.
    pub fn share(
        &self,
        folder: (u64, u64),
        sync: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let syncs = self.0.get(folder);
        let too_early = syncs.begun.load(SeqCst);
        let mut done = syncs.done.lock().unwrap_or_else(PoisonError::into_inner);
        if *done <= too_early {
            let number = syncs.begun.fetch_add(1, SeqCst) + 1;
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
        let syncs = Syncs::default();
        let [changed, durable, runs] = [0; 3].map(AtomicU64::new);
        let sync = || {
            let covered = changed.load(SeqCst);
            std::thread::yield_now();
            if runs.fetch_add(1, SeqCst).is_multiple_of(3) {
                return Err(io::ErrorKind::Other.into());
            }
            durable.fetch_max(covered, SeqCst);
            Ok(())
        };
        let write = || {
            for _ in 0..500 {
                let mine = changed.fetch_add(1, SeqCst) + 1;
                assert!(syncs.share((1, 1), sync).is_err() || durable.load(SeqCst) >= mine);
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(write);
            }
        });
    }
}
