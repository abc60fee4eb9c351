//! Listing a folder.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, future::ready};
use voms::VoPath;

use super::{
    Disk,
    spot::{Found, Spot, meta_of},
    walk::{Name, Names},
};
use crate::{
    backend::Entry,
    error::{Result, joined},
    namespace::NodeKind,
    pep::Permit,
    streams::{TryStream, from_blocking_iter, stream_of},
};

const BATCH_NAMES: usize = 512;
/// A batch that has properties or locks in it ends at this weight.
const BATCH_WEIGHT: usize = 128 << 10;
/// Most of a listing's time goes to asking the system about each name, so several threads do that.
const BATCHES_AT_ONCE: usize = 3;

struct Listing {
    disk: Arc<Disk>,
    folder: Spot,
    /// Nothing in the folder has a property or a lock.
    is_plain: bool,
}

impl Disk {
    pub(super) fn list(self: Arc<Self>, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        let (folder, entry) = self.visible(permit)?;
        if !folder.is_folder() {
            return Ok((entry, stream_of([])));
        }
        let mut names = Names::of(&self, &folder)?.peekable();
        let is_plain = !self.has_properties_below(&folder.key)
            && !self.owner_state.locks.reach_into(&folder.key);
        let listing = Arc::new(Listing { disk: self, folder, is_plain });
        // Most folders fit one batch, and need no second trip to a blocking thread.
        let first = stream_of([listing.batch(names.by_ref().take(BATCH_NAMES / 2))?]);
        let rest = match names.peek() {
            None => stream_of([]),
            Some(_) if is_plain => listing.in_parallel(names),
            Some(_) => from_blocking_iter(std::iter::from_fn(move || {
                names.peek()?;
                Some(listing.batch(names.by_ref().take(BATCH_NAMES)))
            })),
        };
        Ok((entry, first.chain(rest).try_filter(|batch| ready(!batch.is_empty())).boxed()))
    }
}

impl Listing {
    fn in_parallel(
        self: Arc<Self>,
        mut names: impl Iterator<Item = Result<Name>> + Send + 'static,
    ) -> TryStream<Vec<Entry>> {
        let batches = std::iter::from_fn(move || {
            let batch: Vec<_> = names.by_ref().take(BATCH_NAMES).collect();
            (!batch.is_empty()).then_some(Ok(batch))
        });
        let describe = move |names: Vec<_>| {
            let listing = self.clone();
            joined(tokio::task::spawn_blocking(move || listing.batch(names.into_iter())))
        };
        from_blocking_iter(batches).map_ok(describe).try_buffered(BATCHES_AT_ONCE).boxed()
    }

    /// Takes all of `names` if the folder is plain, and otherwise as many as make a batch.
    fn batch(&self, names: impl Iterator<Item = Result<Name>>) -> Result<Vec<Entry>> {
        let (may_list, mut batch, mut weight) = (self.folder.permit.lister()?, Vec::new(), 0);
        for name in names {
            let name = name?;
            let is_reserved = self.folder.path().is_root() && name.shown == VoPath::RESERVED;
            if may_list(&name.shown)
                && !is_reserved
                && let Some(entry) = self.entry(name)?
            {
                weight += entry.weight();
                batch.push(entry);
            }
            if !self.is_plain && weight >= BATCH_WEIGHT {
                break;
            }
        }
        Ok(batch)
    }

    fn entry(&self, name: Name) -> Result<Option<Entry>> {
        let (Self { disk, folder, .. }, metadata, name) = (self, name.metadata(), name.shown);
        Ok(match metadata.map(|found| disk.classify(&name, found)) {
            Ok(Found::Served(found)) if self.is_plain => {
                Some(Entry { name, meta: meta_of(&found), properties: vec![], locks: vec![] })
            }
            Ok(Found::Served(found)) => {
                let key = folder.key.join(&name);
                Some(disk.describe(name, meta_of(&found), &key)?)
            }
            Ok(Found::Free | Found::Hidden) => None,
            // Shown, so that it is not taken for deleted. Opening it tells what is wrong.
            Err(_) => Some(Entry { name, ..Entry::placeholder(folder.path(), NodeKind::File, 0) }),
        })
    }
}
