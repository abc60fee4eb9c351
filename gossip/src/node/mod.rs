//! [`Node`], its public methods, and the helpers that its submodules share. Each submodule
//! implements one part of the protocol.

mod broadcast;
mod buffer;
mod digest;
mod download;
mod hedge;
mod publish;
mod require;
mod serve;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::log::Log;
use crate::overlay::Overlay;
use crate::rows::{self, Batch};
use crate::token_bucket::TokenBucket;
use crate::update::{Tip, Update};
use crate::wire::{Message, Rejected};
use crate::{
    Change, Config, Counters, Delivery, Id, Keys, Kind, LoadError, Millis, Neighbour, Output,
};

pub(crate) use work::sender_work_limit;

/// The initial value of the monotonic clock, large enough that subtracting an age cannot underflow.
/// It is also the most that the clock advances in one step.
const CLOCK_START: u64 = 1 << 42;

/// The protocol state of one peer. Call [`Node::take_output`] after each event or batch of events.
pub struct Node<K: Keys> {
    me: Id,
    config: Config,
    keys: K,
    rng: Rng,
    wall: Millis,
    /// A monotonic clock, in milliseconds: it advances with the wall clock but never goes back. All
    /// timers and durations in this crate use it.
    now: u64,
    /// The logs that this node writes, each with the last sequence number that this process
    /// assigned.
    own: BTreeMap<Id, Option<u64>>,
    /// The logs of admitted origins.
    logs: BTreeMap<Id, Log>,
    /// Logs loaded from storage whose origin is not admitted yet. They are neither served nor
    /// updated.
    unadmitted_logs: BTreeMap<Id, Log>,
    expelled: BTreeSet<Id>,
    /// The origins admitted as [`Kind::Log`]. Their logs have limits of their own, so that members'
    /// logs cannot starve them of memory or time.
    authorities: BTreeSet<Id>,
    overlay: Overlay,
    /// For each own log, the latest update if it was published while there was no neighbour to push
    /// it to.
    unsent: BTreeMap<Id, Arc<Update>>,
    /// Verified updates that wait for an earlier update, grouped by origin.
    pending: buffer::UpdateBuffer,
    /// Unverified updates that wait for their origin to be admitted, grouped by sender.
    unadmitted_updates: buffer::UpdateBuffer,
    digests: digest::Digests,
    wants: require::Wants,
    downloads: download::Downloads,
    /// Snapshots of members' logs that this node has offered.
    member_snapshots: serve::SnapshotCache,
    /// Snapshots of the authority's log, kept apart so that members' logs cannot evict them.
    authority_snapshots: serve::SnapshotCache,
    origin_limits: work::OriginLimits,
    /// Limits the bytes that this node sends in reply to the requests of all peers together.
    reply_limit: TokenBucket,
    counters: Counters,
    out: Output,
}

