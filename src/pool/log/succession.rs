//! Decides which peer is the keeper: a keeper confirms its role after a start, and a standby or a
//! recovering keeper takes over by fencing the branches.

use std::{collections::HashSet, ops::RangeInclusive, sync::Arc};

use futures_util::future::join_all;

use super::{Follower, PoolRole, ReplicatedLog, lease, markers, survey::Survey, unheard_branches};
use crate::{
    error::{Error, Kind, Result, blocking},
    pool::{Config, directory::Op},
    shard::{Branch, BranchNo},
};

/// The most epochs, already fenced by rivals, that a forced takeover skips.
const MAX_EPOCHS_SKIPPED: u32 = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Takeover {
    /// The peer that the directory names as the keeper takes the pool back. At any other peer, a
    /// recovery does nothing.
    Recovery,
    /// A standby replaces the keeper.
    Promotion,
}

pub struct Succession {
    log: Arc<ReplicatedLog>,
    follower: Arc<Follower>,
}

impl Succession {
    pub fn new(log: Arc<ReplicatedLog>, follower: Arc<Follower>) -> Self {
        Self { log, follower }
    }

    /// A keeper must call this before its first change, because its home may be an old copy, or a
    /// standby may have taken over. In any other role it does nothing.
    ///
    /// The home is nearly always right, and every branch has a watermark. It is therefore enough to
    /// hear from as many branches as a change needs, however many others are down.
    pub async fn confirm_keeper(&self) -> Result<()> {
        let log = &self.log;
        if !log.role().is_unconfirmed_keeper() {
            return Ok(());
        }
        let _following = self.follower.lock().await;
        if !log.role().is_unconfirmed_keeper() {
            return Ok(());
        }
        log.blobs().probe().await;
        let mut survey = self.follower.follow().await?;
        let (config, position) = log.config_and_position()?;
        if survey.goes_past(position).await? {
            log.step_down();
            return Err(self.later_changes_error());
        }
        let reliable = survey.reliable_branches();
        let heard = log.blobs().count_domains(reliable.iter().copied());
        let needed = config.log_copies();
        if heard < needed && self.require_quorum(&config, &reliable).is_err() {
            let problems = format!(
                "{}; if they are gone for good, run `vofs pool recover --force`",
                log.blobs().describe_problems()
            );
            return Err(log.branches.too_few_for_log(needed, heard, &problems));
        }
        log.role.lock().confirm();
        Ok(())
    }

    /// Makes this peer the keeper, with the directory as the branches have it. Unless `force`, so
    /// many branches must answer that no acknowledged change can be missed. A checkpoint must
    /// follow.
    pub async fn take_over(&self, takeover: Takeover, force: bool) -> Result<()> {
        let log = &self.log;
        let me = log.me();
        let _following = self.follower.lock().await;
        self.follower.discover_branches().await?;
        let mut survey = self.follower.follow().await?;
        let config = log.config().map_err(|_| {
            Kind::Unavailable.because(format_args!(
                "no branch that answers has the directory of {}: start their peers",
                log.path
            ))
        })?;
        if takeover == Takeover::Recovery && config.keeper != me {
            return Ok(());
        }
        if !config.is_key_holder(me) {
            return Err(Kind::Denied
                .because(format_args!("this peer is no longer a standby of {}", log.path)));
        }
        // A branch can list any name, so the next epoch is derived only from one that was sealed.
        let next = log.position()?.epoch + 1;
        let epoch = if force {
            self.forced_epoch(&config, &mut survey, next).await?
        } else {
            // This check comes before this peer's own bid. Otherwise an old keeper that has met a
            // fence would, by trying to recover, make the promotion fail.
            self.require_no_rival(&config, &mut survey, next).await?;
            self.require_quorum(&config, &survey.reliable_branches())?;
            // The old keeper may be able to write to branches that are closed to this peer.
            if takeover == Takeover::Promotion {
                log.branches.check_log_domains(config.log_copies())?;
            }
            next
        };

        let mut branches = log.blobs().branches();
        branches.retain(|branch| branch.is_up());
        match self.fence_and_read(&branches, next..=epoch, force).await {
            Ok(config) => {
                if config.keeper != me {
                    tokio::time::sleep(lease::TAKEOVER_DELAY).await;
                }
                self.become_keeper(config, epoch).await
            }
            Err(error) => {
                let up = branches.iter().filter(|branch| branch.is_up());
                join_all(up.map(|branch| branch.delete(vec![markers::bid(next, me)]))).await;
                Err(error)
            }
        }
    }

