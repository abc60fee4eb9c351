//! Anti-entropy: finds the logs in which this node and a neighbour differ.
//!
//! The two compare one root hash, then a hash for each bucket of logs, and then the tips of the
//! logs in the buckets that differ.

use std::collections::{BTreeMap, VecDeque};

use super::Node;
use crate::log::Log;
use crate::wire::{LogTip, MAX_BUCKETS, MAX_TIPS, Message};
use crate::{Id, Keys};

/// Neighbours' roots often differ only by updates that are still in flight. So a mismatched root is
/// checked again after this delay, against every root that this node had within `ROOT_MEMORY`.
const RECHECK_DELAY: u64 = 250;
const ROOT_MEMORY: u64 = 1_000;
const MAX_ROOTS: usize = 64;
/// A `Buckets` message that gets no answer is sent again after this long.
const RESEND_DELAY: u64 = 400;
const MAX_RESENDS: u8 = 2;
const LOGS_PER_BUCKET: usize = 8;
/// When more logs than this are repaired at once, neighbours get a digest instead of `News`.
const MAX_NEWS: usize = 32;

/// A peer's root that did not match.
#[derive(Default)]
struct Mismatch {
    theirs: u128,
    due: Option<u64>,
    /// The XOR of the two roots at the time that the peer's arrived. Logs on which both agree
    /// cancel out. So if the two peers differ only in which members they admit, this value stays
    /// the same while updates flow.
    difference: u128,
    /// Earlier differences, each with the number of times that it has recurred. Two are kept, so
    /// that a transient difference does not evict a persistent one.
    recurring: [(u128, u32); 2],
}

impl Mismatch {
    /// Records the current difference, and returns how many times it has occurred before.
    /// `had_root` tells whether this node recently had a given root.
    fn record_difference(&mut self, had_root: impl Fn(u128) -> bool) -> u32 {
        if let Some(recurring) =
            self.recurring.iter_mut().find(|recurring| had_root(self.theirs ^ recurring.0))
        {
            recurring.1 = recurring.1.wrapping_add(1);
            return recurring.1;
        }
        let rarer = usize::from(self.recurring[1].1 < self.recurring[0].1);
        self.recurring[rarer] = (self.difference, 0);
        0
    }
}

#[derive(Default)]
pub struct Digests {
    /// The XOR of the fingerprints of all admitted logs.
    root: u128,
    /// Recent roots, each with the time at which it was replaced.
    recent_roots: VecDeque<(u64, u128)>,
    mismatches: BTreeMap<Id, Mismatch>,
    /// The peers that have not answered `Buckets` yet, each with the time of the next resend and
    /// the number of resends left.
    unanswered: BTreeMap<Id, (u64, u8)>,
}

impl Digests {
    /// XORs `fingerprint` into the root, which adds a log's fingerprint or removes it again.
    pub fn toggle(&mut self, now: u64, fingerprint: u128) {
        if fingerprint == 0 {
            return;
        }
        if self.recent_roots.len() == MAX_ROOTS {
            self.recent_roots.pop_front();
        }
        self.recent_roots.push_back((now, self.root));
        self.root ^= fingerprint;
    }

    pub fn forget_source(&mut self, peer: Id) {
        self.mismatches.remove(&peer);
        self.unanswered.remove(&peer);
    }
}

impl<K: Keys> Node<K> {
    pub(super) fn send_digest(&mut self, peer: Id) {
        let digest = Message::Digest {
            root: self.digests.root.to_le_bytes(),
            follow: self.overlay.follows(peer),
            last_seen_ages: self.overlay.members.last_seen_ages(self.now, &mut self.rng),
        };
        self.send(&[peer], &digest);
    }

    pub(super) fn on_digest(
        &mut self,
        from: Id,
        root: u128,
        follow: bool,
        last_seen_ages: &[(Id, u32)],
    ) {
        for &(peer, age) in last_seen_ages {
            self.overlay.members.record_seen(peer, self.now.saturating_sub(u64::from(age) * 1000));
        }
        if self.overlay.record_digest(self.now, from, follow) {
            self.send_digest(from);
        }
        if root == self.digests.root {
            self.digests.mismatches.remove(&from);
            return;
        }
        let difference = root ^ self.digests.root;
        let mismatch = self.digests.mismatches.entry(from).or_default();
        if mismatch.due.is_none() {
            mismatch.theirs = root;
            mismatch.difference = difference;
            mismatch.due = Some(self.now + RECHECK_DELAY);
        }
    }

    pub(super) fn tick_digests(&mut self) {
        let now = self.now;
        let Digests { root, recent_roots, mismatches, .. } = &mut self.digests;
        recent_roots.retain(|(ended, _)| now - ended < ROOT_MEMORY);
        let had_root =
            |wanted: u128| *root == wanted || recent_roots.iter().any(|(_, old)| *old == wanted);
        let mut peers = Vec::new();
        mismatches.retain(|&peer, mismatch| {
            if mismatch.due.take_if(|due| *due <= now).is_none() {
                return self.overlay.is_linked(peer);
            }
            if had_root(mismatch.theirs) {
                return false;
            }
            // Back off from a difference that several comparisons did not repair. It is probably
            // permanent, as when the two peers admit different members.
            let repeats = mismatch.record_difference(had_root);
            if matches!(repeats, 0..=4 | 8) || repeats.is_multiple_of(16) {
                peers.push(peer);
            }
            true
        });
        for peer in peers {
            self.compare(peer);
        }
        let overdue = self.digests.unanswered.extract_if(.., |_, (due, _)| *due <= now);
        for (peer, (_, resends)) in overdue.collect::<Vec<_>>() {
            self.send_buckets(peer, resends - 1);
        }
    }

