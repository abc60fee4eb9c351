//! The overlay network: chooses this node's neighbours, and replaces those that fail.
//!
//! A node *follows* a few members that it chooses, and those added by hand. Each digest says
//! whether its sender follows its receiver, and a node pushes every update to its followers. So no
//! peer depends on being chosen or on being reachable: one that can only dial out gets updates like
//! any other.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::members::{Member, Members};
use crate::token_bucket::TokenBucket;
use crate::{Config, Id, Neighbour};

const MAX_CONTACTS: usize = 4096;
const FORGET_AFTER: u64 = 60_000;
/// The time between two digests to a newly chosen member, until it answers.
const PENDING_DIGEST_PERIOD: u64 = 500;
/// How long a newly chosen member has to answer.
const PENDING_TIMEOUT: u64 = 3_000;

/// The state kept for a peer that this node talks to, or talked to recently.
pub struct Contact {
    last_active: u64,
    /// When the peer was last heard from, or `None` once the link is down.
    last_heard: Option<u64>,
    chosen: Option<Chosen>,
    reason: Reason,
    by_hand: bool,
    follows_until: u64,
    digest_due: u64,
    /// Limits the bytes that this node sends in reply to the peer's requests.
    pub reply_limit: TokenBucket,
    /// Limits the time that this node spends on the peer's forgeries and snapshot offers.
    pub work_limit: TokenBucket,
    /// The peer's offers are ignored until this time, because it sent a forged snapshot.
    pub banned_until: u64,
}

/// Whether a member that this node chose as a neighbour has answered yet.
#[derive(Copy, Clone, PartialEq)]
enum Chosen {
    Pending { since: u64 },
    Answered,
}

/// Why a contact was chosen.
#[derive(Copy, Clone, PartialEq)]
enum Reason {
    /// The node had fewer chosen neighbours than it should.
    Vacancy,
    /// A probe or a rotation. Most probes fail, so the contact does not count towards the number of
    /// neighbours until it answers.
    Probe,
    /// The node had no live neighbour, and this peer already had a link to it. Such a contact is
    /// dropped first, or every joining peer would stay a neighbour of the authority.
    Fallback,
}

impl Contact {
    fn new(now: u64) -> Self {
        Self {
            last_active: now,
            last_heard: None,
            chosen: None,
            reason: Reason::Vacancy,
            by_hand: false,
            follows_until: 0,
            digest_due: 0,
            reply_limit: TokenBucket::new(16 << 20, 8 << 20),
            work_limit: crate::node::sender_work_limit(),
            banned_until: 0,
        }
    }

    fn is_followed(&self) -> bool {
        self.by_hand || self.chosen.is_some()
    }

