//! Opens a file for a read.

use std::sync::Arc;

use futures_util::StreamExt;

use super::{
    Disk,
    chunks::Chunks,
    links,
    resolve::{self, Resolver},
};
use crate::{
    backend::{Content, Meta, Opened},
    error::{Cause, Result, blocking},
    owner::{Location, PathKey},
    platform,
    streams::{ByteStream, stream_of},
};

const MAX_ATTEMPTS: u32 = 20;

enum Source {
    File(Chunks),
    Link(bytes::Bytes),
}

/// Opens a file and streams its contents. Stays on the async thread if nothing would block.
pub async fn read(
    disk: &Arc<Disk>,
    at: Location,
    select: impl FnOnce(&PathKey, &Meta) -> Result<Content> + Send + 'static,
) -> Result<(Opened, ByteStream)> {
    if disk.resolver.is_cached(&at) {
        return Ok(match open(&disk.resolver, &at, select)? {
            (opened, Source::File(chunks)) => (opened, chunks.into_stream(true)),
            (opened, Source::Link(target)) => (opened, stream_of([target])),
        });
    }
    let disk = disk.clone();
    blocking(move || {
        let steady = disk.hold_steady(&at)?;
        let (opened, mut chunks) = match open(&disk.resolver, &at, select)? {
            (opened, Source::File(chunks)) => (opened, chunks),
            (opened, Source::Link(target)) => return Ok((opened, stream_of([target]))),
        };
        drop(steady);
        let is_local = platform::is_local(chunks.file());
        let first = stream_of(chunks.next().transpose()?);
        Ok((opened, first.chain(chunks.into_stream(is_local)).boxed()))
    })
    .await
}

fn open(
    resolver: &Resolver,
    at: &Location,
    select: impl FnOnce(&PathKey, &Meta) -> Result<Content>,
) -> Result<(Opened, Source)> {
    let mut attempts = 0;
    let (node, file, metadata, meta) = loop {
        let node = resolver.resolve(at)?;
        if node.is_link() {
            let target = links::target(&node)?;
            let meta = Meta { size: target.len() as u64, ..node.existing()? };
            let opened = Opened { meta, content: select(&node.key, &meta)? };
            let range = opened.range();
            let part = target.slice(range.start as usize..range.end as usize);
            return Ok((opened, Source::Link(part)));
        }
        let (file, metadata) = resolve::open(&node)?;
        let stat = node.handle.stat(&metadata);
        let meta = resolver.versions.describe(stat);
        // With coarse timestamps, a file that was just replaced can be mistaken for its successor.
        if !stat.is_coarse() || meta.is_folder() || Some(meta) == node.meta() {
            break (node, file, metadata, meta);
        }
        attempts += 1;
        if attempts == MAX_ATTEMPTS {
            return Err(Cause::ChangedWhileRead
                .because(format_args!("{} keeps changing: read it again", at.path)));
        }
    };
    let opened = Opened { meta, content: select(&node.key, &meta)? };
    let chunks = Chunks::new(file, &metadata, opened.range(), node.path);
    Ok((opened, Source::File(chunks)))
}
