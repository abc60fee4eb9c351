//! Reads a range of one version of a file. If the file is edited in place meanwhile, the next chunk
//! is an error, so that no byte of another version is sent.
//!
//! A file that only grows, such as a log, can still be read. It counts as only appended to while
//! the first and last bytes of its original contents are unchanged.

use std::{fs::File, io, ops::Range, time::Duration};

use bytes::Bytes;
use cap_std::fs::Metadata;
use futures_util::{StreamExt, stream};
use voms::VoPath;

use super::{At, versions::modified_time};
use crate::{
    clock::Clock,
    error::{Cause, Result, blocking},
    platform,
    streams::{ByteStream, CHUNK_BYTES, read_at},
};

/// How many bytes at each end of the file are compared.
const END_BYTES: u64 = 4096;
/// How long to wait for the size to grow: an append updates the modified time just before it.
const APPEND_TIME: Duration = Duration::from_millis(20);
/// A file that was modified this recently may be a log in use.
const ACTIVE_FOR: Duration = Duration::from_secs(5);

pub struct Chunks {
    file: File,
    /// The file's size and modified time when the read began.
    size: u64,
    modified: i128,
    /// A hash of both ends, taken at the start if the file is in use or has several chunks.
    ends: Option<blake3::Hash>,
    left: Range<u64>,
    path: VoPath,
}

impl Chunks {
    pub fn new(file: File, metadata: &Metadata, range: Range<u64>, path: VoPath) -> Self {
        let mut chunks = Self {
            file,
            size: metadata.len(),
            modified: modified_time(metadata),
            ends: None,
            left: range,
            path,
        };
        // Hash the ends now, because a file in use may grow before the first chunk is read.
        let age = Clock::system().now().as_nanosecond() - chunks.modified;
        if !chunks.left.is_empty() && age.unsigned_abs() < ACTIVE_FOR.as_nanos() {
            chunks.ends = chunks.hash_ends().ok();
        }
        chunks
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// If the file `is_local`, chunks in the page cache are read without a blocking thread.
    pub fn into_stream(self, is_local: bool) -> ByteStream {
        let next = move |mut chunks: Self| async move {
            if chunks.left.is_empty() {
                return Ok(None);
            }
            if is_local && let Some(bytes) = chunks.read_nowait() {
                return Ok(Some((bytes, chunks)));
            }
            blocking(move || Ok(Some((chunks.read()?, chunks)))).await
        };
        stream::try_unfold(self, next).boxed()
    }

    fn wanted(&self) -> usize {
        (self.left.end - self.left.start).min(CHUNK_BYTES as u64) as usize
    }

    fn needs_ends(&self) -> bool {
        self.ends.is_none() && self.left.end - self.left.start > CHUNK_BYTES as u64
    }

    fn read_nowait(&mut self) -> Option<Bytes> {
        if self.needs_ends() {
            return None;
        }
        let bytes = platform::read_nowait(&self.file, self.left.start, self.wanted())?;
        self.is_untouched().ok()?.then(|| self.advance(bytes))
    }

    fn read(&mut self) -> Result<Bytes> {
        if self.needs_ends() {
            let ends = self.hash_ends().at(&self.path)?;
            self.ends = self.is_untouched().at(&self.path)?.then_some(ends);
        }
        let bytes = read_at(&self.file, self.left.start, self.wanted()).at(&self.path)?;
        if bytes.is_empty()
            || !(self.is_untouched().at(&self.path)? || self.has_only_grown().at(&self.path)?)
        {
            return Err(Cause::ChangedWhileRead
                .because(format_args!("{} changed while it was read: read it again", self.path)));
        }
        Ok(self.advance(bytes))
    }

    fn advance(&mut self, bytes: Vec<u8>) -> Bytes {
        self.left.start += bytes.len() as u64;
        bytes.into()
    }

    /// Compares size and modified time. The ctime is ignored, because renaming or replacing the
    /// file changes it too.
    fn is_untouched(&self) -> io::Result<bool> {
        let now = Metadata::from_file(&self.file)?;
        Ok(now.len() == self.size && modified_time(&now) == self.modified)
    }

    fn has_only_grown(&self) -> io::Result<bool> {
        if self.file.metadata()?.len() == self.size {
            std::thread::sleep(APPEND_TIME);
        }
        Ok(self.file.metadata()?.len() > self.size && self.ends == Some(self.hash_ends()?))
    }

    fn hash_ends(&self) -> io::Result<blake3::Hash> {
        let length = self.size.min(END_BYTES);
        let mut bytes = read_at(&self.file, 0, length as usize)?;
        bytes.extend(read_at(&self.file, self.size - length, length as usize)?);
        Ok(blake3::hash(&bytes))
    }
}

impl Iterator for Chunks {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.left.is_empty()).then(|| self.read())
    }
}
