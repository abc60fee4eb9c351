//! Getting one version's bytes to a reader: from the cache as far as it has them or is getting
//! them, and otherwise from the owner. Every request names the version, so two are never stitched.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, Fuse},
};

use super::{
    Cache,
    blobs::{Filling, Key, Source},
    disk_error,
};
use crate::{
    backend::{ByteRange, Conditions, Meta, Read, Tags},
    error::{Kind, Result, blocking},
    pep::Permit,
    platform,
    streams::{ByteStream, CHUNK_BYTES, read_at},
};

/// A reader waits for a download that is this close. One with no readers goes on if its end is.
const NEAR: u64 = 4 << 20;
const BATCH_BYTES: usize = 1 << 20;
const LINGER: Duration = Duration::from_millis(2);

/// How to get what the cache lacks.
struct Upstream {
    cache: Arc<Cache>,
    permit: Permit,
    meta: Meta,
    key: Key,
    /// Where the last download that this reader started began, so that one that fails at once is
    /// not started again.
    tried_from: Option<u64>,
}

pub struct Reader {
    left: Range<u64>,
    source: Option<Source>,
    direct: Option<ByteStream>,
    upstream: Option<Upstream>,
}

impl Reader {
    /// Reads a range of a source that is whole.
    pub fn of(source: Source, range: Range<u64>) -> ByteStream {
        Self { left: range, source: Some(source), direct: None, upstream: None }.into_flow()
    }

    /// `whole` is all of the version, if the owner is sending it already. Once this returns, the
    /// version is open here or at the owner, so replacing it does not break the read.
    pub async fn start(
        cache: Arc<Cache>,
        permit: &Permit,
        meta: Meta,
        key: Key,
        range: Range<u64>,
        whole: Option<ByteStream>,
    ) -> Result<ByteStream> {
        let mut upstream = Upstream { cache, permit: permit.clone(), meta, key, tried_from: None };
        let (source, direct) = match whole {
            None => upstream.reopen(&range).await?,
            Some(bytes) => {
                match (upstream.fill(0).await, upstream.cache.blobs.source(&upstream.key)) {
                    (Some(filling), _) => (upstream.download(filling, bytes), None),
                    (None, None) => return Ok(bytes),
                    (None, shared) => (shared, None),
                }
            }
        };
        if upstream.cache.blobs.is_whole(&upstream.key) {
            upstream.cache.now_holds(permit, meta);
        }
        Ok(Self { left: range, source, direct, upstream: Some(upstream) }.into_flow())
    }

    fn into_flow(self) -> ByteStream {
        stream::try_unfold(self, async |mut reader| {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        })
        .boxed()
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.direct.is_none() && !self.left.is_empty() {
            let at = self.left.start;
            if let Some(mut source) = self.source.take()
                && at <= source.arrived.borrow().saturating_add(NEAR)
                && let Some(arrived) = source
                    .arrived
                    .wait_for(|arrived| *arrived > at)
                    .await
                    .ok()
                    .map(|arrived| *arrived)
            {
                let length = (arrived.min(self.left.end) - at).min(CHUNK_BYTES as u64) as usize;
                let (source, bytes) = match platform::read_nowait(&source.file, at, length) {
                    Some(bytes) => (source, bytes),
                    None => blocking(move || read_whole(source, at, length)).await?,
                };
                (self.source, self.left.start) = (Some(source), at + bytes.len() as u64);
                return Ok(Some(bytes.into()));
            }
            let upstream = self
                .upstream
                .as_mut()
                .ok_or_else(|| Kind::Internal.because("a cached file is shorter than it was"))?;
            (self.source, self.direct) = upstream.reopen(&self.left).await?;
        }
        match &mut self.direct {
            Some(direct) => direct.try_next().await,
            None => Ok(None),
        }
    }
}

fn read_whole(source: Source, at: u64, length: usize) -> Result<(Source, Vec<u8>)> {
    let whole = read_at(&source.file, at, length).and_then(|bytes| {
        if bytes.len() == length {
            Ok(bytes)
        } else {
            Err(std::io::ErrorKind::UnexpectedEof.into())
        }
    });
    Ok((source, whole.map_err(|cause| disk_error("cache/file".as_ref(), &cause))?))
}

