//! A file's new contents, described by how they differ from the version that they are based on.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use voms::VoPath;

use crate::{
    error::{Kind, Result},
    streams::{ByteStream, hole},
};

/// The new contents are the first `kept` bytes of the base and then zeros, with `extents` written
/// over them. The body of the write holds only the extents, and its hash covers only those.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub kept: u64,
    /// In order, and without overlaps.
    pub extents: Vec<Range<u64>>,
    /// The writer does not have the rest of the base, and so cannot send the whole file instead.
    pub is_partial: bool,
}

impl Delta {
    pub const MAX_EXTENTS: usize = 10_000;

    pub fn body_length(&self) -> u64 {
        self.extents.iter().map(|extent| extent.end - extent.start).sum()
    }

    /// Whether this keeps no byte that `earlier` has changed, and has the whole file to fall back on.
    pub fn includes(&self, earlier: &Self) -> bool {
        let is_rewritten = |changed: &Range<u64>| {
            let end = changed.end.min(self.kept);
            let position = self.extents.partition_point(|extent| extent.end < end);
            self.extents.get(position).is_some_and(|extent| extent.start <= changed.start)
        };
        let mut changed = earlier.extents.iter().filter(|changed| changed.start < self.kept);
        !self.is_partial && self.kept <= earlier.kept && changed.all(is_rewritten)
    }

    /// Refuses a delta that does not describe a file of `size` bytes.
    pub fn check(&self, path: &VoPath, size: u64) -> Result<()> {
        let end = self.extents.iter().try_fold(0, |end, extent| {
            (end <= extent.start && extent.start < extent.end).then_some(extent.end)
        });
        let is_sound = end.is_some_and(|end| end.max(self.kept) <= size);
        if !is_sound || self.extents.len() > Self::MAX_EXTENTS || i64::try_from(size).is_err() {
            return Err(
                Kind::Invalid.because(format_args!("the changed ranges of {path} make no sense"))
            );
        }
        Ok(())
    }

    /// Streams the new contents. `base` has at most `kept` bytes, and `body` has the extents.
    pub fn apply(self, size: u64, base: ByteStream, body: ByteStream) -> ByteStream {
        let merge = Merge {
            offset: 0,
            size,
            extents: self.extents.into_iter().peekable(),
            base: Source::new(base),
            body: Source::new(body),
        };
        stream::try_unfold(merge, async |mut merge| Ok(merge.next().await?.map(|one| (one, merge))))
            .boxed()
    }
}

struct Source {
    rest: stream::Fuse<ByteStream>,
    chunk: Bytes,
}

impl Source {
    fn new(bytes: ByteStream) -> Self {
        Self { rest: bytes.fuse(), chunk: Bytes::new() }
    }

    async fn take(&mut self, most: u64) -> Result<Option<Bytes>> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.rest.try_next().await? else { return Ok(None) };
            self.chunk = chunk;
        }
        Ok(Some(self.chunk.split_to(most.min(self.chunk.len() as u64) as usize)))
    }

    async fn skip(&mut self, mut count: u64) -> Result<()> {
        while count > 0
            && let Some(skipped) = self.take(count).await?
        {
            count -= skipped.len() as u64;
        }
        Ok(())
    }
}

struct Merge {
    offset: u64,
    size: u64,
    extents: std::iter::Peekable<std::vec::IntoIter<Range<u64>>>,
    base: Source,
    body: Source,
}

impl Merge {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let offset = self.offset;
        self.extents.next_if(|extent| extent.end <= offset);
        if offset == self.size {
            // The body is verified only once it has been read to its end.
            self.body.skip(u64::MAX).await?;
            return Ok(None);
        }
        let chunk = match self.extents.peek() {
            Some(extent) if extent.start <= offset => {
                let chunk = self.body.take(extent.end - offset).await?;
                let chunk = chunk.ok_or_else(|| Kind::Invalid.because("a write ended early"))?;
                self.base.skip(chunk.len() as u64).await?;
                chunk
            }
            next => {
                let gap = next.map_or(self.size, |extent| extent.start) - offset;
                match self.base.take(gap).await? {
                    Some(chunk) if chunk.iter().any(|byte| *byte != 0) => chunk,
                    Some(zeros) if zeros.len() == hole(zeros.len() as u64).len() => {
                        hole(zeros.len() as u64)
                    }
                    Some(zeros) => zeros,
                    None => hole(gap),
                }
            }
        };
        self.offset += chunk.len() as u64;
        Ok(Some(chunk))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::streams::stream_of;

    #[tokio::test]
    async fn a_delta_gives_what_the_same_writes_give_in_memory() {
        let mut random = fastrand::Rng::with_seed(15);
        let in_chunks = |bytes: &[u8], length: usize| {
            stream_of(bytes.chunks(length).map(Bytes::copy_from_slice).collect::<Vec<_>>())
        };
        for _ in 0..500 {
            let size = random.usize(..60);
            let base: Vec<_> = (0..random.usize(..=size)).map(|_| random.u8(..2)).collect();
            let mut ends: Vec<_> = (0..8).map(|_| random.usize(..=size)).collect();
            ends.sort();
            ends.dedup();
            let mut expected = base.clone();
            expected.resize(size, 0);
            let mut body = Vec::new();
            let mut extents = Vec::new();
            for [start, end] in ends.as_chunks::<2>().0 {
                random.fill(&mut expected[*start..*end]);
                body.extend(&expected[*start..*end]);
                extents.push(*start as u64..*end as u64);
            }
            let delta = Delta { kept: base.len() as u64, extents, is_partial: true };
            delta.check(&VoPath::root(), size as u64).unwrap();
            let merged = delta.apply(size as u64, in_chunks(&base, 7), in_chunks(&body, 3));
            assert_eq!(merged.try_collect::<Vec<_>>().await.unwrap().concat(), expected);
        }
    }

    #[test]
    fn a_delta_includes_an_earlier_one_only_if_it_keeps_nothing_of_its_changes() {
        let delta = |kept, extents: [Range<u64>; 2]| Delta {
            kept,
            extents: extents.into(),
            is_partial: false,
        };
        let earlier = delta(10, [2..4, 10..12]);
        assert!(delta(10, [2..4, 10..20]).includes(&earlier));
        assert!(delta(8, [1..5, 15..20]).includes(&earlier));
        assert!(!delta(12, [2..4, 12..20]).includes(&earlier));
        assert!(!delta(10, [2..3, 10..20]).includes(&earlier));
        assert!(!delta(10, [3..4, 10..20]).includes(&earlier));
    }

    #[test]
    fn extents_out_of_order_or_past_the_end_are_refused() {
        for (kept, extents) in [(0, vec![4..6, 0..2]), (0, vec![0..3, 2..4]), (11, vec![])] {
            assert!(Delta { kept, extents, is_partial: true }.check(&VoPath::root(), 10).is_err());
        }
    }
}