    pub(super) fn compare(&mut self, peer: Id) {
        self.send_buckets(peer, MAX_RESENDS);
    }

    fn send_buckets(&mut self, peer: Id, resends: u8) {
        if self.config.digests {
            if resends > 0 && self.overlay.is_linked(peer) {
                self.digests.unanswered.insert(peer, (self.now + RESEND_DELAY, resends));
            }
            let width = (self.logs.len() / LOGS_PER_BUCKET).next_power_of_two().min(MAX_BUCKETS);
            self.reply(peer, &Message::Buckets(self.buckets(width)));
        }
    }

    pub(super) fn on_buckets(&mut self, from: Id, theirs: &[[u8; 4]]) {
        if !self.may_compare(from) {
            return;
        }
        let width = theirs.len();
        let mine = self.buckets(width);
        let differing = (0..=u8::MAX).zip(mine.iter().zip(theirs)).filter(|(_, (a, b))| a != b);
        let buckets: Vec<u8> = differing.map(|(bucket, _)| bucket).collect();

        let mut tips: Vec<_> = self.logs_in(width, &buckets).flat_map(tips_of).collect();
        let rest = tips.split_off(tips.len().min(MAX_TIPS));
        self.reply(from, &Message::Detail { width: width as u16, buckets, tips });
        self.reply_with_news(from, &rest);
    }

    pub(super) fn on_detail(
        &mut self,
        from: Id,
        width: usize,
        buckets: &[u8],
        mut theirs: Vec<LogTip>,
    ) {
        self.digests.unanswered.remove(&from);
        if !self.may_compare(from) {
            return;
        }
        theirs.sort_unstable();
        // Leave out a log in which the peer is ahead. If that log is also forked, the next
        // comparison finds the fork.
        let is_news = |log_tip: &LogTip| {
            let next = theirs.get(theirs.partition_point(|their| their < log_tip));
            !next.is_some_and(|next| {
                next == log_tip
                    || next.origin == log_tip.origin && self.lacks(next.origin, next.tip)
            })
        };
        let news: Vec<_> = self.logs_in(width, buckets).flat_map(tips_of).filter(is_news).collect();
        self.reply_with_news(from, &news);
        self.on_news(from, &theirs);
    }

    pub(super) fn on_news(&mut self, from: Id, tips: &[LogTip]) {
        for &log_tip in tips {
            self.want(from, log_tip);
        }
        self.send_requires();
    }

    /// Tells all neighbours but `source` that these logs advanced, for changes that were not pushed
    /// to them.
    pub(super) fn announce(&mut self, source: Id, origins: &[Id]) {
        if origins.len() > MAX_NEWS {
            self.overlay.make_digests_due(self.now);
        } else if !origins.is_empty() {
            let logs = origins.iter().filter_map(|origin| self.logs.get_key_value(origin));
            let news = Message::News(logs.flat_map(tips_of).collect());
            let peers = self.overlay.sample(self.now, usize::MAX, &[source]);
            self.send(&peers, &news);
        }
    }

    fn reply_with_news(&mut self, peer: Id, tips: &[LogTip]) {
        for tips in tips.chunks(MAX_TIPS) {
            self.reply(peer, &Message::News(tips.to_vec()));
        }
    }

    /// Whether to compare logs with `peer` now. A comparison walks every log, so it is charged to
    /// the peer even if it finds nothing to send.
    fn may_compare(&mut self, peer: Id) -> bool {
        let allowed = self.config.digests && self.may_reply(peer);
        if allowed {
            self.charge_reply(peer, self.logs.len() * 32);
        }
        allowed
    }

    fn buckets(&self, width: usize) -> Vec<[u8; 4]> {
        let mut hashes = vec![0; width];
        for (origin, log) in &self.logs {
            hashes[bucket_of(*origin, width)] ^= log.fingerprint() as u32;
        }
        hashes.into_iter().map(u32::to_le_bytes).collect()
    }

    fn logs_in(&self, width: usize, buckets: &[u8]) -> impl Iterator<Item = (&Id, &Log)> {
        let mut is_listed = [false; MAX_BUCKETS];
        for &bucket in buckets {
            is_listed[usize::from(bucket)] = true;
        }
        self.logs.iter().filter(move |(origin, _)| is_listed[bucket_of(**origin, width)])
    }
}

/// A log's bucket is the sum of its id's bytes, modulo the width. This is part of the wire format.
fn bucket_of(origin: Id, width: usize) -> usize {
    origin.0.iter().map(|&byte| usize::from(byte)).sum::<usize>() % width
}

fn tips_of<'a>((&origin, log): (&'a Id, &'a Log)) -> impl Iterator<Item = LogTip> + 'a {
    log.tips().map(move |tip| LogTip { origin, tip })
}
