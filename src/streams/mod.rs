//! Fallible streams, and the bridges between them and blocking code.

mod file;

use std::{
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};

pub use file::{CHUNK_BYTES, read_at, write_chunks};
use futures_util::{
    StreamExt, TryStreamExt,
    future::{Either, ready},
    stream::{self, BoxStream},
};
use tokio::sync::mpsc;

use crate::error::{Kind, Result, blocking, joined};

/// So much is gathered for each trip to a blocking thread, or less while many flows share the budget.
const GATHER_BYTES: RangeInclusive<usize> = 16 << 10..=512 << 10;
const GATHER_BUDGET: usize = 8 << 20;
/// Each flow that is being fed holds a clone.
static FEEDING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// A stream that ends only when it is complete. Anything else is an error item.
pub type TryStream<T> = BoxStream<'static, Result<T>>;

pub type ByteStream = TryStream<bytes::Bytes>;

/// A stream of items that are already in memory.
pub fn stream_of<T: Send + 'static>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'static>,
) -> TryStream<T> {
    stream::iter(items.into_iter().map(Ok)).boxed()
}

/// A listing that is at hand, in batches.
pub fn in_batches<T: Send + 'static>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'static>,
) -> TryStream<Vec<T>> {
    stream::iter(items).chunks(512).map(Ok).boxed()
}

/// Draws `items` on the blocking threads, a few ahead of the reader, so that a stalled reader holds
/// neither a thread nor much memory.
pub fn from_blocking_iter<T: Send + 'static>(
    items: impl Iterator<Item = Result<T>> + Send + 'static,
) -> TryStream<T> {
    const AHEAD: usize = 4;
    let (sender, receiver) = mpsc::channel(AHEAD);
    tokio::spawn(async move {
        let mut left = Some(items);
        while let Some(mut items) = left.take()
            && sender.reserve_many(AHEAD / 2).await.is_ok()
        {
            let out = sender.clone();
            let drawn = blocking(move || {
                while let Ok(place) = out.try_reserve() {
                    let item = items.next().transpose()?;
                    let is_last = item.is_none();
                    place.send(Ok(item));
                    if is_last {
                        return Ok(None);
                    }
                }
                Ok(Some(items))
            });
            match drawn.await {
                Ok(rest) => left = rest,
                Err(error) => drop(sender.send(Err(error)).await),
            }
        }
    });
    // The end is an item too, so that a task that is dropped does not look like a whole listing.
    let next = async |mut receiver: mpsc::Receiver<Result<Option<T>>>| {
        let item = receiver.recv().await;
        let item = item.ok_or_else(|| Kind::Unavailable.because("the peer is stopping"))??;
        Ok(item.map(|item| (item, receiver)))
    };
    stream::try_unfold(receiver, next).boxed()
}

/// Hands the items of `flow` to `sink` on the blocking threads, while the next ones arrive.
/// Returns the sink with the last items, which it has not been given.
pub async fn into_blocking_sink<S: Send + 'static, T: Send + 'static>(
    sink: S,
    mut flow: TryStream<T>,
    weight: fn(&T) -> usize,
    give: fn(&mut S, Vec<T>) -> Result<()>,
) -> Result<(S, Vec<T>)> {
    let mut working = Either::Left(ready(Ok(sink)));
    let (mut gathered, mut bytes, feeding) = (Vec::new(), 0, FEEDING.clone());
    while let Some(item) = flow.try_next().await? {
        bytes += 64 + weight(&item);
        gathered.push(item);
        let share = GATHER_BUDGET / Arc::strong_count(&feeding);
        if bytes >= share.clamp(*GATHER_BYTES.start(), *GATHER_BYTES.end()) {
            let (mut sink, items) = (working.await?, std::mem::take(&mut gathered));
            bytes = 0;
            working = Either::Right(joined(tokio::task::spawn_blocking(move || {
                give(&mut sink, items).map(|()| sink)
            })));
        }
    }
    Ok((working.await?, gathered))
}
