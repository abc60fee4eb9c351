//! The audit log, as JSON lines: who changed membership or policy, who wrote what, who was denied.

mod read;

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use parking_lot::Mutex;
pub use read::{AuditPage, AuditQuery};
use serde::Serialize;
use voms::{PeerId, UserName, VoPath};

use crate::{clock::Clock, streams::read_at};

/// A log file is rotated when it reaches this size.
const MAX_BYTES: u64 = 16 << 20;
const MAX_ROTATED_FILES: u32 = 4;

#[derive(Debug, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event<'a> {
    /// Recorded at the authority.
    Change {
        change: serde_json::Value,
    },
    /// Recorded at the authority.
    Join,
    /// Recorded at the owner.
    Write {
        action: &'a str,
        path: &'a VoPath,
        #[serde(skip_serializing_if = "Option::is_none")]
        from: Option<&'a VoPath>,
    },
    /// Recorded at each peer that refused the request or forwarded the refusal.
    Denied {
        action: &'a str,
        reason: &'a str,
    },
    SignInFailed {
        source: &'a str,
    },
}

#[derive(Serialize)]
struct Line<'a> {
    time: Timestamp,
    user: &'a UserName,
    /// The entry peer.
    peer: PeerId,
    #[serde(flatten)]
    event: &'a Event<'a>,
}

/// Refusals go to a log of their own, so that a flood of them cannot push the changes out.
pub struct Audit {
    changes: LogFile,
    refusals: LogFile,
    clock: Clock,
}

impl Audit {
    pub fn new(home: &Path, clock: Clock) -> Self {
        let log = |name| LogFile { path: home.join(name), open: Mutex::new(None) };
        Self { changes: log("audit.jsonl"), refusals: log("audit-denied.jsonl"), clock }
    }

    /// A failure to write is reported in the peer's log, and does not fail the request.
    pub fn record(&self, user: &UserName, peer: PeerId, event: &Event<'_>) {
        let log = match event {
            Event::Denied { .. } | Event::SignInFailed { .. } => &self.refusals,
            _ => &self.changes,
        };
        if let Err(cause) = log.append(&Line { time: self.clock.now(), user, peer, event }) {
            tracing::warn!("cannot write {}: {cause}", log.path.display());
        }
    }
}

struct LogFile {
    path: PathBuf,
    /// The file and its size.
    open: Mutex<Option<(File, u64)>>,
}

impl LogFile {
    /// The path of the file that has been rotated `age` times. The current file has age 0.
    fn rotated_path(&self, age: u32) -> PathBuf {
        if age == 0 { self.path.clone() } else { self.path.with_extension(format!("{age}.jsonl")) }
    }

    fn append(&self, line: &Line<'_>) -> io::Result<()> {
        let mut bytes = serde_json::to_vec(line)?;
        bytes.push(b'\n');
        let mut open = self.open.lock();
        let (mut file, size) = match open.take() {
            Some(open) => open,
            None => {
                let mut options = crate::platform::private_file();
                let file = options.read(true).append(true).create(true).open(&self.path)?;
                let size = file.metadata()?.len();
                // A line that was cut short or zeroed must not take the next one with it.
                if size > 0 && read_at(&file, size - 1, 1)? != b"\n" {
                    bytes.insert(0, b'\n');
                }
                (file, size)
            }
        };
        file.write_all(&bytes)?;
        let size = size + bytes.len() as u64;
        if size < MAX_BYTES {
            *open = Some((file, size));
            return Ok(());
        }
        let old = |age| self.rotated_path(age);
        for age in (1..MAX_ROTATED_FILES).rev().filter(|age| old(*age).exists()) {
            fs::rename(old(age), old(age + 1))?;
        }
        fs::rename(&self.path, old(1))
    }
}
