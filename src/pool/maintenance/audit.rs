//! Reads every shard now and then, and records the damaged ones for repair. An audit saves its
//! place and its findings as it goes, so it continues after a crash.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    ReferencedFile, Sweeper,
    progress::{ProgressFile, TaskKind, TaskProgress},
    rate_limiter,
};
use crate::{
    clock::Clock,
    error::Result,
    pool::{directory::NodeId, log::ReplicatedLog, timer::IntervalTimer},
    shard::VerifyCounts,
};

const SAVE_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, Serialize, Deserialize)]
pub struct AuditReport {
    pub files: usize,
    pub bytes: u64,
    #[serde(flatten)]
    pub faults: VerifyCounts,
}

pub struct Auditor {
    log: Arc<ReplicatedLog>,
    sweeper: Arc<Sweeper>,
    saved: Arc<ProgressFile>,
    clock: Clock,
    save_timer: IntervalTimer,
    /// Held while an audit runs.
    running: tokio::sync::Mutex<()>,
    progress: Mutex<Option<TaskProgress>>,
}

impl Auditor {
    pub fn new(
        log: Arc<ReplicatedLog>,
        sweeper: Arc<Sweeper>,
        saved: Arc<ProgressFile>,
        clock: Clock,
    ) -> Self {
        Self {
            log,
            sweeper,
            saved,
            clock,
            save_timer: IntervalTimer::default(),
            running: Default::default(),
            progress: Mutex::default(),
        }
    }

    /// Has an audit start soon, unless one is in progress.
    pub fn request(&self) {
        self.saved.lock().audit_cursor.get_or_insert((0, 0));
    }

    pub fn last_finished(&self) -> Option<Timestamp> {
        self.saved.lock().last_audit_finished
    }

    pub fn progress(&self) -> Option<TaskProgress> {
        *self.progress.lock()
    }

    /// Starts or continues an audit if one is due, and then saves the progress file, to which other
    /// parts also contribute.
    pub async fn run_if_due(&self) -> Result<()> {
        let Ok(config) = self.log.config() else { return Ok(()) };
        let Ok(_running) = self.running.try_lock() else { return Ok(()) };
        let is_due = {
            let saved = self.saved.lock();
            let has_period_passed = |last: Timestamp| {
                self.clock.now().duration_since(last) >= config.maintenance.audit_every
            };
            saved.audit_cursor.is_some()
                || saved.last_audit_finished.or(saved.created).is_some_and(has_period_passed)
        };
        if is_due && self.log.role().is_confirmed_keeper() {
            self.run_from_cursor().await?;
        }
        self.saved.save().await
    }

    /// Waits for any audit in progress to end, and then checks every shard.
    pub async fn run_from_start(&self) -> Result<AuditReport> {
        let _running = self.running.lock().await;
        self.log.blobs().probe().await;
        self.saved.lock().audit_cursor = None;
        self.run_from_cursor().await
    }

    async fn run_from_cursor(&self) -> Result<AuditReport> {
        let result = self.verify_files().await;
        *self.progress.lock() = None;
        let report = result?;
        {
            let mut saved = self.saved.lock();
            saved.audit_cursor = None;
            saved.last_audit_finished = Some(self.clock.now());
        }
        self.saved.save().await?;
        self.sweeper.request();
        // The copies of the directory on the branches are not verified, but rewritten.
        let _ = self.log.checkpoint().await;
        Ok(report)
    }

    async fn verify_files(&self) -> Result<AuditReport> {
        let limiter = rate_limiter(&self.log);
        let (mut next_id, mut next_stripe) = *self.saved.lock().audit_cursor.get_or_insert((0, 0));
        let mut progress = {
            let directory = self.log.directory()?;
            let files_total = directory.files_from(0).count();
            let files = files_total - directory.files_from(next_id).count();
            TaskProgress { kind: TaskKind::Audit, files, files_total, bytes: 0 }
        };
        let mut faults = VerifyCounts::default();
        while let Some(id) = self.first_file_from(next_id)? {
            self.log.require_keeper()?;
            if let Some(file) = ReferencedFile::get(&self.log, id) {
                let first_stripe = if id == next_id { next_stripe } else { 0 };
                for stripe in first_stripe..file.blob.stripe_count() {
                    self.log
                        .blobs()
                        .verify_stripe(&file.blob, stripe, &limiter, &mut faults)
                        .await?;
                    self.saved.lock().audit_cursor = Some((id, stripe + 1));
                    progress.bytes = limiter.total_bytes();
                    *self.progress.lock() = Some(progress);
                    if self.save_timer.take_if_due(SAVE_PERIOD) {
                        self.saved.save().await?;
                    }
                }
            }
            progress.files += 1;
            let Some(following_id) = id.checked_add(1) else { break };
            next_id = following_id;
            next_stripe = 0;
        }
        Ok(AuditReport { files: progress.files, bytes: limiter.total_bytes(), faults })
    }

    fn first_file_from(&self, id: NodeId) -> Result<Option<NodeId>> {
        Ok(self.log.directory()?.files_from(id).next().map(|(id, ..)| id))
    }
}
