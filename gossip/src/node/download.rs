//! Fetching a large snapshot in parts. Nothing of it is applied until all of it matches its seal.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::turns::Wait;
use super::{Node, work};
use crate::log::{Log, MAX_PAST_BYTES};
use crate::seal::Seal;
use crate::wire::{Head, Message, PART, Rejected, WINDOW};
use crate::{Id, Keys};

/// A silence of this long, plus the time that two parts take, means that those asked for are lost.
const PATIENCE: u64 = 400;
const SLOWEST_PACE: u64 = 2_000;
const GIVE_UP_AFTER: u64 = 10_000;
const SHUN_FOR: u64 = 30_000;

struct Download {
    seal: Seal,
    length: u64,
    parts: Vec<Option<Bytes>>,
    missing: usize,
    /// The next part to consider asking for.
    cursor: usize,
    /// The end of its source's first head start for this log.
    grace_until: u64,
    progressed: u64,
    retry_at: u64,
    /// The shortest time between two parts so far. Loss leaves it alone, and a slow link does not.
    pace: Option<u64>,
}

impl Download {
    fn head(&self) -> Head {
        Head { origin: self.seal.origin, tip: self.seal.tip() }
    }

    fn received(&self) -> u64 {
        (self.parts.len() - self.missing) as u64
    }

    fn is_trickle(&self, now: u64) -> bool {
        now > self.grace_until + self.received() * SLOWEST_PACE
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

/// A source serves one member's log at a time, and the authority's beside it.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Lane {
    source: Id,
    is_authority: bool,
}

#[derive(Default)]
pub struct Downloads {
    running: BTreeMap<Lane, Download>,
    waits: BTreeMap<Id, Wait>,
}

impl Downloads {
    /// Whether `origin`'s log is on its way, and it is too early to ask anybody else.
    pub fn has_head_start(&self, now: u64, origin: Id) -> bool {
        self.waits.get(&origin).is_some_and(|wait| wait.is_head_start(now))
            && self.count(origin) > 0
    }

    pub fn forget_source(&mut self, source: Id) {
        self.running.retain(|lane, _| lane.source != source);
    }

    fn count(&self, origin: Id) -> usize {
        self.running.values().filter(|download| download.seal.origin == origin).count()
    }

    /// The downloads that must go for an offer to be taken up, or `None` if it has to wait.
    ///
    /// Members' logs share `room`, and the authority's has as much again. A log that has waited
    /// out a head start displaces those of twice its length, and trickles too if its source has
    /// had no turn yet.
    fn place(&self, now: u64, lane: Lane, origin: Id, length: u64, room: u64) -> Option<Vec<Lane>> {
        let wait = self.waits.get(&origin)?;
        if self.running.contains_key(&lane) || self.count(origin) >= wait.slots(now) {
            return None;
        }
        let rivals = self.running.iter().filter(|(l, _)| l.is_authority == lane.is_authority);
        let mut needed = rivals.clone().fold(length, |sum, (_, d)| sum.saturating_add(d.length));
        let must_yield = |download: &Download| {
            download.length / 2 >= length
                || download.is_trickle(now) && !wait.has_had_turn(lane.source)
        };
        let mut yielding: Vec<_> =
            rivals.filter(|(_, d)| !wait.is_head_start(now) && must_yield(d)).collect();
        yielding.sort_by_key(|(_, download)| download.received());
        let mut displaced = Vec::new();
        for (&lane, download) in yielding {
            if needed > room {
                needed = needed.saturating_sub(download.length);
                displaced.push(lane);
            }
        }
        (needed <= room).then_some(displaced)
    }
}

impl<K: Keys> Node<K> {
    pub(super) fn on_offer(&mut self, from: Id, seal: Seal, length: u64) -> Result<(), Rejected> {
        let (now, origin) = (self.now, seal.origin);
        self.screen_seal(&seal)?;
        if length == 0 || length > seal.size.saturating_add(MAX_PAST_BYTES) {
            return Err(Rejected::Malformed);
        }
        if self.overlay.contact(from).is_none_or(|contact| contact.shunned_until > now) {
            return Ok(());
        }
        let lane = self.lane(from, origin);
        let fingerprint = self.logs.get(&origin).map_or(0, Log::fingerprint);
        let wait = || Wait::new(now, lane.is_authority, fingerprint);
        self.downloads.waits.entry(origin).or_insert_with(wait);
        let room = self.config.max_log_bytes.saturating_add(MAX_PAST_BYTES).saturating_mul(2);
        let Some(displaced) = self.downloads.place(now, lane, origin, length, room) else {
            self.wants.keep_lead(origin, from);
            return Ok(());
        };
        self.verify_seal(from, &seal)?;
        self.charge_sender(from, work::SIGNATURE);
        self.downloads.running.retain(|lane, _| !displaced.contains(lane));
        let wait = self.downloads.waits.get_mut(&origin);
        let grace_until = wait.map_or(now, |wait| wait.give_turn(now, from));
        let missing = length.div_ceil(PART as u64) as usize;
        let mut download = Download {
            seal,
            length,
            parts: vec![None; missing],
            missing,
            cursor: 0,
            grace_until,
            progressed: now,
            retry_at: now,
            pace: None,
        };
        if let Some(fetch) = download.ask(now, WINDOW) {
            self.send(&[from], &fetch);
        }
        self.downloads.running.insert(lane, download);
        Ok(())
    }

    pub(super) fn on_part(&mut self, from: Id, head: Head, index: u32, bytes: Bytes) {
        let lane = self.lane(from, head.origin);
        let Some(download) = self.downloads.running.get_mut(&lane).filter(|d| d.head() == head)
        else {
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
            self.finish_download(lane);
        } else if let Some(fetch) = download.ask(self.now, 1) {
            self.send(&[from], &fetch);
        }
    }

    pub(super) fn tick_downloads(&mut self) {
        let now = self.now;
        let mut fetches = Vec::new();
        self.downloads.running.retain(|&Lane { source, .. }, download| {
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
        let Downloads { running, waits } = &mut self.downloads;
        waits.retain(|&origin, wait| {
            let is_wanted =
                self.wants.contains(origin) || running.values().any(|d| d.seal.origin == origin);
            self.logs
                .get(&origin)
                .is_some_and(|log| wait.goes_on(now, is_wanted, log.fingerprint()))
        });
    }

    fn lane(&self, source: Id, origin: Id) -> Lane {
        Lane { source, is_authority: self.authorities.contains(&origin) }
    }

    fn finish_download(&mut self, lane: Lane) {
        let from = lane.source;
        let Some(Download { seal, parts, length, .. }) = self.downloads.running.remove(&lane)
        else {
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
        match self.accept_snapshot(from, seal, &body) {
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
