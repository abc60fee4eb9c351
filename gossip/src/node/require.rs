//! Asking for what is missing, and passing on others' requests.

use std::collections::{BTreeMap, VecDeque};

use super::Node;
use crate::seal::Tip;
use crate::wire::{Head, MAX_NEEDS, Message, Need};
use crate::{Id, Keys};

/// A gap younger than this is more likely reordering than loss.
const GAP_GRACE: u64 = 40;
const RETRY: u64 = 300;
const MAX_TRIES: u8 = 6;
/// For a peer's log. The authority's has a lead for each source, so none can be crowded out.
const MAX_LEADS: usize = 4;
const RELAY_FANOUT: usize = 2;
const MAX_RUMOURS: usize = 8192;
/// Longer than the longest pause between two comparisons of views.
const RUMOUR_LIFE: u64 = 60_000;

/// A peer's claim to hold a tip. It is unsigned, so leads take turns and a false one blocks none.
struct Lead {
    source: Id,
    tip: Tip,
    tries: u8,
}

#[derive(Default)]
struct Want {
    leads: VecDeque<Lead>,
    due: u64,
}

#[derive(Default)]
pub struct Wants {
    by_origin: BTreeMap<Id, Want>,
    /// Until when further requires for an origin are not passed on.
    relayed: BTreeMap<Id, u64>,
    /// Leads for origins that are not admitted yet: source, tip and time.
    rumours: BTreeMap<Id, (Id, Tip, u64)>,
    sweep_due: u64,
}

impl Wants {
    pub fn contains(&self, origin: Id) -> bool {
        self.by_origin.get(&origin).is_some_and(|want| !want.leads.is_empty())
    }

    /// The source is answering, so ask for the rest at once.
    pub fn progressed(&mut self, origin: Id) {
        if let Some(want) = self.by_origin.get_mut(&origin) {
            want.due = 0;
            want.leads.iter_mut().for_each(|lead| lead.tries = 0);
        }
    }

    /// The source answered, but this node is too busy to take it up.
    pub fn keep_lead(&mut self, origin: Id, source: Id) {
        let leads = self.by_origin.get_mut(&origin).into_iter().flat_map(|want| &mut want.leads);
        for lead in leads.filter(|lead| lead.source == source) {
            lead.tries = lead.tries.min(2);
        }
    }

    pub fn forget_source(&mut self, source: Id) {
        for want in self.by_origin.values_mut() {
            want.leads.retain(|lead| lead.source != source);
        }
    }
}

impl<K: Keys> Node<K> {
    /// Notes that `source` claims to hold `head`, if this node lacks it.
    pub(super) fn want(&mut self, source: Id, Head { origin, tip }: Head) {
        if !self.config.require || self.expelled.contains(&origin) {
            return;
        }
        let Some(log) = self.logs.get(&origin) else {
            let rumours = &mut self.wants.rumours;
            if rumours.len() < MAX_RUMOURS || rumours.contains_key(&origin) {
                rumours.insert(origin, (source, tip, self.now));
            }
            return;
        };
        if !log.lacks(tip) {
            return;
        }
        let leads = &mut self.wants.by_origin.entry(origin).or_default().leads;
        if let Some(lead) = leads.iter_mut().find(|lead| lead.source == source) {
            lead.tip = tip;
        } else if leads.len() < MAX_LEADS || self.authorities.contains(&origin) {
            leads.push_back(Lead { source, tip, tries: 0 });
        }
    }

    pub(super) fn recall_rumour(&mut self, origin: Id) {
        if let Some((source, tip, _)) = self.wants.rumours.remove(&origin) {
            self.want(source, Head { origin, tip });
        }
    }

    pub(super) fn tick_wants(&mut self) {
        let now = self.now;
        if self.wants.sweep_due <= now {
            self.wants.sweep_due = now + 5_000;
            self.wants.rumours.retain(|_, (.., at)| now - *at < RUMOUR_LIFE);
            self.wants.relayed.retain(|_, until| *until > now);
        }
        let mut gaps = Vec::new();
        for held in self.pending.groups() {
            if let Some(last) = held.iter().rfind(|held| now - held.at >= GAP_GRACE) {
                let seal = &last.update.seal;
                // If what it follows is in the past here, the update is on another branch.
                let tip = if self.lacks(seal.origin, seal.prev) { seal.prev } else { seal.tip() };
                gaps.push((last.from, Head { origin: seal.origin, tip }));
            }
        }
        for (source, head) in gaps {
            self.want(source, head);
        }
        self.send_requires();
    }

    /// Sends the requires that are due, in one frame for each peer.
    pub(super) fn send_requires(&mut self) {
        let now = self.now;
        let mut needs = BTreeMap::<Id, Vec<Need>>::new();
        self.wants.by_origin.retain(|&origin, want| {
            let Some(log) = self.logs.get(&origin) else { return false };
            want.leads.retain(|lead| log.lacks(lead.tip));
            if want.due > now
                || self.downloads.has_head_start(now, origin)
                || !self.shares.has_room(now, origin)
            {
                return !want.leads.is_empty();
            }
            let Some(mut lead) = want.leads.pop_front() else { return false };
            let need = Need { origin, have: log.tips().collect(), want: lead.tip };
            // The source may be gone, or lying: every other try goes to some other neighbour.
            let other = (lead.tries % 2 == 1).then(|| self.overlay.sample(now, 1, &[lead.source]));
            let peer = other.and_then(|other| other.first().copied()).unwrap_or(lead.source);
            needs.entry(peer).or_default().push(need);
            want.due = now + (RETRY << (lead.tries / 2));
            lead.tries += 1;
            if lead.tries < MAX_TRIES {
                want.leads.push_back(lead);
            }
            true
        });
        for (peer, needs) in needs {
            if self.overlay.is_linked(peer) {
                self.send_require(&[peer], self.config.require_hops, &needs);
            }
        }
    }

    /// Asks on behalf of `from` for what this node lacks too. The answer comes back hop by hop,
    /// over links that exist, as each node announces its repair.
    pub(super) fn relay(&mut self, from: Id, hops: u8, mut needs: Vec<Need>) {
        let hops = hops.min(self.config.require_hops).checked_sub(1);
        let Some(hops) = hops.filter(|_| self.config.require) else { return };
        let now = self.now;
        needs.retain_mut(|need| {
            let Some(log) = self.logs.get(&need.origin) else { return false };
            let until = self.wants.relayed.entry(need.origin).or_default();
            if *until > now || self.downloads.has_head_start(now, need.origin) {
                return false;
            }
            *until = now + RETRY;
            need.have = log.tips().collect();
            true
        });
        let peers = self.overlay.sample(now, RELAY_FANOUT, &[from]);
        let bytes = self.send_require(&peers, hops, &needs);
        self.charge(from, bytes * peers.len());
    }

    fn send_require(&mut self, peers: &[Id], hops: u8, needs: &[Need]) -> usize {
        let send = |needs: &[Need]| {
            self.counters.requires_sent += peers.len() as u64;
            self.send(peers, &Message::Require { hops, needs: needs.to_vec() })
        };
        needs.chunks(MAX_NEEDS).map(send).sum()
    }
}
