//! Lists a folder.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};

use super::{
    Disk,
    resolve::{DiskNode, OpenFolder},
    tree::{Name, Names},
    versions::Stat,
};
use crate::{
    backend::Entry,
    error::{Result, joined},
    namespace::NodeKind,
    platform::FileSystem,
    streams::{TryStream, from_blocking_iter, stream_of},
};

const BATCH_NAMES: usize = 512;
/// A batch with properties is cut off at this size.
const BATCH_BYTES: usize = 128 << 10;
/// Most of a listing's time goes to one `stat` per name, so several threads share that work.
const BATCHES_AT_ONCE: usize = 3;

struct Listing {
    disk: Arc<Disk>,
    folder: DiskNode,
    opened: Arc<OpenFolder>,
    has_properties: bool,
}

/// Streams the folder's entries in batches. This call blocks.
pub fn list(disk: Arc<Disk>, folder: DiskNode) -> Result<TryStream<Vec<Entry>>> {
    // On FAT, keep changes out during the listing. See `Disk::hold_steady`.
    let is_on_fat = folder.handle.folder.traits.file_system == FileSystem::Fat;
    let steady = is_on_fat.then(|| disk.guards.hold_for_reading(folder.key.clone()));
    let names = Names::of(&disk.resolver, &folder)?;
    let opened = names.folder();
    let mut names = names.peekable();
    let has_properties = disk.properties.any_below(&folder.key);
    let listing = Arc::new(Listing { disk: disk.clone(), folder, opened, has_properties });
    if steady.is_some() {
        let mut batches = Vec::new();
        while names.peek().is_some() {
            batches.push(listing.batch(names.by_ref().take(BATCH_NAMES))?);
        }
        return Ok(stream_of(batches));
    }
    // Most folders fit one batch, and need no second trip to a blocking thread.
    let first = stream_of([listing.batch(names.by_ref().take(BATCH_NAMES / 2))?]);
    let rest = match names.peek() {
        None => stream_of([]),
        Some(_) if !has_properties => listing.in_parallel(names),
        Some(_) => from_blocking_iter(std::iter::from_fn(move || {
            names.peek()?;
            Some(listing.batch(names.by_ref().take(BATCH_NAMES)))
        })),
    };
    Ok(first.chain(rest).boxed())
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

    /// Builds the entries for `names`, stopping early if properties fill the batch.
    fn batch(&self, names: impl Iterator<Item = Result<Name>>) -> Result<Vec<Entry>> {
        let mut batch = Vec::new();
        let mut size = 0;
        for name in names {
            if let Some(entry) = self.entry(name?)? {
                size += entry.approximate_size();
                batch.push(entry);
            }
            if self.has_properties && size >= BATCH_BYTES {
                break;
            }
        }
        Ok(batch)
    }

    fn entry(&self, name: Name) -> Result<Option<Entry>> {
        let Self { disk, folder, .. } = self;
        let metadata = name.metadata();
        let on_disk = name.on_disk();
        let name = name.shown;
        let metadata = match metadata {
            Ok(Some(metadata)) if disk.resolver.is_served(&folder.key, &name, Some(&metadata)) => {
                metadata
            }
            Ok(_) => return Ok(None),
            // List the entry anyway, so that it does not look deleted. Opening it reports the
            // error.
            Err(_) => {
                return Ok(Some(Entry {
                    name,
                    ..Entry::placeholder(&folder.path, NodeKind::File, 0)
                }));
            }
        };
        let mut properties = Vec::new();
        if self.has_properties {
            properties = disk.properties.get(&folder.key.join(&name))?;
        }
        let meta = disk.resolver.versions.describe(Stat {
            folder: &self.opened,
            name: &on_disk,
            metadata: &metadata,
        });
        Ok(Some(Entry { name, meta, properties, locks: Vec::new() }))
    }
}
