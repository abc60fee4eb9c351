//! Finds the layer to which a queued write goes now.

use std::{collections::HashMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use voms::Serial;

use crate::{
    cache::stores::QueuedWrite,
    error::{Error, Kind, Result},
    namespace::{Layer, Standing},
    pep::Pep,
};

/// The old keeper's withdrawal and the new keeper's announcement travel in different logs, so a pool
/// can be missing from the tree for a moment. Its writes are refused only after this long.
const MISSING_POOL_GRACE: SignedDuration = SignedDuration::from_secs(60);

pub struct Destinations {
    pep: Arc<Pep>,
    /// When each waiting write first found its pool missing.
    pools_missing_since: Mutex<HashMap<Serial, Timestamp>>,
}

impl Destinations {
    pub fn new(pep: Arc<Pep>) -> Self {
        Self { pep, pools_missing_since: Mutex::default() }
    }

    /// For a pool, this is the exposure of its present keeper. Otherwise it is the write's own
    /// exposure, or else one that its owner has since made at that path.
    pub fn layer_for(&self, write: &QueuedWrite) -> Result<Layer> {
        let exposure = &write.place.exposure;
        let mut layers = self.pep.view(|view| view.resolve(&write.place.path, &write.user).layers);
        layers.retain(|layer| {
            let may_succeed = write.pool.is_some() && layer.standing == Standing::Full;
            (layer.exposure.peer == write.owner || may_succeed)
                && layer.exposure.pool.as_ref().map(|pool| pool.id) == write.pool
                && layer.exposure.path == exposure.path
        });
        let layer = layers.into_iter().min_by_key(|layer| layer.exposure.stamp != exposure.stamp);
        layer.ok_or_else(|| {
            Kind::NotFound.because(format_args!("{} is no longer exposed", exposure.path))
        })
    }

    /// Turns "not found" into "unavailable" while the write's pool may be changing its keeper. A
    /// replaced keeper of the first release gives that answer too.
    pub fn allow_for_takeover(&self, write: &QueuedWrite, answer: Result<()>) -> Result<()> {
        let mut missing_since = self.pools_missing_since.lock();
        let is_missing = answer.as_ref().is_err_and(|error| error.kind == Kind::NotFound);
        if is_missing && write.pool.is_some() && !write.is_refused() {
            let now = self.pep.now();
            let since = *missing_since.entry(write.id).or_insert(now);
            if now.duration_since(since) < MISSING_POOL_GRACE {
                return Err(Error::keeper_changed(&write.place.exposure.path));
            }
        }
        missing_since.remove(&write.id);
        answer
    }
}
