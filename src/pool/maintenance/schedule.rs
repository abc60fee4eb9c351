//! Runs a pool's maintenance as jobs. Each pool has its own, so that no pool waits for another.
//!
//! A job is cancelled at any await when the peer stops or the pool is forgotten. That must be as
//! safe as a crash, although it releases the job's locks while the rest of the process goes on.
//! Changes, checkpoints and takeovers therefore run to their end in tasks of their own.

use std::{
    sync::{Arc, Once},
    time::Duration,
};

use parking_lot::Mutex;

use super::ReviewReason;
use crate::{
    error::{Error, Result},
    jobs::Jobs,
    pool::{Pool, Takeover, log::PoolRole},
};

/// How often each job checks whether it has work.
const PERIOD: Duration = Duration::from_millis(500);

pub struct Schedule {
    jobs: Jobs,
    started: Once,
    /// Why the last run of the routine job failed.
    routine_failure: Mutex<Option<Error>>,
}

impl Schedule {
    pub fn new(peer_jobs: &Jobs) -> Self {
        Self { jobs: peer_jobs.group(), started: Once::new(), routine_failure: Mutex::default() }
    }

    /// Starts the jobs of `pool`, unless they have been started before.
    pub fn start(&self, pool: &Arc<Pool>) {
        self.started.call_once(|| {
            // Probing is a separate job, so that the back-off of work that fails for lack of
            // branches does not delay the discovery that they are back.
            self.add_job(pool, "probes", |pool| async move {
                pool.maintenance.monitor.probe_if_due().await;
                Ok(())
            });
            self.add_job(pool, "maintenance", |pool| async move {
                let result = run_routine(&pool).await;
                *pool.maintenance.schedule.routine_failure.lock() = result.clone().err();
                result
            });
            self.add_job(pool, "repair", |pool| async move {
                pool.maintenance.repairer.run_if_due(&pool).await
            });
            self.add_job(pool, "audit", |pool| async move {
                pool.maintenance.auditor.run_if_due().await
            });
        });
    }

    fn add_job<F>(&self, pool: &Arc<Pool>, name: &str, step: fn(Arc<Pool>) -> F)
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let name = format!("pool {} ({name})", pool.path);
        let pool = pool.clone();
        self.jobs.every(name, PERIOD, move || step(pool.clone()));
    }

    /// Ends the jobs for good, and waits for them. One of these jobs must not call it.
    pub async fn stop(&self) {
        self.jobs.stop().await;
    }

    pub fn routine_failure(&self) -> Option<Error> {
        self.routine_failure.lock().clone()
    }

    /// A takeover makes the last failure obsolete, while the job may be waiting to retry.
    pub fn clear_routine_failure(&self) {
        *self.routine_failure.lock() = None;
    }
}

/// Does the quick work that this peer's role calls for.
async fn run_routine(pool: &Arc<Pool>) -> Result<()> {
    let result = match pool.log.role() {
        PoolRole::Keeper { .. } => return run_keeper_routine(pool).await,
        PoolRole::Recovering => pool.take_over(Takeover::Recovery, false).await,
        PoolRole::Standby => pool.follower.catch_up_if_due().await,
    };
    if let Err(error) = &result {
        pool.log.set_unread_reason(error);
    }
    pool.log.delete_outdated_local_copy().await?;
    result
}

async fn run_keeper_routine(pool: &Arc<Pool>) -> Result<()> {
    let maintenance = &pool.maintenance;
    // Every way to become a confirmed keeper probes all branches. The steps below rely on that,
    // because a branch counts as up until a call to it has failed.
    pool.succession.confirm_keeper().await?;
    pool.log.require_keeper()?;
    maintenance.monitor.add_open_offers_if_due(pool).await;
    maintenance.monitor.update_states(pool, ReviewReason::Routine).await?;
    maintenance.compactor.snapshot_if_due(pool).await?;
    pool.log.send_watermark().await;
    maintenance.collect_garbage().await
}