    fn counts_as_chosen(&self) -> bool {
        match self.reason {
            Reason::Vacancy => self.chosen.is_some(),
            Reason::Probe => self.chosen == Some(Chosen::Answered),
            Reason::Fallback => false,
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
    removed_by_hand: BTreeSet<Id>,
    dial_limit: TokenBucket,
    fill_due: u64,
    probe_due: u64,
    rotate_due: u64,
}

impl Overlay {
    pub fn new(now: u64, config: Config, mut rng: Rng) -> Self {
        Self {
            members: Members::default(),
            contacts: BTreeMap::new(),
            removed_by_hand: BTreeSet::new(),
            dial_limit: TokenBucket::new(2, 32),
            fill_due: now,
            probe_due: now + config.probe_period,
            rotate_due: now + config.rotate_period / 2 + rng.u64(..=config.rotate_period),
            config,
            rng,
        }
    }

    pub fn admit(&mut self, now: u64, peer: Id) {
        self.members.admit(
            now,
            peer,
            self.contacts.get(&peer).and_then(|contact| contact.last_heard),
        );
        self.fill_due = now;
    }

    /// Forgets `peer`. Returns whether it had been added or removed by hand.
    pub fn expel(&mut self, peer: Id) -> bool {
        self.members.remove(peer);
        let was_added = self.contacts.remove(&peer).is_some_and(|contact| contact.by_hand);
        let was_removed = self.removed_by_hand.remove(&peer);
        was_added || was_removed
    }

    pub fn edit_by_hand(&mut self, now: u64, peer: Id, added: bool) {
        if added {
            self.removed_by_hand.remove(&peer);
            let contact = self.contacts.entry(peer).or_insert_with(|| Contact::new(now));
            contact.by_hand = true;
            contact.chosen = None;
        } else {
            self.removed_by_hand.insert(peer);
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
        self.contacts.get(&peer).is_some_and(|contact| contact.last_heard.is_some())
    }

    pub fn last_seen(&self, peer: Id) -> Option<u64> {
        self.members.last_seen(peer).or_else(|| self.contacts.get(&peer)?.last_heard)
    }

    /// Records that `peer` is alive, and returns whether to process its messages.
    pub fn record_heard(&mut self, now: u64, peer: Id) -> bool {
        self.members.record_seen(peer, now);
        let is_full = self.contacts.len() >= MAX_CONTACTS && !self.contacts.contains_key(&peer);
        if is_full || self.removed_by_hand.contains(&peer) {
            return false;
        }
        let contact = self.contacts.entry(peer).or_insert_with(|| Contact::new(now));
        contact.last_active = now;
        contact.last_heard = Some(now);
        true
    }

    /// Records a digest from `peer`. Returns true if the peer has just started to follow this node,
    /// in which case the caller answers at once.
    pub fn record_digest(&mut self, now: u64, peer: Id, follow: bool) -> bool {
        let Some(contact) = self.contacts.get_mut(&peer) else { return false };
        let is_new = follow && contact.follows_until <= now;
        contact.follows_until = if follow { now + self.config.neighbour_timeout } else { 0 };
        if let Some(Chosen::Pending { .. }) = contact.chosen {
            contact.chosen = Some(Chosen::Answered);
            self.members.record_success(peer);
        }
        is_new
    }

    pub fn link_down(&mut self, now: u64, peer: Id) {
        let Some(contact) = self.contacts.get_mut(&peer) else { return };
        if contact.is_neighbour(now) {
            self.members.record_failure(now, peer);
        }
        contact.last_heard = None;
        contact.chosen = None;
        contact.follows_until = 0;
    }

    pub fn refused(&mut self, now: u64, peer: Id) {
        self.link_down(now, peer);
        self.members.set_retry_at(peer, now + FORGET_AFTER);
    }

    pub fn neighbours(&self, now: u64) -> Vec<Neighbour> {
        let listed = self.contacts.iter().filter(|(_, contact)| contact.is_neighbour(now));
        listed
            .map(|(&id, c)| Neighbour { id, by_hand: c.by_hand, alive: self.is_alive(now, c) })
            .filter(|neighbour| neighbour.alive || neighbour.by_hand)
            .collect()
    }

    /// Picks up to `count` live neighbours at random, leaving out those in `except`.
    pub fn sample(&mut self, now: u64, count: usize, except: &[Id]) -> Vec<Id> {
        let mut peers: Vec<_> = self.live(now, except).map(|(id, _)| id).collect();
        self.rng.shuffle(&mut peers);
        peers.truncate(count);
        peers
    }

    /// Picks the neighbours to forward an update to, leaving out those in `except`.
    pub fn forward_to(&mut self, now: u64, except: &[Id]) -> Vec<Id> {
        let mut always = Vec::new();
        let mut others = Vec::new();
        for (id, contact) in self.live(now, except) {
            if contact.by_hand || contact.follows_until > now {
                always.push(id);
            } else {
                others.push(id);
            }
        }
        self.rng.shuffle(&mut others);
        always.extend(others.into_iter().take(self.config.fanout));
        always
    }

    /// Makes a digest due to every neighbour at the next tick.
    pub fn make_digests_due(&mut self, now: u64) {
        for contact in self.contacts.values_mut() {
            contact.digest_due = now;
        }
    }

    /// Replaces dead neighbours, and returns the peers that are due a digest.
    pub fn tick(&mut self, now: u64) -> Vec<Id> {
        self.expire(now);
        let mut due = Vec::new();
        if self.config.automatic {
            if let Some(dropped) = self.drop_surplus() {
                due.push(dropped);
            }
            self.run_selection(now);
        }
        // A node with no live neighbour sends digests to any linked peer. A joining peer that
        // chooses no neighbours still has to learn about the VO from the peer that it dialled.
        let is_alone = self.live(now, &[]).next().is_none();
        let Config { digest_period, neighbour_timeout, .. } = self.config;
        for (&id, contact) in &mut self.contacts {
            let is_linked = contact.last_heard.is_some_and(|at| now - at < neighbour_timeout);
            if contact.digest_due <= now && (contact.is_neighbour(now) || is_alone && is_linked) {
                let period = match contact.chosen {
                    Some(Chosen::Pending { .. }) => PENDING_DIGEST_PERIOD,
                    _ => digest_period,
                };
                contact.digest_due = now + period * 3 / 4 + self.rng.u64(..=period / 2);
                due.push(id);
            }
        }
        due
    }

    fn is_alive(&self, now: u64, contact: &Contact) -> bool {
        contact.last_heard.is_some_and(|at| now - at < self.config.neighbour_timeout)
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
            let is_silent = contact.last_heard.is_none_or(|at| now - at >= timeout);
            let is_dead = match contact.chosen {
                Some(Chosen::Pending { since }) => now - since >= PENDING_TIMEOUT,
                Some(Chosen::Answered) => is_silent,
                None => false,
            };
            if is_dead {
                contact.chosen = None;
                self.members.record_failure(now, id);
            }
            contact.is_neighbour(now) || now - contact.last_active < FORGET_AFTER
        });
    }

    /// Drops one chosen neighbour if there are too many, as happens when a probe or a rotation is
    /// answered. Returns the peer that was dropped.
    fn drop_surplus(&mut self) -> Option<Id> {
        let answered = || self.contacts.iter().filter(|(_, c)| c.chosen == Some(Chosen::Answered));
        let count = answered().count();
        if count <= self.config.neighbours {
            return None;
        }
        let fallback = answered().find(|(_, contact)| contact.reason == Reason::Fallback);
        let id = *fallback.or_else(|| answered().nth(self.rng.usize(..count)))?.0;
        self.contacts.get_mut(&id)?.chosen = None;
        Some(id)
    }

    fn run_selection(&mut self, now: u64) {
        let chosen = self.contacts.values().filter(|contact| contact.counts_as_chosen()).count();
        if chosen < self.config.neighbours && self.fill_due <= now {
            self.fill_vacancies(now, chosen);
        }
        // Each side of a partition replaces its lost neighbours, so only these probes reconnect the
        // sides. Half the probes go to former neighbours, so that members that have long been down
        // do not use them all up.
        if self.probe_due <= now {
            self.probe_due = now + self.config.probe_period;
            let former = |all: &Members, m: &Member| m.reached && all.seems_unreachable(now, m);
            let probed_former = self.rng.bool() && self.choose_random(now, Reason::Probe, former);
            if !probed_former {
                self.choose_random(now, Reason::Probe, |all, member| {
                    all.seems_unreachable(now, member)
                });
            }
        }
        if self.rotate_due <= now {
            self.rotate_due = now + self.config.rotate_period;
            self.choose_random(now, Reason::Probe, |_, _| true);
        }
    }

    fn fill_vacancies(&mut self, now: u64, chosen: usize) {
        for _ in chosen..self.config.neighbours {
            if !self.dial_limit.has_tokens(now) {
                return;
            }
            // It may be that only a few members can be dialled. So a node with no chosen neighbour
            // retries, half the time, a member that it has reached before. Otherwise it tries every
            // member once before it tries any twice.
            let reason = Reason::Vacancy;
            let found =
                chosen == 0 && self.rng.bool() && self.choose_random(now, reason, |_, m| m.reached)
                    || self.choose_random(now, reason, |_, member| !member.has_failed())
                    || self.choose_random(now, reason, |_, _| true);
            if !found {
                self.fill_due = now + PENDING_DIGEST_PERIOD;
                break;
            }
            self.dial_limit.spend(1);
        }
        // A joining peer has admitted nobody yet, or knows only the address of the peer that it
        // dialled, so it falls back on any peer with a live link.
        if self.live(now, &[]).next().is_none() {
            let linked = self.contacts.iter().find(|(_, contact)| self.is_alive(now, contact));
            if let Some((&id, _)) = linked {
                self.choose(now, id, Reason::Fallback);
            }
        }
    }

    /// Chooses a random member that passes `filter` as a neighbour. Returns whether there was one.
    fn choose_random(
        &mut self,
        now: u64,
        reason: Reason,
        filter: impl Fn(&Members, &Member) -> bool,
    ) -> bool {
        let picked = self.members.pick(now, &mut self.rng, |id, member| {
            filter(&self.members, member)
                && !self.removed_by_hand.contains(&id)
                && !self.contacts.get(&id).is_some_and(Contact::is_followed)
        });
        let Some(id) = picked else { return false };
        self.choose(now, id, reason);
        true
    }

    fn choose(&mut self, now: u64, id: Id, reason: Reason) {
        let contact = self.contacts.entry(id).or_insert_with(|| Contact::new(now));
        contact.chosen = Some(Chosen::Pending { since: now });
        contact.reason = reason;
        contact.digest_due = now;
    }
}
