//! What a keeper's user has a pool do.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use voms::PeerId;

use super::{
    directory::config::{BranchState, Config},
    directory::{Directory, Node, Op, Position, ROOT},
    keeper::{Pool, PoolDescriptor},
    maintenance::routine::Cause,
};
use crate::{
    error::{Kind, Result},
    owner::reconcile::Authorship,
    shard::BranchNo,
};

impl Pool {
    /// Gives a new pool its first directory, if its level can be reached. Nothing is written yet.
    pub(super) async fn found(&self, config: Config, maker: Authorship) -> Result<()> {
        let ops = vec![
            Op::Config(config.clone().into()),
            Op::Node(ROOT, Some(Node::new(maker, None).into())),
        ];
        self.is_sure.store(true, Ordering::SeqCst);
        *self.directory.write() = Directory::from_snapshot(Position { epoch: 1, seq: 0 }, ops);
        *self.trouble.lock() = None;
        self.keeps.store(true, Ordering::SeqCst);
        self.array.probe().await;
        let silent = self
            .array
            .branches()
            .into_iter()
            .find_map(|branch| Some((branch.health().failure?, branch)));
        if let Some((cause, branch)) = silent.filter(|_| !config.takes_offers) {
            return Err(Kind::Unavailable.because(cause).about(&branch.name));
        }
        let advice = "see `vofs offer list`, and have members lend space with `vofs offer`";
        config
            .rules
            .iter()
            .try_for_each(|rule| self.array.check_level(&rule.layout))
            .map_err(|error| error.kind.because(format_args!("{error}: {advice}")))
    }

    /// Changes the settings. A rule that is new has to be within reach of the branches.
    pub async fn configure<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Config) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.get_ready().await?;
        self.take_offers(Cause::Need).await;
        self.array.probe().await;
        let array = self.array.clone();
        self.change(move |edit| {
            edit.configure(|config| {
                let old = config.rules.clone();
                let done = change(config)?;
                let mut new = config
                    .rules
                    .iter()
                    .filter(|rule| !old.iter().any(|was| was.layout == rule.layout));
                new.try_for_each(|rule| array.check_level(&rule.layout)).map(|()| done)
            })
        })
        .await
    }

    /// Makes an invited peer a standby, and returns what it needs to be one.
    pub async fn entrust(self: &Arc<Self>, peer: PeerId) -> Result<PoolDescriptor> {
        let path = self.path.clone();
        let is_meant = move |config: &Config| {
            config.invited.contains(&peer) || config.standbys.contains(&peer)
        };
        let refusal = Kind::Denied
            .because(format_args!("the keeper of {path} has not named this peer as a standby"));
        if !is_meant(&*self.config()?) {
            return Err(refusal);
        }
        let name = move |config: &mut Config| {
            is_meant(config).then_some(()).ok_or(refusal)?;
            config.dismiss(peer);
            config.standbys.push(peer);
            Ok(())
        };
        self.change(|change| change.configure(name)).await?;
        let since = self.read()?.position;
        // On every branch, since the standby may not reach those that took the record.
        self.checkpoint().await?;
        Ok(PoolDescriptor { is_own: false, since, ..self.deed() })
    }

    /// Takes the branches that do not answer for lost, and returns once all that can be mended is.
    pub async fn repair_now(self: &Arc<Self>) -> Result<()> {
        self.get_ready().await?;
        self.take_offers(Cause::Repair).await;
        self.array.probe().await;
        self.judge_branches(Cause::Repair).await?;
        self.check_log_sites(self.config()?.log_copies())?;
        self.snapshot_if_due().await?;
        loop {
            self.sweep().await?;
            let has_more = self.replicate(Duration::MAX).await;
            if !has_more || self.replicator.obstacle.lock().is_some() {
                break;
            }
        }
        self.collect_garbage().await
    }

    /// Returns once the branch is empty and no longer a part of the pool.
    pub async fn drain(self: &Arc<Self>, number: BranchNo) -> Result<()> {
        let (array, path) = (self.array.clone(), self.path.clone());
        let begin = move |config: &mut Config| {
            let others = config.in_state(&[BranchState::Active]).filter(|other| *other != number);
            let sites = array.count_domains(others);
            let mut levels = config.rules.iter().map(|rule| rule.layout.level);
            if let Some(level) = levels.find(|level| level.width() > sites) {
                return Err(Kind::Conflict.because(format_args!(
                    "{level} needs {} branches at different peers, and {path} would have {sites}: \
                     add one, or change the rule",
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
        self.configure(begin).await?;
        // A write that was under way can have put more on it.
        for _ in 0..3 {
            self.replicate(Duration::MAX).await;
            if self.array.branch(number).is_none() {
                return Ok(());
            }
        }
        let cause = self
            .replicator
            .obstacle
            .lock()
            .clone()
            .unwrap_or_else(|| "files are still being written to it".into());
        Err(Kind::Conflict.because(format_args!(
            "the branch is not empty yet, and its draining goes on: {cause}"
        )))
    }

    /// Ends a pool that is empty, and deletes what the branches that answer have of it.
    pub async fn dissolve(self: &Arc<Self>) -> Result<()> {
        self.get_ready().await?;
        // A successor's files would not show here.
        self.checkpoint().await?;
        let (_working, _following) =
            (self.replicator.working.lock().await, self.tending.following.lock().await);
        {
            let _turn = self.journal.turn.lock();
            let left = self.read()?.len();
            if left > 0 {
                return Err(Kind::Conflict.because(format_args!(
                    "{} still holds {left} files and folders: delete them first",
                    self.path
                )));
            }
            self.resign();
        }
        for branch in self.array.branches().iter().filter(|branch| branch.is_up()) {
            let _ = branch.clear().await;
        }
        self.array.set_branches([]);
        Ok(())
    }
}
