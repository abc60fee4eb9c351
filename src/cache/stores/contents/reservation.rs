//! Space within the cache's limit that is set aside for a queued write.

use std::sync::Arc;

use super::{ContentCache, size_on_disk};
use crate::error::{Kind, Result};

/// Eviction cannot reclaim this space. Dropping the reservation releases it.
pub struct SpaceReservation {
    cache: Arc<ContentCache>,
    bytes: u64,
}

impl SpaceReservation {
    /// Reserves `bytes` even if that exceeds the limit, as writes that are already queued may.
    pub fn new(cache: &Arc<ContentCache>, bytes: u64) -> Self {
        cache.index.lock().used_bytes += bytes;
        Self { cache: cache.clone(), bytes }
    }

    /// Grows to hold a file of `size` bytes, and evicts cached contents if it must.
    pub fn grow_to(&mut self, size: u64) -> Result<()> {
        let more = size_on_disk(size).saturating_sub(self.bytes);
        let index = &mut *self.cache.index.lock();
        if more > 0 && !self.cache.make_space(index, more) {
            return Err(Kind::Full.because(
                "the entry peer's cache is full of waiting writes and pinned files: raise --cache-size",
            ));
        }
        index.used_bytes += more;
        self.bytes += more;
        Ok(())
    }

    pub fn release(&mut self) {
        self.cache.index.lock().used_bytes -= std::mem::take(&mut self.bytes);
    }
}

impl Drop for SpaceReservation {
    fn drop(&mut self) {
        self.release();
    }
}
