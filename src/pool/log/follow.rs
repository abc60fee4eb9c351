//! Reads the log from the branches, for a standby, a recovery or a promotion.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{DirectoryState, ReplicatedLog, survey::Survey};
use crate::{
    error::{Kind, Result, blocking},
    pool::{
        directory::{
            MAX_MEMORY_SIZE,
            config::{BranchRecord, MAX_BRANCH_RECORDS},
        },
        timer::IntervalTimer,
    },
};

/// How often a standby reads the log when no request makes it do so.
const FOLLOW_PERIOD: Duration = Duration::from_secs(60);
/// The same, while the standby has no directory at all.
const UNREAD_FOLLOW_PERIOD: Duration = Duration::from_secs(10);
const SUCCESSOR_CHECK_PERIOD: Duration = Duration::from_secs(2);
/// How often the peers are asked for their offers. In between, gossip is good enough.
const ASK_FOR_OFFERS_PERIOD: Duration = Duration::from_secs(60);

pub struct Follower {
    log: Arc<ReplicatedLog>,
    /// Held while the log is read from the branches. The value is the time at which the last
    /// successful [`Follower::catch_up`] began to read.
    following: tokio::sync::Mutex<Option<Instant>>,
    follow_timer: IntervalTimer,
    offers_timer: IntervalTimer,
}

impl Follower {
    pub fn new(log: Arc<ReplicatedLog>) -> Arc<Self> {
        Arc::new(Self {
            log,
            following: Default::default(),
            follow_timer: IntervalTimer::default(),
            offers_timer: IntervalTimer::default(),
        })
    }

