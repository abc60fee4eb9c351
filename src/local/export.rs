//! Streams a file or a tree for a copy, one file at a time.

use std::sync::Arc;

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;

use super::{
    At, Disk, attributes,
    chunks::Chunks,
    resolve::{self, DiskEntry, DiskNode},
};
use crate::{
    backend::{ETag, Entry},
    error::Result,
    owner::{Exported, NodeDetails, Tree, Walk, WalkStep},
    platform,
    streams::{TryStream, from_blocking_iter},
};

const MAX_UNSERVABLE: usize = 1000;

struct Export {
    disk: Arc<Disk>,
    walk: Walk<DiskEntry>,
    /// The remaining contents of the current file.
    chunks: Option<Chunks>,
}

pub fn export(disk: Arc<Disk>, top: DiskNode, deep: bool) -> TryStream<Exported> {
    from_blocking_iter(Export { disk, walk: Walk::new(top, deep), chunks: None })
}

/// See [`Storage::inspect`](crate::owner::Storage::inspect).
pub fn inspect(disk: &Disk, node: &DiskNode, sees_links: bool) -> Result<NodeDetails> {
    let (file, metadata) = resolve::open(node)?;
    let attributes = attributes::read(&node.handle.folder, &file, &metadata).at(&node.path)?;
    let mut unservable = Vec::new();
    if node.is_folder() {
        let found = disk
            .children(node)?
            .flatten()
            .filter(|one| (!one.exists() || (one.is_link() && !sees_links)) && !is_home(one));
        unservable.extend(found.map(|one| one.path).take(MAX_UNSERVABLE));
    }
    let identity = format!("{} {} {}", platform::machine_id(), metadata.dev(), metadata.ino());
    Ok(NodeDetails { attributes, unservable, identity: Some(ETag::hashed(identity.as_bytes()).0) })
}

/// Whether `node` is the peer's home. It is never served, so a copy does not report it as left out.
fn is_home(node: &DiskNode) -> bool {
    !node.exists() && node.handle.metadata.as_ref().is_some_and(Metadata::is_dir)
}

impl Export {
    fn enter(&mut self, node: DiskNode) -> Result<Exported> {
        if !node.exists() || node.is_link() {
            return Ok(Exported::Unservable(node.path));
        }
        let (file, metadata) = resolve::open(&node)?;
        let entry = Entry {
            name: node.path.name().unwrap_or_default().into(),
            meta: self.disk.resolver.describe(&node.handle, &metadata),
            properties: self.disk.properties.get(&node.key)?,
            locks: Vec::new(),
        };
        let attributes = attributes::read(&node.handle.folder, &file, &metadata).at(&node.path)?;
        self.chunks = Some(Chunks::new(file, &metadata, 0..entry.meta.size, node.path.clone()));
        Ok(Exported::Enter { path: node.path, key: node.key, entry, attributes })
    }
}

impl Iterator for Export {
    type Item = Result<Exported>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(chunk) = self.chunks.as_mut().and_then(Iterator::next) {
            return Some(chunk.map(Exported::Data));
        }
        loop {
            return Some(match self.walk.next(&*self.disk)? {
                Ok(WalkStep::Enter(node)) if is_home(&node) => continue,
                Ok(WalkStep::Enter(node)) => self.enter(node),
                Ok(WalkStep::Leave) => Ok(Exported::Leave),
                Err(error) => Err(error),
            });
        }
    }
}
