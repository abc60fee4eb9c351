//! Who the neighbours are.
//!
//! A node *follows* a few members of its choosing and those added by hand, and says so in each
//! digest. A followed node pushes every update to its followers. Nobody thus depends on being
//! chosen, or on being reachable: a peer that can only dial out is served like any other.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::budget::Budget;
use crate::members::{Member, Members};
use crate::{Config, Id, Neighbour};

const MAX_CONTACTS: usize = 4096;
const FORGET_AFTER: u64 = 60_000;
/// A member that was just chosen is greeted this often, for this long.
const GREET_PERIOD: u64 = 500;
const GREET_FOR: u64 = 3_000;

/// A peer that this node talks to, or did a moment ago.
pub struct Contact {
    touched: u64,
    /// `None` once the link is down.
    heard: Option<u64>,
    chosen: Option<Chosen>,
    reason: Reason,
    by_hand: bool,
    follows_until: u64,
    digest_due: u64,
    /// The bytes that its requests may make this node send.
    pub budget: Budget,
    /// The time that its forgeries and offers may take.
    pub work: Budget,
    /// It sent a false snapshot, so its offers are ignored until then.
    pub shunned_until: u64,
}

#[derive(Copy, Clone, PartialEq)]
enum Chosen {
    Greeted { since: u64 },
    Answered,
}

/// Why a contact was chosen.
#[derive(Copy, Clone, PartialEq)]
enum Reason {
    Vacancy,
    /// A probe or a rotation. It takes no place until it answers, since most probes fail.
    Trial,
    /// It was merely at hand. It is the first to go, or every joiner would stay with the authority.
    Stopgap,
}

impl Contact {
    fn new(now: u64) -> Self {
        Self {
            touched: now,
            heard: None,
            chosen: None,
            reason: Reason::Vacancy,
            by_hand: false,
            follows_until: 0,
            digest_due: 0,
            budget: Budget::new(16 << 20, 8 << 20),
            work: crate::node::sender_share(),
            shunned_until: 0,
        }
    }

    fn is_followed(&self) -> bool {
        self.by_hand || self.chosen.is_some()
    }

    fn takes_a_place(&self) -> bool {
        match self.reason {
            Reason::Vacancy => self.chosen.is_some(),
            Reason::Trial => self.chosen == Some(Chosen::Answered),
            Reason::Stopgap => false,
        }
    }

    fn is_neighbour(&self, now: u64) -> bool {
        self.is_followed() || self.follows_until > now
    }
}

pub struct Overlay {
    config: Config,
    rng: Rng,
    pub members: Members,
    contacts: BTreeMap<Id, Contact>,
    removed: BTreeSet<Id>,
    dials: Budget,
    fill_due: u64,
    probe_due: u64,
    rotate_due: u64,
}

impl Overlay {
    pub fn new(now: u64, config: Config, mut rng: Rng) -> Self {
        Self {
            members: Members::default(),
            contacts: BTreeMap::new(),
            removed: BTreeSet::new(),
            dials: Budget::new(2, 32),
            fill_due: now,
            probe_due: now + config.probe_period,
            rotate_due: now + config.rotate_period / 2 + rng.u64(..=config.rotate_period),
            config,
            rng,
        }
    }

    pub fn admit(&mut self, now: u64, peer: Id) {
        self.members.admit(now, peer, self.contacts.get(&peer).and_then(|contact| contact.heard));
        self.fill_due = now;
    }

    /// Returns whether the peer had been added or removed by hand.
    pub fn expel(&mut self, peer: Id) -> bool {
        self.members.remove(peer);
        self.contacts.remove(&peer).is_some_and(|contact| contact.by_hand)
            | self.removed.remove(&peer)
    }

    pub fn edit_by_hand(&mut self, now: u64, peer: Id, added: bool) {
        if added {
            self.removed.remove(&peer);
            let contact = self.contacts.entry(peer).or_insert_with(|| Contact::new(now));
            contact.by_hand = true;
            contact.chosen = None;
        } else {
            self.removed.insert(peer);
            self.contacts.remove(&peer);
        }
    }

    pub fn contact(&mut self, peer: Id) -> Option<&mut Contact> {
        self.contacts.get_mut(&peer)
    }

    pub fn follows(&self, peer: Id) -> bool {
        self.contacts.get(&peer).is_some_and(Contact::is_followed)
    }

