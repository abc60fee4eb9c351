//! Requests missing updates with `Require` messages, and forwards other peers' requests.

use std::collections::{BTreeMap, VecDeque};

use super::Node;
use crate::update::Tip;
use crate::wire::{LogTip, MAX_NEEDS, Message, Need};
use crate::{Id, Keys};

/// A gap is not requested until it is this old, because a newer one is more likely reordering than
/// loss.
const GAP_GRACE: u64 = 40;
const RETRY_DELAY: u64 = 300;
const MAX_TRIES: u8 = 6;
/// The limit for a member's log. The authority's log has no limit, so that false candidates cannot
/// crowd out an honest one.
const MAX_CANDIDATES: usize = 4;
const FORWARD_FANOUT: usize = 2;
const MAX_UNADMITTED_TIPS: usize = 8192;
/// This must exceed the longest interval between two comparisons of logs with a neighbour.
const UNADMITTED_TIP_LIFETIME: u64 = 60_000;

/// A peer that says that it has a tip which this node lacks. The statement is unsigned, so
/// candidates are tried in rotation and a false one cannot block the others.
struct Candidate {
    source: Id,
    tip: Tip,
    tries: u8,
}

/// A log that this node is behind on: whom to ask for it, and when to ask next.
#[derive(Default)]
struct Want {
    candidates: VecDeque<Candidate>,
    due: u64,
}

#[derive(Default)]
pub struct Wants {
    by_origin: BTreeMap<Id, Want>,
    /// For each origin, the time until which no further `Require` for it is forwarded.
    no_forward_until: BTreeMap<Id, u64>,
    /// Tips of origins that are not admitted yet, each with its source and the time that it
    /// arrived.
    unadmitted_tips: BTreeMap<Id, (Id, Tip, u64)>,
    sweep_due: u64,
}

impl Wants {
    pub fn contains(&self, origin: Id) -> bool {
        self.by_origin.get(&origin).is_some_and(|want| !want.candidates.is_empty())
    }

    /// Resets the back-off after a repair arrived, so that the rest is requested at once.
    pub fn reset_backoff(&mut self, origin: Id) {
        if let Some(want) = self.by_origin.get_mut(&origin) {
            want.due = 0;
            for candidate in &mut want.candidates {
                candidate.tries = 0;
            }
        }
    }

    /// Keeps `source` from running out of tries when it made an offer that this node was too busy
    /// to accept.
    pub fn keep_candidate(&mut self, origin: Id, source: Id) {
        let Some(want) = self.by_origin.get_mut(&origin) else { return };
        for candidate in want.candidates.iter_mut().filter(|candidate| candidate.source == source) {
            candidate.tries = candidate.tries.min(2);
        }
    }

    pub fn forget_source(&mut self, source: Id) {
        for want in self.by_origin.values_mut() {
            want.candidates.retain(|candidate| candidate.source != source);
        }
    }
}

impl<K: Keys> Node<K> {
    /// Records `source` as a candidate to ask for this tip, if this node lacks the tip.
    pub(super) fn want(&mut self, source: Id, LogTip { origin, tip }: LogTip) {
        if !self.config.require || self.expelled.contains(&origin) {
            return;
        }
        let Some(log) = self.logs.get(&origin) else {
            let unadmitted_tips = &mut self.wants.unadmitted_tips;
            if unadmitted_tips.len() < MAX_UNADMITTED_TIPS || unadmitted_tips.contains_key(&origin)
            {
                unadmitted_tips.insert(origin, (source, tip, self.now));
            }
            return;
        };
        if !log.lacks(tip) {
            return;
        }
        let candidates = &mut self.wants.by_origin.entry(origin).or_default().candidates;
        if let Some(candidate) = candidates.iter_mut().find(|candidate| candidate.source == source)
        {
            candidate.tip = tip;
        } else if candidates.len() < MAX_CANDIDATES || self.authorities.contains(&origin) {
            candidates.push_back(Candidate { source, tip, tries: 0 });
        }
    }

