//! A deterministic simulator that runs production [`Node`]s in virtual time. The tests and the
//! benchmark share it.
//!
//! The simulator drives each node as the real driver does. Peer 0 also writes the authority's log,
//! from which the others learn whom to admit. To dial a peer, a node must have that peer's *card*,
//! the log entry that holds its address. The exception is peer 0, whose address is in every
//! invitation.

pub mod model;
mod net;

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use gossip::{Change, Config, Delivery, FrameKind, Id, Keys, Kind, Millis, Node};

use model::Model;
pub use net::{Faults, Net};

pub const AUTHORITY: Id = Id([0xAA; 16]);
/// The wall clock at the start of a simulation.
pub const START: Millis = 1_800_000_000_000;
const TICK: u64 = 100;
const CARD: &str = "card";
const MEMBER: &str = "peer/";

pub type Disk = BTreeMap<Vec<u8>, Vec<u8>>;
type Batch = Vec<(Vec<u8>, Option<Vec<u8>>)>;

/// Signs with a keyed hash instead of a real signature. Only `HashKeys(0)` makes valid signatures,
/// so any other value is a forger.
pub struct HashKeys(pub u8);

impl Keys for HashKeys {
    fn sign(&self, origin: Id, bytes: &[u8]) -> Vec<u8> {
        let mut key = [self.0; 32];
        key[..16].copy_from_slice(&origin.0);
        blake3::keyed_hash(&key, bytes).as_bytes().repeat(2)
    }

    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool {
        HashKeys(0).sign(origin, bytes) == signature
    }
}

/// The id of a peer. It looks random, as a real id does, but ends in the peer's index.
pub fn id(peer: usize) -> Id {
    let high = u128::from((peer as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15));
    Id((high << 64 | peer as u128).to_be_bytes())
}

pub fn index(id: Id) -> usize {
    u128::from_be_bytes(id.0) as u32 as usize
}

pub fn set(key: &str, value: impl AsRef<[u8]>) -> Change {
    Change { key: key.into(), value: Some(Bytes::copy_from_slice(value.as_ref())) }
}

pub fn delete(key: &str) -> Change {
    Change { key: key.into(), value: None }
}

pub fn write(disk: &mut Disk, batch: Batch) {
    for (key, value) in batch {
        match value {
            Some(value) => disk.insert(key, value),
            None => disk.remove(&key),
        };
    }
}

/// Runs `scenario` for the seeds below `count`, or only for the one in `GOSSIP_SEED`.
pub fn for_seeds(count: u64, scenario: impl Fn(u64)) {
    struct SeedReporter(u64);
    impl Drop for SeedReporter {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("failed with seed {0}: replay it with GOSSIP_SEED={0}", self.0);
            }
        }
    }
    let number = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect("a whole number"));
    let all = 0..count * number("GOSSIP_TIMES").unwrap_or(1);
    for seed in number("GOSSIP_SEED").map_or(all, |seed| seed..seed + 1) {
        let _reporter = SeedReporter(seed);
        scenario(seed);
    }
}

#[derive(Default)]
pub struct Peer {
    pub node: Option<Node<HashKeys>>,
    /// The rows that would survive a power cut.
    pub disk: Disk,
    unsynced: Vec<Batch>,
    pub skew: i64,
    pub dials_out_only: bool,
    /// Peers in different partitions cannot reach each other.
    pub partition: u8,
    pub has_left: bool,
    pub restores: u32,
}

/// Records when a peer's copy of a log reached a head.
#[allow(dead_code, reason = "only the benchmark reads it")]
pub struct Arrival {
    pub at: u64,
    pub peer: usize,
    pub origin: Id,
    pub head: u64,
}

#[derive(Copy, Clone, Default)]
pub struct Traffic {
    pub frames: u64,
    pub bytes: u64,
}

pub struct Cluster {
    /// Milliseconds since the start of the simulation.
    pub now: u64,
    pub rng: Rng,
    pub config: Config,
    pub peers: Vec<Peer>,
    pub net: Net,
    /// If present, every delivery is checked against it.
    pub model: Option<Model>,
    /// If present, every delivery is recorded in it.
    pub arrivals: Option<Vec<Arrival>>,
    /// Everything sent, whether or not it arrived.
    pub traffic: BTreeMap<FrameKind, Traffic>,
    pub keeps_disks: bool,
}

