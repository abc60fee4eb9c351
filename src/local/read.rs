//! Opens a file for a read.

use std::sync::Arc;

use futures_util::StreamExt;

use super::{
    chunks::Chunks,
    resolve::{self, Resolver},
};
use crate::{
    backend::{Content, Meta, Opened},
    error::{Result, blocking},
    owner::{Location, PathKey},
    platform,
    streams::{ByteStream, stream_of},
};

/// Stays on the async thread if the system says that nothing has to wait for a disk.
pub async fn read(
    resolver: &Arc<Resolver>,
    at: Location,
    select: impl FnOnce(&PathKey, &Meta) -> Result<Content> + Send + 'static,
) -> Result<(Opened, ByteStream)> {
    if resolver.is_cached(&at) {
        let (opened, chunks) = open(resolver, &at, select)?;
        return Ok((opened, chunks.into_stream(true)));
    }
    let resolver = resolver.clone();
    blocking(move || {
        let (opened, mut chunks) = open(&resolver, &at, select)?;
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
) -> Result<(Opened, Chunks)> {
    let node = resolver.resolve(at)?;
    let (file, metadata) = resolve::open(&node)?;
    let meta = resolver.versions.describe(&metadata);
    let opened = Opened { meta, content: select(&node.key, &meta)? };
    let chunks = Chunks::new(file, &metadata, opened.range(), node.path);
    Ok((opened, chunks))
}
