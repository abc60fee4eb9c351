//! Comparing views: one hash, then buckets of logs, then the tips in the buckets that differ.

use std::collections::{BTreeMap, VecDeque};

use super::Node;
use crate::log::Log;
use crate::wire::{Head, MAX_BUCKETS, MAX_HEADS, Message};
use crate::{Id, Keys};

/// While updates flow, neighbours' roots often differ only by what is in flight. So a root is
/// judged this much later, and against every root that this node had within `ROOT_MEMORY`.
const SETTLE: u64 = 250;
const ROOT_MEMORY: u64 = 1_000;
const MAX_ROOTS: usize = 64;
/// Buckets that get no answer are sent again after this long, this many times.
const RESEND: (u64, u8) = (400, 2);
const LOGS_PER_BUCKET: usize = 8;
/// A repair of more logs than this is announced by a digest instead.
const MAX_NEWS: usize = 32;

/// A peer's root that did not match.
#[derive(Default)]
struct Mismatch {
    theirs: u128,
    due: Option<u64>,
    /// The XOR of the two roots when theirs came. Logs on which both agree cancel out, so it
    /// stays the same under churn if the two only admit different members.
    difference: u128,
    /// Earlier differences, and how often each came again. There are two, so that a passing
    /// one does not push out a lasting one.
    known: [(u128, u32); 2],
}

impl Mismatch {
    /// Notes the difference, and returns how often it has come before.
    fn repeats(&mut self, had: impl Fn(u128) -> bool) -> u32 {
        if let Some(known) = self.known.iter_mut().find(|known| had(self.theirs ^ known.0)) {
            known.1 = known.1.wrapping_add(1);
            return known.1;
        }
        let rarer = usize::from(self.known[1].1 < self.known[0].1);
        self.known[rarer] = (self.difference, 0);
        0
    }
}

#[derive(Default)]
pub struct Digests {
    /// The XOR of the fingerprints of all admitted logs.
    root: u128,
    /// Earlier roots, each with the time that it ended.
    earlier: VecDeque<(u64, u128)>,
    mismatches: BTreeMap<Id, Mismatch>,
    /// Who has not answered buckets yet: when to send them again, and how often at most.
    unanswered: BTreeMap<Id, (u64, u8)>,
}

impl Digests {
    pub fn toggle(&mut self, now: u64, fingerprint: u128) {
        if fingerprint == 0 {
            return;
        }
        if self.earlier.len() == MAX_ROOTS {
            self.earlier.pop_front();
        }
        self.earlier.push_back((now, self.root));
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
            hearsay: self.overlay.members.hearsay(self.now, &mut self.rng),
        };
        self.send(&[peer], &digest);
    }

    pub(super) fn on_digest(&mut self, from: Id, root: u128, follow: bool, hearsay: &[(Id, u32)]) {
        for &(peer, age) in hearsay {
            self.overlay.members.saw(peer, self.now.saturating_sub(u64::from(age) * 1000));
        }
        if self.overlay.heard_digest(self.now, from, follow) {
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
            mismatch.due = Some(self.now + SETTLE);
        }
    }

    pub(super) fn tick_digests(&mut self) {
        let now = self.now;
        let Digests { root, earlier, mismatches, .. } = &mut self.digests;
        earlier.retain(|(ended, _)| now - ended < ROOT_MEMORY);
        let had = |wanted: u128| *root == wanted || earlier.iter().any(|(_, old)| *old == wanted);
        let mut peers = Vec::new();
        mismatches.retain(|&peer, mismatch| {
            if mismatch.due.take_if(|due| *due <= now).is_none() {
                return self.overlay.is_linked(peer);
            }
            if had(mismatch.theirs) {
                return false;
            }
            // A difference that several comparisons did not mend is probably meant to be there.
            let repeats = mismatch.repeats(had);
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
        self.send_buckets(peer, RESEND.1);
    }

    fn send_buckets(&mut self, peer: Id, resends: u8) {
        if self.config.digests {
            if resends > 0 && self.overlay.is_linked(peer) {
                self.digests.unanswered.insert(peer, (self.now + RESEND.0, resends));
            }
            let width = (self.logs.len() / LOGS_PER_BUCKET).next_power_of_two().min(MAX_BUCKETS);
            self.answer(peer, &Message::Buckets(self.buckets(width)));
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

        let mut heads: Vec<_> = self.logs_in(width, &buckets).flat_map(heads_of).collect();
        let rest = heads.split_off(heads.len().min(MAX_HEADS));
        self.answer(from, &Message::Detail { width: width as u16, buckets, heads });
        self.answer_news(from, &rest);
    }

    pub(super) fn on_detail(
        &mut self,
        from: Id,
        width: usize,
        buckets: &[u8],
        mut theirs: Vec<Head>,
    ) {
        self.digests.unanswered.remove(&from);
        if !self.may_compare(from) {
            return;
        }
        theirs.sort_unstable();
        // A log in which they are ahead is left out. If it is forked too, that shows next time.
        let is_news = |head: &Head| {
            let next = theirs.get(theirs.partition_point(|their| their < head));
            !next.is_some_and(|next| {
                next == head || next.origin == head.origin && self.lacks(next.origin, next.tip)
            })
        };
        let news: Vec<_> =
            self.logs_in(width, buckets).flat_map(heads_of).filter(is_news).collect();
        self.answer_news(from, &news);
        self.on_news(from, &theirs);
    }

    pub(super) fn on_news(&mut self, from: Id, heads: &[Head]) {
        for &head in heads {
            self.want(from, head);
        }
        self.send_requires();
    }

    /// Tells the neighbours other than `source` that these logs moved on without a push.
    pub(super) fn announce(&mut self, source: Id, origins: &[Id]) {
        if origins.len() > MAX_NEWS {
            self.overlay.hasten_digests(self.now);
        } else if !origins.is_empty() {
            let logs = origins.iter().filter_map(|origin| self.logs.get_key_value(origin));
            let news = Message::News(logs.flat_map(heads_of).collect());
            let peers = self.overlay.sample(self.now, usize::MAX, &[source]);
            self.send(&peers, &news);
        }
    }

    fn answer_news(&mut self, peer: Id, heads: &[Head]) {
        for heads in heads.chunks(MAX_HEADS) {
            self.answer(peer, &Message::News(heads.to_vec()));
        }
    }

    /// A comparison walks every log, so it is charged for even if it finds nothing to send.
    fn may_compare(&mut self, peer: Id) -> bool {
        let may = self.config.digests && self.may_answer(peer);
        if may {
            self.charge(peer, self.logs.len() * 32);
        }
        may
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

/// Part of the wire format: the sum of the id's bytes, modulo the width.
fn bucket_of(origin: Id, width: usize) -> usize {
    origin.0.iter().map(|&byte| usize::from(byte)).sum::<usize>() % width
}

fn heads_of<'a>((&origin, log): (&'a Id, &'a Log)) -> impl Iterator<Item = Head> + 'a {
    log.tips().map(move |tip| Head { origin, tip })
}