impl Cluster {
    pub fn new(seed: u64, config: Config) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            now: 0,
            net: Net::new(rng.fork()),
            rng,
            config,
            peers: Vec::new(),
            model: Some(Model::default()),
            arrivals: None,
            traffic: BTreeMap::new(),
            keeps_disks: true,
        }
    }

    /// Starts a VO of `count` peers that have each other's cards, but no neighbours yet.
    pub fn start_vo(&mut self, count: usize) {
        let mut disk = Disk::new();
        let members = (0..count).map(|peer| set(&format!("{MEMBER}{peer}"), [7; 200])).collect();
        let cards = (0..count).map(|peer| (id(peer), vec![set(CARD, [7; 100])]));
        for (origin, mut changes) in cards.chain([(AUTHORITY, members)]) {
            let mut node = standalone_node(origin, HashKeys(0), self.rng.u64(..), Disk::new());
            if let Some(model) = &self.model {
                changes.push(model.next_marker());
            }
            let seq = node.publish(START, origin, changes.clone()).expect("a small update");
            if let Some(model) = &mut self.model {
                model.record(origin, seq, changes, None);
            }
            write(&mut disk, node.take_output().store);
        }
        for peer in 0..count {
            self.add_peer().disk = disk.clone();
            self.start(peer);
        }
    }

    /// Enrols and starts a new peer, which knows only the authority's address. The authority must
    /// be up.
    pub fn join(&mut self) -> usize {
        let peer = self.peers.len();
        self.add_peer();
        self.enrol(peer);
        self.start(peer);
        self.publish_card(peer);
        peer
    }

    pub fn enrol(&mut self, peer: usize) {
        self.publish_to(0, AUTHORITY, vec![set(&format!("{MEMBER}{peer}"), [7; 200])]);
    }

    pub fn is_enrolled(&self, peer: usize) -> bool {
        self.node(0).get(AUTHORITY, &format!("{MEMBER}{peer}")).is_some()
    }

    /// Stops the peer without notice, and has the authority remove it.
    pub fn leave(&mut self, peer: usize) {
        self.crash(peer);
        self.peers[peer].has_left = true;
        self.publish_to(0, AUTHORITY, vec![delete(&format!("{MEMBER}{peer}"))]);
    }

    /// Simulates a power cut: some of the latest unsynced batches are lost, and the peer's links
    /// are not closed.
    pub fn crash(&mut self, peer: usize) {
        let Peer { node, disk, unsynced, .. } = &mut self.peers[peer];
        *node = None;
        unsynced.truncate(self.rng.usize(..=unsynced.len()));
        for batch in unsynced.drain(..) {
            write(disk, batch);
        }
        self.net.forget_links(peer);
    }

    pub fn heal_partitions(&mut self) {
        for peer in &mut self.peers {
            peer.partition = 0;
        }
    }

    pub fn copy_home(&mut self, peer: usize) -> Disk {
        let Peer { disk, unsynced, .. } = &mut self.peers[peer];
        for batch in unsynced.drain(..) {
            write(disk, batch);
        }
        disk.clone()
    }

    pub fn restore(&mut self, peer: usize, copy: Disk) {
        self.crash(peer);
        self.peers[peer].disk = copy;
        self.peers[peer].restores += 1;
        if let Some(model) = &mut self.model {
            model.on_restore(peer);
        }
        self.start(peer);
    }

    pub fn start(&mut self, peer: usize) {
        let own = if peer == 0 { vec![id(0), AUTHORITY] } else { vec![id(peer)] };
        let now = self.wall(peer);
        let seed = self.rng.u64(..);
        let disk = &mut self.peers[peer].disk;
        let rows = if self.keeps_disks { disk.clone() } else { std::mem::take(disk) };
        let mut node = Node::new(id(peer), &own, self.config.clone(), HashKeys(0), seed, rows, now)
            .expect("rows that a node wrote");
        assert_eq!(node.counters().damaged, 0);
        if let Some(model) = &mut self.model {
            model.on_start(peer, &node);
        }
        node.admit(now, AUTHORITY, Kind::Log);
        let mut members: Vec<_> = node.entries(AUTHORITY).filter_map(|e| member(e.0)).collect();
        members.sort();
        for &member in &members {
            node.admit(now, member, Kind::Peer);
        }
        for origin in node.origins() {
            if origin != AUTHORITY && members.binary_search(&origin).is_err() {
                expel(&mut self.model, peer, &mut node, now, origin);
            }
        }
        self.peers[peer].node = Some(node);
        self.flush(peer);
    }

    pub fn publish(&mut self, peer: usize, changes: Vec<Change>) -> u64 {
        self.publish_to(peer, id(peer), changes)
    }

    pub fn publish_card(&mut self, peer: usize) -> u64 {
        self.publish(peer, vec![set(CARD, [7; 100])])
    }

    pub fn publish_to(&mut self, peer: usize, origin: Id, mut changes: Vec<Change>) -> u64 {
        let now = self.wall(peer);
        if let Some(model) = &self.model {
            changes.push(model.next_marker());
        }
        let node = self.peers[peer].node.as_mut().expect("a running peer");
        let seq = node.publish(now, origin, changes.clone()).expect("an update within the limits");
        if let Some(model) = &mut self.model {
            model.record(origin, seq, changes, Some(peer));
        }
        self.flush(peer);
        seq
    }

    /// Calls a peer's node with its own wall clock, if it is up, and carries out the output.
    pub fn call(&mut self, peer: usize, event: impl FnOnce(&mut Node<HashKeys>, Millis)) {
        let now = self.wall(peer);
        if let Some(node) = &mut self.peers[peer].node {
            event(node, now);
            self.flush(peer);
        }
    }

    /// Expels `origin` at one running peer, although the authority has not removed it.
    pub fn expel(&mut self, peer: usize, origin: Id) {
        let now = self.wall(peer);
        let node = self.peers[peer].node.as_mut().expect("a running peer");
        expel(&mut self.model, peer, node, now, origin);
        self.flush(peer);
    }

    pub fn node(&self, peer: usize) -> &Node<HashKeys> {
        self.peers[peer].node.as_ref().expect("a running peer")
    }

    pub fn is_up(&self, peer: usize) -> bool {
        self.peers[peer].node.is_some()
    }

    pub fn live(&self) -> Vec<usize> {
        (0..self.peers.len()).filter(|&peer| self.is_up(peer)).collect()
    }

    pub fn run(&mut self, millis: u64) {
        let end = self.now + millis;
        while self.step(end) {}
        self.now = end;
    }

    /// Runs until `done` is true or `millis` have passed, and returns whether it became true.
    pub fn run_until(&mut self, millis: u64, done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + millis;
        while !done(self) && self.now < end {
            self.run(TICK.min(end - self.now));
        }
        done(self)
    }

    /// Whether every running peer holds the same logs up to the same heads.
    pub fn has_converged(&self) -> bool {
        let mut nodes = self.peers.iter().filter_map(|peer| peer.node.as_ref());
        let Some(first) = nodes.next() else { return true };
        let origins = first.origins();
        nodes.all(|node| {
            origins.iter().all(|&origin| node.head(origin) == first.head(origin))
                && node.origins() == origins
        })
    }

    fn wall(&self, peer: usize) -> Millis {
        (START + self.now).saturating_add_signed(self.peers[peer].skew)
    }

    fn add_peer(&mut self) -> &mut Peer {
        self.net.add_peer(self.now + self.rng.u64(..TICK));
        self.peers.push_mut(Peer::default())
    }

    fn tick(&mut self, peer: usize) {
        self.call(peer, |node, now| node.tick(now));
        // A peer that knows no members yet dials the address in its invitation.
        if peer != 0 && self.is_up(peer) && self.node(peer).head(AUTHORITY) == 0 {
            self.link(peer, 0);
        }
    }

    fn knows_address(&self, peer: usize, other: usize) -> bool {
        other == 0 || self.node(peer).get(id(other), CARD).is_some()
    }

    fn flush(&mut self, peer: usize) {
        let now = self.wall(peer);
        loop {
            let Peer { node: Some(node), disk, unsynced, .. } = &mut self.peers[peer] else {
                return;
            };
            let output = node.take_output();
            if let Some(model) = &mut self.model {
                model.on_output(peer, &output);
            }
            if self.keeps_disks && !output.store.is_empty() {
                unsynced.push(output.store);
                // Sync the authority's log too: if a power cut undid a revocation, the revoked peer
                // would be admitted again.
                if output.sync || output.delivered.iter().any(|d| d.origin == AUTHORITY) {
                    for batch in unsynced.drain(..) {
                        write(disk, batch);
                    }
                }
            }
            for delivery in &output.delivered {
                if let Some(arrivals) = &mut self.arrivals {
                    let Delivery { origin, head, .. } = *delivery;
                    arrivals.push(Arrival { at: self.now, peer, origin, head });
                }
                if delivery.origin != AUTHORITY {
                    continue;
                }
                for change in &delivery.changes {
                    match (member(&change.key), &change.value) {
                        (Some(member), Some(_)) => node.admit(now, member, Kind::Peer),
                        (Some(member), None) => expel(&mut self.model, peer, node, now, member),
                        (None, _) => {}
                    }
                }
            }
            for (to, frame) in output.send {
                self.send(peer, index(to), frame);
            }
            if output.delivered.is_empty() {
                return;
            }
        }
    }
}

/// Creates a node that writes the log `origin` and is not part of any cluster.
pub fn standalone_node(origin: Id, keys: HashKeys, seed: u64, rows: Disk) -> Node<HashKeys> {
    let config = Config { automatic: false, ..Config::default() };
    Node::new(origin, &[origin], config, keys, seed, rows, START).expect("rows that a node wrote")
}

fn expel(model: &mut Option<Model>, peer: usize, node: &mut Node<HashKeys>, now: Millis, id: Id) {
    if let Some(model) = model {
        model.on_expel(peer, id, node);
    }
    node.expel(now, id);
}

fn member(key: &str) -> Option<Id> {
    Some(id(key.strip_prefix(MEMBER)?.parse().ok()?))
}
