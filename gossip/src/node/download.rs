//! Downloads a large snapshot in parts. Nothing is applied until the whole snapshot has arrived and
//! matches its signed header.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::hedge::Hedge;
use super::{Node, work};
use crate::log::{Log, MAX_CONTEXT_BYTES};
use crate::update::SignedHeader;
use crate::wire::{FETCH_WINDOW, LogTip, Message, PART_BYTES, Rejected};
use crate::{Id, Keys};

/// Requested parts count as lost if none arrives for this long, plus the time that two parts take.
const RETRY_TIMEOUT: u64 = 400;
/// A download that averages more than this time for each part counts as too slow.
const MAX_PART_INTERVAL: u64 = 2_000;
const IDLE_TIMEOUT: u64 = 10_000;
/// How long a source's offers are ignored after it sent a forged snapshot.
const BAN_DURATION: u64 = 30_000;

struct Download {
    header: SignedHeader,
    length: u64,
    parts: Vec<Option<Bytes>>,
    missing: usize,
    /// The next part to consider asking for.
    cursor: usize,
    /// The download cannot count as too slow before this time. Restarting it does not extend that.
    grace_until: u64,
    progressed_at: u64,
    retry_at: u64,
    /// The shortest time between two parts so far. It measures the speed of the link, because lost
    /// parts do not raise it.
    min_part_interval: Option<u64>,
}

impl Download {
    fn log_tip(&self) -> LogTip {
        LogTip { origin: self.header.origin, tip: self.header.tip() }
    }

    fn received(&self) -> u64 {
        (self.parts.len() - self.missing) as u64
    }

    fn is_too_slow(&self, now: u64) -> bool {
        now > self.grace_until + self.received() * MAX_PART_INTERVAL
    }

    /// Builds a request for up to `count` missing parts, and restarts the retry timer.
    fn next_request(&mut self, now: u64, count: usize) -> Option<Message> {
        self.retry_at = now + RETRY_TIMEOUT + 2 * self.min_part_interval.unwrap_or(0);
        let mut parts = Vec::new();
        while parts.len() < count
            && let Some(part) = self.parts.get(self.cursor)
        {
            if part.is_none() {
                parts.push(self.cursor as u32);
            }
            self.cursor += 1;
        }
        (!parts.is_empty()).then(|| Message::Fetch { log_tip: self.log_tip(), parts })
    }
}

/// From each source, a node downloads at most one member's log and the authority's log at a time.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct DownloadKey {
    source: Id,
    is_authority: bool,
}

#[derive(Default)]
pub struct Downloads {
    running: BTreeMap<DownloadKey, Download>,
    hedges: BTreeMap<Id, Hedge>,
}

impl Downloads {
    /// Whether `origin`'s log is being downloaded, and it is too early to ask another source.
    pub fn in_hedge_delay(&self, now: u64, origin: Id) -> bool {
        self.hedges.get(&origin).is_some_and(|hedge| hedge.in_delay(now)) && self.count(origin) > 0
    }

    pub fn forget_source(&mut self, source: Id) {
        self.running.retain(|key, _| key.source != source);
    }

    fn count(&self, origin: Id) -> usize {
        self.running.values().filter(|download| download.header.origin == origin).count()
    }

    /// Returns the downloads to cancel so that an offer of `length` bytes can be accepted, or
    /// `None` if the offer has to wait.
    ///
    /// Downloads of members' logs share `capacity` bytes, and those of the authority's log have the
    /// same amount to themselves. Once a log's hedge delay has passed, it may evict downloads that
    /// are at least twice its length. If its source has not been tried yet, it may also evict
    /// downloads that are too slow.
    fn plan_evictions(
        &self,
        now: u64,
        key: DownloadKey,
        origin: Id,
        length: u64,
        capacity: u64,
    ) -> Option<Vec<DownloadKey>> {
        let hedge = self.hedges.get(&origin)?;
        if self.running.contains_key(&key) || self.count(origin) >= hedge.max_sources(now) {
            return None;
        }
        let competing =
            self.running.iter().filter(|(other, _)| other.is_authority == key.is_authority);
        let mut needed = competing.clone().fold(length, |sum, (_, d)| sum.saturating_add(d.length));
        let is_evictable = |download: &Download| {
            download.length / 2 >= length
                || download.is_too_slow(now) && !hedge.was_tried(key.source)
        };
        let mut evictable = Vec::new();
        if !hedge.in_delay(now) {
            evictable.extend(competing.filter(|(_, download)| is_evictable(download)));
        }
        evictable.sort_by_key(|(_, download)| download.received());
        let mut evicted = Vec::new();
        for (&key, download) in evictable {
            if needed > capacity {
                needed = needed.saturating_sub(download.length);
                evicted.push(key);
            }
        }
        (needed <= capacity).then_some(evicted)
    }
}

