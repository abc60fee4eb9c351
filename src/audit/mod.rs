//! The audit log, as JSON lines: who changed membership or policy, who wrote what, who was denied.

mod read;

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use parking_lot::Mutex;
pub use read::{Page, Query};
use serde::Serialize;
use voms::{PeerId, UserName, VoPath};

use crate::clock::Clock;

/// A log is set aside at this size, and so many are kept.
const MAX_BYTES: u64 = 16 << 20;
const KEPT: u32 = 4;

#[derive(Debug, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event<'a> {
    /// At the authority.
    Change {
        change: serde_json::Value,
    },
    /// At the authority.
    Join,
    /// At the owner.
    Write {
        action: &'a str,
        path: &'a VoPath,
        #[serde(skip_serializing_if = "Option::is_none")]
        from: Option<&'a VoPath>,
    },
    /// Wherever the refusal was made or passed on.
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
    changes: Log,
    refusals: Log,
    clock: Clock,
}

impl Audit {
    pub fn new(home: &Path, clock: Clock) -> Self {
        let log = |name| Log { path: home.join(name), open: Mutex::new(None) };
        Self { changes: log("audit.jsonl"), refusals: log("audit-denied.jsonl"), clock }
    }

    /// A log that cannot be written is reported, and stops no work.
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

struct Log {
    path: PathBuf,
    /// The file and its size.
    open: Mutex<Option<(File, u64)>>,
}

impl Log {
    /// The file that was set aside `age` times; the present one is of age 0.
    fn aged(&self, age: u32) -> PathBuf {
        if age == 0 { self.path.clone() } else { self.path.with_extension(format!("{age}.jsonl")) }
    }

    fn append(&self, line: &Line<'_>) -> io::Result<()> {
        let mut bytes = serde_json::to_vec(line)?;
        bytes.push(b'\n');
        let mut open = self.open.lock();
        let (mut file, size) = match open.take() {
            Some(open) => open,
            None => {
                let file =
                    crate::platform::private_file().append(true).create(true).open(&self.path)?;
                let size = file.metadata()?.len();
                (file, size)
            }
        };
        file.write_all(&bytes)?;
        let size = size + bytes.len() as u64;
        if size < MAX_BYTES {
            *open = Some((file, size));
            return Ok(());
        }
        let old = |age| self.aged(age);
        for age in (1..KEPT).rev().filter(|age| old(*age).exists()) {
            fs::rename(old(age), old(age + 1))?;
        }
        fs::rename(&self.path, old(1))
    }
}
