//! Runs a peer's background jobs.
//!
//! A job is a step that runs again and again. After a success the step says when to run next.
//! After a failure or a panic it runs again with back-off. `vofs status` shows how the last run of
//! each job went, and stopping the runner ends every job.

use std::{collections::BTreeMap, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    backoff::Backoff,
    error::{Kind, Result},
};

/// When a job that has succeeded runs next.
pub enum Next {
    After(Duration),
    /// When this future completes.
    When(BoxFuture<'static, ()>),
}

impl Next {
    pub fn when(event: impl Future<Output = ()> + Send + 'static) -> Self {
        Self::When(event.boxed())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobStatus {
    pub name: String,
    /// Why its last run failed.
    pub error: Option<String>,
}

/// By name, and then by a number that tells jobs of one name apart.
type Statuses = Arc<Mutex<BTreeMap<(String, u64), Option<String>>>>;

/// A group of jobs that stop together. Clones are handles to the same group.
#[derive(Clone, Default)]
pub struct Jobs {
    statuses: Statuses,
    stopping: CancellationToken,
    /// That of each enclosing group, and last this group's own.
    trackers: Trackers,
}

#[derive(Clone)]
struct Trackers(Vec<TaskTracker>);

impl Default for Trackers {
    fn default() -> Self {
        Self(vec![TaskTracker::new()])
    }
}

/// A job's line in the status, which goes when the job ends.
struct StatusLine {
    statuses: Statuses,
    key: (String, u64),
}

impl Jobs {
    /// A group within this one, which can also be stopped alone: the jobs of one pool, say.
    pub fn group(&self) -> Self {
        let mut group = self.clone();
        group.stopping = self.stopping.child_token();
        group.trackers.0.push(TaskTracker::new());
        group
    }

    /// Runs `step` now, and again `period` after each success.
    pub fn every<F>(
        &self,
        name: impl Into<String>,
        period: Duration,
        mut step: impl FnMut() -> F + Send + 'static,
    ) where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.repeat(name, move || step().map_ok(move |()| Next::After(period)));
    }

    /// Runs `step` now, and again when it asks to be.
    pub fn repeat<F>(&self, name: impl Into<String>, mut step: impl FnMut() -> F + Send + 'static)
    where
        F: Future<Output = Result<Next>> + Send + 'static,
    {
        let status = StatusLine::new(&self.statuses, name.into());
        self.spawn(async move {
            let mut backoff = Backoff::default();
            loop {
                let outcome = AssertUnwindSafe(async { step().await }).catch_unwind().await;
                let outcome = outcome.unwrap_or_else(|_| {
                    Err(Kind::Internal.because("the job panicked: see the peer's log"))
                });
                status.set(outcome.as_ref().err().map(|error| error.message.clone()));
                if outcome.is_ok() {
                    backoff.reset();
                }
                match outcome {
                    Ok(Next::After(period)) => sleep(period).await,
                    Ok(Next::When(event)) => event.await,
                    Err(_) => sleep(backoff.next_wait()).await,
                }
            }
        });
    }

    /// Runs a task that has no status, until it ends or the group stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let tokens: Vec<_> = self.trackers.0.iter().map(TaskTracker::token).collect();
        let stopping = self.stopping.clone();
        tokio::spawn(async move {
            stopping.run_until_cancelled(task).await;
            drop(tokens);
        });
    }

    /// Cancels each job at its next await, and returns once all have ended. A job must not stop
    /// its own group with this, as it would wait for itself: it uses [`Jobs::cancel`].
    pub async fn stop(&self) {
        self.cancel();
        if let Some(own) = self.trackers.0.last() {
            own.close();
            own.wait().await;
        }
    }

    /// As [`Jobs::stop`], without waiting.
    pub fn cancel(&self) {
        self.stopping.cancel();
    }

    /// The jobs of the whole peer, by name.
    pub fn status(&self) -> Vec<JobStatus> {
        let statuses = self.statuses.lock();
        let lines = statuses.iter();
        lines
            .map(|((name, _), error)| JobStatus { name: name.clone(), error: error.clone() })
            .collect()
    }
}

impl StatusLine {
    fn new(statuses: &Statuses, name: String) -> Self {
        let key = (name, fastrand::u64(..));
        statuses.lock().insert(key.clone(), None);
        Self { statuses: statuses.clone(), key }
    }

    /// Only the first of a series of failures is logged.
    fn set(&self, error: Option<String>) {
        let before = self.statuses.lock().insert(self.key.clone(), error.clone()).flatten();
        if let (Some(error), None) = (error, before) {
            tracing::warn!("{}: {error}", self.key.0);
        }
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        self.statuses.lock().remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    const PERIOD: Duration = Duration::from_secs(60);

    #[tokio::test(start_paused = true)]
    async fn a_job_outlives_its_failures_and_panics_and_the_status_shows_them() {
        let jobs = Jobs::default();
        let (sender, mut seen) = mpsc::unbounded_channel();
        let watched = jobs.clone();
        let mut run = 0;
        jobs.every("flaky", PERIOD, move || {
            sender.send(watched.status().remove(0).error).unwrap();
            run += 1;
            assert_ne!(run, 2, "this run panics");
            async move { if run == 1 { Err(Kind::Full.because("no room")) } else { Ok(()) } }
        });
        for expected in [None, Some("no room"), Some("the job panicked: see the peer's log"), None]
        {
            assert_eq!(seen.recv().await.unwrap().as_deref(), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn stopping_a_group_ends_its_jobs_and_no_others() {
        let jobs = Jobs::default();
        let [first, second] = [jobs.group(), jobs.group()];
        first.every("first", PERIOD, std::future::pending);
        second.every("second", PERIOD, std::future::pending);
        first.stop().await;
        assert_eq!(jobs.status(), [JobStatus { name: "second".into(), error: None }]);
        jobs.stop().await;
        assert_eq!(jobs.status(), []);
    }
}
