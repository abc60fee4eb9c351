//! Turns a storage's listing into the one that a user gets.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, future::ready};
use voms::VoPath;

use super::{OwnerState, PathKey};
use crate::{
    backend::Entry,
    error::Result,
    pep::Permit,
    streams::{TryStream, stream_of},
};

/// A batch ends at this size, so that it fits in a message between peers.
const BATCH_BYTES: usize = 128 << 10;

/// Leaves out what the user may not list, and adds the locks. The rights are checked again for
/// each batch, so a long listing ends when its right does.
pub fn visible_entries(
    batches: TryStream<Vec<Entry>>,
    permit: Permit,
    folder: PathKey,
    state: Arc<OwnerState>,
) -> TryStream<Vec<Entry>> {
    let prepare = move |mut entries: Vec<Entry>| -> Result<TryStream<Vec<Entry>>> {
        let may_list = permit.lister()?;
        let is_reserved = |name: &str| permit.path().is_root() && name == VoPath::RESERVED;
        entries.retain(|entry| {
            entry.meta.is_visible_to(&permit) && may_list(&entry.name) && !is_reserved(&entry.name)
        });

        let now = permit.now();
        let has_locks = state.locks.affects_entries_of(&folder, now);
        let folder = folder.clone();
        let state = state.clone();
        let mut entries = entries.into_iter();
        Ok(stream_of(std::iter::from_fn(move || {
            let mut batch = Vec::with_capacity(entries.len());
            let mut size = 0;
            while size < BATCH_BYTES
                && let Some(mut entry) = entries.next()
            {
                if has_locks {
                    entry.locks = state.locks.covering(&folder.join(&entry.name), now);
                }
                size += entry.approximate_size();
                batch.push(entry);
            }
            (!batch.is_empty()).then_some(batch)
        })))
    };
    batches.and_then(move |entries| ready(prepare(entries))).try_flatten().boxed()
}
