//! How a loss of rows is noticed.
//!
//! Every batch also stores a sum over all rows, so damage is never copied to the spare. An engine
//! that finds its last commit damaged falls back on the one before, as it must after a crash, so
//! the number of synced batches is noted in a file beside it.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::Path,
};

use serde::{Deserialize, Serialize};

use super::{Row, engine::Fault};

pub const KEY: &[u8] = b"\0tally";
/// It sorts before the tables' file, so a copy of a running home does not look as if it had lost rows.
const WITNESS: &str = "batches";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub batches: u64,
    sum: u64,
}

impl Tally {
    /// Counts a row in or, if it is in, out again.
    pub fn toggle(&mut self, key: &[u8], value: &[u8]) {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(value);
        let [a, b, c, d, e, f, g, h, ..] = *hasher.finalize().as_bytes();
        self.sum ^= u64::from_le_bytes([a, b, c, d, e, f, g, h]);
    }
}

/// The tally among `rows`, if it is true of the others.
pub fn verify(rows: impl Iterator<Item = Result<Row, Fault>>) -> Result<Tally, Fault> {
    let (mut found, mut stored) = (Tally::default(), Tally::default());
    for row in rows {
        let (key, value) = row?;
        match &key[..] {
            KEY => stored = serde_json::from_slice(&value).unwrap_or_default(),
            key => found.toggle(key, &value),
        }
    }
    if found.sum == stored.sum {
        Ok(stored)
    } else {
        Err(Fault::Damaged("some of its rows are lost".into()))
    }
}

/// Never says more batches than were synced. It is not synced itself, so it may say fewer.
pub struct Witness {
    file: File,
    pub batches: u64,
}

impl Witness {
    pub fn open(database: &Path) -> io::Result<Self> {
        let mut options = crate::platform::private_file();
        let mut file = options.read(true).write(true).create(true).open(database.join(WITNESS))?;
        let mut bytes = [0; 8];
        let batches = file.read_exact(&mut bytes).map_or(0, |()| u64::from_le_bytes(bytes));
        Ok(Self { file, batches })
    }

    pub fn check(&self, tally: Tally) -> Result<(), Fault> {
        if tally.batches < self.batches {
            return Err(Fault::Damaged("its latest changes are lost".into()));
        }
        Ok(())
    }

    pub fn note(&mut self, batches: u64) {
        if batches > self.batches {
            self.batches = batches;
            let _ = self.file.rewind().and_then(|()| self.file.write_all(&batches.to_le_bytes()));
        }
    }
}
