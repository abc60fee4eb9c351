//! The node: its public face, and the plumbing that the parts of the protocol share.

mod broadcast;
mod digest;
mod download;
mod hold;
mod publish;
mod require;
mod serve;
mod turns;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::budget::Budget;
use crate::log::Log;
use crate::overlay::Overlay;
use crate::rows::{self, Batch};
use crate::seal::{Tip, Update};
use crate::wire::{Message, Rejected};
use crate::{
    Change, Config, Counters, Delivery, Id, Keys, Kind, LoadError, Millis, Neighbour, Output,
};

pub(crate) use work::sender_share;

/// Where the steady clock starts, so that any age can be taken from it; also its longest step.
const EPOCH: u64 = 1 << 42;

/// One peer's share of the protocol. Call [`Node::take_output`] after any event, or batch of them.
pub struct Node<K: Keys> {
    me: Id,
    config: Config,
    keys: K,
    rng: Rng,
    wall: Millis,
    /// Follows the wall clock forwards only. Every timer runs on it.
    now: u64,
    /// Own logs, each with the last sequence number that this process gave out.
    own: BTreeMap<Id, Option<u64>>,
    /// The logs of admitted origins.
    logs: BTreeMap<Id, Log>,
    /// Logs that were loaded, and are neither served nor updated until their origin is admitted.
    dormant: BTreeMap<Id, Log>,
    expelled: BTreeSet<Id>,
    /// The origins admitted as [`Kind::Log`]. Members' logs never take their room or time.
    authorities: BTreeSet<Id>,
    overlay: Overlay,
    /// The latest update of each own log that was published with no neighbour to push it to.
    unsent: BTreeMap<Id, Arc<Update>>,
    /// Verified updates that wait for an earlier one, by origin.
    pending: hold::Hold,
    /// Unverified updates that wait for their origin to be admitted, by sender.
    early: hold::Hold,
    digests: digest::Digests,
    wants: require::Wants,
    downloads: download::Downloads,
    /// Of members' logs, and of the authority's.
    frozen: [serve::Frozen; 2],
    shares: work::Shares,
    /// The bytes that everyone's requests together may make this node send.
    budget: Budget,
    counters: Counters,
    out: Output,
}

impl<K: Keys> Node<K> {
    /// `own_logs` are admitted at once, and `rows` come in key order. `seed` must be new at each
    /// start: it keeps a restored home from reusing sequence numbers if its clock went back too.
    pub fn new(
        me: Id,
        own_logs: &[Id],
        config: Config,
        keys: K,
        seed: u64,
        rows: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
        now: Millis,
    ) -> Result<Self, LoadError> {
        let mut out = Output::default();
        let loaded = rows::load(rows, own_logs, &mut out.store)?;
        let mut rng = Rng::with_seed(seed);
        let mut node = Self {
            me,
            overlay: Overlay::new(EPOCH, config.clone(), rng.fork()),
            config,
            keys,
            rng,
            wall: now,
            now: EPOCH,
            own: own_logs.iter().map(|&origin| (origin, None)).collect(),
            logs: BTreeMap::new(),
            dormant: loaded.logs,
            expelled: BTreeSet::new(),
            authorities: BTreeSet::new(),
            unsent: BTreeMap::new(),
            pending: Default::default(),
            early: Default::default(),
            digests: Default::default(),
            wants: Default::default(),
            downloads: Default::default(),
            frozen: Default::default(),
            shares: Default::default(),
            budget: Budget::new(64 << 20, 32 << 20),
            counters: Counters { damaged: loaded.damaged, ..Counters::default() },
            out,
        };
        for (peer, added) in loaded.by_hand {
            node.overlay.edit_by_hand(EPOCH, peer, added);
        }
        for &origin in own_logs {
            node.admit(now, origin, if origin == me { Kind::Peer } else { Kind::Log });
        }
        Ok(node)
    }

    /// The logs held, admitted or not. A log that was never written to is not among them.
    pub fn origins(&self) -> Vec<Id> {
        let held = self.logs.iter().chain(&self.dormant).filter(|(_, log)| log.tip().seq > 0);
        let mut origins: Vec<_> = held.map(|(origin, _)| *origin).collect();
        origins.sort();
        origins
    }

    /// The live entries of a log, in key order.
    pub fn entries(&self, origin: Id) -> impl Iterator<Item = (&str, &Bytes)> {
        let entries = self.held(origin).into_iter().flat_map(Log::entries);
        entries.map(|(key, entry)| (key.as_str(), &entry.value))
    }

    pub fn get(&self, origin: Id, key: &str) -> Option<&Bytes> {
        Some(&self.held(origin)?.entries().get(key)?.value)
    }

