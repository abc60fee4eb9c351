//! Unpacks a batch of replayed writes.

use bytes::BytesMut;
use futures_util::TryStreamExt;
use voms::VoPath;

use crate::{
    backend::{BatchedWrite, OwnerBackend, Replayed, Step},
    error::{Kind, Result},
    pep::Permit,
    rpc::{
        frame::{self, Frame},
        wire::BatchItem,
    },
    streams::TryStream,
};

/// Returns one answer for each of `items`.
pub async fn replay(
    backend: &dyn OwnerBackend,
    items: Vec<BatchItem>,
    mut frames: TryStream<Frame>,
    permit_at: impl Fn(VoPath) -> Result<Permit>,
) -> Result<Vec<Result<Replayed>>> {
    // The owner would hold a whole copy of the base for each, until the batch is committed.
    if items.iter().any(|item| matches!(item.replay.step, Step::Write { delta: Some(_), .. })) {
        return Err(Kind::Invalid.because("a partial write cannot be part of a batch"));
    }
    let lengths = items.iter().map(|item| item.replay.step.body_length());
    let length = lengths.fold(0, u64::saturating_add);
    if items.len() > BatchedWrite::MAX_WRITES || length > BatchedWrite::MAX_BYTES {
        return Err(Kind::TooLarge.because("a batch of writes is too large"));
    }
    let mut bodies = BytesMut::new();
    while let Some(frame) = frames.try_next().await? {
        let data = frame.into_data()?;
        if (bodies.len() + data.len()) as u64 > length {
            return Err(frame::unexpected());
        }
        bodies.extend_from_slice(&data);
    }
    if bodies.len() as u64 != length {
        return Err(frame::unexpected());
    }

    let mut writes = Vec::new();
    let mut refusals = Vec::new();
    for BatchItem { path, to, replay } in items {
        let body = bodies.split_to(replay.step.body_length() as usize).freeze();
        let write = permit_at(path).and_then(|permit| {
            let to = to.filter(|_| replay.step.has_target()).map(&permit_at).transpose()?;
            Ok(BatchedWrite { permit, to, replay, body })
        });
        refusals.push(write.map(|write| writes.push(write)).err());
    }
    let mut answers = backend.replay_batch(writes).await?.into_iter();
    Ok(refusals.into_iter().filter_map(|one| one.map(Err).or_else(|| answers.next())).collect())
}
