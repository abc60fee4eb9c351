//! Lets a keeper answer from its own directory without missing the changes of a successor.
//!
//! A keeper meets a fence when it writes, but reads and refusals write nothing. So before it gives
//! such an answer, it looks for a fence on the branches. If there is none, it may answer for
//! [`DURATION`]. A peer that takes over waits longer than that after it has put its fence.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;

use super::{ReplicatedLog, markers};
use crate::{
    error::{Kind, Result},
    pool::{BranchState, Config},
    shard::BranchNo,
};

const DURATION: Duration = Duration::from_secs(1);
/// The margin allows for clocks that run at different rates.
pub const TAKEOVER_DELAY: Duration = Duration::from_millis(1250);

/// A search that found no fence.
struct FenceCheck {
    started: Instant,
    /// The same moment by the time of day, which goes on while the machine is suspended.
    started_at: Timestamp,
    valid_for: Duration,
}

pub struct Lease {
    log: Arc<ReplicatedLog>,
    /// Callers that arrive together share one check.
    last_check: tokio::sync::Mutex<Option<FenceCheck>>,
}

impl Lease {
    pub fn new(log: Arc<ReplicatedLog>) -> Self {
        Self { log, last_check: Default::default() }
    }

    /// When this succeeds, either no successor had acknowledged a change when the call began, or
    /// this peer is not the keeper any more.
    pub async fn renew(&self) -> Result<()> {
        let log = &self.log;
        let clock = &log.context.clock;
        let requested = Instant::now();
        let requested_at = clock.now();
        if !log.role().is_keeper() || log.config()?.standbys.is_empty() {
            return Ok(());
        }
        let mut last_check = self.last_check.lock().await;
        let covers_request = |check: &FenceCheck| {
            let age = Duration::try_from(requested_at.duration_since(check.started_at));
            requested < check.started + check.valid_for && age.unwrap_or_default() < DURATION
        };
        if last_check.as_ref().is_some_and(covers_request) {
            return Ok(());
        }
        *last_check = self.check().await;
        if last_check.is_none() && log.role().is_keeper() {
            // A branch that was down may be back, or may only have seemed down to a frozen peer.
            log.blobs().probe().await;
            *last_check = self.check().await;
        }
        if last_check.is_none() && log.role().is_keeper() {
            return Err(Kind::Unavailable.because(format_args!(
                "the keeper of {} reaches too few branches to know that no standby has replaced \
                 it: see `vofs pool status`",
                log.path
            )));
        }
        Ok(())
    }

    /// Returns `None` if there is a fence, or too few branches answer to rule one out.
    async fn check(&self) -> Option<FenceCheck> {
        let started = Instant::now();
        let started_at = self.log.context.clock.now();
        let (config, position) = self.log.config_and_position().ok()?;
        let heard = self.unfenced_branches(&config, position.epoch).await?;
        let valid_for = if self.is_quorum(&config, &heard) {
            DURATION
        } else if self.log.could_miss_changes(&config, &heard) {
            return None;
        } else {
            // No successor has made a change yet, but one may have fenced the other branches.
            Duration::ZERO
        };
        Some(FenceCheck { started, started_at, valid_for })
    }

    fn is_quorum(&self, config: &Config, branches: &HashSet<BranchNo>) -> bool {
        self.log.blobs().count_domains(branches.iter().copied()) >= config.log_copies()
    }

    /// Asks the branches until as many as a change needs have answered. If one has a fence against
    /// `epoch`, the keeper steps down and this returns `None`.
    async fn unfenced_branches(&self, config: &Config, epoch: u32) -> Option<HashSet<BranchNo>> {
        let blobs = self.log.blobs();
        let in_use = config.in_state(&[BranchState::Active, BranchState::Draining]);
        let up = in_use.filter_map(|number| blobs.branch(number)).filter(|branch| branch.is_up());
        // A task runs to its end, so that its connection stays usable and a hung branch is noticed.
        let mut answers: FuturesUnordered<_> = up
            .map(|branch| {
                let key = blobs.key.clone();
                tokio::spawn(async move {
                    (branch.number, markers::is_fenced(&branch, &key, epoch).await)
                })
            })
            .collect();
        let mut heard = HashSet::new();
        while !self.is_quorum(config, &heard)
            && let Some(answer) = answers.next().await
        {
            match answer {
                Ok((number, Ok(false))) => _ = heard.insert(number),
                Ok((_, Ok(true))) => {
                    self.log.step_down_from(epoch);
                    return None;
                }
                _ => {}
            }
        }
        Some(heard)
    }
}
