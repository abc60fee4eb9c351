//! When a pool's background work runs.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// After a failure.
const REST: Duration = Duration::from_secs(1);

/// One kind of work for one pool. It runs in a task of its own, so that no pool waits for another.
#[derive(Default)]
pub struct Chore {
    running: Arc<tokio::sync::Mutex<()>>,
    failure: Arc<Mutex<Option<Error>>>,
}

impl Chore {
    /// Unless the last run is still under way.
    pub fn start(&self, work: impl Future<Output = Result<()>> + Send + 'static) {
        let (Ok(running), failure) = (self.running.clone().try_lock_owned(), self.failure.clone())
        else {
            return;
        };
        tokio::spawn(async move {
            let failed = work.await.err();
            *failure.lock() = failed.clone();
            if failed.is_some() {
                tokio::time::sleep(REST).await;
            }
            drop(running);
        });
    }

    /// That of the last run that has ended.
    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().clone()
    }
}
