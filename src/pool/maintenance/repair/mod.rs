//! The slow part of maintenance, which moves data. It works in rounds: each rebuilds lost and
//! damaged shards, removes the branches that have been drained, and migrates files to their rules.
//!
//! A round derives its work from the directory, so after a crash the next round simply continues.

mod drain;
mod files;
mod migration;
mod rebuild;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;

use super::TaskProgress;
use crate::{
    error::{Kind, Result},
    pool::Pool,
};

/// A background round starts no more migrations after this time, so that any repair can go first.
const MIGRATION_TIME_LIMIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Repairer {
    is_requested: AtomicBool,
    /// A branch was given up after the round began, so even a migration in progress must stop.
    is_migration_interrupted: AtomicBool,
    progress: Mutex<Option<TaskProgress>>,
    /// Why the last round left some work undone.
    obstacle: Mutex<Option<String>>,
}

impl Repairer {
    /// Has a round run soon, because some file may need a repair or a migration.
    pub fn request(&self) {
        self.is_requested.store(true, SeqCst);
    }

    /// Stops the migrations of the current round, so that the repairs of the next start sooner.
    pub fn interrupt_migration(&self) {
        self.is_migration_interrupted.store(true, SeqCst);
    }

    fn is_migration_interrupted(&self) -> bool {
        self.is_migration_interrupted.load(SeqCst)
    }

    pub fn progress(&self) -> Option<TaskProgress> {
        *self.progress.lock()
    }

    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone()
    }

    /// Runs a round and then a sweep, each if it is due. It fails while some work cannot be done,
    /// so that the job's back-off spaces out the retries.
    pub async fn run_if_due(&self, pool: &Arc<Pool>) -> Result<()> {
        if !pool.is_keeper() || pool.log.records_since_snapshot().is_none() {
            return Ok(());
        }
        let has_work = self.obstacle().is_some() || !pool.blobs.damaged.is_empty();
        if self.is_requested.swap(false, SeqCst) || has_work {
            self.run_round(pool, MIGRATION_TIME_LIMIT).await;
        }
        pool.maintenance.sweeper.sweep_if_due().await?;
        match self.obstacle() {
            Some(obstacle) => Err(Kind::Unavailable.because(obstacle)),
            None => Ok(()),
        }
    }

    /// Runs one round, and leaves its first failure in [`Repairer::obstacle`]. Returns whether more
    /// damage was found than could be tracked, in which case it requests an audit to find that
    /// again.
    pub async fn run_round(&self, pool: &Arc<Pool>, migration_time_limit: Duration) -> bool {
        let _shards = pool.maintenance.sweeper.lock_shards().await;
        self.is_migration_interrupted.store(false, SeqCst);
        // Each stage runs even if an earlier one has failed.
        let rebuilt = rebuild::rebuild_files(pool).await;
        let drained = drain::remove_drained_branches(pool).await;
        let migrated = migration::migrate_files(pool, migration_time_limit).await;
        *self.progress.lock() = None;
        *self.obstacle.lock() = rebuilt.and(drained).and(migrated).err().map(|error| error.message);
        let has_untracked_damage = pool.blobs.damaged.take_overflow();
        if has_untracked_damage {
            pool.maintenance.auditor.request();
        }
        has_untracked_damage
    }
}
