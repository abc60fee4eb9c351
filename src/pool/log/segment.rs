//! The stored form of the log. A segment holds either a snapshot or a series of records, as
//! compressed JSON that is split into sealed parts. The keeper's home and the branches use the same
//! form.

use std::{
    collections::BTreeMap,
    io::{BufReader, BufWriter, Read},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use voms::{Serial, file};

use super::markers;
use crate::{
    error::{Error, Kind, Result},
    pool::directory::{Directory, Op, Position},
    shard::{ObjectName, PoolKey},
};

/// Of a segment's JSON, and so of every [`Op`] in it.
const FORMAT: u32 = 1;
const PART_BYTES: usize = 1 << 20;
/// Both limits are well above what the largest directory needs.
const MAX_PARTS: u32 = 1024;
const MAX_DECOMPRESSED_BYTES: u64 = 2 << 30;
const COMPRESSION_LEVEL: i32 = 1;

/// The ops of one change, which apply together or not at all.
pub type LogRecord = Vec<Op>;

/// Identifies a segment. All of this is encoded in the names of its parts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogSegment {
    /// The position of the directory after the segment's last record.
    pub end: Position,
    /// The sequence number of the first record. It is `None` for a snapshot, whose single record
    /// builds the whole directory.
    pub first: Option<u64>,
    /// A random value that distinguishes two segments written for the same position.
    tag: Serial,
    pub parts: u32,
}

#[derive(Serialize, Deserialize)]
struct SegmentBody<R> {
    format: u32,
    records: R,
}

fn is_valid(op: &Op) -> bool {
    match op {
        Op::Config(config) => config.is_valid(),
        Op::Node(_, node) => {
            node.iter().flat_map(|node| &node.body).all(|body| body.blob.is_valid())
        }
        Op::Receipt(..) => true,
    }
}

fn format_error(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("cannot encode or decode the pool's directory: {cause}"))
}

impl LogSegment {
    pub fn is_snapshot(&self) -> bool {
        self.first.is_none()
    }

    pub fn part_name(&self, part: u32) -> ObjectName {
        let Self { end: Position { epoch, seq }, first, tag, parts } = self;
        let prefix = match first {
            None => format!("{}.all.0", ObjectName::METADATA_PREFIX),
            Some(first) => format!("{}.{first}", ObjectName::LOG_PREFIX),
        };
        ObjectName::new_unchecked(format!("{prefix}.{epoch}.{seq}.{tag}.{parts}.{part}"))
    }

    /// The segment that `name` is a part of.
    pub fn of_part(name: &ObjectName) -> Option<Self> {
        let [_, kind, first, epoch, seq, tag, parts, part] =
            name.as_str().split('.').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let first = if kind == "all" { None } else { Some(first.parse().ok()?) };
        let end = Position { epoch: epoch.parse().ok()?, seq: seq.parse().ok()? };
        let segment = Self { end, first, tag: tag.parse().ok()?, parts: parts.parse().ok()? };
        let part = part.parse().ok()?;
        // Counting on from the position must not overflow.
        let is_in_range =
            end.epoch < u32::MAX / 2 && end.seq < u64::MAX / 2 && first <= Some(end.seq);
        let is_valid = is_in_range
            && part < segment.parts
            && segment.parts <= MAX_PARTS
            && segment.part_name(part) == *name;
        is_valid.then_some(segment)
    }

