//! Streams one version of a file to a client. The bytes come from the cache if it has them or is
//! about to, and otherwise from the owner. Each request to the owner names the version, so bytes of
//! two versions are never mixed.

use std::{io, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, Fuse},
};

use crate::{
    backend::{ByteRange, Conditions, Meta, Read, Tags},
    cache::{
        owners::OwnerAccess,
        recorder::Recorder,
        stores::{ContentKey, ContentWriter, OpenContent, Stores, disk_error},
    },
    error::{Kind, Result, blocking},
    pep::Permit,
    platform,
    streams::{ByteStream, CHUNK_BYTES, read_at},
};

/// A client waits for a download that is within this distance of the bytes that it wants. A
/// download that has no clients continues if it is within this distance of its end.
const NEARBY_BYTES: u64 = 4 << 20;
const BATCH_BYTES: usize = 1 << 20;
const BATCH_CHUNKS: usize = 256;
const BATCH_TIMEOUT: Duration = Duration::from_millis(2);

/// Streams `range` of a local file that has all of it.
pub fn read_local(content: OpenContent, range: Range<u64>) -> ByteStream {
    RangeReader { remaining: range, input: RangeInput::Cache(Some(content)), downloader: None }
        .into_stream()
}

/// Gets from the owner what the cache lacks of one version, for one client.
pub struct Downloader {
    pub stores: Arc<Stores>,
    pub owners: OwnerAccess,
    pub recorder: Arc<Recorder>,
    pub permit: Permit,
    pub meta: Meta,
    pub key: ContentKey,
    /// The offset at which this client last started a download. It keeps a download that fails at
    /// once from being started again.
    pub last_start: Option<u64>,
}

enum RangeInput {
    /// `None` means that the cached file has to be opened again.
    Cache(Option<OpenContent>),
    /// The owner sends all of the remaining bytes, and they are not cached.
    Owner(ByteStream),
}

struct RangeReader {
    remaining: Range<u64>,
    input: RangeInput,
    downloader: Option<Downloader>,
}

impl RangeReader {
    fn into_stream(self) -> ByteStream {
        stream::try_unfold(self, async |mut reader| {
            Ok(reader.next_chunk().await?.map(|bytes| (bytes, reader)))
        })
        .boxed()
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        loop {
            let content = match &mut self.input {
                RangeInput::Owner(bytes) => return bytes.try_next().await,
                RangeInput::Cache(_) if self.remaining.is_empty() => return Ok(None),
                RangeInput::Cache(content) => content.take(),
            };
            let offset = self.remaining.start;
            if let Some(mut content) = content
                && let Some(arrived) = wait_for_byte(&mut content, offset).await
            {
                let length = (arrived.min(self.remaining.end) - offset).min(CHUNK_BYTES as u64);
                let length = length as usize;
                let (content, bytes) = match platform::read_nowait(&content.file, offset, length) {
                    Some(bytes) => (content, bytes),
                    None => blocking(move || read_exactly(content, offset, length)).await?,
                };
                self.input = RangeInput::Cache(Some(content));
                self.remaining.start += bytes.len() as u64;
                return Ok(Some(bytes.into()));
            }
            let Some(downloader) = &mut self.downloader else {
                return Err(Kind::Internal.because("a cached file is shorter than it was"));
            };
            self.input = downloader.open_input(&self.remaining).await?;
        }
    }
}

/// Waits for the byte at `offset`, and returns how many bytes have arrived by then. Returns `None`
/// if the download is too far behind, or ends first.
async fn wait_for_byte(content: &mut OpenContent, offset: u64) -> Option<u64> {
    if offset > content.arrived.borrow().saturating_add(NEARBY_BYTES) {
        return None;
    }
    let arrived = content.arrived.wait_for(|arrived| *arrived > offset).await.ok()?;
    Some(*arrived)
}

/// This blocks.
fn read_exactly(
    content: OpenContent,
    offset: u64,
    length: usize,
) -> Result<(OpenContent, Vec<u8>)> {
    let failed = |cause: io::Error| disk_error("cache/file".as_ref(), &cause);
    let bytes = read_at(&content.file, offset, length).map_err(failed)?;
    if bytes.len() != length {
        return Err(failed(io::ErrorKind::UnexpectedEof.into()));
    }
    Ok((content, bytes))
}

/// Collects the chunks that arrive within a moment, because handing work to a blocking thread costs
/// as much as writing one chunk.
async fn next_batch(bytes: &mut Fuse<ByteStream>) -> Option<Vec<Result<Bytes>>> {
    let mut batch = vec![bytes.next().await?];
    let collect = async {
        while batch.iter().flatten().map(Bytes::len).sum::<usize>() < BATCH_BYTES
            && batch.len() < BATCH_CHUNKS
            && let Some(chunk) = bytes.next().await
        {
            batch.push(chunk);
        }
    };
    let _ = tokio::time::timeout(BATCH_TIMEOUT, collect).await;
    Some(batch)
}

