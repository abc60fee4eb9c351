//! Reading the audit log backwards, a page at a time.

use std::{fs::File, io};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Audit, KEPT, Log};
use crate::streams::{CHUNK_BYTES, read_at};

const PAGE_EVENTS: usize = 100;
/// Well within one frame between peers.
const PAGE_BYTES: usize = 128 << 10;
/// A longer line, such as a whole class list, is given without its details.
const MAX_LINE_BYTES: usize = 32 << 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// Of membership and policy.
    #[default]
    Changes,
    Writes,
    Refusals,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Query {
    #[serde(default)]
    pub topic: Topic,
    pub before: Option<Timestamp>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Page {
    /// The latest first, as they stand in the log.
    pub events: Vec<Map<String, Value>>,
    /// The `before` of the next page, if there may be one.
    pub next: Option<Timestamp>,
}

/// All that is read of a line that is not wanted.
#[derive(Deserialize)]
struct Head<'a> {
    time: Timestamp,
    event: &'a str,
}

impl Audit {
    /// This blocks.
    pub fn read(&self, Query { topic, before }: Query) -> io::Result<Page> {
        let log = if topic == Topic::Refusals { &self.refusals } else { &self.changes };
        let (mut page, mut bytes) = (Page::default(), 0);
        log.backwards(|line| {
            // A crash can leave half a line.
            let Ok(Head { time, event }) = serde_json::from_slice(line) else { return true };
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

impl Log {
    /// Shows each line to `look`, the latest first, for as long as it returns true.
    fn backwards(&self, mut look: impl FnMut(&[u8]) -> bool) -> io::Result<()> {
        for age in 0..=KEPT {
            let file = match File::open(self.aged(age)) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
            let (mut end, mut cut_line) = (file.metadata()?.len(), Vec::new());
            while end > 0 {
                let start = end.saturating_sub(CHUNK_BYTES as u64);
                let mut text = read_at(&file, start, (end - start) as usize)?;
                text.append(&mut cut_line);
                let mut lines = text.split(|byte| *byte == b'\n');
                if start > 0 {
                    cut_line.extend(lines.next().unwrap_or_default());
                }
                if !lines.rev().all(&mut look) {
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
        let (home, user) = (tempfile::tempdir().unwrap(), "ada".parse().unwrap());
        let audit = Audit::new(home.path(), Clock::system());
        for number in 0..1500 {
            let path = format!("/{number}/{}", "x".repeat(200)).parse().unwrap();
            let write = Event::Write { action: "put", path: &path, from: None };
            [write, Event::Join].iter().for_each(|e| audit.record(&user, voms::PeerId([0; 16]), e));
            if number == 700 {
                audit.changes.open.lock().take();
                std::fs::rename(audit.changes.aged(0), audit.changes.aged(1)).unwrap();
            }
        }
        let page = |before| audit.read(Query { topic: Topic::Writes, before }).unwrap();
        let pages =
            std::iter::successors(Some(page(None)), |last| last.next.map(|b| page(Some(b))));
        let number = |event: Map<_, Value>| {
            event["path"].as_str().unwrap().split('/').nth(1).unwrap().parse::<u32>().unwrap()
        };
        assert!(pages.flat_map(|page| page.events).map(number).eq((0..1500).rev()));
    }
}