impl<K: Keys> Node<K> {
    pub(super) fn on_offer(
        &mut self,
        from: Id,
        header: SignedHeader,
        length: u64,
    ) -> Result<(), Rejected> {
        let now = self.now;
        let origin = header.origin;
        self.precheck_header(&header)?;
        if length == 0 || length > header.size.saturating_add(MAX_CONTEXT_BYTES) {
            return Err(Rejected::Malformed);
        }
        if self.overlay.contact(from).is_none_or(|contact| contact.banned_until > now) {
            return Ok(());
        }
        let key = self.download_key(from, origin);
        let fingerprint = self.logs.get(&origin).map_or(0, Log::fingerprint);
        self.downloads
            .hedges
            .entry(origin)
            .or_insert_with(|| Hedge::new(now, key.is_authority, fingerprint));
        let capacity =
            self.config.max_log_bytes.saturating_add(MAX_CONTEXT_BYTES).saturating_mul(2);
        let Some(evicted) = self.downloads.plan_evictions(now, key, origin, length, capacity)
        else {
            self.wants.keep_candidate(origin, from);
            return Ok(());
        };
        self.verify_header(from, &header)?;
        self.charge_sender(from, work::SIGNATURE_COST);
        self.downloads.running.retain(|key, _| !evicted.contains(key));
        let hedge = self.downloads.hedges.get_mut(&origin);
        let grace_until = hedge.map_or(now, |hedge| hedge.record_attempt(now, from));
        let missing = length.div_ceil(PART_BYTES as u64) as usize;
        let mut download = Download {
            header,
            length,
            parts: vec![None; missing],
            missing,
            cursor: 0,
            grace_until,
            progressed_at: now,
            retry_at: now,
            min_part_interval: None,
        };
        if let Some(fetch) = download.next_request(now, FETCH_WINDOW) {
            self.send(&[from], &fetch);
        }
        self.downloads.running.insert(key, download);
        Ok(())
    }

    pub(super) fn on_part(&mut self, from: Id, log_tip: LogTip, index: u32, bytes: Bytes) {
        let key = self.download_key(from, log_tip.origin);
        let Some(download) =
            self.downloads.running.get_mut(&key).filter(|d| d.log_tip() == log_tip)
        else {
            return;
        };
        let expected = download.length.saturating_sub(u64::from(index) * PART_BYTES as u64);
        if bytes.len() as u64 != expected.min(PART_BYTES as u64) {
            return self.reject(Rejected::Malformed);
        }
        let Some(part) = download.parts.get_mut(index as usize) else {
            return self.reject(Rejected::Malformed);
        };
        if part.is_some() {
            return;
        }
        *part = Some(bytes);
        if download.missing < download.parts.len() {
            let gap = self.now - download.progressed_at;
            download.min_part_interval =
                Some(download.min_part_interval.unwrap_or(MAX_PART_INTERVAL).min(gap));
        }
        download.missing -= 1;
        download.progressed_at = self.now;
        if download.missing == 0 {
            self.finish_download(key);
        } else if let Some(fetch) = download.next_request(self.now, 1) {
            self.send(&[from], &fetch);
        }
    }

    pub(super) fn tick_downloads(&mut self) {
        let now = self.now;
        let mut fetches = Vec::new();
        self.downloads.running.retain(|&DownloadKey { source, .. }, download| {
            let log = self.logs.get(&download.header.origin);
            let is_needed = log.is_some_and(|log| log.lacks(download.header.tip()));
            if !is_needed || now - download.progressed_at >= IDLE_TIMEOUT {
                return false;
            }
            if download.retry_at <= now {
                download.cursor = 0;
                if let Some(fetch) = download.next_request(now, FETCH_WINDOW) {
                    fetches.push((source, fetch));
                }
            }
            true
        });
        for (source, fetch) in fetches {
            self.send(&[source], &fetch);
        }
        let Downloads { running, hedges } = &mut self.downloads;
        hedges.retain(|&origin, hedge| {
            let is_wanted =
                self.wants.contains(origin) || running.values().any(|d| d.header.origin == origin);
            self.logs
                .get(&origin)
                .is_some_and(|log| hedge.should_keep(now, is_wanted, log.fingerprint()))
        });
    }

    fn download_key(&self, source: Id, origin: Id) -> DownloadKey {
        DownloadKey { source, is_authority: self.authorities.contains(&origin) }
    }

    fn finish_download(&mut self, key: DownloadKey) {
        let from = key.source;
        let Some(Download { header, parts, length, .. }) = self.downloads.running.remove(&key)
        else {
            return;
        };
        let origin = header.origin;
        if !self.lacks(origin, header.tip()) {
            return;
        }
        let mut body = Vec::with_capacity(length as usize);
        for bytes in parts.into_iter().flatten() {
            body.extend_from_slice(&bytes);
        }
        match self.accept_snapshot(from, header, &body) {
            Ok(()) => {
                self.after_repair(&[origin]);
                self.announce(from, &[origin]);
            }
            Err(why) => {
                self.reject(why);
                if let Some(contact) = self.overlay.contact(from) {
                    contact.banned_until = self.now + BAN_DURATION;
                }
            }
        }
    }
}
