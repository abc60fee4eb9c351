//! Redundancy levels, which decide how many lost branches a stripe survives.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const MAX_WIDTH: usize = 24;

/// A stripe has `data` pieces. Either each is stored in `copies` copies, or `parity` more pieces
/// are added, so that any piece can be reconstructed from others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Level {
    data: u8,
    copies: u8,
    parity: u8,
}

impl Level {
    pub fn data(self) -> usize {
        self.data.into()
    }

    pub fn parity(self) -> usize {
        self.parity.into()
    }

    pub fn pieces(self) -> usize {
        self.data() + self.parity()
    }

    /// The number of slots in a stripe, which is also the number of failure domains it needs.
    pub fn width(self) -> usize {
        self.data() * usize::from(self.copies) + self.parity()
    }

    /// The number of slots that can be lost, whichever they are.
    pub fn tolerance(self) -> usize {
        usize::from(self.copies) - 1 + self.parity()
    }

    pub fn piece_in(self, slot: usize) -> usize {
        slot % self.pieces()
    }

    /// The level that survives as many losses with whole copies only.
    pub fn mirrored(self) -> Self {
        Self { data: 1, copies: self.copies + self.parity, parity: 0 }
    }

    /// Whether a stripe can be read from just these slots.
    pub fn is_readable_from(self, slots: impl Iterator<Item = usize>) -> bool {
        let piece_mask = slots.fold(0u32, |mask, slot| mask | 1 << self.piece_in(slot));
        piece_mask.count_ones() as usize >= self.data()
    }
}

impl FromStr for Level {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = |text: &str| text.parse::<u8>().ok().filter(|count| *count > 0);
        let lower = text.to_lowercase();
        let parts: Vec<_> = lower.split([':', ',', '+']).map(str::trim).collect();
        let counts = match parts[..] {
            ["single"] => Some((1, 1, 0)),
            ["stripe", data] => count(data).map(|data| (data, 1, 0)),
            ["mirror", copies] => count(copies).map(|copies| (1, copies, 0)),
            ["stripe", data, "mirror", copies] | ["mirror", copies, "stripe", data] => {
                count(data).zip(count(copies)).map(|(data, copies)| (data, copies, 0))
            }
            ["ec", data, parity] => {
                count(data).zip(count(parity)).map(|(data, parity)| (data, 1, parity))
            }
            _ => None,
        };
        let (data, copies, parity) =
            counts.ok_or("a level is single, stripe:N, mirror:N, stripe:N,mirror:M or ec:K+M")?;
        let level = Self { data, copies, parity };
        if level.width() > MAX_WIDTH {
            return Err(format!("a level may use at most {MAX_WIDTH} branches"));
        }
        Ok(level)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.data, self.copies, self.parity) {
            (1, 1, 0) => write!(f, "single"),
            (data, 1, 0) => write!(f, "stripe:{data}"),
            (1, copies, 0) => write!(f, "mirror:{copies}"),
            (data, copies, 0) => write!(f, "stripe:{data},mirror:{copies}"),
            (data, _, parity) => write!(f, "ec:{data}+{parity}"),
        }
    }
}

impl TryFrom<String> for Level {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Level> for String {
    fn from(level: Level) -> Self {
        level.to_string()
    }
}
