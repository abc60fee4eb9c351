//! The peer's background jobs. Each is a step that is run again and again, and `vofs status` shows
//! how its last run went.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{sync::watch, time::sleep};

use super::Peer;
use crate::error::{Result, blocking};

/// A step that fails is tried again after a wait that doubles up to this.
const MAX_BACK_OFF: Duration = Duration::from_secs(8);
/// What renewing the spare copy may cost the disk, on average.
const SPARE_BYTES_PER_SECOND: u64 = 64 << 10;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WorkerStatus {
    pub name: String,
    /// Why its last run failed.
    pub error: Option<String>,
}

pub struct Workers(Mutex<BTreeMap<&'static str, Option<String>>>, crate::jobs::Jobs);

impl Workers {
    /// The status also includes `jobs`.
    pub fn new(jobs: crate::jobs::Jobs) -> Self {
        Self(Mutex::default(), jobs)
    }

    pub fn status(&self) -> Vec<WorkerStatus> {
        self.0
            .lock()
            .iter()
            .map(|(name, error)| WorkerStatus { name: (*name).into(), error: error.clone() })
            .chain(
                self.1
                    .status()
                    .into_iter()
                    .map(|job| WorkerStatus { name: job.name, error: job.error }),
            )
            .collect()
    }
}

pub fn start(peer: &Arc<Peer>) {
    let changes = || Some(peer.replica.changes());
    spawn(peer, "certificate", SECOND, None, |peer| async move { peer.renew_certificate().await });
    spawn(peer, "membership", SECOND, None, |peer| async move { peer.keep_in_touch().await });
    spawn(peer, "address", 2 * SECOND, None, |peer| async move { peer.refresh_card().await });
    spawn(
        peer,
        "sign-ins",
        5 * SECOND,
        None,
        |peer| async move { peer.auth.sessions.maintain().await },
    );
    spawn(
        peer,
        "claims",
        SECOND / 4,
        changes(),
        |peer| async move { peer.exposures.settle().await },
    );
    spawn(peer, "policy files", SECOND / 4, changes(), |peer| async move {
        peer.policy_files.update().await
    });
    spawn(peer, "cache", SECOND / 2, None, |peer| async move { peer.cache.flush().await });
    spawn(peer, "write queue", Duration::ZERO, None, |peer| async move {
        let has_left_writes = peer.cache.replay(&peer.auth, false).await?;
        peer.cache.wait_for_work(has_left_writes).await;
        Ok(())
    });
    spawn(peer, "pins", SECOND / 4, None, |peer| async move {
        peer.cache.refresh_pins().await?;
        peer.workers.0.lock().insert("pins", None);
        let mut changes = peer.replica.changes();
        tokio::select! {
            () = peer.cache.wait_for_pin_changes() => {}
            // Not at once: in a large VO some log changes all the time.
            () = async { _ = tokio::join!(changes.changed(), sleep(10 * SECOND)) } => peer.cache.review_pins(),
        }
        Ok(())
    });
    spawn(peer, "cached rights", SECOND, None, |peer| async move {
        let (mut changes, state) = (peer.replica.changes(), peer.replica.snapshot().state.clone());
        peer.cache.purge().await?;
        peer.workers.0.lock().insert("cached rights", None);
        while Arc::ptr_eq(&state, &peer.replica.snapshot().state) && changes.changed().await.is_ok()
        {
        }
        Ok(())
    });
    spawn(peer, "old records", 3600 * SECOND, None, |peer| async move {
        // Not in the way of a start.
        sleep(60 * SECOND).await;
        let trimmed = peer.cache.trim().await;
        let now = peer.clock.now();
        blocking(move || {
            peer.local.forget_old_records(now).and(peer.owner_state.forget_old_conflicts(now))
        })
        .await
        .and(trimmed)
    });
    spawn(peer, "pools", SECOND / 2, None, |peer| async move { peer.tend_pools().await });
    spawn(peer, "database", 2 * SECOND, None, |peer| blocking(move || peer.store.sync()));
    spawn(peer, "spare database", 2 * SECOND, None, |peer| async move {
        let store = peer.store.clone();
        let bytes = blocking(move || store.keep_spare()).await?;
        peer.workers.0.lock().insert("spare database", None);
        sleep(Duration::from_secs((bytes / SPARE_BYTES_PER_SECOND).min(3600))).await;
        Ok(())
    });
    spawn(peer, "clean-up", 30 * SECOND, None, |peer| async move {
        peer.rpc.sweep();
        blocking(move || {
            peer.local.drop_unused_watches();
            peer.owner_state.forget_expired_locks(peer.clock.now())?;
            peer.auth.bearers.sweep()
        })
        .await
    });
}

/// Runs `step` every `period`; with `changes`, only when there has been one since it last succeeded.
fn spawn<F: Future<Output = Result<()>> + Send + 'static>(
    peer: &Arc<Peer>,
    name: &'static str,
    period: Duration,
    mut changes: Option<watch::Receiver<()>>,
    step: fn(Arc<Peer>) -> F,
) {
    let peer = peer.clone();
    tokio::spawn(async move {
        let mut wait = period;
        loop {
            let error = step(peer.clone()).await.err().map(|error| error.message);
            let before = peer.workers.0.lock().insert(name, error.clone()).flatten();
            if let (Some(error), None) = (&error, before) {
                tracing::warn!("{name}: {error}");
            }
            wait = if error.is_some() {
                (2 * wait).clamp(SECOND / 4, MAX_BACK_OFF).max(period)
            } else {
                period
            };
            sleep(wait).await;
            if let Some(changes) = changes.as_mut().filter(|_| error.is_none()) {
                let _ = changes.changed().await;
            }
        }
    });
}
