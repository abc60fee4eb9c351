//! A range of one version of a file. If the file is changed in place meanwhile, the next chunk is
//! an error, so that no byte of another version is ever sent.

use std::{fs::File, ops::Range};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use voms::VoPath;

use super::{At, spot::meta_of_file};
use crate::{
    backend::{Meta, needs},
    error::{Kind, Result, blocking},
    pep::{Permit, while_permitted},
    platform,
    streams::{ByteStream, CHUNK_BYTES, read_at},
};

pub struct Chunks {
    file: File,
    meta: Meta,
    left: Range<u64>,
    path: VoPath,
}

impl Chunks {
    pub fn new(file: File, meta: Meta, range: Range<u64>, path: &VoPath) -> Self {
        Self { file, meta, left: range, path: path.clone() }
    }

    /// With `is_local`, what is in memory is read on the async threads.
    pub fn into_flow(self, permit: &Permit, is_local: bool) -> ByteStream {
        let next = move |mut chunks: Self| async move {
            if chunks.left.is_empty() {
                return Ok(None);
            }
            let (at, wanted) = (chunks.left.start, chunks.wanted());
            match is_local.then(|| platform::read_nowait(&chunks.file, at, wanted)).flatten() {
                Some(bytes) => Ok(Some((chunks.vouch_for(bytes)?, chunks))),
                None => blocking(move || Ok(Some((chunks.read()?, chunks)))).await,
            }
        };
        while_permitted(stream::try_unfold(self, next).boxed(), permit, needs::READ)
    }

    fn wanted(&self) -> usize {
        (self.left.end - self.left.start).min(CHUNK_BYTES as u64) as usize
    }

    fn read(&mut self) -> Result<Bytes> {
        self.vouch_for(read_at(&self.file, self.left.start, self.wanted()).at(&self.path)?)
    }

    fn vouch_for(&mut self, bytes: Vec<u8>) -> Result<Bytes> {
        if bytes.is_empty() || meta_of_file(&self.file).at(&self.path)?.etag != self.meta.etag {
            return Err(Kind::Unavailable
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
