//! Reading a range of a blob, a few stripes ahead of the reader.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Array, Blob, Lease, Stripe,
    budget::{READS, Share},
};
use crate::{
    error::{Kind, Result, blocking},
    streams::{ByteStream, CHUNK_BYTES, stream_of},
};

struct Reading {
    array: Arc<Array>,
    blob: Arc<Blob>,
    /// What has not yet been asked for.
    range: Range<u64>,
    under_way: VecDeque<(AbortOnDropHandle<Result<Vec<Bytes>>>, Share)>,
    /// That of the stripe which the reader is taking.
    given: Option<Share>,
    _lease: Lease,
}

impl Array {
    /// Fails here if the first stripe cannot be read, and so can the flow at a later one.
    pub async fn read(
        self: &Arc<Self>,
        blob: Arc<Blob>,
        lease: Lease,
        range: Range<u64>,
    ) -> Result<ByteStream> {
        if range.is_empty() {
            return Ok(stream_of([]));
        }
        let whole = blob.layout.stripe_bytes() as u64;
        let stripes = range.start / whole..range.end.div_ceil(whole);
        // A later stripe that is known to be out of reach is tried first, so that the reader gets a refusal.
        if let Some(doubtful) = self
            .unreadable(&blob)
            .into_iter()
            .find(|some| some.start < stripes.end && stripes.start < some.end)
        {
            let stripe = doubtful.start.max(stripes.start);
            let _share = READS.wait_for(whole as usize).await?;
            self.read_stripe(&blob, stripe, &range).await?;
        }
        let mut reading = Reading {
            array: self.clone(),
            blob,
            range,
            under_way: VecDeque::new(),
            given: None,
            _lease: lease,
        };
        let first = reading.next().await?;
        let rest = stream::try_unfold(reading, async |mut reading| {
            Ok(reading.next().await?.map(|parts| (parts, reading)))
        });
        let chunks = |part: Bytes| {
            (0..part.len())
                .step_by(CHUNK_BYTES)
                .map(move |at| part.slice(at..part.len().min(at + CHUNK_BYTES)))
        };
        Ok(stream_of(first)
            .chain(rest)
            .map_ok(move |parts| stream_of(parts.into_iter().flat_map(chunks)))
            .try_flatten()
            .boxed())
    }

    /// The part of `range` that lies in `stripe`.
    async fn read_stripe(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        range: &Range<u64>,
    ) -> Result<Vec<Bytes>> {
        let (level, span) = (blob.level(), blob.span(stripe));
        let length = (span.end - span.start) as usize;
        let within = range.start.saturating_sub(span.start) as usize
            ..(range.end.min(span.end) - span.start) as usize;
        let wanted = if blob.layout.compress {
            0..level.data()
        } else {
            Stripe::pieces_for(level, length, &within)
        };
        let got = self.fetch(blob, stripe, wanted).await?;
        blocking(move || got.bytes(length, within)).await
    }
}

impl Reading {
    async fn next(&mut self) -> Result<Option<Vec<Bytes>>> {
        self.given = None;
        while !self.range.is_empty() {
            let (layout, start) = (&self.blob.layout, self.range.start);
            let stripe = start / layout.stripe_bytes() as u64;
            let span = self.blob.span(stripe);
            let (bytes, mut end) = ((span.end - span.start) as usize, span.end.min(self.range.end));
            let share = match READS.ahead(self.under_way.len(), bytes) {
                Some(share) => share,
                None if !self.under_way.is_empty() => break,
                None if layout.compress => READS.wait_for(bytes).await?,
                // A piece at a time, so that many slow readers hold little.
                None => {
                    end = end.min((start + 1).next_multiple_of(layout.unit.into()));
                    READS.wait_for(bytes.min(layout.unit as usize)).await?
                }
            };
            let (array, blob) = (self.array.clone(), self.blob.clone());
            let task =
                tokio::spawn(async move { array.read_stripe(&blob, stripe, &(start..end)).await });
            self.under_way.push_back((AbortOnDropHandle::new(task), share));
            self.range.start = end;
        }
        let Some((task, share)) = self.under_way.pop_front() else { return Ok(None) };
        self.given = Some(share);
        task.await.map_err(|cause| Kind::Internal.because(cause))?.map(Some)
    }
}