    /// Keeps everyone else from reading the log from the branches while the guard lives.
    pub async fn lock(&self) -> impl Send + '_ {
        self.following.lock().await
    }

    /// Brings a standby up to date before it answers a request. Callers that arrive together share
    /// one reading of the branches.
    pub async fn catch_up(&self) -> Result<()> {
        let requested = Instant::now();
        let mut last_started = self.following.lock().await;
        if last_started.is_some_and(|started| started > requested) {
            return Ok(());
        }
        let started = Instant::now();
        let mut survey = self.follow().await?;
        let reliable = survey.reliable_branches();
        if self.log.config().is_ok_and(|config| self.log.could_miss_changes(&config, &reliable)) {
            // Some of the branches that count as down may be back.
            self.log.blobs().probe().await;
            survey = self.follow().await?;
        }
        if survey.reliable_branches().is_empty() {
            return Err(Kind::Unavailable.because(format_args!(
                "no branch of {} answers: start the peers that lend it space",
                self.log.path
            )));
        }
        if let Ok(position) = self.log.position()
            && survey.goes_past(position).await?
        {
            return Err(Kind::Unavailable.because(format_args!(
                "the latest changes of {} are on branches that do not answer: start their peers",
                self.log.path
            )));
        }
        *last_started = Some(started);
        Ok(())
    }

    /// Catches up in the background now and then. After a failure it is due again at once, so that
    /// the job's back-off decides when to retry.
    pub async fn catch_up_if_due(&self) -> Result<()> {
        let is_read = self.log.directory().is_ok();
        let period = if is_read { FOLLOW_PERIOD } else { UNREAD_FOLLOW_PERIOD };
        if !self.follow_timer.take_if_due(period) {
            return Ok(());
        }
        let attempt = async {
            self.discover_branches().await?;
            self.catch_up().await
        };
        let result = attempt.await;
        if result.is_err() {
            self.follow_timer.make_due();
        }
        result
    }

    /// A keeper calls this when gossip names a successor. Only the branches can prove that there is
    /// one, and if they do, the keeper steps down.
    pub async fn check_for_successor(&self) {
        if self.follow_timer.take_if_due(SUCCESSOR_CHECK_PERIOD)
            && let Ok(_following) = self.following.try_lock()
        {
            let _ = self.follow().await;
        }
    }

    /// Brings the directory as far as the branches that answer have the log, and returns the survey
    /// of what they hold. The caller must hold [`Follower::lock`].
    pub(super) async fn follow(&self) -> Result<Survey> {
        loop {
            let mut survey = Survey::take(self.log.blobs()).await;
            let before = self.log.position().ok();
            self.adopt_newer_snapshot(&mut survey).await?;
            self.adopt_later_records(&mut survey).await?;
            // What was just read may name branches that have not been surveyed.
            if self.log.position().ok() == before {
                return Ok(survey);
            }
        }
    }

    /// Adopts the latest readable snapshot, if it is later than the directory.
    async fn adopt_newer_snapshot(&self, survey: &mut Survey) -> Result<()> {
        let position = self.log.position().ok();
        for segment in survey.segments().into_iter().rev() {
            if segment.is_snapshot()
                && position.is_none_or(|position| position < segment.end)
                && let Some(records) = survey.read_segment(segment).await?
            {
                let replace = move |state: &mut DirectoryState| {
                    *state = DirectoryState::Read(segment.restore(records)?.into());
                    Ok(())
                };
                return self.adopt(replace).await;
            }
        }
        Ok(())
    }

    /// Applies records for as long as a readable segment continues the directory. Of several such
    /// segments, the one that goes furthest is tried first.
    async fn adopt_later_records(&self, survey: &mut Survey) -> Result<()> {
        let segments = survey.segments();
        'next_position: while let Ok(position) = self.log.position() {
            for &segment in segments.iter().rev() {
                if segment.continues_from(position)
                    && let Some(records) = survey.read_segment(segment).await?
                {
                    let apply = move |state: &mut DirectoryState| {
                        if let Some(directory) = state.get_mut() {
                            segment.apply(records, directory);
                        }
                        Ok(())
                    };
                    self.adopt(apply).await?;
                    continue 'next_position;
                }
            }
            break;
        }
        Ok(())
    }

    /// Updates the directory with something that this process did not write. Its existence shows
    /// that this peer is not the keeper, or not yet, so the peer steps down first.
    async fn adopt(
        &self,
        update: impl FnOnce(&mut DirectoryState) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let log = self.log.clone();
        blocking(move || {
            let _commits = log.lock_commits();
            log.step_down();
            if log.directory().is_ok_and(|directory| directory.memory_size > 2 * MAX_MEMORY_SIZE) {
                return Err(Kind::Full.because(format_args!(
                    "the directory of {} on its branches is larger than a pool's directory can be",
                    log.path
                )));
            }
            update(&mut log.directory.write())?;
            log.reset_send_state();
            let config = log.config()?;
            if config.keeper != log.me() {
                log.resign();
            }
            log.branches.connect(&config.branches);
            Ok(())
        })
        .await
    }

    /// Probes the branches. While the directory is unread, it first adds every open offer as a
    /// possible branch, because any of them may have joined the pool after the descriptor was
    /// saved.
    pub(super) async fn discover_branches(&self) -> Result<()> {
        if self.log.directory().is_err() {
            let ask_peers = self.offers_timer.take_if_due(ASK_FOR_OFFERS_PERIOD);
            let offers = self.log.context.open_offers(ask_peers).await;
            let log = self.log.clone();
            blocking(move || {
                // These branches get made-up numbers, which must not be used once the directory has
                // provided the real ones.
                let _commits = log.lock_commits();
                if log.directory().is_ok() {
                    return Ok(());
                }
                let mut records = log.branches.records();
                for location in offers {
                    let is_known = records.iter().any(|known| known.location.is_same_as(&location));
                    if !is_known && records.len() < 2 * MAX_BRANCH_RECORDS {
                        records.push(BranchRecord::active(location));
                    }
                }
                log.branches.connect(&records);
                Ok(())
            })
            .await?;
        }
        self.log.blobs().probe().await;
        Ok(())
    }
}
