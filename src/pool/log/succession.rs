//! Who the keeper is: making sure at a start, and taking over.

use std::{
    collections::HashSet,
    ops::RangeInclusive,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::join_all;

use crate::pool::{
    directory::Op,
    directory::config::{BranchState, Config},
    keeper::Pool,
    log::segment::{bid, fence, sealed},
    log::survey::Survey,
};
use crate::{
    error::{Error, Kind, Result, blocking},
    shard::{Branch, BranchNo},
};

const MAX_LEAP: u32 = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    /// By the peer that the directory names as the keeper. At any other, nothing is taken over.
    Recovery,
    Promotion,
}

impl Pool {
    /// For a keeper, before its first change: its home may be an old copy, or a standby may have taken over.
    ///
    /// The home is nearly always right, and every branch has a mark of how far the directory has come.
    /// So as many as a change needs are enough here, however many others are asleep.
    pub(in crate::pool) async fn make_sure(self: &Arc<Self>) -> Result<()> {
        let is_open = || self.is_kept() && !self.is_sure.load(SeqCst);
        if !is_open() {
            return Ok(());
        }
        let _following = self.tending.following.lock().await;
        if is_open() {
            self.array.probe().await;
            let mut survey = self.follow().await?;
            let (config, position) =
                self.read().map(|found| (found.config.clone(), found.position))?;
            if survey.goes_past(position).await? {
                self.keeps.store(false, SeqCst);
                return Err(self.later_changes());
            }
            let (heard, needed) =
                (self.array.count_domains(survey.witnesses()), config.log_copies());
            if heard < needed && self.require_quorum(&config, &survey.witnesses()).is_err() {
                let advice = "if they are gone for good, run `vofs pool recover --force`";
                return Err(self.too_few(
                    needed,
                    heard,
                    format!("{}; {advice}", self.array.describe_problems()),
                ));
            }
            self.is_sure.store(self.is_kept(), SeqCst);
        }
        Ok(())
    }

    /// For a keeper that has heard of a successor. Only the branches can show that it is one.
    pub async fn look_again(self: &Arc<Self>) {
        if self.tending.follow.is_due(Duration::from_secs(2)) {
            let Ok(_following) = self.tending.following.try_lock() else { return };
            let _ = self.follow().await;
        }
    }

    /// Makes this peer the keeper, of the directory as the branches have it. Unless `force`, so many
    /// have to answer that no acknowledged change can be missed. A checkpoint has to follow.
    pub async fn take_over(self: &Arc<Self>, claim: Claim, force: bool) -> Result<()> {
        let (_following, me) = (self.tending.following.lock().await, self.context.rpc.me);
        self.look_for_branches().await?;
        let mut survey = self.follow().await?;
        let config = self.config().map_err(|_| {
            Kind::Unavailable.because(format_args!(
                "no branch that answers has the directory of {}: start their peers",
                self.path
            ))
        })?;
        if claim == Claim::Recovery && config.keeper != me {
            return Ok(());
        }
        if !config.names(me) {
            return Err(Kind::Denied
                .because(format_args!("this peer is no longer a standby of {}", self.path)));
        }
        // A branch can list any name, so an epoch is only ever the next after one that was sealed.
        let next = self.read()?.position.epoch + 1;
        let mut epoch = next;
        if force {
            // Past any that a rival has begun, and to one that no other peer would force its way to.
            while epoch < next + MAX_LEAP && survey.open(&fence(epoch)).await?.is_some() {
                epoch += 1;
            }
            epoch += 1 + config
                .standbys
                .iter()
                .position(|peer| *peer == me)
                .map_or(0, |at| at as u32 + 1);
        } else {
            // Before a bid of its own, or a keeper that has met a fence would spoil the promotion.
            self.yield_to_rivals(&config, &mut survey, epoch).await?;
            self.require_quorum(&config, &survey.witnesses())?;
            // The old keeper may be able to write where this one cannot.
            if claim == Claim::Promotion {
                self.check_log_sites(config.log_copies())?;
            }
        }

        let mut branches = self.array.branches();
        branches.retain(|branch| branch.is_up());
        let config = match self.fence_off(&branches, next..=epoch, force).await {
            Ok(config) => config,
            Err(error) => {
                let up = branches.iter().filter(|branch| branch.is_up());
                join_all(up.map(|branch| branch.delete(vec![bid(next, me)]))).await;
                return Err(error);
            }
        };

        // A send from the old epoch would meet the new fence, or pass for the new epoch's snapshot.
        let (_paused, pool) = (self.journal.pause().await, self.clone());
        blocking(move || {
            let _turn = pool.journal.turn.lock();
            let mut standbys = [&[config.keeper][..], &config.standbys].concat();
            standbys.retain(|peer| *peer != me);
            if let Some(directory) = &mut *pool.directory.write() {
                directory.apply(Op::Config(
                    Config { keeper: me, standbys, ..Config::clone(&config) }.into(),
                ));
                directory.position.epoch = epoch;
            }
            pool.journal.reset();
            [&pool.is_own, &pool.is_sure, &pool.keeps].iter().for_each(|it| it.store(true, SeqCst));
            Ok(())
        })
        .await?;
        self.replicator.urge();
        *self.trouble.lock() = None;
        Ok(())
    }