    /// Called when `origin` is admitted, to request any tip of it that was announced before.
    pub(super) fn want_unadmitted_tip(&mut self, origin: Id) {
        if let Some((source, tip, _)) = self.wants.unadmitted_tips.remove(&origin) {
            self.want(source, LogTip { origin, tip });
        }
    }

    pub(super) fn tick_wants(&mut self) {
        let now = self.now;
        if self.wants.sweep_due <= now {
            self.wants.sweep_due = now + 5_000;
            self.wants.unadmitted_tips.retain(|_, (.., at)| now - *at < UNADMITTED_TIP_LIFETIME);
            self.wants.no_forward_until.retain(|_, until| *until > now);
        }
        let mut gaps = Vec::new();
        for group in self.pending.groups() {
            if let Some(last) =
                group.iter().rfind(|buffered| now - buffered.received_at >= GAP_GRACE)
            {
                let header = &last.update.header;
                // Request the update's predecessor. If the log already includes that, the update is
                // on another branch, so request the update's own tip.
                let tip =
                    if self.lacks(header.origin, header.prev) { header.prev } else { header.tip() };
                gaps.push((last.from, LogTip { origin: header.origin, tip }));
            }
        }
        for (source, log_tip) in gaps {
            self.want(source, log_tip);
        }
        self.send_requires();
    }

    /// Sends the requires that are due, in one frame for each peer.
    pub(super) fn send_requires(&mut self) {
        let now = self.now;
        let mut needs = BTreeMap::<Id, Vec<Need>>::new();
        self.wants.by_origin.retain(|&origin, want| {
            let Some(log) = self.logs.get(&origin) else { return false };
            want.candidates.retain(|candidate| log.lacks(candidate.tip));
            if want.due > now
                || self.downloads.in_hedge_delay(now, origin)
                || !self.origin_limits.has_tokens(now, origin)
            {
                return !want.candidates.is_empty();
            }
            let Some(mut candidate) = want.candidates.pop_front() else { return false };
            let need = Need { origin, have: log.tips().collect(), want: candidate.tip };
            // The source may be down or lying, so every second try goes to another neighbour.
            let peer = if candidate.tries % 2 == 1 {
                self.overlay.sample(now, 1, &[candidate.source]).pop().unwrap_or(candidate.source)
            } else {
                candidate.source
            };
            needs.entry(peer).or_default().push(need);
            want.due = now + (RETRY_DELAY << (candidate.tries / 2));
            candidate.tries += 1;
            if candidate.tries < MAX_TRIES {
                want.candidates.push_back(candidate);
            }
            true
        });
        for (peer, needs) in needs {
            if self.overlay.is_linked(peer) {
                self.send_require(&[peer], self.config.require_hops, &needs);
            }
        }
    }

    /// Forwards the part of a `Require` from `from` that this node cannot answer. The updates
    /// return hop by hop over existing links, because each node announces a repair to its
    /// neighbours.
    pub(super) fn forward_require(&mut self, from: Id, hops: u8, mut needs: Vec<Need>) {
        if !self.config.require {
            return;
        }
        let Some(hops) = hops.min(self.config.require_hops).checked_sub(1) else { return };
        let now = self.now;
        needs.retain_mut(|need| {
            let Some(log) = self.logs.get(&need.origin) else { return false };
            let until = self.wants.no_forward_until.entry(need.origin).or_default();
            if *until > now || self.downloads.in_hedge_delay(now, need.origin) {
                return false;
            }
            *until = now + RETRY_DELAY;
            need.have = log.tips().collect();
            true
        });
        let peers = self.overlay.sample(now, FORWARD_FANOUT, &[from]);
        let bytes = self.send_require(&peers, hops, &needs);
        self.charge_reply(from, bytes * peers.len());
    }

    /// Returns the number of bytes sent to each peer.
    fn send_require(&mut self, peers: &[Id], hops: u8, needs: &[Need]) -> usize {
        let mut bytes = 0;
        for chunk in needs.chunks(MAX_NEEDS) {
            self.counters.requires_sent += peers.len() as u64;
            bytes += self.send(peers, &Message::Require { hops, needs: chunk.to_vec() });
        }
        bytes
    }
}