impl<K: Keys> Node<K> {
    /// Creates a node from its stored `rows`, which must be in key order. `own_logs` are admitted
    /// at once.
    ///
    /// `seed` must be new at each start. It keeps a restored home from reusing sequence numbers if
    /// its clock went back too.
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
            overlay: Overlay::new(CLOCK_START, config.clone(), rng.fork()),
            config,
            keys,
            rng,
            wall: now,
            now: CLOCK_START,
            own: own_logs.iter().map(|&origin| (origin, None)).collect(),
            logs: BTreeMap::new(),
            unadmitted_logs: loaded.logs,
            expelled: BTreeSet::new(),
            authorities: BTreeSet::new(),
            unsent: BTreeMap::new(),
            pending: Default::default(),
            unadmitted_updates: Default::default(),
            digests: Default::default(),
            wants: Default::default(),
            downloads: Default::default(),
            member_snapshots: Default::default(),
            authority_snapshots: Default::default(),
            origin_limits: Default::default(),
            reply_limit: TokenBucket::new(64 << 20, 32 << 20),
            counters: Counters { damaged: loaded.damaged, ..Counters::default() },
            out,
        };
        for (peer, added) in loaded.by_hand {
            node.overlay.edit_by_hand(CLOCK_START, peer, added);
        }
        for &origin in own_logs {
            node.admit(now, origin, if origin == me { Kind::Peer } else { Kind::Log });
        }
        Ok(node)
    }

    /// The origins of all the logs that this node has, admitted or not. Logs that were never
    /// written to are left out.
    pub fn origins(&self) -> Vec<Id> {
        let written =
            self.logs.iter().chain(&self.unadmitted_logs).filter(|(_, log)| log.tip().seq > 0);
        let mut origins: Vec<_> = written.map(|(origin, _)| *origin).collect();
        origins.sort();
        origins
    }

    /// The live entries of a log, in key order.
    pub fn entries(&self, origin: Id) -> impl Iterator<Item = (&str, &Bytes)> {
        let entries = self.log(origin).into_iter().flat_map(Log::entries);
        entries.map(|(key, entry)| (key.as_str(), &entry.value))
    }

    pub fn get(&self, origin: Id, key: &str) -> Option<&Bytes> {
        Some(&self.log(origin)?.entries().get(key)?.value)
    }

    /// The sequence number of the update that wrote the value of `key`.
    pub fn written_at(&self, origin: Id, key: &str) -> Option<u64> {
        Some(self.log(origin)?.entries().get(key)?.seq)
    }

    /// The highest sequence number that this node has of a log, or 0. It never decreases, but it
    /// can jump, so it is not a count of updates.
    pub fn head(&self, origin: Id) -> u64 {
        self.log(origin).map_or(0, |log| log.tip().seq)
    }

    /// Accepts `id`'s log from now on. This is idempotent. It is not stored, so the driver must
    /// repeat it after each start.
    pub fn admit(&mut self, now: Millis, id: Id, kind: Kind) {
        self.advance_clock(now);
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
        let mut log = self.unadmitted_logs.remove(&id).unwrap_or_default();
        log.set_resolver(self.config.resolver.filter(|_| kind == Kind::Log));
        self.digests.toggle(self.now, log.fingerprint());
        self.logs.insert(id, log);
        for buffered in
            self.unadmitted_updates.take_all(|buffered| buffered.update.header.origin == id)
        {
            self.on_push(buffered.from, buffered.update);
        }
        self.want_unadmitted_tip(id);
    }

    /// Drops `id`'s log and its rows, delivers a delete for each entry, and ignores `id` until it
    /// is admitted again. Does nothing for one of the node's own logs.
    pub fn expel(&mut self, now: Millis, id: Id) {
        self.advance_clock(now);
        if self.own.contains_key(&id) {
            return;
        }
        self.expelled.insert(id);
        self.authorities.remove(&id);
        if self.overlay.expel(id) {
            rows::write_neighbour(&mut self.out.store, id, None);
            self.out.sync = true;
        }
        self.pending.take_all(|buffered| buffered.update.header.origin == id);
        self.forget_source(id);
        let admitted = self.logs.remove(&id);
        self.digests.toggle(self.now, admitted.as_ref().map_or(0, Log::fingerprint));
        if let Some(log) = admitted.or_else(|| self.unadmitted_logs.remove(&id)) {
            let head = log.tip().seq;
            let changes = log.erase(&mut self.out.store);
            if head > 0 {
                self.out.delivered.push(Delivery { origin: id, head, changes });
            }
        }
    }

    /// Handles one frame. The driver must know that `from` is a member, but this node need not have
    /// admitted it yet.
    pub fn receive(&mut self, now: Millis, from: Id, frame: &[u8]) {
        self.advance_clock(now);
        self.counters.frames_received += 1;
        self.counters.bytes_received += frame.len() as u64;
        if self.is_ignored(from) {
            return;
        }
        let message = match Message::decode(frame) {
            Ok(message) => message,
            Err(why) => return self.reject(why),
        };
        if !self.overlay.record_heard(self.now, from) {
            if let Message::Digest { follow: true, .. } = message {
                self.send(&[from], &Message::Refuse);
            }
            return;
        }
        match message {
            Message::Push(update) => self.on_push(from, update),
            Message::Digest { root, follow, last_seen_ages } => {
                self.on_digest(from, u128::from_le_bytes(root), follow, &last_seen_ages);
            }
            Message::Buckets(hashes) => self.on_buckets(from, &hashes),
            Message::Detail { width, buckets, tips } => {
                self.on_detail(from, width.into(), &buckets, tips);
            }
            Message::News(tips) => self.on_news(from, &tips),
            Message::Require { hops, needs } => self.on_require(from, hops, needs),
            Message::Repair(repairs) => self.on_repair(from, repairs),
            Message::Fetch { log_tip, parts } => self.on_fetch(from, log_tip, &parts),
            Message::Part { log_tip, index, bytes } => self.on_part(from, log_tip, index, bytes),
            Message::Refuse => {
                self.overlay.refused(self.now, from);
                self.forget_source(from);
            }
        }
    }

    /// Reports that a link to `peer` came up, whichever side dialled.
    pub fn link_up(&mut self, now: Millis, peer: Id) {
        self.advance_clock(now);
        if !self.is_ignored(peer) && self.overlay.record_heard(self.now, peer) {
            for update in std::mem::take(&mut self.unsent).into_values() {
                self.send(&[peer], &Message::Push(update));
            }
            self.compare(peer);
        }
    }

    /// Reports that the last link to `peer` closed, or that a dial failed.
    pub fn link_down(&mut self, now: Millis, peer: Id) {
        self.advance_clock(now);
        self.overlay.link_down(self.now, peer);
        self.forget_source(peer);
    }

    /// Runs the timers. Call it about every 100 ms.
    pub fn tick(&mut self, now: Millis) {
        self.advance_clock(now);
        for peer in self.overlay.tick(self.now) {
            self.send_digest(peer);
        }
        self.pending.expire(self.now);
        self.unadmitted_updates.expire(self.now);
        self.member_snapshots.expire(self.now);
        self.authority_snapshots.expire(self.now);
        self.origin_limits.expire(self.now);
        self.tick_digests();
        self.tick_downloads();
        self.tick_wants();
    }

    /// Adds a neighbour by hand. The choice is stored, and the neighbour is kept even while it is
    /// down.
    pub fn add_neighbour(&mut self, now: Millis, peer: Id) {
        if self.edit_by_hand(now, peer, true) {
            self.send_digest(peer);
            self.compare(peer);
        }
    }

    /// Removes a neighbour by hand. Until it is added again, the node never chooses it and ignores
    /// its messages.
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

    /// When `peer` was last known to be up, on this node's wall clock. A time learnt from other
    /// peers may be too early.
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

    fn advance_clock(&mut self, wall: Millis) {
        self.now += wall.saturating_sub(self.wall).min(CLOCK_START);
        self.wall = wall;
    }

    fn log(&self, origin: Id) -> Option<&Log> {
        self.logs.get(&origin).or_else(|| self.unadmitted_logs.get(&origin))
    }

    fn lacks(&self, origin: Id, tip: Tip) -> bool {
        self.logs.get(&origin).is_some_and(|log| log.lacks(tip))
    }

    fn is_ignored(&self, peer: Id) -> bool {
        peer == self.me || self.expelled.contains(&peer)
    }

    fn edit_by_hand(&mut self, now: Millis, peer: Id, added: bool) -> bool {
        self.advance_clock(now);
        if self.is_ignored(peer) {
            return false;
        }
        self.overlay.edit_by_hand(self.now, peer, added);
        rows::write_neighbour(&mut self.out.store, peer, Some(added));
        self.out.sync = true;
        true
    }

    /// Stops asking `peer` for anything, since each request would dial it again.
    fn forget_source(&mut self, peer: Id) {
        self.wants.forget_source(peer);
        self.downloads.forget_source(peer);
        self.digests.forget_source(peer);
    }

    /// Every change to a log must go through here, so that the stored rows, the digest root and the
    /// deliveries stay consistent.
    fn change_log(&mut self, origin: Id, change: impl FnOnce(&mut Log, &mut Batch) -> Vec<Change>) {
        let Some(log) = self.logs.get_mut(&origin) else { return };
        let before = log.fingerprint();
        let merge_before = work::merge_cost(log);
        let changes = change(log, &mut self.out.store);
        let merge = merge_before.max(work::merge_cost(log));
        self.digests.toggle(self.now, before ^ log.fingerprint());
        self.out.delivered.push(Delivery { origin, head: log.tip().seq, changes });
        if log.is_forked() {
            self.out.forked.push(origin);
        }
        self.out.sync |= self.own.contains_key(&origin);
        self.charge_origin(origin, merge);
        // The change may carry a new address for the origin, so cancel any dial back-off.
        self.overlay.members.set_retry_at(origin, self.now);
    }

    /// Queues `message` for each of `peers`, and returns the length of the frame.
    fn send(&mut self, peers: &[Id], message: &Message) -> usize {
        let frame = message.encode();
        for &peer in peers {
            self.counters.frames_sent += 1;
            self.counters.bytes_sent += frame.len() as u64;
            self.out.send.push((peer, frame.clone()));
        }
        frame.len()
    }

    /// Whether the reply limits allow a reply to `peer` now. A refusal is counted as throttled.
    fn may_reply(&mut self, peer: Id) -> bool {
        let now = self.now;
        let allowed =
            self.overlay.contact(peer).is_some_and(|contact| contact.reply_limit.has_tokens(now))
                && self.reply_limit.has_tokens(now);
        if !allowed {
            self.counters.throttled += 1;
        }
        allowed
    }

    fn charge_reply(&mut self, peer: Id, bytes: usize) {
        self.reply_limit.spend(bytes);
        if let Some(contact) = self.overlay.contact(peer) {
            contact.reply_limit.spend(bytes);
        }
    }

    fn reply(&mut self, peer: Id, message: &Message) {
        let bytes = self.send(&[peer], message);
        self.charge_reply(peer, bytes);
    }

    fn reject(&mut self, why: Rejected) {
        let counter = match why {
            Rejected::Forged => &mut self.counters.forged,
            Rejected::Replayed => &mut self.counters.replayed,
            Rejected::Oversized => &mut self.counters.oversized,
            Rejected::Malformed => &mut self.counters.malformed,
            Rejected::NewerVersion => &mut self.counters.newer_version,
            Rejected::Unadmitted => &mut self.counters.unadmitted,
            Rejected::Throttled => &mut self.counters.throttled,
        };
        *counter += 1;
    }
}