/// What arrives within a moment, since each trip to a blocking thread costs as much as a chunk.
async fn next_batch(bytes: &mut Fuse<ByteStream>) -> Option<Vec<Result<Bytes>>> {
    let mut batch = vec![bytes.next().await?];
    let gather = async {
        while batch.iter().flatten().map(Bytes::len).sum::<usize>() < BATCH_BYTES
            && batch.len() < 256
            && let Some(chunk) = bytes.next().await
        {
            batch.push(chunk);
        }
    };
    let _ = tokio::time::timeout(LINGER, gather).await;
    Some(batch)
}

impl Upstream {
    /// A source that has or will have the start of `left`, or else all of `left` from the owner.
    async fn reopen(&mut self, left: &Range<u64>) -> Result<(Option<Source>, Option<ByteStream>)> {
        let source = self.cache.blobs.source(&self.key);
        let arrived = source.as_ref().map_or(0, |source| *source.arrived.borrow());
        let is_growing = source.as_ref().is_some_and(|source| source.arrived.has_changed().is_ok());
        if left.is_empty()
            || arrived > left.start
            || (is_growing && left.start <= arrived.saturating_add(NEAR))
        {
            return Ok((source, None));
        }
        if left.start == arrived && left.end == self.meta.size && self.tried_from != Some(arrived) {
            let bytes = self.fetch(left).await?;
            return Ok(match self.fill(arrived).await {
                Some(filling) => (self.download(filling, bytes), None),
                None => (None, Some(bytes)),
            });
        }
        Ok((None, Some(self.fetch(left).await?)))
    }

    async fn fetch(&self, range: &Range<u64>) -> Result<ByteStream> {
        let matches = Some(Tags::These(self.meta.etag.iter().map(ToString::to_string).collect()));
        let conditions = Conditions { matches, ..Conditions::default() };
        let request = Read {
            conditions,
            range: Some(ByteRange::From(range.start, Some(range.end - 1))),
            if_range: None,
        };
        let (opened, bytes) = self.cache.owners()?.read(&self.permit, request).await?;
        if opened.meta.etag != self.meta.etag || opened.range() != *range {
            return Err(Kind::Unavailable.because(format_args!(
                "{} changed while it was read: read it again",
                self.permit.path()
            )));
        }
        Ok(bytes)
    }

    async fn fill(&mut self, from: u64) -> Option<Filling> {
        let (blobs, key) = (self.cache.blobs.clone(), self.key.clone());
        self.tried_from = Some(from);
        if self.cache.ledger.is_pinned(self.permit.path()) {
            blobs.pin(&key);
        }
        blocking(move || Ok(blobs.fill(&key, from))).await.ok().flatten()
    }

    /// Writes `bytes` to the cache in a task of its own, so that no reader waits for a slower one.
    fn download(&self, mut filling: Filling, bytes: ByteStream) -> Option<Source> {
        let source = self.cache.blobs.source(&self.key);
        let (cache, permit, meta) = (self.cache.clone(), self.permit.clone(), self.meta);
        tokio::spawn(async move {
            let (mut bytes, mut going) = (bytes.fuse(), true);
            while going && let Some(batch) = next_batch(&mut bytes).await {
                let chunks: Vec<_> =
                    batch.iter().map_while(|chunk| chunk.as_ref().ok().cloned()).collect();
                let (intact, left) =
                    (chunks.len() == batch.len(), meta.size - *filling.arrived.borrow());
                // Before its last bytes reach a reader, who may rely on it being cached at once.
                if intact && chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>() == left {
                    cache.now_holds(&permit, meta);
                }
                let append = move || Ok((filling.append(&chunks).is_ok(), filling));
                let Ok((written, back)) = blocking(append).await else { return };
                filling = back;
                going = written && intact && (filling.has_readers() || left <= NEAR);
            }
            tokio::task::spawn_blocking(move || drop(filling));
        });
        source
    }
}