    /// The segments of which `names` has every part, oldest first.
    pub fn complete_among<'a>(names: impl Iterator<Item = &'a ObjectName>) -> Vec<Self> {
        let mut counts = BTreeMap::<_, u32>::new();
        for segment in names.filter_map(Self::of_part) {
            *counts.entry(segment).or_default() += 1;
        }
        counts
            .into_iter()
            .filter(|(segment, count)| *count >= segment.parts)
            .map(|(segment, _)| segment)
            .collect()
    }

    /// Whether this snapshot makes `name`, a part of another segment or a watermark, obsolete.
    pub fn supersedes(&self, name: &ObjectName) -> bool {
        Self::of_part(name).is_some_and(|other| other != *self && other.end <= self.end)
            || markers::parse_watermark(name).is_some_and(|position| position <= self.end)
    }

    /// Makes a segment of `records`, and returns it with its sealed parts. This blocks.
    pub fn seal(
        key: &PoolKey,
        first: Option<u64>,
        end: Position,
        records: &[impl AsRef<LogRecord>],
    ) -> Result<(Self, Vec<(ObjectName, Bytes)>)> {
        let encoder = zstd::Encoder::new(Vec::new(), COMPRESSION_LEVEL).map_err(format_error)?;
        let mut writer = BufWriter::new(encoder);
        let records: Vec<_> = records.iter().map(AsRef::as_ref).collect();
        serde_json::to_writer(&mut writer, &SegmentBody { format: FORMAT, records })
            .map_err(format_error)?;
        let encoder = writer.into_inner().map_err(format_error)?;
        let compressed = encoder.finish().map_err(format_error)?;
        let parts = compressed.len().div_ceil(PART_BYTES) as u32;
        let segment = Self { end, first, tag: Serial::random(), parts };
        let seal_part = |(bytes, part)| {
            let name = segment.part_name(part);
            let object = key.seal(&name, &[bytes]);
            (name, object)
        };
        Ok((segment, compressed.chunks(PART_BYTES).zip(0..).map(seal_part).collect()))
    }

    /// Parses and validates the records in a segment's decrypted parts. This blocks.
    pub fn decode(parts: &[Bytes]) -> Result<Vec<LogRecord>> {
        let compressed = parts.concat();
        let limited = |decoder| BufReader::new(Read::take(decoder, MAX_DECOMPRESSED_BYTES));
        let json = || zstd::Decoder::new(&compressed[..]).map(limited).map_err(format_error);
        let SegmentBody::<serde::de::IgnoredAny> { format, .. } =
            serde_json::from_reader(json()?).map_err(format_error)?;
        file::check_format(format, FORMAT, "the pool's directory")?;
        let SegmentBody::<Vec<LogRecord>> { records, .. } =
            serde_json::from_reader(json()?).map_err(format_error)?;
        if !records.iter().flatten().all(is_valid) {
            return Err(format_error("a rule or a file's layout is impossible"));
        }
        Ok(records)
    }

    /// Builds a directory from the `records` of this snapshot.
    pub fn restore(&self, mut records: Vec<LogRecord>) -> Result<Directory> {
        let directory = records.pop().and_then(|ops| Directory::from_snapshot(self.end, ops));
        directory
            .ok_or_else(|| Kind::Internal.because("a snapshot of the pool's directory has no root"))
    }

    /// Applies those of this segment's `records` that directly follow the directory's position.
    pub fn apply(&self, records: Vec<LogRecord>, directory: &mut Directory) {
        for (record, seq) in records.into_iter().zip(self.first.unwrap_or(0)..) {
            if directory.position.epoch == self.end.epoch && directory.position.seq + 1 == seq {
                for op in record {
                    directory.apply(op);
                }
                directory.position.seq = seq;
            }
        }
    }

    /// Whether this segment holds the record that comes after `position`.
    pub fn continues_from(&self, position: Position) -> bool {
        self.end.epoch == position.epoch
            && self.first.is_some_and(|first| first <= position.seq + 1)
            && position < self.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::{Config, MaintenanceConfig};

    #[test]
    fn a_newer_format_and_impossible_settings_are_refused() {
        let refusal = |text: String| {
            let compressed = zstd::encode_all(text.as_bytes(), 1).unwrap();
            LogSegment::decode(&[compressed.into()]).unwrap_err().message
        };
        assert!(refusal(r#"{"format": 2, "records": {"new": 1}}"#.into()).contains("upgrade VOFS"));
        let no_rules = Config::new(voms::PeerId([1; 16]), true, MaintenanceConfig::default());
        let body = SegmentBody { format: FORMAT, records: [[Op::Config(no_rules.into())]] };
        assert!(refusal(serde_json::to_string(&body).unwrap()).contains("impossible"));
    }
}
