//! Fetching a large snapshot in parts. Nothing of it is applied until all of it matches its seal.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Node;
use crate::log::MAX_PAST_BYTES;
use crate::seal::Seal;
use crate::wire::{Head, Message, PART, Rejected, WINDOW};
use crate::{Id, Keys};

/// A silence of this long, plus the time that two parts take, means that those asked for are lost.
const PATIENCE: u64 = 400;
const SLOWEST_PACE: u64 = 2_000;
const GIVE_UP_AFTER: u64 = 10_000;
/// After this a second source may race the first, so that a trickle cannot hold a log back.
const HEAD_START: u64 = 30_000;
const SHUN_FOR: u64 = 30_000;

struct Download {
    seal: Seal,
    length: u64,
    parts: Vec<Option<Bytes>>,
    missing: usize,
    /// The next part to consider asking for.
    cursor: usize,
    started: u64,
    progressed: u64,
    retry_at: u64,
    /// The shortest time between two parts so far. Loss leaves it alone, and a slow link does not.
    pace: Option<u64>,
}

impl Download {
    fn head(&self) -> Head {
        Head { origin: self.seal.origin, tip: self.seal.tip() }
    }

    fn ask(&mut self, now: u64, count: usize) -> Option<Message> {
        self.retry_at = now + PATIENCE + 2 * self.pace.unwrap_or(0);
        let mut parts = Vec::new();
        while parts.len() < count
            && let Some(part) = self.parts.get(self.cursor)
        {
            if part.is_none() {
                parts.push(self.cursor as u32);
            }
            self.cursor += 1;
        }
        (!parts.is_empty()).then(|| Message::Fetch { head: self.head(), parts })
    }
}

/// At most one download from each source, so that nobody takes all the room.
#[derive(Default)]
pub struct Downloads(BTreeMap<Id, Download>);

impl Downloads {
    /// Whether `origin`'s log is on its way, so that nobody else need be asked.
    pub fn is_fetching(&self, now: u64, origin: Id) -> bool {
        let mut running = self.0.values().filter(|download| download.seal.origin == origin);
        running.next().is_some_and(|d| now - d.started < HEAD_START || running.next().is_some())
    }

    pub fn forget_source(&mut self, source: Id) {
        self.0.remove(&source);
    }
}

impl<K: Keys> Node<K> {
    pub(super) fn on_offer(&mut self, from: Id, seal: Seal, length: u64) -> Result<(), Rejected> {
        let now = self.now;
        self.check_seal(&seal)?;
        if length == 0 || length > seal.size.saturating_add(MAX_PAST_BYTES) {
            return Err(Rejected::Malformed);
        }
        if self.overlay.contact(from).is_none_or(|contact| contact.shunned_until > now) {
            return Ok(());
        }
        let reserved: u64 = self.downloads.0.values().map(|download| download.length).sum();
        let room = self.config.max_log_bytes.saturating_add(MAX_PAST_BYTES).saturating_mul(2);
        if self.downloads.0.contains_key(&from)
            || self.downloads.is_fetching(now, seal.origin)
            || reserved + length > room
        {
            self.wants.keep_lead(seal.origin, from);
            return Ok(());
        }
        let missing = length.div_ceil(PART as u64) as usize;
        let mut download = Download {
            seal,
            length,
            parts: vec![None; missing],
            missing,
            cursor: 0,
            started: now,
            progressed: now,
            retry_at: now,
            pace: None,
        };
        if let Some(fetch) = download.ask(now, WINDOW) {
            self.send(&[from], &fetch);
        }
        self.downloads.0.insert(from, download);
        Ok(())
    }

    pub(super) fn on_part(&mut self, from: Id, head: Head, index: u32, bytes: Bytes) {
        let Some(download) = self.downloads.0.get_mut(&from).filter(|d| d.head() == head) else {
            return;
        };
        let expected = download.length.saturating_sub(u64::from(index) * PART as u64);
        let part = download.parts.get_mut(index as usize);
        let Some(part) = part.filter(|_| bytes.len() as u64 == expected.min(PART as u64)) else {
            return self.reject(Rejected::Malformed);
        };
        if part.is_some() {
            return;
        }
        *part = Some(bytes);
        if download.missing < download.parts.len() {
            let gap = self.now - download.progressed;
            download.pace = Some(download.pace.unwrap_or(SLOWEST_PACE).min(gap));
        }
        download.missing -= 1;
        download.progressed = self.now;
        if download.missing == 0 {
            self.finish_download(from);
        } else if let Some(fetch) = download.ask(self.now, 1) {
            self.send(&[from], &fetch);
        }
    }

    pub(super) fn tick_downloads(&mut self) {
        let now = self.now;
        let mut fetches = Vec::new();
        self.downloads.0.retain(|&source, download| {
            let log = self.logs.get(&download.seal.origin);
            let is_needed = log.is_some_and(|log| log.lacks(download.seal.tip()));
            if !is_needed || now - download.progressed >= GIVE_UP_AFTER {
                return false;
            }
            if download.retry_at <= now {
                download.cursor = 0;
                fetches.extend(download.ask(now, WINDOW).map(|fetch| (source, fetch)));
            }
            true
        });
        for (source, fetch) in fetches {
            self.send(&[source], &fetch);
        }
    }

    fn finish_download(&mut self, from: Id) {
        let Some(Download { seal, parts, length, .. }) = self.downloads.0.remove(&from) else {
            return;
        };
        let origin = seal.origin;
        if !self.lacks(origin, seal.tip()) {
            return;
        }
        let mut body = Vec::with_capacity(length as usize);
        for bytes in parts.into_iter().flatten() {
            body.extend_from_slice(&bytes);
        }
        match self.accept_snapshot(seal, &body) {
            Ok(()) => {
                self.after_repair(&[origin]);
                self.announce(from, &[origin]);
            }
            Err(why) => {
                self.reject(why);
                if let Some(contact) = self.overlay.contact(from) {
                    contact.shunned_until = self.now + SHUN_FOR;
                }
            }
        }
    }
}
