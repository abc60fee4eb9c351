//! Saves the contents of an upload to this peer's disk as they arrive.

use std::{
    fs::{self, File},
    path::PathBuf,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use voms::Serial;

use crate::{
    backend::{ETag, FileDetails, Step},
    cache::stores::{contents::SpaceReservation, disk_error},
    error::{Kind, Result, blocking},
    platform,
    streams::{ByteStream, into_blocking_sink, write_chunks},
};

/// A file in the queue's folder. Dropping the spool deletes the file, unless its write was queued.
pub struct Spool {
    pub id: Serial,
    pub path: PathBuf,
    pub space: SpaceReservation,
    hasher: blake3::Hasher,
    /// The file is created with the first bytes. After a failure the spool discards the remaining
    /// bytes, so that the upload can still reach the owner.
    file: Result<Option<File>>,
    pub(super) is_queued: bool,
}

impl Spool {
    pub(super) fn new(id: Serial, path: PathBuf, mut space: SpaceReservation, length: u64) -> Self {
        let file = match space.grow_to(length) {
            Ok(()) => Ok(None),
            Err(error) => Err(error),
        };
        Self { id, path, space, hasher: blake3::Hasher::new(), file, is_queued: false }
    }

    /// Fails if any of the contents could not be saved.
    pub fn check(&self) -> Result<()> {
        match &self.file {
            Ok(_) => Ok(()),
            Err(error) => Err(error.clone()),
        }
    }

    pub fn size(&self) -> u64 {
        self.hasher.count()
    }

    /// The step that writes these contents over the version `base`.
    pub fn write_step(&self, base: Option<ETag>, modified: Option<i64>) -> Step {
        let hash = self.hasher.finalize().to_string();
        Step::Write {
            base,
            size: self.size(),
            hash,
            modified,
            details: FileDetails::default(),
            delta: None,
        }
    }

    /// Always succeeds. A failure is kept for [`Spool::check`].
    fn append(&mut self, chunks: Vec<Bytes>) -> Result<()> {
        let Ok(file) = &mut self.file else { return Ok(()) };
        let file = file.take();
        for chunk in &chunks {
            self.hasher.update(chunk);
        }
        self.file = self.write_to(file, &chunks).map(Some);
        if self.file.is_err() {
            let _ = fs::remove_file(&self.path);
            self.space.release();
        }
        Ok(())
    }

    fn write_to(&mut self, file: Option<File>, chunks: &[Bytes]) -> Result<File> {
        self.space.grow_to(self.size())?;
        let failed = |cause| disk_error(&self.path, &cause);
        let create = || platform::private_file().write(true).create_new(true).open(&self.path);
        let file = match file {
            Some(file) => file,
            None => create().map_err(failed)?,
        };
        write_chunks(&file, chunks).map_err(failed)?;
        Ok(file)
    }

    /// Reads `body` to its end. This fails only if `body` does; [`Spool::check`] reports the rest.
    pub async fn receive(self, body: ByteStream) -> Result<Self> {
        let (mut spool, rest) = into_blocking_sink(self, body, Bytes::len, Self::append).await?;
        blocking(move || {
            spool.append(rest)?;
            Ok(spool)
        })
        .await
    }

    /// As [`Spool::receive`], and also returns a stream of the same bytes. The spool goes on
    /// receiving if that stream is dropped.
    pub fn tee(self, body: ByteStream) -> (impl Future<Output = Result<Self>>, ByteStream) {
        // The end is sent as an item, so that a dropped tee does not look like a complete upload.
        let (sender, receiver) = mpsc::channel::<Option<Bytes>>(4);
        let original = stream::try_unfold((body, sender), async |(mut body, sender)| {
            let chunk = body.try_next().await?;
            let _ = sender.send(chunk.clone()).await;
            Ok(chunk.map(|chunk| (chunk, (body, sender))))
        });
        let copy = stream::try_unfold(receiver, async |mut receiver| {
            let interrupted = || Kind::Invalid.because("the upload broke off: send the file again");
            let chunk = receiver.recv().await.ok_or_else(interrupted)?;
            Ok(chunk.map(|chunk| (chunk, receiver)))
        });
        (self.receive(original.boxed()), copy.boxed())
    }

    /// Syncs the contents and closes the file. This blocks.
    pub fn close(mut self) -> Result<Self> {
        let file = self.file.as_mut().map_err(|error| error.clone())?.take();
        if let Some(file) = file {
            file.sync_data().map_err(|cause| disk_error(&self.path, &cause))?;
        }
        Ok(self)
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if !self.is_queued {
            let _ = fs::remove_file(&self.path);
        }
    }
}
