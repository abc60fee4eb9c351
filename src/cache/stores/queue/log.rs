//! The write-back log, which holds the latest changes of the mounts.
//!
//! A change costs one append and no sync, so it outlives a crash of the peer but not a power cut.
//! Most changes reach their owner within a second. One that has to wait longer, or to become
//! durable here, leaves the log for a JSON file like any other queued write.
//!
//! Each line is a [`LogRecord`]. The file is deleted whenever no write in it is left.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use voms::{Serial, file};

use super::{AppliedWrite, QueuedWrite};
use crate::{backend::Step, cache::stores::disk_error, error::Result, platform};

pub const FILE: &str = "write-back.log";
/// The file is rewritten once it has this many lines more than twice its live writes.
const SPARE_LINES: usize = 10_000;

/// One atomic step. A write that has the id of an earlier one replaces it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LogRecord {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removes: Option<Serial>,
    /// The owner's answer to the write that is removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub applied: Option<AppliedWrite>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adds: Option<QueuedWrite>,
}

impl file::Document for LogRecord {
    const FORMAT: u32 = 1;
}

impl LogRecord {
    /// The line starts with its separator, so that it never continues one that was cut short.
    fn line(&self) -> Vec<u8> {
        [b"\n", file::encode(self).trim_ascii_end()].concat()
    }
}

/// What an earlier run left in the log.
#[derive(Default)]
pub struct Recovered {
    pub writes: HashMap<Serial, QueuedWrite>,
    pub applied: Vec<AppliedWrite>,
}

impl Recovered {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let bytes = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            bytes => bytes.map_err(|cause| disk_error(&path, &cause))?,
        };
        let is_whole = |line: &&[u8]| serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok();
        let mut recovered = Self::default();
        for line in bytes.split(|byte| *byte == b'\n').filter(is_whole) {
            let LogRecord { removes, applied, adds } = file::decode(line, path.display())?;
            if let Some(id) = removes {
                recovered.writes.remove(&id);
            }
            recovered.applied.extend(applied);
            recovered.writes.extend(adds.map(|write| (write.id, write)));
        }
        // After a power cut, only the changed parts can be checked against a hash.
        for write in recovered.writes.values_mut() {
            if let Step::Write { delta: Some(delta), .. } = &mut write.step {
                delta.is_partial = true;
            }
        }
        Ok(recovered)
    }
}

pub struct WriteBackLog {
    path: PathBuf,
    file: Option<File>,
    lines: usize,
    /// For each write in the log, whether it may still be merged with a later one. That ends when
    /// the write may have been sent.
    pub is_mergeable: HashMap<Serial, bool>,
    /// The writes that owners have applied since the last checkpoint.
    pub applied: Vec<(QueuedWrite, AppliedWrite)>,
}

impl WriteBackLog {
    pub fn new(folder: &Path, writes: impl Iterator<Item = Serial>) -> Self {
        let path = folder.join(FILE);
        let is_mergeable = writes.map(|id| (id, false)).collect();
        Self { lines: path.exists().into(), path, file: None, is_mergeable, applied: Vec::new() }
    }

    pub fn append(&mut self, record: &LogRecord) -> Result<()> {
        let failed = |cause| disk_error(&self.path, &cause);
        let file = match self.file.take() {
            Some(file) => file,
            None => platform::private_file()
                .append(true)
                .create(true)
                .open(&self.path)
                .map_err(failed)?,
        };
        self.lines += 1;
        self.file.insert(file).write_all(&record.line()).map_err(failed)
    }

    pub fn is_idle(&self) -> bool {
        self.lines == 0
    }

    pub fn is_bloated(&self) -> bool {
        self.lines >= SPARE_LINES + 2 * (self.is_mergeable.len() + self.applied.len())
    }

    /// Makes it durable that the removed writes are gone. `live` gives the others.
    pub fn compact(&mut self, live: impl FnOnce(&Self) -> Vec<QueuedWrite>) -> Result<()> {
        let failed = |cause| disk_error(&self.path, &cause);
        let count = self.is_mergeable.len() + self.applied.len();
        if count > 0 && !self.is_bloated() {
            return self.file.as_ref().map_or(Ok(()), File::sync_data).map_err(failed);
        }
        if count == 0 {
            let _ = fs::remove_file(&self.path);
            file::sync_parent(&self.path).map_err(failed)?;
        } else {
            let marks = self.applied.iter().map(|(_, applied)| LogRecord {
                applied: Some(applied.clone()),
                ..LogRecord::default()
            });
            let adds = live(self).into_iter();
            let writes = adds.map(|write| LogRecord { adds: Some(write), ..LogRecord::default() });
            let bytes: Vec<_> = marks.chain(writes).flat_map(|record| record.line()).collect();
            file::write(&self.path, &bytes)?;
        }
        self.file = None;
        self.lines = count;
        Ok(())
    }
}
