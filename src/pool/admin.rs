//! Admin commands for a pool: create, configure, add a standby, audit, repair, drain and remove.

use std::{sync::Arc, time::Duration};

use voms::PeerId;

use super::{
    AuditReport, BranchState, Config, Pool, PoolDescriptor,
    directory::{Node, Op, ROOT},
    maintenance::ReviewReason,
};
use crate::{
    error::{Kind, Result},
    owner::reconcile::Authorship,
    shard::BranchNo,
};

/// A write that was in progress can put more shards on a draining branch, so one round of repair
/// may not empty it.
const DRAIN_ROUNDS: usize = 3;

impl Pool {
    /// Gives a new pool its first directory, in memory only, and checks that the branches can
    /// provide its level.
    pub(super) async fn initialize(&self, config: Config, creator: Authorship) -> Result<()> {
        self.log.initialize(vec![
            Op::Config(config.clone().into()),
            Op::Node(ROOT, Some(Node::new(creator, None).into())),
        ]);
        self.blobs.probe().await;
        // Every branch that the user has named must answer.
        if !config.takes_offers {
            for branch in self.blobs.branches() {
                if let Some(failure) = branch.health().failure {
                    return Err(Kind::Unavailable.because(failure).about(&branch.name));
                }
            }
        }
        for rule in &config.rules {
            self.blobs.check_level(&rule.layout).map_err(|error| {
                error.kind.because(format_args!(
                    "{error}: see `vofs offer list`, and have members lend space with `vofs offer`"
                ))
            })?;
        }
        Ok(())
    }

    /// Changes the settings. The branches must be able to provide the level of any new rule.
    pub async fn configure<T: Send + 'static>(
        self: &Arc<Self>,
        update: impl FnOnce(&mut Config) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.prepare_to_change().await?;
        self.maintenance.monitor.add_open_offers(self, ReviewReason::BranchesNeeded).await;
        self.blobs.probe().await;
        let blobs = self.blobs.clone();
        let checked_update = move |config: &mut Config| {
            let old_rules = config.rules.clone();
            let value = update(config)?;
            for rule in &config.rules {
                if !old_rules.iter().any(|old| old.layout == rule.layout) {
                    blobs.check_level(&rule.layout)?;
                }
            }
            Ok(value)
        };
        self.change(move |change| change.configure(checked_update)).await
    }

    /// Makes an invited peer a standby, and returns the descriptor, with the key, to send to it.
    pub async fn add_standby(self: &Arc<Self>, peer: PeerId) -> Result<PoolDescriptor> {
        let path = self.path.clone();
        let require_invited = move |config: &Config| {
            if config.invited.contains(&peer) || config.standbys.contains(&peer) {
                return Ok(());
            }
            Err(Kind::Denied.because(format_args!(
                "the keeper of {path} has not named this peer as a standby: \
                 ask its user to run `vofs pool standby`"
            )))
        };
        require_invited(&*self.config()?)?;
        let add_standby = move |config: &mut Config| {
            require_invited(config)?;
            config.dismiss(peer);
            config.standbys.push(peer);
            Ok(())
        };
        self.change(move |change| change.configure(add_standby)).await?;
        let key_received_at = self.log.position()?;
        // A snapshot goes to every branch. The standby may not reach those that took the record.
        self.checkpoint().await?;
        Ok(PoolDescriptor { is_own: false, key_received_at, ..self.descriptor() })
    }

    /// Checks every shard, from the start, after any audit that is in progress has ended.
    pub async fn audit(self: &Arc<Self>) -> Result<AuditReport> {
        self.prepare_to_change().await?;
        self.maintenance.auditor.run_from_start().await
    }

    /// Treats the branches that do not answer as lost, and returns once everything that can be
    /// repaired has been.
    pub async fn repair_now(self: &Arc<Self>) -> Result<()> {
        let maintenance = &self.maintenance;
        self.prepare_to_change().await?;
        maintenance.monitor.add_open_offers(self, ReviewReason::RepairCommand).await;
        self.blobs.probe().await;
        maintenance.monitor.update_states(self, ReviewReason::RepairCommand).await?;
        self.branches.check_log_domains(self.config()?.log_copies())?;
        maintenance.compactor.snapshot_if_due(self).await?;
        loop {
            maintenance.sweeper.sweep().await?;
            let has_untracked_damage = maintenance.repairer.run_round(self, Duration::MAX).await;
            if !has_untracked_damage || maintenance.repairer.obstacle().is_some() {
                break;
            }
        }
        maintenance.collect_garbage().await
    }

    /// Moves all shards off a branch, and returns once it is no longer part of the pool.
    pub async fn drain(self: &Arc<Self>, number: BranchNo) -> Result<()> {
        let blobs = self.blobs.clone();
        let path = self.path.clone();
        let start_draining = move |config: &mut Config| {
            let others = config.in_state(&[BranchState::Active]).filter(|other| *other != number);
            let domains = blobs.count_domains(others);
            let mut levels = config.rules.iter().map(|rule| rule.layout.level);
            if let Some(level) = levels.find(|level| level.width() > domains) {
                return Err(Kind::Conflict.because(format_args!(
                    "{level} needs {} branches at different peers, and {path} would have \
                     {domains}: add one, or change the rule",
                    level.width()
                )));
            }
            if let Some(record) = config.branches.get_mut(usize::from(number)) {
                record.was_closed = false;
                if matches!(record.state, BranchState::Active | BranchState::Lost) {
                    record.state = BranchState::Draining;
                }
            }
            Ok(())
        };
        self.configure(start_draining).await?;
        let repairer = &self.maintenance.repairer;
        for _ in 0..DRAIN_ROUNDS {
            repairer.run_round(self, Duration::MAX).await;
            if self.blobs.branch(number).is_none() {
                return Ok(());
            }
        }
        let cause =
            repairer.obstacle().unwrap_or_else(|| "files are still being written to it".into());
        Err(Kind::Conflict.because(format_args!(
            "the branch is not empty yet, and draining continues in the background: {cause}"
        )))
    }

    /// Ends an empty pool, and deletes its objects from the branches that answer.
    pub async fn remove(self: &Arc<Self>) -> Result<()> {
        self.prepare_to_change().await?;
        // This fails if the keeper has a successor, whose files would not show in this directory.
        self.checkpoint().await?;
        let _shards = self.maintenance.sweeper.lock_shards().await;
        let _following = self.follower.lock().await;
        {
            let _commits = self.log.lock_commits();
            let remaining = self.log.directory()?.len();
            if remaining > 0 {
                return Err(Kind::Conflict.because(format_args!(
                    "{} still holds {remaining} files and folders: delete them first",
                    self.path
                )));
            }
            self.log.resign();
        }
        for branch in self.blobs.branches().iter().filter(|branch| branch.is_up()) {
            let _ = branch.clear().await;
        }
        self.blobs.set_branches([]);
        Ok(())
    }
}
