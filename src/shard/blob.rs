//! The description of a blob: with the pool's key, it is enough to find and read the shards.

use std::{collections::HashSet, fmt, ops::Range, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{BranchNo, Level, ObjectName};

/// A blob up to this size is mirrored whole, because each piece would use a disk block anyway.
const SMALL_BLOB_BYTES: u64 = 8 << 10;
/// A write chooses branches again after this many stripes, and a repair records its progress as
/// often.
pub const MAX_RUN_STRIPES: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BlobId(u128);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub level: Level,
    /// The number of bytes in one piece of a full stripe.
    pub unit: u32,
    pub compress: bool,
    /// The branches that should hold the parity. If empty, parity rotates over all branches.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parity_on: Vec<BranchNo>,
}

/// Consecutive stripes that lie on the same branches. An index into `branches` is a *position*.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub stripes: Range<u64>,
    pub branches: Vec<BranchNo>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub id: BlobId,
    pub size: u64,
    #[serde(flatten)]
    pub layout: Layout,
    /// The runs cover the stripes in order, with no gap. An empty blob has none.
    pub runs: Vec<Run>,
}

impl Layout {
    const UNIT_RANGE: std::ops::RangeInclusive<u64> = 16 << 10..=4 << 20;
    const MAX_STRIPE_BYTES: usize = 16 << 20;

    pub fn of(level: Level) -> Self {
        Self { level, unit: 512 << 10, compress: false, parity_on: Vec::new() }
    }

    pub fn is_valid(&self) -> bool {
        Self::UNIT_RANGE.contains(&self.unit.into())
            && self.stripe_bytes() <= Self::MAX_STRIPE_BYTES
    }

    pub fn stripe_bytes(&self) -> usize {
        self.unit as usize * self.level.data()
    }

    /// The level at which a blob of `size` bytes is stored.
    pub fn level_for(&self, size: u64) -> Level {
        if size <= SMALL_BLOB_BYTES { self.level.mirrored() } else { self.level }
    }

    /// The position, among a run's branches, that holds `slot` of `stripe`.
    pub fn position(&self, level: Level, stripe: u64, slot: usize) -> usize {
        let rotates = level.parity() > 0 && self.parity_on.is_empty();
        if rotates {
            (slot + (stripe % level.width() as u64) as usize) % level.width()
        } else {
            slot
        }
    }
}

impl Run {
    pub fn uses_any(&self, branches: &HashSet<BranchNo>) -> bool {
        self.branches.iter().any(|number| branches.contains(number))
    }
}

impl Blob {
    /// The other methods assume this, so it must be checked when another peer wrote the
    /// description.
    pub fn is_valid(&self) -> bool {
        let end_if_valid = |start: u64, run: &Run| {
            let is_next = run.stripes.start == start
                && (start + 1..=start + MAX_RUN_STRIPES).contains(&run.stripes.end);
            (is_next && run.branches.len() == self.level().width()).then_some(run.stripes.end)
        };
        self.layout.is_valid()
            && self.runs.iter().try_fold(0, end_if_valid) == Some(self.stripe_count())
    }

    pub fn level(&self) -> Level {
        self.layout.level_for(self.size)
    }

    pub fn stripe_count(&self) -> u64 {
        self.size.div_ceil(self.layout.stripe_bytes() as u64)
    }

    /// The bytes of the blob that `stripe` holds.
    pub fn byte_range(&self, stripe: u64) -> Range<u64> {
        let bytes = self.layout.stripe_bytes() as u64;
        stripe * bytes..self.size.min((stripe + 1) * bytes)
    }

    pub fn stripe_length(&self, stripe: u64) -> usize {
        let range = self.byte_range(stripe);
        (range.end - range.start) as usize
    }

    /// The bytes that each branch of `run` holds, before compression.
    pub fn bytes_per_branch(&self, run: &Run) -> u64 {
        let start = self.byte_range(run.stripes.start).start;
        let end = self.byte_range(run.stripes.end - 1).end;
        (end - start) / self.level().data() as u64
    }

    /// The branch for each slot of `stripe`.
    pub fn branches_of(&self, stripe: u64) -> Vec<BranchNo> {
        let level = self.level();
        let index = self.runs.partition_point(|run| run.stripes.end <= stripe);
        let branch = |slot| {
            self.runs.get(index)?.branches.get(self.layout.position(level, stripe, slot)).copied()
        };
        (0..level.width()).map_while(branch).collect()
    }

    /// The branch and the name of every shard.
    pub fn shards(&self) -> impl Iterator<Item = (BranchNo, ObjectName)> {
        (0..self.stripe_count()).flat_map(move |stripe| {
            let slots = self.branches_of(stripe).into_iter().zip(0..);
            slots.map(move |(branch, slot)| {
                (branch, self.id.shard_name(stripe, self.level().piece_in(slot)))
            })
        })
    }

    pub fn has_shard(&self, branch: BranchNo, stripe: u64, piece: usize) -> bool {
        let mut slots = self.branches_of(stripe).into_iter().zip(0..);
        slots.any(|(number, slot)| number == branch && self.level().piece_in(slot) == piece)
    }
}

impl BlobId {
    pub fn random() -> Self {
        Self(u128::from_le_bytes(voms::random()))
    }

    pub fn shard_name(self, stripe: u64, piece: usize) -> ObjectName {
        ObjectName::new_unchecked(format!("{self}.{stripe}.{piece}"))
    }

    /// The inverse of [`BlobId::shard_name`].
    pub fn parse_shard_name(name: &ObjectName) -> Option<(Self, u64, usize)> {
        let mut parts = name.as_str().splitn(3, '.');
        Some((
            parts.next()?.parse().ok()?,
            parts.next()?.parse().ok()?,
            parts.next()?.parse().ok()?,
        ))
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for BlobId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

impl TryFrom<String> for BlobId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<BlobId> for String {
    fn from(id: BlobId) -> Self {
        id.to_string()
    }
}
