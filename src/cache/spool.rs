//! The contents of an upload, kept on this peer's disk as they pass.

use std::{
    fs::{self, File},
    path::PathBuf,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use voms::Serial;

use super::{Cache, blobs::Room, disk_error};
use crate::{
    backend::{ETag, Step},
    error::{Kind, Result, blocking},
    platform,
    streams::{ByteStream, into_blocking_sink, write_chunks},
};

/// A file in the queue's folder that is deleted when this is dropped, unless it was queued.
pub struct Spool {
    pub id: Serial,
    pub path: PathBuf,
    pub room: Room,
    pub hasher: blake3::Hasher,
    /// Opened with the first bytes. After a failure the rest is let by, for the owner's sake.
    file: Result<Option<File>>,
    pub queued: bool,
}

impl Cache {
    pub(super) fn spool(&self, length: Option<u64>) -> Spool {
        let (id, mut room) = (Serial::random(), self.blobs.room(0));
        let file = room.grow_to(length.unwrap_or(0)).map(|()| None);
        Spool {
            id,
            path: self.queue.data_file(id),
            room,
            hasher: blake3::Hasher::new(),
            file,
            queued: false,
        }
    }
}

impl Spool {
    pub fn check(&self) -> Result<()> {
        self.file.as_ref().map(drop).map_err(Clone::clone)
    }

    /// The write of these contents over the version `base`.
    pub fn step(&self, base: Option<ETag>, modified: Option<i64>) -> Step {
        let hash = self.hasher.finalize().to_string();
        Step::Write { base, size: self.hasher.count(), hash, modified }
    }

    fn append(&mut self, chunks: Vec<Bytes>) -> Result<()> {
        let Ok(open) = &mut self.file else { return Ok(()) };
        chunks.iter().for_each(|chunk| _ = self.hasher.update(chunk));
        let written = self.room.grow_to(self.hasher.count()).and_then(|()| {
            let file = open.take().map_or_else(
                || platform::private_file().write(true).create_new(true).open(&self.path),
                Ok,
            );
            file.and_then(|file| write_chunks(&file, &chunks).map(|_| Some(file)))
                .map_err(|cause| disk_error(&self.path, &cause))
        });
        self.file = written.inspect_err(|_| {
            let _ = fs::remove_file(&self.path);
            self.room.give_back();
        });
        Ok(())
    }

    /// Reads `body` to its end. Fails only if `body` does; [`Spool::check`] tells the rest.
    pub async fn fill(self, body: ByteStream) -> Result<Self> {
        let (mut spool, rest) = into_blocking_sink(self, body, Bytes::len, Self::append).await?;
        blocking(move || spool.append(rest).map(|()| spool)).await
    }

    /// As [`Spool::fill`], while the same bytes come out of the flow for as long as that is read.
    pub fn tee(self, body: ByteStream) -> (impl Future<Output = Result<Self>>, ByteStream) {
        // The end is an item too, so that a tee that is dropped does not look like a whole upload.
        let (sender, receiver) = mpsc::channel::<Option<Bytes>>(4);
        let passing = stream::try_unfold((body, sender), async |(mut body, sender)| {
            let chunk = body.try_next().await?;
            let _ = sender.send(chunk.clone()).await;
            Ok(chunk.map(|chunk| (chunk, (body, sender))))
        });
        let copy = stream::try_unfold(receiver, async |mut receiver| {
            let chunk = receiver
                .recv()
                .await
                .ok_or_else(|| Kind::Invalid.because("the upload broke off"))?;
            Ok(chunk.map(|chunk| (chunk, receiver)))
        });
        (self.fill(passing.boxed()), copy.boxed())
    }

    /// Syncs the contents, and lets go of the file. This blocks.
    pub fn close(mut self) -> Result<Self> {
        let file = self.file.as_mut().map_err(|error| error.clone())?.take();
        file.iter()
            .try_for_each(File::sync_data)
            .map_err(|cause| disk_error(&self.path, &cause))?;
        Ok(self)
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if !self.queued {
            let _ = fs::remove_file(&self.path);
        }
    }
}
