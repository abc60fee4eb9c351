//! What has been written to an open file since it was last published.

use std::{collections::BTreeMap, fs::File, io, ops::Range};

use crate::{backend::Delta, cache::ScratchFile, platform, streams::hash_ranges};

/// The file is the first `kept` bytes of its base version and then zeros, with the written extents
/// over them. Each extent lies at its own offset in the scratch file.
pub struct Draft {
    pub scratch: ScratchFile,
    pub kept: u64,
    pub size: u64,
    /// The end of each extent, by its start. No two touch.
    extents: BTreeMap<u64, u64>,
    /// The hash of the only extent, while that has been written in order.
    hasher: Option<Box<blake3::Hasher>>,
    /// Every write so far was at the end of the file.
    pub is_append_only: bool,
    /// See [`Draft::resume`]. The scratch file holds the whole file.
    pub is_resumed: bool,
    /// An earlier save has this many bytes in the same file, so they must not change.
    pub shared_bytes: u64,
}

impl Draft {
    pub fn new(scratch: ScratchFile, kept: u64) -> Self {
        Self {
            scratch,
            kept,
            size: kept,
            extents: BTreeMap::new(),
            hasher: Some(Box::default()),
            is_append_only: true,
            is_resumed: false,
            shared_bytes: 0,
        }
    }

    /// Goes on from a draft that has been saved whole, in `link` to the same scratch file. The next
    /// save then has the changes of both, and so can take the place of the first in the queue.
    pub fn resume(&self, link: ScratchFile) -> Self {
        Self {
            scratch: link,
            extents: self.extents.clone(),
            hasher: self.hasher.clone(),
            is_resumed: true,
            shared_bytes: self.size,
            ..*self
        }
    }

    /// A resumed draft in `scratch`, which it shares with no save. Only `length` bytes are copied.
    pub fn unshared(&self, scratch: ScratchFile, length: u64) -> io::Result<Self> {
        scratch.file.set_len(self.size)?;
        copy_range(&self.scratch.file, &scratch.file, 0..length.min(self.size))?;
        Ok(Self { shared_bytes: 0, ..self.resume(scratch) })
    }

    /// The extent that `hasher` covers.
    fn first_extent(&self) -> Range<u64> {
        self.extents.first_key_value().map_or(0..0, |(start, end)| *start..*end)
    }

    /// How much has been written, if all of it was in order from the start of the file.
    pub fn sequential_bytes(&self) -> Option<u64> {
        let extent = self.first_extent();
        (self.hasher.is_some() && extent.start == 0 && self.kept == 0).then_some(extent.end)
    }

    pub fn is_unwritten(&self) -> bool {
        self.extents.is_empty()
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.is_append_only &= offset == self.size;
        // A write that fails may have changed some of the bytes.
        let is_in_order = self.is_unwritten() || self.first_extent().end == offset;
        let hasher = self.hasher.take().filter(|_| is_in_order);
        platform::write_all_at(&self.scratch.file, bytes, offset)?;
        self.hasher = hasher.map(|mut hasher| {
            hasher.update(bytes);
            hasher
        });
        let mut range = offset..offset + bytes.len() as u64;
        self.size = self.size.max(range.end);
        while let Some((&start, &end)) = self.extents.range(..=range.end).next_back()
            && end >= range.start
        {
            self.extents.remove(&start);
            range = range.start.min(start)..range.end.max(end);
        }
        self.extents.insert(range.start, range.end);
        Ok(())
    }

    pub fn truncate(&mut self, size: u64) -> io::Result<()> {
        self.scratch.file.set_len(size)?;
        self.is_append_only &= size == self.size;
        if self.first_extent().end > size {
            self.hasher = (size == 0).then(Box::default);
        }
        self.extents.split_off(&size);
        if let Some(mut last) = self.extents.last_entry() {
            last.insert(size.min(*last.get()));
        }
        self.kept = self.kept.min(size);
        self.size = size;
        Ok(())
    }

    /// The parts of `range` that come from the base version.
    pub fn kept_ranges(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let end = range.end.min(self.kept);
        let first = self.extents.range(..=range.start).next_back().map_or(0, |(start, _)| *start);
        let mut next = range.start;
        let mut gaps = Vec::new();
        for (start, after) in self.extents.range(first..).take_while(|(start, _)| **start < end) {
            gaps.extend((next < *start).then_some(next..*start));
            next = next.max(*after);
        }
        gaps.extend((next < end).then_some(next..end));
        gaps
    }

    pub fn written_bytes(&self) -> u64 {
        self.extents.iter().map(|(start, end)| end - start).sum()
    }

    pub fn has_too_many_extents(&self) -> bool {
        self.extents.len() > Delta::MAX_EXTENTS
    }

    /// Copies the kept bytes from `base`, so that the scratch file holds the whole file.
    pub fn fill_from(&self, base: &File) -> io::Result<()> {
        let mut gaps = self.kept_ranges(0..self.size).into_iter();
        gaps.try_for_each(|gap| copy_range(base, &self.scratch.file, gap))
    }

    pub fn delta(&self, is_partial: bool) -> Delta {
        let extents = self.extents.iter().map(|(start, end)| *start..*end).collect();
        let kept = self.kept_ranges(0..self.size).last().map_or(0, |last| last.end);
        Delta { kept, extents, is_partial }
    }

    /// Gives the scratch file its final length, and returns the hash of `ranges` of it.
    pub fn finish(&self, ranges: &[Range<u64>]) -> io::Result<blake3::Hash> {
        let extent = self.first_extent();
        if extent.end != self.size {
            self.scratch.file.set_len(self.size)?;
        }
        match &self.hasher {
            Some(hasher) if ranges == [extent] => Ok(hasher.finalize()),
            _ => hash_ranges(&self.scratch.file, ranges),
        }
    }
}

/// `target` must have only zeros in `range`. Runs of zeros stay holes.
fn copy_range(source: &File, target: &File, range: Range<u64>) -> io::Result<()> {
    const STEP: u64 = 256 << 10;
    let mut buffer = vec![0; STEP.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(STEP as usize) {
        let part = &mut buffer[..STEP.min(range.end - offset) as usize];
        part.fill(0);
        platform::read_up_to_end_at(source, part, offset)?;
        if part.iter().any(|byte| *byte != 0) {
            platform::write_all_at(target, part, offset)?;
        }
    }
    Ok(())
}
