//! A range of one version of a file. If the file is changed in place meanwhile, the next chunk is
//! an error, so that no byte of another version is ever sent.

use std::{fs::File, ops::Range};

use bytes::Bytes;
use cap_std::fs::Metadata;
use futures_util::{StreamExt, stream};
use voms::VoPath;

use super::{At, versions::Signature};
use crate::{
    error::{Cause, Result, blocking},
    platform,
    streams::{ByteStream, CHUNK_BYTES, read_at},
};

pub struct Chunks {
    file: File,
    signature: Signature,
    left: Range<u64>,
    path: VoPath,
}

impl Chunks {
    pub fn new(file: File, metadata: &Metadata, range: Range<u64>, path: VoPath) -> Self {
        Self { file, signature: Signature::of(metadata), left: range, path }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// If the file `is_local`, what the system has cached is read on the async threads.
    pub fn into_stream(self, is_local: bool) -> ByteStream {
        let next = move |mut chunks: Self| async move {
            if chunks.left.is_empty() {
                return Ok(None);
            }
            if is_local
                && let Some(bytes) =
                    platform::read_nowait(&chunks.file, chunks.left.start, chunks.wanted())
            {
                return Ok(Some((chunks.check_unchanged(bytes)?, chunks)));
            }
            blocking(move || Ok(Some((chunks.read()?, chunks)))).await
        };
        stream::try_unfold(self, next).boxed()
    }

    fn wanted(&self) -> usize {
        (self.left.end - self.left.start).min(CHUNK_BYTES as u64) as usize
    }

    fn read(&mut self) -> Result<Bytes> {
        self.check_unchanged(read_at(&self.file, self.left.start, self.wanted()).at(&self.path)?)
    }

    /// Passes on `bytes`, which were just read, if the file is still the version that was opened.
    fn check_unchanged(&mut self, bytes: Vec<u8>) -> Result<Bytes> {
        if bytes.is_empty() || Signature::of_file(&self.file).at(&self.path)? != self.signature {
            return Err(Cause::ChangedWhileRead
                .because(format_args!("{} changed while it was read: read it again", self.path)));
        }
        self.left.start += bytes.len() as u64;
        Ok(bytes.into())
    }
}

impl Iterator for Chunks {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.left.is_empty()).then(|| self.read())
    }
}
