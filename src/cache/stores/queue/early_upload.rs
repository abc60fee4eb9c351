//! Sends a large file to its owner while a program is still writing it.
//!
//! The owner keeps the bytes in a draft, and commits them only if the call ends with the queued
//! write that describes them. If anything else happens, the write is sent as any other is.

use std::{fs::File, sync::Arc};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::ScratchFile;
use crate::{
    backend::{Place, Replay, Replayed, Step, UploadPart},
    cache::stores::disk_error,
    error::{Kind, Result},
    streams::{CHUNK_BYTES, TryStream, read_file},
};

/// The upload is abandoned, at the latest, when every clone of this is dropped.
#[derive(Debug, Clone)]
pub struct EarlyUpload(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    place: Place,
    progress: watch::Sender<Progress>,
    /// `None` once the upload has been finished.
    answer: Mutex<Option<oneshot::Receiver<Result<Replayed>>>>,
}

#[derive(Debug, Default)]
struct Progress {
    /// This many bytes at the start of the file will not change.
    length: u64,
    end: Option<Replay>,
    is_abandoned: bool,
}

/// The half of an [`EarlyUpload`] that goes to the task that calls the owner.
pub struct UploadCall {
    pub parts: TryStream<UploadPart>,
    pub answer: oneshot::Sender<Result<Replayed>>,
}

impl EarlyUpload {
    pub fn new(place: Place, scratch: &ScratchFile) -> Result<(Self, UploadCall)> {
        let file = File::open(&scratch.path).map_err(|cause| disk_error(&scratch.path, &cause))?;
        let (progress, follower) = watch::channel(Progress::default());
        let (sender, receiver) = oneshot::channel();
        let reader = Reader { file: file.into(), offset: 0, progress: follower };
        let parts = stream::try_unfold(Some(reader), async |reader| {
            let Some(mut reader) = reader else { return Ok(None) };
            let part = reader.next().await?;
            let rest = matches!(part, UploadPart::Data(_)).then_some(reader);
            Ok(Some((part, rest)))
        });
        let upload = Self(Shared { place, progress, answer: Some(receiver).into() }.into());
        Ok((upload, UploadCall { parts: parts.boxed(), answer: sender }))
    }

    /// Lets the first `length` bytes be sent.
    pub fn advance(&self, length: u64) {
        self.0.progress.send_if_modified(|progress| {
            let is_open = progress.end.is_none();
            if is_open {
                progress.length = length;
            }
            is_open
        });
    }

    /// Has the owner commit the bytes as `replay`. Returns `None` if they are not that write's, or
    /// if the owner has not confirmed it. A receipt makes it safe to send the write again.
    pub async fn finish(&self, place: &Place, replay: &Replay) -> Option<Replayed> {
        let answer = self.0.answer.lock().take()?;
        let is_same = *place == self.0.place
            && matches!(replay.step, Step::Write { size, delta: None, .. }
                if size == self.0.progress.borrow().length);
        if !is_same {
            self.abandon();
            return None;
        }
        self.0.progress.send_modify(|progress| progress.end = Some(replay.clone()));
        answer.await.ok()?.ok()
    }

    /// The owner drops its draft.
    pub fn abandon(&self) {
        self.0.progress.send_modify(|progress| progress.is_abandoned = true);
    }
}

struct Reader {
    file: Arc<File>,
    offset: u64,
    progress: watch::Receiver<Progress>,
}

impl Reader {
    async fn next(&mut self) -> Result<UploadPart> {
        let offset = self.offset;
        let end = {
            let has_news =
                |now: &Progress| now.length > offset || now.end.is_some() || now.is_abandoned;
            let progress = self.progress.wait_for(has_news).await.ok();
            let progress = progress
                .filter(|progress| !progress.is_abandoned)
                .ok_or_else(|| Kind::Invalid.because("the upload was abandoned"))?;
            match &progress.end {
                Some(replay) if progress.length == offset => {
                    return Ok(UploadPart::End(replay.clone().into()));
                }
                _ => progress.length.min(offset + CHUNK_BYTES as u64),
            }
        };
        self.offset = end;
        Ok(UploadPart::Data(read_file(self.file.clone(), |file| file, offset..end).await?))
    }
}
