//! Fallible streams, and the bridges between them and blocking code.

mod file;

use std::{
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};

pub use file::{CHUNK_BYTES, hash_ranges, hole, is_hole, read_at, read_file, write_chunks};
use futures_util::{
    StreamExt,
    future::{Either, ready},
    stream::{self, BoxStream},
};
use tokio::sync::mpsc;

use crate::error::{Kind, Result, blocking, joined};

/// The size of a batch for a blocking thread. It shrinks while many streams share the budget.
const BATCH_BYTES: RangeInclusive<usize> = 16 << 10..=512 << 10;
const BATCH_BUDGET_BYTES: usize = 8 << 20;
/// Each running [`into_blocking_sink`] holds a clone, so the reference count is their number.
static ACTIVE_SINKS: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A stream that ends only when it is complete. Anything else is an error item.
pub type TryStream<T> = BoxStream<'static, Result<T>>;

pub type ByteStream = TryStream<bytes::Bytes>;

/// A stream of items that are already in memory.
pub fn stream_of<T: Send + 'static>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'static>,
) -> TryStream<T> {
    stream::iter(items.into_iter().map(Ok)).boxed()
}

/// Streams a listing that is already in memory, in batches.
pub fn in_batches<T: Send + 'static>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'static>,
) -> TryStream<Vec<T>> {
    stream::iter(items).chunks(512).map(Ok).boxed()
}

/// Iterates over `items` on the blocking threads, a few ahead of the reader, so that a stalled
/// reader holds neither a thread nor much memory.
pub fn from_blocking_iter<T: Send + 'static>(
    items: impl Iterator<Item = Result<T>> + Send + 'static,
) -> TryStream<T> {
    const READ_AHEAD: usize = 4;
    let (sender, receiver) = mpsc::channel(READ_AHEAD);
    tokio::spawn(async move {
        let mut remaining = Some(items);
        while let Some(mut items) = remaining.take()
            && sender.reserve_many(READ_AHEAD / 2).await.is_ok()
        {
            let out = sender.clone();
            let produced = blocking(move || {
                while let Ok(reserved) = out.try_reserve() {
                    let item = items.next().transpose()?;
                    let is_last = item.is_none();
                    reserved.send(Ok(item));
                    if is_last {
                        return Ok(None);
                    }
                }
                Ok(Some(items))
            });
            match produced.await {
                Ok(rest) => remaining = rest,
                Err(error) => drop(sender.send(Err(error)).await),
            }
        }
    });
    // The end is an item too, so that a task that is dropped does not look like a complete listing.
    let next = async |mut receiver: mpsc::Receiver<Result<Option<T>>>| {
        let item = receiver.recv().await;
        let item = item.ok_or_else(|| Kind::Unavailable.because("the peer is stopping"))??;
        Ok(item.map(|item| (item, receiver)))
    };
    stream::try_unfold(receiver, next).boxed()
}

/// Hands the items of `stream` to `sink` on the blocking threads, while the next ones arrive.
/// Returns the sink, and the last batch, which the caller must still pass to it.
pub async fn into_blocking_sink<S: Send + 'static, T: Send + 'static>(
    sink: S,
    mut stream: TryStream<T>,
    size_of: fn(&T) -> usize,
    consume: fn(&mut S, Vec<T>) -> Result<()>,
) -> Result<(S, Vec<T>)> {
    let mut previous_batch = Either::Left(ready(Ok(sink)));
    let mut batch = Vec::new();
    let mut bytes = 0;
    let active_sinks = ACTIVE_SINKS.clone();
    while let Some(item) = stream.next().await {
        let item = match item {
            Ok(item) => item,
            Err(error) => {
                // Dropping the sink may delete a draft, which must be gone before the refusal.
                drop(previous_batch.await);
                return Err(error);
            }
        };
        bytes += 64 + size_of(&item);
        batch.push(item);
        let share = BATCH_BUDGET_BYTES / Arc::strong_count(&active_sinks);
        if bytes >= share.clamp(*BATCH_BYTES.start(), *BATCH_BYTES.end()) {
            let mut sink = previous_batch.await?;
            let items = std::mem::take(&mut batch);
            bytes = 0;
            previous_batch = Either::Right(joined(tokio::task::spawn_blocking(move || {
                consume(&mut sink, items)?;
                Ok(sink)
            })));
        }
    }
    Ok((previous_batch.await?, batch))
}
