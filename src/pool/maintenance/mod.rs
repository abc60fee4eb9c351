//! A pool's background work. A keeper does all of it, and a standby only probes the branches and
//! follows the log.
//!
//! - [`BranchMonitor`] probes the branches, adds new offers, and gives up branches that stay down.
//! - [`Compactor`] replaces the log's records with a snapshot.
//! - [`GarbageCollector`] deletes the shards of files that were deleted or overwritten.
//! - [`Sweeper`] finds orphaned and missing shards by listing the branches.
//! - [`Repairer`] rebuilds lost shards, drains branches, and migrates files to their rules.
//! - [`Auditor`] reads every shard now and then, to find damage.
//! - [`Schedule`] runs all of these as jobs.
//!
//! The parts that change the directory take the pool as an argument, because they commit
//! through it.

mod audit;
mod compaction;
mod garbage;
mod monitor;
mod progress;
mod repair;
mod schedule;
mod sweep;

use std::{path::Path, sync::Arc};

pub use self::{
    audit::AuditReport, garbage::GarbageCollector, monitor::ReviewReason, progress::TaskProgress,
    sweep::Sweeper,
};
use self::{
    audit::Auditor, compaction::Compactor, monitor::BranchMonitor, progress::ProgressFile,
    repair::Repairer, schedule::Schedule,
};
use super::{
    MaintenanceConfig, PoolContext,
    directory::{Node, NodeId},
    log::ReplicatedLog,
};
use crate::{
    error::Result,
    shard::{Blob, BlobRef, RateLimiter},
};

pub struct Maintenance {
    pub monitor: BranchMonitor,
    pub compactor: Compactor,
    pub garbage: Arc<GarbageCollector>,
    pub sweeper: Arc<Sweeper>,
    pub repairer: Repairer,
    pub auditor: Auditor,
    pub schedule: Schedule,
}

impl Maintenance {
    /// Loads the saved progress from the pool's `folder` in the home. This blocks.
    pub fn new(log: &Arc<ReplicatedLog>, folder: &Path, context: &PoolContext) -> Self {
        let clock = &context.clock;
        let progress =
            ProgressFile::load(folder.join("progress.json"), log.blobs().clone(), clock.now());
        let sweeper = Sweeper::new(log.clone());
        Self {
            monitor: BranchMonitor::new(log.clone(), progress.clone(), clock.clone()),
            compactor: Compactor::default(),
            garbage: GarbageCollector::new(log.clone(), sweeper.clone()),
            repairer: Repairer::default(),
            auditor: Auditor::new(log.clone(), sweeper.clone(), progress, clock.clone()),
            sweeper,
            schedule: Schedule::new(&context.jobs),
        }
    }

    pub async fn collect_garbage(&self) -> Result<()> {
        let has_freed_space = self.garbage.collect().await?;
        if has_freed_space {
            self.monitor.request_probe();
        }
        Ok(())
    }

    pub fn running_tasks(&self) -> Vec<TaskProgress> {
        [self.repairer.progress(), self.auditor.progress()].into_iter().flatten().collect()
    }

    /// Why maintenance cannot finish. A failure to keep or recover the pool counts only if the pool
    /// `is_own`.
    pub fn obstacle(&self, is_own: bool) -> Option<String> {
        match self.schedule.routine_failure() {
            Some(error) if is_own => Some(error.message),
            _ => self.repairer.obstacle(),
        }
    }
}

/// Makes a limiter for one audit, sweep or repair. It follows changes to the pool's rate.
fn rate_limiter(log: &Arc<ReplicatedLog>) -> RateLimiter {
    let log = log.clone();
    RateLimiter::new(move || match log.config() {
        Ok(config) => config.maintenance.rate.0,
        Err(_) => MaintenanceConfig::default().rate.0,
    })
}

/// A file as it was at one moment, with a reference that keeps its shards from being deleted.
struct ReferencedFile {
    node: Arc<Node>,
    blob: Arc<Blob>,
    reference: BlobRef,
}

impl ReferencedFile {
    /// Returns `None` if the file no longer exists.
    fn get(log: &ReplicatedLog, id: NodeId) -> Option<Self> {
        let directory = log.directory().ok()?;
        let node = directory.node(id)?.clone();
        let blob = node.body.as_ref()?.blob.clone();
        // The reference is taken under the directory's lock, while the file still has this blob.
        let reference = log.blobs().reference(blob.id);
        Some(Self { node, blob, reference })
    }
}
