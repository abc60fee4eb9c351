//! The stored form of a directory: a snapshot, and the records of the changes after it. The keeper's
//! home and the branches hold the same sealed objects.

use std::{collections::BTreeMap, io::BufReader};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use voms::{Serial, file};

use super::directory::{Op, Position};
use crate::{
    error::{Error, Kind, Result},
    shard::{Group, Name, PoolKey},
};

const PART_BYTES: usize = 1 << 20;
const COMPRESSION_LEVEL: i32 = 1;

/// The ops of one change, which hold together or not at all.
pub type Record = Vec<Op>;

/// What the names of a scroll's parts say of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scroll {
    /// Where its last record leaves the directory.
    pub end: Position,
    /// The number of its first record. None for a snapshot, whose one record makes everything.
    pub first: Option<u64>,
    /// Keeps apart two that were made for the same position.
    tag: Serial,
    pub parts: u32,
}

#[derive(Serialize, Deserialize)]
struct Contents<R> {
    format: u32,
    records: R,
}

/// Its presence on a branch tells the keepers of earlier epochs that they are no longer keepers.
pub fn fence(epoch: u32) -> Name {
    Name::of(format_args!("{}.fence.{epoch}", Group::NOTES))
}

/// Says that `peer` is taking the pool over.
pub fn bid(epoch: u32, peer: voms::PeerId) -> Name {
    Name::of(format_args!("{}.bid.{epoch}.{peer}", Group::NOTES))
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("the pool's directory is not understood: {cause}"))
}

impl Scroll {
    pub fn part(&self, part: u32) -> Name {
        let Self { end: Position { epoch, seq }, first, tag, parts } = self;
        let first = first.map_or("all".into(), |first| first.to_string());
        Name::of(format_args!("{}.{epoch}.{first}.{seq}.{tag}.{parts}.{part}", Group::NOTES))
    }

    /// The scroll that `name` is a part of.
    pub fn of(name: &Name) -> Option<Self> {
        let [_, epoch, first, seq, tag, parts, _] =
            name.as_str().split('.').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let first = if first == "all" { None } else { Some(first.parse().ok()?) };
        let end = Position { epoch: epoch.parse().ok()?, seq: seq.parse().ok()? };
        Some(Self { end, first, tag: tag.parse().ok()?, parts: parts.parse().ok()? })
    }

    /// Those of which `names` has every part.
    pub fn whole_among<'a>(names: impl Iterator<Item = &'a Name>) -> Vec<Self> {
        let mut counts = BTreeMap::<_, u32>::new();
        names.filter_map(Self::of).for_each(|scroll| *counts.entry(scroll).or_default() += 1);
        counts
            .into_iter()
            .filter(|(scroll, count)| *count >= scroll.parts)
            .map(|(scroll, _)| scroll)
            .collect()
    }

    /// This blocks.
    pub fn seal(
        key: &PoolKey,
        first: Option<u64>,
        end: Position,
        records: &[impl AsRef<Record>],
    ) -> Result<(Self, Vec<(Name, Bytes)>)> {
        let mut packer = std::io::BufWriter::new(
            zstd::Encoder::new(Vec::new(), COMPRESSION_LEVEL).map_err(failed)?,
        );
        let records: Vec<_> = records.iter().map(AsRef::as_ref).collect();
        serde_json::to_writer(&mut packer, &Contents { format: file::FORMAT, records })
            .map_err(failed)?;
        let packed = packer.into_inner().map_err(failed)?.finish().map_err(failed)?;
        let scroll = Self {
            end,
            first,
            tag: Serial::random(),
            parts: packed.len().div_ceil(PART_BYTES) as u32,
        };
        let seal = |(part, at)| (scroll.part(at), key.seal(&scroll.part(at), &[part]));
        Ok((scroll, packed.chunks(PART_BYTES).zip(0..).map(seal).collect()))
    }

    /// The records in a scroll's opened parts. This blocks.
    pub fn read(parts: &[Bytes]) -> Result<Vec<Record>> {
        let packed = parts.concat();
        let text = || zstd::Decoder::new(&packed[..]).map(BufReader::new).map_err(failed);
        let Contents::<serde::de::IgnoredAny> { format, .. } =
            serde_json::from_reader(text()?).map_err(failed)?;
        file::check_format(format, "the pool's directory")?;
        Ok(serde_json::from_reader::<_, Contents<_>>(text()?).map_err(failed)?.records)
    }
}
