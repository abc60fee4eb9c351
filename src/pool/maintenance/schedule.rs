//! Decides when each part of a pool's maintenance runs.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{ReviewReason, chore::Chore};
use crate::{
    error::{Error, Result},
    pool::{Pool, Takeover, log::PoolRole, timer::IntervalTimer},
};

const RECOVERY_PERIOD: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Schedule {
    routine: Chore,
    repair: Chore,
    audit: Chore,
    recovery_timer: IntervalTimer,
    /// Why the last attempt to recover the pool or to follow its log failed.
    follow_failure: Mutex<Option<Error>>,
}

impl Schedule {
    pub fn routine_failure(&self) -> Option<Error> {
        self.routine.failure()
    }

    pub fn any_failure(&self) -> Option<Error> {
        [&self.routine, &self.repair, &self.audit].iter().find_map(|chore| chore.failure())
    }
}

/// Starts each kind of work for `pool`, unless its last run is still in progress.
pub fn start(pool: &Arc<Pool>) {
    let schedule = &pool.maintenance.schedule;
    let [first, second, third] = [pool.clone(), pool.clone(), pool.clone()];
    schedule.routine.start(async move { run_routine(&first).await });
    schedule.repair.start(async move { second.maintenance.repairer.run_if_due(&second).await });
    schedule.audit.start(async move { third.maintenance.auditor.run_if_due().await });
}

/// Does the quick work that this peer's role calls for.
async fn run_routine(pool: &Arc<Pool>) -> Result<()> {
    let schedule = &pool.maintenance.schedule;
    pool.maintenance.monitor.probe_if_due().await;
    let attempt = match pool.log.role() {
        PoolRole::Keeper { .. } => {
            *schedule.follow_failure.lock() = None;
            return run_keeper_routine(pool).await;
        }
        PoolRole::Recovering if schedule.recovery_timer.take_if_due(RECOVERY_PERIOD) => {
            Some(pool.take_over(Takeover::Recovery, false).await)
        }
        PoolRole::Recovering => None,
        PoolRole::Standby => pool.follower.catch_up_if_due().await,
    };
    if let Some(result) = attempt {
        if let Err(error) = &result {
            pool.log.set_unread_reason(error);
        }
        *schedule.follow_failure.lock() = result.err();
    }
    pool.log.delete_outdated_local_copy().await?;
    schedule.follow_failure.lock().clone().map_or(Ok(()), Err)
}

async fn run_keeper_routine(pool: &Arc<Pool>) -> Result<()> {
    let maintenance = &pool.maintenance;
    pool.succession.confirm_keeper().await?;
    pool.log.require_keeper()?;
    maintenance.monitor.add_open_offers_if_due(pool).await;
    maintenance.monitor.update_states(pool, ReviewReason::Routine).await?;
    maintenance.compactor.snapshot_if_due(pool).await?;
    pool.log.send_watermark().await;
    maintenance.collect_garbage().await
}