    /// The highest sequence number held, or 0. It only grows, by leaps too, and is no count.
    pub fn head(&self, origin: Id) -> u64 {
        self.held(origin).map_or(0, |log| log.tip().seq)
    }

    /// Accepts `id`'s log from now on. Idempotent, and not stored: repeat it after each start.
    pub fn admit(&mut self, now: Millis, id: Id, kind: Kind) {
        self.advance(now);
        self.expelled.remove(&id);
        match kind {
            Kind::Log => self.authorities.insert(id),
            Kind::Peer => self.authorities.remove(&id),
        };
        if kind == Kind::Peer && id != self.me {
            self.overlay.admit(self.now, id);
        }
        if self.logs.contains_key(&id) {
            return;
        }
        let log = self.dormant.remove(&id).unwrap_or_default();
        self.digests.toggle(self.now, log.fingerprint());
        self.logs.insert(id, log);
        for held in self.early.take_all(|held| held.update.seal.origin == id) {
            self.on_push(held.from, held.update);
        }
        self.recall_rumour(id);
    }

    /// Drops `id`'s log and rows, delivering deletes, and ignores it until it is admitted again.
    /// An own log is never dropped.
    pub fn expel(&mut self, now: Millis, id: Id) {
        self.advance(now);
        if self.own.contains_key(&id) {
            return;
        }
        self.expelled.insert(id);
        self.authorities.remove(&id);
        if self.overlay.expel(id) {
            rows::neighbour(&mut self.out.store, id, None);
            self.out.sync = true;
        }
        self.pending.take_all(|held| held.update.seal.origin == id);
        self.forget_source(id);
        let admitted = self.logs.remove(&id);
        self.digests.toggle(self.now, admitted.as_ref().map_or(0, Log::fingerprint));
        if let Some(log) = admitted.or_else(|| self.dormant.remove(&id)) {
            let head = log.tip().seq;
            let changes = log.erase(&mut self.out.store);
            if head > 0 {
                self.out.delivered.push(Delivery { origin: id, head, changes });
            }
        }
    }

    /// Takes in one frame. `from` is known to be a member, but need not be admitted here yet.
    pub fn receive(&mut self, now: Millis, from: Id, frame: &[u8]) {
        self.advance(now);
        self.counters.frames_received += 1;
        self.counters.bytes_received += frame.len() as u64;
        if self.is_ignored(from) {
            return;
        }
        let message = match Message::decode(frame) {
            Ok(message) => message,
            Err(why) => return self.reject(why),
        };
        if !self.overlay.heard(self.now, from) {
            if let Message::Digest { follow: true, .. } = message {
                self.send(&[from], &Message::Refuse);
            }
            return;
        }
        match message {
            Message::Push(update) => self.on_push(from, update),
            Message::Digest { root, follow, hearsay } => {
                self.on_digest(from, u128::from_le_bytes(root), follow, &hearsay);
            }
            Message::Buckets(hashes) => self.on_buckets(from, &hashes),
            Message::Detail { width, buckets, heads } => {
                self.on_detail(from, width.into(), &buckets, heads);
            }
            Message::News(heads) => self.on_news(from, &heads),
            Message::Require { hops, needs } => self.on_require(from, hops, needs),
            Message::Repair(repairs) => self.on_repair(from, repairs),
            Message::Fetch { head, parts } => self.on_fetch(from, head, &parts),
            Message::Part { head, index, bytes } => self.on_part(from, head, index, bytes),
            Message::Refuse => {
                self.overlay.refused(self.now, from);
                self.forget_source(from);
            }
        }
    }

    /// A link to `peer` came up, whoever dialled.
    pub fn link_up(&mut self, now: Millis, peer: Id) {
        self.advance(now);
        if !self.is_ignored(peer) && self.overlay.heard(self.now, peer) {
            for update in std::mem::take(&mut self.unsent).into_values() {
                self.send(&[peer], &Message::Push(update));
            }
            self.compare(peer);
        }
    }

    /// The last link to `peer` closed, or a dial failed.
    pub fn link_down(&mut self, now: Millis, peer: Id) {
        self.advance(now);
        self.overlay.lost(self.now, peer);
        self.forget_source(peer);
    }

    /// Runs the timers. Call it about every 100 ms.
    pub fn tick(&mut self, now: Millis) {
        self.advance(now);
        for peer in self.overlay.tick(self.now) {
            self.send_digest(peer);
        }
        self.pending.expire(self.now);
        self.early.expire(self.now);
        self.frozen.iter_mut().for_each(|frozen| frozen.expire(self.now));
        self.shares.expire(self.now);
        self.tick_digests();
        self.tick_downloads();
        self.tick_wants();
    }

    /// Adds a neighbour by hand. It is stored, and kept even while it is dead.
    pub fn add_neighbour(&mut self, now: Millis, peer: Id) {
        if self.edit_by_hand(now, peer, true) {
            self.send_digest(peer);
            self.compare(peer);
        }
    }

