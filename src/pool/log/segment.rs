//! The stored form of a directory: a snapshot, and the records of the changes after it. The keeper's
//! home and the branches hold the same sealed objects.

use std::{
    collections::BTreeMap,
    io::{BufReader, Read},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use voms::{Serial, file};

use crate::pool::directory::{Op, Position};
use crate::{
    error::{Error, Kind, Result},
    shard::{ObjectName, PoolKey},
};

const PART_BYTES: usize = 1 << 20;
/// Both are well above what the largest directory takes.
const MAX_PARTS: u32 = 1024;
const MAX_UNPACKED_BYTES: u64 = 2 << 30;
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
pub fn fence(epoch: u32) -> ObjectName {
    ObjectName::new_unchecked(format!("{}.fence.{epoch}", ObjectName::METADATA_PREFIX))
}

/// Says that `peer` is taking the pool over.
pub fn bid(epoch: u32, peer: voms::PeerId) -> ObjectName {
    ObjectName::new_unchecked(format!("{}.bid.{epoch}.{peer}", ObjectName::METADATA_PREFIX))
}

/// Says that the directory has come as far as `at`, also on a branch that has none of the last records.
pub fn mark(Position { epoch, seq }: Position) -> ObjectName {
    ObjectName::new_unchecked(format!("{}.mark.{epoch}.{seq}", ObjectName::METADATA_PREFIX))
}

/// The inverse of [`mark`].
pub fn position_of(name: &ObjectName) -> Option<Position> {
    let [_, "mark", epoch, seq] = name.as_str().split('.').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(Position { epoch: epoch.parse().ok()?, seq: seq.parse().ok()? })
}

/// A fence, a bid or a mark, which says all by its name and its seal.
pub fn sealed(key: &PoolKey, name: ObjectName) -> (ObjectName, Bytes) {
    let seal = key.seal(&name, &[]);
    (name, seal)
}

fn is_sound(op: &Op) -> bool {
    match op {
        Op::Config(config) => config.is_sound(),
        Op::Node(_, node) => {
            node.iter().flat_map(|node| &node.body).all(|body| body.blob.is_valid())
        }
        Op::Receipt(..) => true,
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("the pool's directory is not understood: {cause}"))
}

impl Scroll {
    pub fn part(&self, part: u32) -> ObjectName {
        let Self { end: Position { epoch, seq }, first, tag, parts } = self;
        let start = first.map_or(format!("{}.all.0", ObjectName::METADATA_PREFIX), |first| {
            format!("{}.{first}", ObjectName::LOG_PREFIX)
        });
        ObjectName::new_unchecked(format!("{start}.{epoch}.{seq}.{tag}.{parts}.{part}"))
    }

    /// The scroll that `name` is a part of.
    pub fn of(name: &ObjectName) -> Option<Self> {
        let [_, kind, first, epoch, seq, tag, parts, part] =
            name.as_str().split('.').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let first = if kind == "all" { None } else { Some(first.parse().ok()?) };
        let end = Position { epoch: epoch.parse().ok()?, seq: seq.parse().ok()? };
        let (scroll, part) = (
            Self { end, first, tag: tag.parse().ok()?, parts: parts.parse().ok()? },
            part.parse().ok()?,
        );
        // There has to be room to count on from it.
        let is_modest =
            end.epoch < u32::MAX / 2 && end.seq < u64::MAX / 2 && first <= Some(end.seq);
        (is_modest
            && part < scroll.parts
            && scroll.parts <= MAX_PARTS
            && scroll.part(part) == *name)
            .then_some(scroll)
    }

    /// Those of which `names` has every part.
    pub fn whole_among<'a>(names: impl Iterator<Item = &'a ObjectName>) -> Vec<Self> {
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
    ) -> Result<(Self, Vec<(ObjectName, Bytes)>)> {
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
        let limited = |unpacker| BufReader::new(Read::take(unpacker, MAX_UNPACKED_BYTES));
        let text = || zstd::Decoder::new(&packed[..]).map(limited).map_err(failed);
        let Contents::<serde::de::IgnoredAny> { format, .. } =
            serde_json::from_reader(text()?).map_err(failed)?;
        file::check_format(format, "the pool's directory")?;
        let Contents::<Vec<Record>> { records, .. } =
            serde_json::from_reader(text()?).map_err(failed)?;
        let is_fit = records.iter().flatten().all(is_sound);
        is_fit.then_some(records).ok_or_else(|| failed("a rule or a file's layout is impossible"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::{Care, Config};

    #[test]
    fn a_newer_format_and_impossible_settings_are_refused() {
        let read = |text: String| {
            let packed = zstd::encode_all(text.as_bytes(), 1).unwrap();
            Scroll::read(&[packed.into()]).map(drop).unwrap_err().message
        };
        assert!(read(r#"{"format": 2, "records": {"new": 1}}"#.into()).contains("upgrade VOFS"));
        let no_rules = Op::Config(Config::new(voms::PeerId([1; 16]), true, Care::default()).into());
        let contents = Contents { format: file::FORMAT, records: [[no_rules]] };
        assert!(read(serde_json::to_string(&contents).unwrap()).contains("impossible"));
    }
}
