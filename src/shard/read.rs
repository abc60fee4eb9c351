//! Reads a range of a blob, fetching a few stripes ahead of the consumer.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Blob, BlobRef, BlobStore, Stripe,
    memory_budget::{READS, ReservedMemory},
};
use crate::{
    error::{Kind, Result, blocking},
    streams::{ByteStream, CHUNK_BYTES, stream_of},
};

struct BlobReader {
    store: Arc<BlobStore>,
    blob: Arc<Blob>,
    /// The bytes that have not yet been requested.
    remaining: Range<u64>,
    in_flight: VecDeque<(AbortOnDropHandle<Result<Vec<Bytes>>>, ReservedMemory)>,
    /// The memory for the stripe that the consumer is now taking.
    current_memory: Option<ReservedMemory>,
    _reference: BlobRef,
}

impl BlobStore {
    /// Fails at once if the first stripe cannot be read. A later stripe that cannot be read fails
    /// the stream.
    pub async fn read(
        self: &Arc<Self>,
        blob: Arc<Blob>,
        reference: BlobRef,
        range: Range<u64>,
    ) -> Result<ByteStream> {
        if range.is_empty() {
            return Ok(stream_of([]));
        }
        let stripe_bytes = blob.layout.stripe_bytes() as u64;
        let stripes = range.start / stripe_bytes..range.end.div_ceil(stripe_bytes);
        // A stripe that is believed to be unreadable is tried first, so that the client gets an
        // error instead of a body that breaks off.
        if let Some(unreadable) = self
            .unreadable_stripes(&blob)
            .into_iter()
            .find(|unreadable| unreadable.start < stripes.end && stripes.start < unreadable.end)
        {
            let stripe = unreadable.start.max(stripes.start);
            let _memory = READS.reserve(stripe_bytes as usize).await?;
            self.read_stripe(&blob, stripe, &range).await?;
        }
        let mut reader = BlobReader {
            store: self.clone(),
            blob,
            remaining: range,
            in_flight: VecDeque::new(),
            current_memory: None,
            _reference: reference,
        };
        let first = reader.next().await?;
        let rest = stream::try_unfold(reader, async |mut reader| {
            Ok(reader.next().await?.map(|parts| (parts, reader)))
        });
        let chunks = |part: Bytes| {
            (0..part.len())
                .step_by(CHUNK_BYTES)
                .map(move |start| part.slice(start..part.len().min(start + CHUNK_BYTES)))
        };
        Ok(stream_of(first)
            .chain(rest)
            .map_ok(move |parts| stream_of(parts.into_iter().flat_map(chunks)))
            .try_flatten()
            .boxed())
    }

    /// Reads the part of `range` that lies in `stripe`.
    async fn read_stripe(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        range: &Range<u64>,
    ) -> Result<Vec<Bytes>> {
        let level = blob.level();
        let span = blob.byte_range(stripe);
        let length = blob.stripe_length(stripe);
        let within = range.start.saturating_sub(span.start) as usize
            ..(range.end.min(span.end) - span.start) as usize;
        let wanted = if blob.layout.compress {
            0..level.data()
        } else {
            Stripe::pieces_for(level, length, &within)
        };
        let received = self.fetch_pieces(blob, stripe, wanted).await?;
        blocking(move || received.decode(length, within)).await
    }
}

impl BlobReader {
    async fn next(&mut self) -> Result<Option<Vec<Bytes>>> {
        self.current_memory = None;
        while !self.remaining.is_empty() {
            let layout = &self.blob.layout;
            let start = self.remaining.start;
            let stripe = start / layout.stripe_bytes() as u64;
            let length = self.blob.stripe_length(stripe);
            let mut end = self.blob.byte_range(stripe).end.min(self.remaining.end);
            let memory = match READS.try_reserve_ahead(self.in_flight.len(), length) {
                Some(memory) => memory,
                None if !self.in_flight.is_empty() => break,
                None if layout.compress => READS.reserve(length).await?,
                // When memory is short, the read takes one piece at a time, so that many slow
                // consumers hold little.
                None => {
                    end = end.min((start + 1).next_multiple_of(layout.unit.into()));
                    READS.reserve(length.min(layout.unit as usize)).await?
                }
            };
            let store = self.store.clone();
            let blob = self.blob.clone();
            let task =
                tokio::spawn(async move { store.read_stripe(&blob, stripe, &(start..end)).await });
            self.in_flight.push_back((AbortOnDropHandle::new(task), memory));
            self.remaining.start = end;
        }
        let Some((task, memory)) = self.in_flight.pop_front() else { return Ok(None) };
        self.current_memory = Some(memory);
        task.await.map_err(|cause| Kind::Internal.because(cause))?.map(Some)
    }
}
