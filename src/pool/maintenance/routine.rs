//! The quick part of a pool's upkeep: watching the branches, taking up new offers, and clearing away
//! what was deleted.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use crate::pool::{
    directory::Op,
    directory::config::{BranchState, Config},
    keeper::Pool,
    log::succession::Claim,
    maintenance::chore::{Chore, Every},
};
use crate::{
    error::{Result, blocking},
    shard::{Blob, BranchNo},
};

const PROBE_UP: Duration = Duration::from_secs(30);
const PROBE_DOWN: Duration = Duration::from_secs(1);
const LOOK_FOR_OFFERS: Duration = Duration::from_secs(2);
const FOLLOW: Duration = Duration::from_secs(60);
const RETRY_TAKE_OVER: Duration = Duration::from_secs(3);
/// A snapshot follows this many records, and one more for every few files.
const RECORDS_PER_SNAPSHOT: usize = 200;
const RECEIPTS_LAST: SignedDuration = SignedDuration::from_hours(90 * 24);

#[derive(Default)]
pub struct Tending {
    pub chore: Chore,
    /// Held while the directory is read from the branches. It has when that last began.
    pub following: tokio::sync::Mutex<Option<Instant>>,
    /// The branches that could take a snapshot when the last was made.
    snapshot_for: Mutex<Vec<BranchNo>>,
    probe_up: Every,
    probe_down: Every,
    pub offers: Every,
    pub follow: Every,
    take_over: Every,
}

/// Why the branches are looked over.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Routine,
    /// A write or a setting may need more of them.
    Need,
    /// The user has said that those which are silent are lost.
    Repair,
}

impl Pool {
    pub(in crate::pool) async fn tend(self: &Arc<Self>) -> Result<()> {
        let (me, timers, config) = (self.context.rpc.me, &self.tending, self.config().ok());
        let period = config.as_ref().map_or(PROBE_UP, |config| {
            (config.care.grace.unsigned_abs() / 2).clamp(PROBE_DOWN, PROBE_UP)
        });
        let (all, down) = (timers.probe_up.is_due(period), timers.probe_down.is_due(PROBE_DOWN));
        let branches = self.array.branches();
        join_all(
            branches
                .iter()
                .filter(|branch| all || (down && !branch.is_up()))
                .map(|branch| branch.probe()),
        )
        .await;

        if !self.is_kept() {
            if self.is_own() {
                if timers.take_over.is_due(RETRY_TAKE_OVER) {
                    *self.trouble.lock() = self.take_over(Claim::Recovery, false).await.err();
                }
            } else if timers.follow.is_due(if config.is_some() { FOLLOW } else { FOLLOW / 6 }) {
                self.look_for_branches().await?;
                *self.trouble.lock() = self.catch_up().await.err();
            }
            if self.config().is_ok_and(|config| config.keeper != me) && self.journal.own.0.exists()
            {
                let outdated = self.journal.own.0.clone();
                blocking(move || std::fs::remove_dir_all(outdated).or(Ok(()))).await?;
            }
            return self.trouble.lock().clone().map_or(Ok(()), Err);
        }
        self.make_sure().await?;
        self.require_kept()?;
        if timers.offers.is_due(LOOK_FOR_OFFERS) {
            self.take_offers(Cause::Routine).await;
        }
        self.judge_branches(Cause::Routine).await?;
        self.snapshot_if_due().await?;
        self.send_mark().await;
        self.collect_garbage().await
    }

    /// Whether more branches may be put to use. A keeper that is cut off from its own would otherwise go on
    /// where no successor has put a fence, and where no recovery looks.
    async fn may_widen(&self, config: &Config, cause: Cause) -> bool {
        let mut present = config.in_state(&[BranchState::Active, BranchState::Draining]);
        let can_be_succeeded = !config.standbys.is_empty();
        cause == Cause::Repair
            || (present.any(|number| self.array.is_up(number))
                && (!can_be_succeeded || self.look_for_fences().await.is_ok()))
    }

    /// Whatever needs the new branches says so if they are not there.
    pub(in crate::pool) async fn take_offers(self: &Arc<Self>, cause: Cause) {
        let Some(config) = self.config().ok().filter(|config| config.takes_offers) else { return };
        let mut sites = self.context.open_offers(cause != Cause::Routine).await;
        sites.retain(|site| config.welcomes(site));
        if sites.is_empty() || !self.may_widen(&config, cause).await {
            return;
        }
        let add = |config: &mut Config| {
            sites.into_iter().try_for_each(|site| {
                if config.welcomes(&site) { config.add_branch(site) } else { Ok(()) }
            })
        };
        if let Err(error) = self.change(|change| change.configure(add)).await {
            tracing::debug!("{}: {error}", self.path);
        }
        self.array.probe().await;
    }