    /// Stops the keeper before each of `epochs`, and then reads all that it can have acknowledged. Of two peers
    /// that do this at once, at least one sees the other's bid.
    async fn fence_off(
        self: &Arc<Self>,
        branches: &[Arc<Branch>],
        epochs: RangeInclusive<u32>,
        force: bool,
    ) -> Result<Arc<Config>> {
        let (next, epoch) = epochs.clone().into_inner();
        let names = [bid(next, self.context.rpc.me)].into_iter().chain(epochs.map(fence));
        let notes: Vec<_> = names.map(|name| sealed(&self.array.key, name)).collect();
        let put = |branch: &Arc<Branch>| {
            let (branch, notes) = (branch.clone(), notes.clone());
            async move {
                for (name, seal) in notes {
                    branch.put(&name, seal).await.ok()?;
                }
                Some(branch.number)
            }
        };
        let puts: Vec<_> = branches.iter().map(put).collect();
        let fenced: HashSet<_> = join_all(puts).await.into_iter().flatten().collect();
        let mut survey = self.follow().await?;
        let (config, position) = self.read().map(|found| (found.config.clone(), found.position))?;
        if position.epoch >= next {
            return Err(self.contested());
        }
        if !force {
            self.yield_to_rivals(&config, &mut survey, epoch).await?;
            if survey.goes_past(position).await? {
                return Err(self.later_changes());
            }
            self.require_quorum(&config, &(&survey.witnesses() & &fenced))?;
        }
        Ok(config)
    }

    async fn yield_to_rivals(
        &self,
        config: &Config,
        survey: &mut Survey,
        epoch: u32,
    ) -> Result<()> {
        for rival in [&[config.keeper][..], &config.standbys].concat() {
            if rival != self.context.rpc.me && survey.open(&bid(epoch, rival)).await?.is_some() {
                return Err(self.contested());
            }
        }
        Ok(())
    }

    fn contested(&self) -> Error {
        Kind::Conflict.because(format_args!(
            "another peer is taking {} over: if that has stopped for good, give --force",
            self.path
        ))
    }

    fn later_changes(&self) -> Error {
        Kind::Unavailable.because(format_args!(
            "{} has later changes than those that can be read: start the branches that are missing, \
             or lose the changes with `vofs pool recover` or `promote` and --force",
            self.path
        ))
    }

    fn require_quorum(&self, config: &Config, heard: &HashSet<BranchNo>) -> Result<()> {
        let writable = config.in_state(&[BranchState::Active, BranchState::Draining]);
        let silent: Vec<_> = writable.filter(|number| !heard.contains(number)).collect();
        if self.array.count_domains(silent.clone()) < config.log_copies() {
            return Ok(());
        }
        let names: Vec<_> = silent
            .iter()
            .filter_map(|number| Some(self.array.branch(*number)?.name.clone()))
            .collect();
        Err(Kind::Unavailable.because(format_args!(
            "the latest changes of {} may be only on branches that do not answer ({}): \
             start them, or give --force to go on without",
            self.path,
            names.join(", ")
        )))
    }
}
