//! The description of a blob: all that is needed, with the key, to find and read its shards.

use std::{fmt, ops::Range, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{BranchNo, Level, Name};

/// A blob of up to this is mirrored whole: its pieces would each take a disk's block all the same.
const SMALL_BYTES: u64 = 8 << 10;
/// Branches are chosen anew after so many stripes, and a repair records its progress as often.
pub const RUN_STRIPES: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BlobId(u128);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub level: Level,
    /// The bytes of a stripe that go to one piece.
    pub unit: u32,
    pub compress: bool,
    /// The branches that parity belongs on. With none, it rotates over all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parity_on: Vec<BranchNo>,
}

/// Stripes that lie on the same branches, one for each position.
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
    /// In order, with no gap. An empty blob has none.
    pub runs: Vec<Run>,
}

impl Layout {
    const UNITS: std::ops::RangeInclusive<u64> = 16 << 10..=4 << 20;
    const MAX_STRIPE_BYTES: usize = 16 << 20;

    pub fn of(level: Level) -> Self {
        Self { level, unit: 512 << 10, compress: false, parity_on: Vec::new() }
    }

    pub fn is_sound(&self) -> bool {
        Self::UNITS.contains(&self.unit.into()) && self.stripe_bytes() <= Self::MAX_STRIPE_BYTES
    }

    pub fn stripe_bytes(&self) -> usize {
        self.unit as usize * self.level.data()
    }

    /// The level at which a blob of `size` bytes is stored.
    pub fn level_for(&self, size: u64) -> Level {
        if size <= SMALL_BYTES { self.level.mirrored() } else { self.level }
    }

    /// Which of a run's branches holds `slot` of `stripe`.
    pub fn position(&self, level: Level, stripe: u64, slot: usize) -> usize {
        let rotates = level.parity() > 0 && self.parity_on.is_empty();
        if rotates {
            (slot + (stripe % level.width() as u64) as usize) % level.width()
        } else {
            slot
        }
    }
}

impl Blob {
    /// The other methods count on this, so it has to be asked of a description that another peer wrote.
    pub fn is_sound(&self) -> bool {
        let after = |start: u64, run: &Run| {
            let is_next = run.stripes.start == start
                && (start + 1..=start + RUN_STRIPES).contains(&run.stripes.end);
            (is_next && run.branches.len() == self.level().width()).then_some(run.stripes.end)
        };
        self.layout.is_sound() && self.runs.iter().try_fold(0, after) == Some(self.stripes())
    }

    pub fn level(&self) -> Level {
        self.layout.level_for(self.size)
    }

    pub fn stripes(&self) -> u64 {
        self.size.div_ceil(self.layout.stripe_bytes() as u64)
    }

    /// The bytes of the blob that `stripe` holds.
    pub fn span(&self, stripe: u64) -> Range<u64> {
        let bytes = self.layout.stripe_bytes() as u64;
        stripe * bytes..self.size.min((stripe + 1) * bytes)
    }

    /// For each slot of `stripe`, its branch.
    pub fn branches_of(&self, stripe: u64) -> Vec<BranchNo> {
        let (level, at) =
            (self.level(), self.runs.partition_point(|run| run.stripes.end <= stripe));
        let branch = |slot| {
            self.runs.get(at)?.branches.get(self.layout.position(level, stripe, slot)).copied()
        };
        (0..level.width()).map_while(branch).collect()
    }

    /// The branch and the name of every shard.
    pub fn shards(&self) -> impl Iterator<Item = (BranchNo, Name)> {
        (0..self.stripes()).flat_map(move |stripe| {
            let slots = self.branches_of(stripe).into_iter().zip(0..);
            slots.map(move |(branch, slot)| {
                (branch, self.id.shard(stripe, self.level().piece_in(slot)))
            })
        })
    }

    pub fn has_shard(&self, branch: BranchNo, stripe: u64, piece: usize) -> bool {
        let mut slots = self.branches_of(stripe).into_iter().zip(0..);
        slots.any(|(there, slot)| there == branch && self.level().piece_in(slot) == piece)
    }
}

impl BlobId {
    pub fn random() -> Self {
        Self(u128::from_le_bytes(voms::random()))
    }

    pub fn shard(self, stripe: u64, piece: usize) -> Name {
        Name::of(format_args!("{self}.{stripe}.{piece}"))
    }

    /// The inverse of [`BlobId::shard`].
    pub fn of_shard(name: &Name) -> Option<(Self, u64, usize)> {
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