    /// Gives up the branches that have been silent for too long, and takes back those that answer again.
    pub(in crate::pool) async fn judge_branches(self: &Arc<Self>, cause: Cause) -> Result<()> {
        let config = self.config()?;
        let grace = if cause == Cause::Repair { SignedDuration::ZERO } else { config.care.grace };
        let verdict =
            |(number, record): (BranchNo, &crate::pool::directory::config::BranchRecord)| {
                let health = self.array.branch(number)?.health();
                let silent = self.auditor.silent_for(number, health.failure.is_some());
                let state = match (record.state, silent) {
                    (BranchState::Active, Some(silent)) if silent >= grace => BranchState::Lost,
                    (BranchState::Lost, None) => BranchState::Active,
                    // Its owner wants it back, or has closed it to this user.
                    (BranchState::Active, None) if health.capacity.withdrawn => {
                        BranchState::Draining
                    }
                    (BranchState::Draining, None)
                        if record.was_closed && !health.capacity.withdrawn =>
                    {
                        BranchState::Active
                    }
                    _ => return None,
                };
                Some((number, record.state, state))
            };
        let mut verdicts: Vec<_> = config.numbered().filter_map(verdict).collect();
        let is_return =
            |(_, old, _): &(BranchNo, BranchState, BranchState)| *old == BranchState::Lost;
        if verdicts.iter().any(is_return) && !self.may_widen(&config, cause).await {
            verdicts.retain(|verdict| !is_return(verdict));
        }
        // A keeper that reaches too few to record anything may be the one that is away.
        let is_all_loss = verdicts.iter().all(|(.., state)| *state == BranchState::Lost);
        if verdicts.is_empty()
            || (is_all_loss && self.check_log_sites(config.log_copies()).is_err())
        {
            return Ok(());
        }
        let has_loss = verdicts.iter().any(|(.., state)| *state == BranchState::Lost);
        let judge = |config: &mut Config| {
            for (number, old, new) in verdicts {
                let record = config.branches.get_mut(usize::from(number));
                if let Some(record) = record.filter(|record| record.state == old) {
                    (record.state, record.was_closed) = (new, new == BranchState::Draining);
                }
            }
            Ok(())
        };
        self.change(|change| change.configure(judge)).await?;
        self.replicator.repair_waits.fetch_or(has_loss, SeqCst);
        Ok(())
    }

    /// Also when the branches have changed, so that the directory is again on all that there are.
    pub(in crate::pool) async fn snapshot_if_due(self: &Arc<Self>) -> Result<()> {
        let (config, files) =
            self.read().map(|directory| (directory.config.clone(), directory.len()))?;
        let usable: Vec<_> = config
            .in_state(&[BranchState::Active])
            .filter(|number| self.array.is_up(*number))
            .collect();
        let is_long = self
            .journal
            .records_since_snapshot()
            .is_none_or(|records| records > RECORDS_PER_SNAPSHOT + files / 8);
        let has_changed = *self.tending.snapshot_for.lock() != usable;
        if !is_long && !has_changed {
            return Ok(());
        }
        self.check_log_sites(config.log_copies())?;
        let old = self.read()?.receipts_before(Timestamp::now() - RECEIPTS_LAST);
        self.change(|change| {
            old.into_iter().for_each(|key| change.apply(Op::Receipt(key, None)));
            Ok(())
        })
        .await?;
        self.send_snapshot().await?;
        *self.tending.snapshot_for.lock() = usable;
        // One that is back may hold shards of files that were deleted meanwhile.
        if has_changed {
            self.replicator.expect_strays();
        }
        self.replicator.urge();
        Ok(())
    }

    /// Shards go only once the branches have the change that let go of them.
    pub(in crate::pool) async fn collect_garbage(self: &Arc<Self>) -> Result<()> {
        // In this order: a writer lets go of its lease only after its blob is in the directory.
        let leased = self.array.referenced();
        let mut blobs: Vec<_> = self
            .garbage
            .lock()
            .extract_if(|id, _| !leased.contains(id))
            .map(|(_, blob)| blob)
            .collect();
        let position = self.read().map(|directory| {
            blobs.retain(|blob| directory.blob(blob.id).is_none() && blob.size > 0);
            directory.position
        })?;
        // A reader may have come between the two looks.
        let leased = self.array.referenced();
        self.garbage.lock().extend(
            blobs.extract_if(.., |blob| leased.contains(&blob.id)).map(|blob| (blob.id, blob)),
        );
        if blobs.is_empty() {
            return Ok(());
        }
        self.send_up_to(position).await.inspect_err(|_| self.replicator.expect_strays())?;
        self.array.damaged.retain(|damage| !blobs.iter().any(|blob| blob.id == damage.blob));
        self.array
            .delete(&blobs.into_iter().map(Arc::unwrap_or_clone).collect::<Vec<Blob>>())
            .await;
        self.tending.probe_up.make_due();
        Ok(())
    }
}
