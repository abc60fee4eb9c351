//! Reads a file or a tree out for a copy, one file at a time.

use std::sync::Arc;

use super::{
    Disk,
    chunks::Chunks,
    resolve::{self, DiskEntry, DiskNode},
};
use crate::{
    backend::Entry,
    error::Result,
    owner::{Exported, Walk, WalkStep},
    platform,
    streams::{TryStream, from_blocking_iter},
};

struct Export {
    disk: Arc<Disk>,
    walk: Walk<DiskEntry>,
    /// Of the file that was entered last.
    chunks: Option<Chunks>,
}

pub fn export(disk: Arc<Disk>, top: DiskNode, deep: bool) -> TryStream<Exported> {
    from_blocking_iter(Export { disk, walk: Walk::new(top, deep), chunks: None })
}

impl Export {
    fn enter(&mut self, node: DiskNode) -> Result<Exported> {
        if !node.exists() {
            return Ok(Exported::Unservable(node.path));
        }
        let (file, metadata) = resolve::open(&node)?;
        let entry = Entry {
            name: node.path.name().unwrap_or_default().into(),
            meta: self.disk.resolver.versions.describe(&metadata),
            properties: self.disk.properties.get(&node.key)?,
            locks: Vec::new(),
        };
        self.chunks = Some(Chunks::new(file, &metadata, 0..entry.meta.size, node.path.clone()));
        Ok(Exported::Enter {
            path: node.path,
            key: node.key,
            entry,
            mode: platform::mode(&metadata),
        })
    }
}

impl Iterator for Export {
    type Item = Result<Exported>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(chunk) = self.chunks.as_mut().and_then(Iterator::next) {
            return Some(chunk.map(Exported::Data));
        }
        Some(self.walk.next(&*self.disk)?.and_then(|step| match step {
            WalkStep::Enter(node) => self.enter(node),
            WalkStep::Leave => Ok(Exported::Leave),
        }))
    }
}
