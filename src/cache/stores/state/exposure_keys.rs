//! The keys under which each exposure's listings, contents and locks are cached.
//!
//! Each keeper of a pool announces it as an exposure of its own, but its files and their ETags stay
//! the same. So a pool keeps the key that it was first cached under.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial};

use super::{StateDocument, document::BufferedDocument};
use crate::{namespace::Standing, pep::Permit};

/// Any further pool is cached anew after each change of its keeper.
const MAX_POOLS: usize = 4096;

/// With the exposure's path, this identifies what is cached of it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ExposureKey {
    pub peer: PeerId,
    pub stamp: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct CachedPool {
    key: ExposureKey,
    /// This peer has since served the pool itself, without the cache.
    is_outdated: bool,
}

/// The keys of pools are stored in the document of [`CacheState`](super::CacheState).
#[derive(Clone)]
pub struct ExposureKeys(pub(super) Arc<BufferedDocument<StateDocument>>);

/// A user who may not replace a pool's files must not replace what is cached of them either.
fn pool_of(permit: &Permit) -> Option<Serial> {
    let layer = permit.layer();
    layer.exposure.pool.as_ref().filter(|_| layer.standing != Standing::Beneath).map(|pool| pool.id)
}

impl ExposureKeys {
    pub fn of(&self, permit: &Permit) -> ExposureKey {
        let exposure = &permit.layer().exposure;
        let mut key = ExposureKey { peer: exposure.peer, stamp: exposure.stamp };
        let Some(pool) = pool_of(permit) else { return key };
        self.0.change_if(|state| {
            let has_room = state.pools.len() < MAX_POOLS;
            match state.pools.get_mut(&pool) {
                Some(cached) => {
                    let was_outdated = std::mem::take(&mut cached.is_outdated);
                    if was_outdated {
                        cached.key.stamp = u64::from_le_bytes(voms::random());
                    }
                    key = cached.key;
                    was_outdated
                }
                None if has_room => {
                    state.pools.insert(pool, CachedPool { key, is_outdated: false });
                    true
                }
                None => false,
            }
        });
        key
    }

    /// Stops the listings that are cached of the permit's pool from being used again. Its contents
    /// stay valid, because they are cached by version.
    pub fn mark_outdated(&self, permit: &Permit) {
        let Some(pool) = pool_of(permit) else { return };
        self.0.change_if(|state| {
            let cached = state.pools.get_mut(&pool);
            cached.is_some_and(|cached| !std::mem::replace(&mut cached.is_outdated, true))
        });
    }
}