    /// Whether the peer has talked to this node since its link last went down.
    pub fn is_linked(&self, peer: Id) -> bool {
        self.contacts.get(&peer).is_some_and(|contact| contact.heard.is_some())
    }

    pub fn last_seen(&self, peer: Id) -> Option<u64> {
        self.members.seen(peer).or_else(|| self.contacts.get(&peer)?.heard)
    }

    /// Notes a sign of life, and returns whether to listen to the peer.
    pub fn heard(&mut self, now: u64, peer: Id) -> bool {
        self.members.saw(peer, now);
        let is_full = self.contacts.len() >= MAX_CONTACTS && !self.contacts.contains_key(&peer);
        if is_full || self.removed.contains(&peer) {
            return false;
        }
        let contact = self.contacts.entry(peer).or_insert_with(|| Contact::new(now));
        contact.touched = now;
        contact.heard = Some(now);
        true
    }

    /// Notes a digest, and returns whether it starts a following, which is answered at once.
    pub fn heard_digest(&mut self, now: u64, peer: Id, follow: bool) -> bool {
        let Some(contact) = self.contacts.get_mut(&peer) else { return false };
        let is_new = follow && contact.follows_until <= now;
        contact.follows_until = if follow { now + self.config.neighbour_timeout } else { 0 };
        if let Some(Chosen::Greeted { .. }) = contact.chosen {
            contact.chosen = Some(Chosen::Answered);
            self.members.reached(peer);
        }
        is_new
    }

    pub fn lost(&mut self, now: u64, peer: Id) {
        let Some(contact) = self.contacts.get_mut(&peer) else { return };
        if contact.is_neighbour(now) {
            self.members.failed(now, peer);
        }
        contact.heard = None;
        contact.chosen = None;
        contact.follows_until = 0;
    }

    pub fn refused(&mut self, now: u64, peer: Id) {
        self.lost(now, peer);
        self.members.retry_at(peer, now + FORGET_AFTER);
    }

    pub fn neighbours(&self, now: u64) -> Vec<Neighbour> {
        let listed = self.contacts.iter().filter(|(_, contact)| contact.is_neighbour(now));
        listed
            .map(|(&id, c)| Neighbour { id, by_hand: c.by_hand, alive: self.is_alive(now, c) })
            .filter(|neighbour| neighbour.alive || neighbour.by_hand)
            .collect()
    }

    /// Up to `count` live neighbours other than `except`, at random.
    pub fn sample(&mut self, now: u64, count: usize, except: &[Id]) -> Vec<Id> {
        let mut peers: Vec<_> = self.live(now, except).map(|(id, _)| id).collect();
        self.rng.shuffle(&mut peers);
        peers.truncate(count);
        peers
    }

    /// Where to forward an update, leaving out `except`.
    pub fn forward_to(&mut self, now: u64, except: &[Id]) -> Vec<Id> {
        let (mut always, mut others) = (Vec::new(), Vec::new());
        for (id, contact) in self.live(now, except) {
            let is_owed = contact.by_hand || contact.follows_until > now;
            if is_owed { &mut always } else { &mut others }.push(id);
        }
        self.rng.shuffle(&mut others);
        always.extend(others.into_iter().take(self.config.fanout));
        always
    }

    /// Brings every neighbour's next digest forward.
    pub fn hasten_digests(&mut self, now: u64) {
        for contact in self.contacts.values_mut() {
            contact.digest_due = now;
        }
    }

    /// Replaces dead neighbours, and returns the peers that are due a digest.
    pub fn tick(&mut self, now: u64) -> Vec<Id> {
        self.expire(now);
        let mut due = Vec::new();
        if self.config.automatic {
            due.extend(self.drop_surplus());
            self.choose(now);
        }
        // A joiner that chooses no neighbours still has to learn the VO from the peer it dialled.
        let is_alone = self.live(now, &[]).next().is_none();
        let Config { digest_period, neighbour_timeout, .. } = self.config;
        for (&id, contact) in &mut self.contacts {
            let is_linked = contact.heard.is_some_and(|at| now - at < neighbour_timeout);
            if contact.digest_due <= now && (contact.is_neighbour(now) || is_alone && is_linked) {
                let period = match contact.chosen {
                    Some(Chosen::Greeted { .. }) => GREET_PERIOD,
                    _ => digest_period,
                };
                contact.digest_due = now + period * 3 / 4 + self.rng.u64(..=period / 2);
                due.push(id);
            }
        }
        due
    }

