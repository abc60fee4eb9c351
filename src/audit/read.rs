//! Reads the audit log backwards, a page at a time.

use std::{fs::File, io};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Audit, LogFile, MAX_ROTATED_FILES};
use crate::streams::{CHUNK_BYTES, read_at};

const PAGE_EVENTS: usize = 100;
/// A page must fit in one frame of a call between peers.
const PAGE_BYTES: usize = 128 << 10;
/// A longer line, such as a whole class list, is returned without its details.
const MAX_LINE_BYTES: usize = 32 << 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// Changes to membership and policy.
    #[default]
    Changes,
    Writes,
    Refusals,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct AuditQuery {
    #[serde(default)]
    pub topic: Topic,
    pub before: Option<Timestamp>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct AuditPage {
    /// The events exactly as logged, newest first.
    pub events: Vec<Map<String, Value>>,
    /// The `before` of the next page, if there may be one.
    pub next: Option<Timestamp>,
}

/// The fields that decide whether a line belongs on the page.
#[derive(Deserialize)]
struct LineHeader<'a> {
    time: Timestamp,
    event: &'a str,
}

impl Audit {
    /// This blocks.
    pub fn read(&self, AuditQuery { topic, before }: AuditQuery) -> io::Result<AuditPage> {
        let log = if topic == Topic::Refusals { &self.refusals } else { &self.changes };
        let mut page = AuditPage::default();
        let mut bytes = 0;
        log.read_backwards(|line| {
            // A crash can leave half a line.
            let Ok(LineHeader { time, event }) = serde_json::from_slice(line) else { return true };
            if (event == "write") != (topic == Topic::Writes) || before.is_some_and(|b| time >= b) {
                return true;
            }
            let mut event: Map<_, _> = serde_json::from_slice(line).unwrap_or_default();
            if line.len() > MAX_LINE_BYTES {
                event
                    .retain(|field, _| ["time", "user", "peer", "event"].contains(&field.as_str()));
            }
            bytes += line.len().min(MAX_LINE_BYTES);
            page.events.push(event);
            page.next = (page.events.len() >= PAGE_EVENTS || bytes >= PAGE_BYTES).then_some(time);
            page.next.is_none()
        })?;
        Ok(page)
    }
}

impl LogFile {
    /// Calls `on_line` with each line, newest first, until it returns false.
    fn read_backwards(&self, mut on_line: impl FnMut(&[u8]) -> bool) -> io::Result<()> {
        for age in 0..=MAX_ROTATED_FILES {
            let file = match File::open(self.rotated_path(age)) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
            let mut end = file.metadata()?.len();
            let mut partial_line = Vec::new();
            while end > 0 {
                let start = end.saturating_sub(CHUNK_BYTES as u64);
                let mut text = read_at(&file, start, (end - start) as usize)?;
                text.append(&mut partial_line);
                let mut lines = text.split(|byte| *byte == b'\n');
                if start > 0 {
                    partial_line.extend(lines.next().unwrap_or_default());
                }
                if !lines.rev().all(&mut on_line) {
                    return Ok(());
                }
                end = start;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{audit::Event, clock::Clock};

    #[test]
    fn pages_give_every_event_once_across_chunks_and_old_files() {
        let home = tempfile::tempdir().unwrap();
        let user = "ada".parse().unwrap();
        let audit = Audit::new(home.path(), Clock::system());
        for number in 0..1500 {
            let path = format!("/{number}/{}", "x".repeat(200)).parse().unwrap();
            let write = Event::Write { action: "put", path: &path, from: None };
            for event in [write, Event::Join] {
                audit.record(&user, voms::PeerId([0; 16]), &event);
            }
            if number == 700 {
                audit.changes.open.lock().take();
                std::fs::rename(audit.changes.rotated_path(0), audit.changes.rotated_path(1))
                    .unwrap();
            }
        }
        let page = |before| audit.read(AuditQuery { topic: Topic::Writes, before }).unwrap();
        let pages =
            std::iter::successors(Some(page(None)), |last| last.next.map(|b| page(Some(b))));
        let number = |event: Map<_, Value>| {
            event["path"].as_str().unwrap().split('/').nth(1).unwrap().parse::<u32>().unwrap()
        };
        assert!(pages.flat_map(|page| page.events).map(number).eq((0..1500).rev()));
    }
}
