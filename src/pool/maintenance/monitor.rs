//! Watches a pool's branches: probes them, adds new offers, gives up a branch that stays down, and
//! takes back one that returns.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use jiff::SignedDuration;

use super::progress::ProgressFile;
use crate::{
    clock::Clock,
    error::Result,
    pool::{
        BranchState, Config, Pool, directory::config::BranchRecord, log::ReplicatedLog,
        timer::IntervalTimer,
    },
    shard::BranchNo,
};

/// Every branch is probed at least this often, and more often if the grace period is short.
const PROBE_ALL_PERIOD: Duration = Duration::from_secs(30);
const PROBE_DOWN_PERIOD: Duration = Duration::from_secs(1);
const ADD_OFFERS_PERIOD: Duration = Duration::from_secs(2);

/// Why the set of branches is being reviewed.
#[derive(Clone, Copy, PartialEq)]
pub enum ReviewReason {
    Routine,
    /// A write or a new setting may need more branches.
    BranchesNeeded,
    /// The user has run `vofs pool repair`, which declares that the branches that are down are
    /// lost.
    RepairCommand,
}

pub struct BranchMonitor {
    log: Arc<ReplicatedLog>,
    progress: Arc<ProgressFile>,
    clock: Clock,
    probe_all_timer: IntervalTimer,
    probe_down_timer: IntervalTimer,
    add_offers_timer: IntervalTimer,
}

struct StateChange {
    number: BranchNo,
    from: BranchState,
    to: BranchState,
}

impl StateChange {
    fn is_loss(&self) -> bool {
        self.to == BranchState::Lost
    }

    fn is_return(&self) -> bool {
        self.from == BranchState::Lost
    }
}

impl BranchMonitor {
    pub fn new(log: Arc<ReplicatedLog>, progress: Arc<ProgressFile>, clock: Clock) -> Self {
        Self {
            log,
            progress,
            clock,
            probe_all_timer: IntervalTimer::default(),
            probe_down_timer: IntervalTimer::default(),
            add_offers_timer: IntervalTimer::default(),
        }
    }

    /// Has every branch probed soon, to learn its free space.
    pub fn request_probe(&self) {
        self.probe_all_timer.make_due();
    }

    pub async fn probe_if_due(&self) {
        let period = self.log.config().map_or(PROBE_ALL_PERIOD, |config| {
            (config.maintenance.grace.unsigned_abs() / 2).clamp(PROBE_DOWN_PERIOD, PROBE_ALL_PERIOD)
        });
        let probe_all = self.probe_all_timer.take_if_due(period);
        let probe_down = self.probe_down_timer.take_if_due(PROBE_DOWN_PERIOD);
        let mut branches = self.log.blobs().branches();
        branches.retain(|branch| probe_all || (probe_down && !branch.is_up()));
        join_all(branches.iter().map(|branch| branch.probe())).await;
    }

    /// Whether the keeper may start to use more branches. A keeper that has lost contact with its
    /// branches must not, because a standby may have replaced it: it would carry on where the
    /// successor has put no fence, and where no recovery looks.
    async fn may_add_branches(&self, config: &Config, reason: ReviewReason) -> bool {
        if reason == ReviewReason::RepairCommand {
            return true;
        }
        let reaches_a_branch = config
            .in_state(&[BranchState::Active, BranchState::Draining])
            .any(|number| self.log.blobs().is_up(number));
        reaches_a_branch
            && (config.standbys.is_empty() || self.log.check_not_fenced().await.is_ok())
    }

    pub async fn add_open_offers_if_due(&self, pool: &Arc<Pool>) {
        if self.add_offers_timer.take_if_due(ADD_OFFERS_PERIOD) {
            self.add_open_offers(pool, ReviewReason::Routine).await;
        }
    }

    /// Adds the offers that are open to the keeper's user as branches, if the pool takes offers.
    /// Errors are only logged: a caller that needs more branches reports its own.
    pub async fn add_open_offers(&self, pool: &Arc<Pool>, reason: ReviewReason) {
        let Ok(config) = self.log.config() else { return };
        if !config.takes_offers {
            return;
        }
        let mut offers = pool.context.open_offers(reason != ReviewReason::Routine).await;
        offers
            .retain(|offer| config.should_add_offer(offer) && !pool.branches.has_passed_to(offer));
        if offers.is_empty() || !self.may_add_branches(&config, reason).await {
            return;
        }
        let add = move |config: &mut Config| {
            for offer in offers {
                if config.should_add_offer(&offer) {
                    config.add_branch(offer)?;
                }
            }
            Ok(())
        };
        if let Err(error) = pool.change(move |change| change.configure(add)).await {
            tracing::debug!("{}: {error}", pool.path);
        }
        self.log.blobs().probe().await;
    }

    /// Marks the branches that have been down for too long as lost, takes back those that answer
    /// again, and starts to drain those that were withdrawn.
    pub async fn update_states(&self, pool: &Arc<Pool>, reason: ReviewReason) -> Result<()> {
        let config = self.log.config()?;
        let grace = match reason {
            ReviewReason::RepairCommand => SignedDuration::ZERO,
            _ => config.maintenance.grace,
        };
        let mut changes: Vec<_> = config
            .numbered()
            .filter_map(|(number, record)| self.due_change(number, record, grace))
            .collect();
        if changes.iter().any(StateChange::is_return)
            && !self.may_add_branches(&config, reason).await
        {
            changes.retain(|change| !change.is_return());
        }
        if changes.is_empty() {
            return Ok(());
        }
        // A keeper that reaches too few branches to record anything may itself be the one that is
        // cut off.
        if changes.iter().all(StateChange::is_loss)
            && pool.branches.check_log_domains(config.log_copies()).is_err()
        {
            return Ok(());
        }
        let has_loss = changes.iter().any(StateChange::is_loss);
        let apply = move |config: &mut Config| {
            for StateChange { number, from, to } in changes {
                if let Some(record) = config.branches.get_mut(usize::from(number))
                    && record.state == from
                {
                    record.state = to;
                    record.was_closed = to == BranchState::Draining;
                }
            }
            Ok(())
        };
        pool.change(move |change| change.configure(apply)).await?;
        if has_loss {
            pool.maintenance.repairer.interrupt_migration();
        }
        Ok(())
    }

    fn due_change(
        &self,
        number: BranchNo,
        record: &BranchRecord,
        grace: SignedDuration,
    ) -> Option<StateChange> {
        let health = self.log.blobs().branch(number)?.health();
        let is_withdrawn = health.capacity.withdrawn;
        let to = match (record.state, self.track_downtime(number, health.is_up())) {
            (BranchState::Active, Some(downtime)) if downtime >= grace => BranchState::Lost,
            (BranchState::Lost, None) => BranchState::Active,
            // The lender wants the space back, or has closed the offer to the keeper's user.
            (BranchState::Active, None) if is_withdrawn => BranchState::Draining,
            (BranchState::Draining, None) if record.was_closed && !is_withdrawn => {
                BranchState::Active
            }
            _ => return None,
        };
        Some(StateChange { number, from: record.state, to })
    }

    /// Records whether a branch is up now. If it is down, returns for how long it has been.
    fn track_downtime(&self, number: BranchNo, is_up: bool) -> Option<SignedDuration> {
        let mut progress = self.progress.lock();
        if is_up {
            progress.down_since.remove(&number);
            return None;
        }
        let now = self.clock.now();
        let since = *progress.down_since.entry(number).or_insert(now);
        Some(now.duration_since(since).max(SignedDuration::ZERO))
    }
}