    /// Removes a neighbour by hand. It is neither chosen nor listened to until it is added again.
    pub fn remove_neighbour(&mut self, now: Millis, peer: Id) {
        let was_alive = self.neighbours().iter().any(|n| n.id == peer && n.alive);
        if self.edit_by_hand(now, peer, false) && was_alive {
            self.send(&[peer], &Message::Refuse);
        }
        self.forget_source(peer);
    }

    /// The live neighbours, and those added by hand.
    pub fn neighbours(&self) -> Vec<Neighbour> {
        self.overlay.neighbours(self.now)
    }

    /// When `peer` was last known to be up, on this node's clock. Hearsay errs on the early side.
    pub fn last_seen(&self, peer: Id) -> Option<Millis> {
        let seen = if peer == self.me { self.now } else { self.overlay.last_seen(peer)? };
        Some(self.wall.saturating_sub(self.now - seen))
    }

    pub fn counters(&self) -> Counters {
        self.counters.clone()
    }

    pub fn take_output(&mut self) -> Output {
        std::mem::take(&mut self.out)
    }

    fn advance(&mut self, wall: Millis) {
        self.now += wall.saturating_sub(self.wall).min(EPOCH);
        self.wall = wall;
    }

    fn held(&self, origin: Id) -> Option<&Log> {
        self.logs.get(&origin).or_else(|| self.dormant.get(&origin))
    }

    fn lacks(&self, origin: Id, tip: Tip) -> bool {
        self.logs.get(&origin).is_some_and(|log| log.lacks(tip))
    }

    fn is_ignored(&self, peer: Id) -> bool {
        peer == self.me || self.expelled.contains(&peer)
    }

    fn edit_by_hand(&mut self, now: Millis, peer: Id, added: bool) -> bool {
        self.advance(now);
        if self.is_ignored(peer) {
            return false;
        }
        self.overlay.edit_by_hand(self.now, peer, added);
        rows::neighbour(&mut self.out.store, peer, Some(added));
        self.out.sync = true;
        true
    }

    /// Stops asking `peer` for anything, since each request would dial it again.
    fn forget_source(&mut self, peer: Id) {
        self.wants.forget_source(peer);
        self.downloads.forget_source(peer);
        self.digests.forget_source(peer);
    }

    /// Every change to a log goes through here, so that rows, root and deliveries stay in step.
    fn change_log(&mut self, origin: Id, change: impl FnOnce(&mut Log, &mut Batch) -> Vec<Change>) {
        let Some(log) = self.logs.get_mut(&origin) else { return };
        let before = log.fingerprint();
        let merge_before = work::of_merge(log);
        let changes = change(log, &mut self.out.store);
        let merge = merge_before.max(work::of_merge(log));
        self.digests.toggle(self.now, before ^ log.fingerprint());
        self.out.delivered.push(Delivery { origin, head: log.tip().seq, changes });
        self.out.sync |= self.own.contains_key(&origin);
        self.charge_origin(origin, merge);
        // The change may be a new address.
        self.overlay.members.retry_at(origin, self.now);
    }

    /// Returns the length of the frame.
    fn send(&mut self, peers: &[Id], message: &Message) -> usize {
        let frame = message.encode();
        for &peer in peers {
            self.counters.frames_sent += 1;
            self.counters.bytes_sent += frame.len() as u64;
            self.out.send.push((peer, frame.clone()));
        }
        frame.len()
    }

    /// Whether `peer` may make this node do more work for it now.
    fn may_answer(&mut self, peer: Id) -> bool {
        let now = self.now;
        let may = self.overlay.contact(peer).is_some_and(|contact| contact.budget.has_room(now))
            && self.budget.has_room(now);
        self.counters.throttled += u64::from(!may);
        may
    }

    fn charge(&mut self, peer: Id, bytes: usize) {
        self.budget.spend(bytes);
        if let Some(contact) = self.overlay.contact(peer) {
            contact.budget.spend(bytes);
        }
    }

    fn answer(&mut self, peer: Id, message: &Message) {
        let bytes = self.send(&[peer], message);
        self.charge(peer, bytes);
    }

    fn reject(&mut self, why: Rejected) {
        *match why {
            Rejected::Forged => &mut self.counters.forged,
            Rejected::Replayed => &mut self.counters.replayed,
            Rejected::Oversized => &mut self.counters.oversized,
            Rejected::Malformed => &mut self.counters.malformed,
            Rejected::NewerVersion => &mut self.counters.newer_version,
            Rejected::Unadmitted => &mut self.counters.unadmitted,
            Rejected::Throttled => &mut self.counters.throttled,
        } += 1;
    }
}
