//! Listens to the owners whose folders are cached here, to hear when one changes.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use voms::PeerId;

use super::Cache;
use crate::error::Result;

/// An owner that nothing was asked of for this long is no longer listened to. Pins ask more often.
const INTEREST: Duration = Duration::from_secs(900);
const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(8);

/// When each owner that is listened to was last asked something.
#[derive(Default)]
pub struct Listeners(Mutex<HashMap<PeerId, Instant>>);

impl Cache {
    pub(super) fn listen_to(&self, owner: PeerId) {
        if self.listeners.0.lock().insert(owner, Instant::now()).is_none() {
            tokio::spawn(listen(self.me.clone(), owner));
        }
    }
}

/// `None` once the owner is no longer of interest.
fn interested(cache: &Weak<Cache>, owner: PeerId) -> Option<Arc<Cache>> {
    let cache = cache.upgrade()?;
    let mut listeners = cache.listeners.0.lock();
    listeners.retain(|other, asked| *other != owner || asked.elapsed() < INTEREST);
    listeners.contains_key(&owner).then(|| cache.clone())
}

async fn listen(cache: Weak<Cache>, owner: PeerId) {
    let (mut wait, mut was_broken) = (FIRST_WAIT, false);
    while let Some(strong) = interested(&cache, owner) {
        let opened: Result<_> = async { strong.owners()?.changes(owner).await }.await;
        if opened.is_ok() && was_broken {
            // The owner is back, and may have forgotten what this peer watches.
            strong.known.expire_all();
            strong.monitor.urge();
            strong.pinning.refresh_all();
        }
        drop(strong);
        if let Ok(mut changes) = opened {
            wait = FIRST_WAIT;
            while let Ok(Some(places)) = changes.try_next().await {
                let Some(strong) = interested(&cache, owner) else { return };
                for place in places {
                    strong.known.expire_place(owner, &place);
                    if strong.ledger.is_pinned(&place.path) {
                        strong.pinning.refresh(owner, place);
                    }
                }
            }
        }
        was_broken = true;
        tokio::time::sleep(wait).await;
        wait = (2 * wait).min(LONGEST_WAIT);
    }
}
