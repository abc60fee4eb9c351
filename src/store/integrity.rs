//! Detects rows that the database has lost.
//!
//! Every batch also stores a checksum of all rows, so that damage is never copied to the spare. The
//! checksum cannot show the loss of whole batches: an engine that finds its last commit damaged
//! falls back to the one before, as it must after a crash. A file beside the database therefore
//! counts the batches that were synced.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::Path,
};

use serde::{Deserialize, Serialize};

use super::{Row, engine::EngineError};

pub const CHECKSUM_KEY: &[u8] = b"\0tally";
/// This name sorts before that of the tables' file. A copy of a running home thus gets the counter
/// first, and does not appear to have lost rows.
const COUNTER_FILE: &str = "batches";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowChecksum {
    /// The number of batches that have ever been applied.
    pub batches: u64,
    sum: u64,
}

impl RowChecksum {
    /// Adds a row to the checksum, or removes it if it is already included.
    pub fn toggle(&mut self, key: &[u8], value: &[u8]) {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(value);
        let [a, b, c, d, e, f, g, h, ..] = *hasher.finalize().as_bytes();
        self.sum ^= u64::from_le_bytes([a, b, c, d, e, f, g, h]);
    }
}

/// Returns the checksum that is stored among `rows`, and fails unless it matches the other rows.
pub fn verify(
    rows: impl Iterator<Item = Result<Row, EngineError>>,
) -> Result<RowChecksum, EngineError> {
    let mut computed = RowChecksum::default();
    let mut stored = RowChecksum::default();
    for row in rows {
        let (key, value) = row?;
        match &key[..] {
            CHECKSUM_KEY => stored = serde_json::from_slice(&value).unwrap_or_default(),
            key => computed.toggle(key, &value),
        }
    }
    if computed.sum != stored.sum {
        return Err(EngineError::Damaged("some of its rows are lost".into()));
    }
    Ok(stored)
}

/// Counts the synced batches. The count is never too high. It may be too low, because its own file
/// is not synced.
pub struct CommitCounter {
    file: File,
    batches: u64,
}

impl CommitCounter {
    pub fn open(database: &Path) -> io::Result<Self> {
        let mut options = crate::platform::private_file();
        let mut file =
            options.read(true).write(true).create(true).open(database.join(COUNTER_FILE))?;
        let mut bytes = [0; 8];
        let batches =
            if file.read_exact(&mut bytes).is_ok() { u64::from_le_bytes(bytes) } else { 0 };
        Ok(Self { file, batches })
    }

    /// Fails if the database with this `checksum` has fewer batches than were synced.
    pub fn check(&self, checksum: RowChecksum) -> Result<(), EngineError> {
        if checksum.batches < self.batches {
            return Err(EngineError::Damaged("its latest changes are lost".into()));
        }
        Ok(())
    }

    pub fn advance_to(&mut self, batches: u64) {
        if batches > self.batches {
            self.batches = batches;
            if self.file.rewind().is_ok() {
                let _ = self.file.write_all(&batches.to_le_bytes());
            }
        }
    }
}