    /// Chooses an epoch that is past any that a rival has fenced, and that no other peer would
    /// choose for a forced takeover of its own.
    async fn forced_epoch(&self, config: &Config, survey: &mut Survey, next: u32) -> Result<u32> {
        let mut epoch = next;
        while epoch < next + MAX_EPOCHS_SKIPPED && survey.has(&markers::fence(epoch)).await? {
            epoch += 1;
        }
        let standby_index = config.standbys.iter().position(|peer| *peer == self.log.me());
        let rank = standby_index.map_or(0, |index| index as u32 + 1);
        Ok(epoch + 1 + rank)
    }

    /// Stops the keeper that precedes each of `epochs`, then reads everything that it can have
    /// acknowledged, and returns the settings. If two peers do this at once, at least one sees the
    /// other's bid.
    async fn fence_and_read(
        &self,
        branches: &[Arc<Branch>],
        epochs: RangeInclusive<u32>,
        force: bool,
    ) -> Result<Arc<Config>> {
        let log = &self.log;
        let next = *epochs.start();
        let epoch = *epochs.end();
        let names = [markers::bid(next, log.me())].into_iter().chain(epochs.map(markers::fence));
        let objects: Vec<_> = names.map(|name| markers::seal(&log.blobs().key, name)).collect();
        let put_all = |branch: &Arc<Branch>| {
            let branch = branch.clone();
            let objects = objects.clone();
            async move {
                for (name, object) in objects {
                    branch.put(&name, object).await.ok()?;
                }
                Some(branch.number)
            }
        };
        let puts: Vec<_> = branches.iter().map(put_all).collect();
        let fenced: HashSet<_> = join_all(puts).await.into_iter().flatten().collect();
        let mut survey = self.follower.follow().await?;
        let (config, position) = log.config_and_position()?;
        if position.epoch >= next {
            return Err(self.rival_error());
        }
        if !force {
            self.require_no_rival(&config, &mut survey, epoch).await?;
            if survey.goes_past(position).await? {
                return Err(self.later_changes_error());
            }
            self.require_quorum(&config, &(&survey.reliable_branches() & &fenced))?;
        }
        Ok(config)
    }

    /// Starts `epoch` in memory, with this peer as the keeper and the old keeper as a standby.
    async fn become_keeper(&self, config: Arc<Config>, epoch: u32) -> Result<()> {
        // A send from the old epoch would meet the new fence, or be mistaken for the new epoch's
        // snapshot.
        let _paused = self.log.pause_sending().await;
        let log = self.log.clone();
        blocking(move || {
            let _commits = log.lock_commits();
            let keeper = log.me();
            let mut standbys = config.key_holders();
            standbys.retain(|peer| *peer != keeper);
            if let Ok(mut directory) = log.directory_mut() {
                let config = Config { keeper, standbys, ..Config::clone(&config) };
                directory.apply(Op::Config(config.into()));
                directory.position.epoch = epoch;
            }
            log.reset_send_state();
            *log.role.lock() = PoolRole::NEW_KEEPER;
            Ok(())
        })
        .await
    }

    /// Fails if another peer has made a bid for `epoch`.
    async fn require_no_rival(
        &self,
        config: &Config,
        survey: &mut Survey,
        epoch: u32,
    ) -> Result<()> {
        for rival in config.key_holders() {
            if rival != self.log.me() && survey.has(&markers::bid(epoch, rival)).await? {
                return Err(self.rival_error());
            }
        }
        Ok(())
    }

    /// Fails if the branches outside `heard` are enough to hold an acknowledged change alone.
    fn require_quorum(&self, config: &Config, heard: &HashSet<BranchNo>) -> Result<()> {
        if !self.log.could_miss_changes(config, heard) {
            return Ok(());
        }
        let blobs = self.log.blobs();
        let unheard = unheard_branches(config, heard);
        let names: Vec<_> =
            unheard.iter().filter_map(|number| Some(blobs.branch(*number)?.name.clone())).collect();
        Err(Kind::Unavailable.because(format_args!(
            "the latest changes of {} may be only on branches that do not answer ({}): \
             start them, or give --force to go on without them",
            self.log.path,
            names.join(", ")
        )))
    }

    fn rival_error(&self) -> Error {
        Kind::Conflict.because(format_args!(
            "another peer is taking {} over: if that peer has stopped for good, give --force",
            self.log.path
        ))
    }

    fn later_changes_error(&self) -> Error {
        Kind::Unavailable.because(format_args!(
            "{} has later changes than those that can be read: start the branches that are missing, \
             or lose the changes with `vofs pool recover` or `promote` and --force",
            self.log.path
        ))
    }
}