/// Asks the owner for `range` of the version `meta`.
pub async fn request_range(
    owners: &OwnerAccess,
    permit: &Permit,
    meta: Meta,
    range: &Range<u64>,
) -> Result<ByteStream> {
    let matches = Some(Tags::These(meta.etag.iter().map(ToString::to_string).collect()));
    let request = Read {
        conditions: Conditions { matches, ..Conditions::default() },
        range: Some(ByteRange::of(range)),
        if_range: None,
    };
    let (opened, bytes) = owners.if_online()?.read(permit, request).await?;
    if opened.meta.etag != meta.etag || opened.range() != *range {
        return Err(Kind::Unavailable
            .because(format_args!("{} changed while it was read: read it again", permit.path())));
    }
    Ok(bytes)
}

impl Downloader {
    /// Streams `range`. `whole_file` is all of the version, if the owner is sending it already.
    /// Once this returns, the version is open here or at the owner, so replacing the file does not
    /// break the read.
    pub async fn read(
        mut self,
        range: Range<u64>,
        whole_file: Option<ByteStream>,
    ) -> Result<ByteStream> {
        let input = match whole_file {
            None => self.open_input(&range).await?,
            Some(bytes) => {
                let writer = self.open_writer(0).await;
                match (writer, self.stores.contents.open_version(&self.key)) {
                    (Some(writer), _) => self.spawn_download(writer, bytes),
                    (None, None) => return Ok(bytes),
                    (None, shared) => RangeInput::Cache(shared),
                }
            }
        };
        if self.stores.contents.is_complete(&self.key) {
            self.recorder.record_contents(&self.permit, self.meta);
        }
        Ok(RangeReader { remaining: range, input, downloader: Some(self) }.into_stream())
    }

    /// Opens a cached file that has or will have the start of `range`, or else asks the owner for
    /// all of `range`.
    async fn open_input(&mut self, range: &Range<u64>) -> Result<RangeInput> {
        let content = self.stores.contents.open_version(&self.key);
        let arrived = content.as_ref().map_or(0, |content| *content.arrived.borrow());
        let is_downloading =
            content.as_ref().is_some_and(|content| content.arrived.has_changed().is_ok());
        if range.is_empty()
            || arrived > range.start
            || (is_downloading && range.start <= arrived.saturating_add(NEARBY_BYTES))
        {
            return Ok(RangeInput::Cache(content));
        }
        let bytes = request_range(&self.owners, &self.permit, self.meta, range).await?;
        let completes_the_file = range.start == arrived && range.end == self.meta.size;
        if completes_the_file
            && self.last_start != Some(arrived)
            && let Some(writer) = self.open_writer(arrived).await
        {
            return Ok(self.spawn_download(writer, bytes));
        }
        Ok(RangeInput::Owner(bytes))
    }

    async fn open_writer(&mut self, offset: u64) -> Option<ContentWriter> {
        let contents = self.stores.contents.clone();
        let key = self.key.clone();
        self.last_start = Some(offset);
        if self.stores.state.is_pinned(self.permit.path()) {
            contents.pin(&key);
        }
        blocking(move || Ok(ContentWriter::open(&contents, &key, offset))).await.ok().flatten()
    }

    /// Writes `bytes` to the cache in a task of its own, so that no client waits for a slower one.
    fn spawn_download(&self, mut writer: ContentWriter, bytes: ByteStream) -> RangeInput {
        let content = self.stores.contents.open_version(&self.key);
        let recorder = self.recorder.clone();
        let permit = self.permit.clone();
        let meta = self.meta;
        tokio::spawn(async move {
            let mut bytes = bytes.fuse();
            while let Some(batch) = next_batch(&mut bytes).await {
                let chunks: Vec<_> =
                    batch.iter().map_while(|chunk| chunk.as_ref().ok().cloned()).collect();
                let is_intact = chunks.len() == batch.len();
                let remaining = meta.size - writer.arrived_bytes();
                let batch_bytes: u64 = chunks.iter().map(|chunk| chunk.len() as u64).sum();
                // This comes before the last bytes reach a client, which may at once rely on the
                // file being cached.
                if is_intact && batch_bytes == remaining {
                    recorder.record_contents(&permit, meta);
                }
                let append = move || Ok((writer.append(&chunks).is_ok(), writer));
                let Ok((is_written, returned)) = blocking(append).await else { return };
                writer = returned;
                let is_wanted = writer.has_readers() || remaining <= NEARBY_BYTES;
                if !(is_written && is_intact && is_wanted) {
                    break;
                }
            }
            tokio::task::spawn_blocking(move || drop(writer));
        });
        RangeInput::Cache(content)
    }
}