    fn is_alive(&self, now: u64, contact: &Contact) -> bool {
        contact.heard.is_some_and(|at| now - at < self.config.neighbour_timeout)
    }

    fn live(&self, now: u64, except: &[Id]) -> impl Iterator<Item = (Id, &Contact)> {
        let all = self.contacts.iter().map(|(id, contact)| (*id, contact));
        all.filter(move |(id, c)| {
            c.is_neighbour(now) && self.is_alive(now, c) && !except.contains(id)
        })
    }

    fn expire(&mut self, now: u64) {
        let timeout = self.config.neighbour_timeout;
        self.contacts.retain(|&id, contact| {
            let is_silent = contact.heard.is_none_or(|at| now - at >= timeout);
            let is_dead = match contact.chosen {
                Some(Chosen::Greeted { since }) => now - since >= GREET_FOR,
                Some(Chosen::Answered) => is_silent,
                None => false,
            };
            if is_dead {
                contact.chosen = None;
                self.members.failed(now, id);
            }
            contact.is_neighbour(now) || now - contact.touched < FORGET_AFTER
        });
    }

    /// A probe or a rotation that was answered leaves one chosen neighbour too many.
    fn drop_surplus(&mut self) -> Option<Id> {
        let answered = || self.contacts.iter().filter(|(_, c)| c.chosen == Some(Chosen::Answered));
        let count = answered().count();
        if count <= self.config.neighbours {
            return None;
        }
        let stopgap = answered().find(|(_, contact)| contact.reason == Reason::Stopgap);
        let id = *stopgap.or_else(|| answered().nth(self.rng.usize(..count)))?.0;
        self.contacts.get_mut(&id)?.chosen = None;
        Some(id)
    }

    fn choose(&mut self, now: u64) {
        let chosen = self.contacts.values().filter(|contact| contact.takes_a_place()).count();
        if chosen < self.config.neighbours && self.fill_due <= now {
            self.fill(now, chosen);
        }
        // Both sides of a partition refill their neighbours, and only this brings them together
        // again. Former neighbours get half the tries, so that the long dead do not use them up.
        if self.probe_due <= now {
            self.probe_due = now + self.config.probe_period;
            let former = |all: &Members, m: &Member| m.reached && all.seems_away(now, m);
            if !(self.rng.bool() && self.greet(now, Reason::Trial, former)) {
                self.greet(now, Reason::Trial, |all, member| all.seems_away(now, member));
            }
        }
        if self.rotate_due <= now {
            self.rotate_due = now + self.config.rotate_period;
            self.greet(now, Reason::Trial, |_, _| true);
        }
    }

    fn fill(&mut self, now: u64, chosen: usize) {
        for _ in chosen..self.config.neighbours {
            if !self.dials.has_room(now) {
                return;
            }
            // Perhaps few members can be dialled. So with nobody left go back to one that could,
            // and try every member once before trying any twice.
            let reason = Reason::Vacancy;
            let found = chosen == 0 && self.rng.bool() && self.greet(now, reason, |_, m| m.reached)
                || self.greet(now, reason, |_, member| !member.has_failed())
                || self.greet(now, reason, |_, _| true);
            if !found {
                self.fill_due = now + GREET_PERIOD;
                break;
            }
            self.dials.spend(1);
        }
        // A joiner has admitted nobody yet, or has no address but that of the peer it dialled.
        if self.live(now, &[]).next().is_none() {
            let linked = self.contacts.iter().find(|(_, contact)| self.is_alive(now, contact));
            if let Some((&id, _)) = linked {
                self.start_greeting(now, id, Reason::Stopgap);
            }
        }
    }

    /// Chooses a random member that passes `filter`, if there is one.
    fn greet(
        &mut self,
        now: u64,
        reason: Reason,
        filter: impl Fn(&Members, &Member) -> bool,
    ) -> bool {
        let picked = self.members.pick(now, &mut self.rng, |id, member| {
            filter(&self.members, member)
                && !self.removed.contains(&id)
                && !self.contacts.get(&id).is_some_and(Contact::is_followed)
        });
        picked.map(|id| self.start_greeting(now, id, reason)).is_some()
    }

    fn start_greeting(&mut self, now: u64, id: Id, reason: Reason) {
        let contact = self.contacts.entry(id).or_insert_with(|| Contact::new(now));
        contact.chosen = Some(Chosen::Greeted { since: now });
        contact.reason = reason;
        contact.digest_due = now;
    }
}
