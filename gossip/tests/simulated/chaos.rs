//! Runs a cluster under every kind of fault at once, and checks that it converges on the model.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use gossip::{Change, Config, Counters, Id};

use crate::sim::{self, AUTHORITY, Cluster, Disk, Faults, HashKeys, delete, id, set};

const PEERS: usize = 50;
const JOINERS: usize = 4;
/// The number of steps in a round. Each round runs them all in random order, so that it has every
/// kind of fault.
const STEPS: u8 = 50;

struct Chaos {
    cluster: Cluster,
    /// Most writes and faults go to these few peers, so that faults combine on the same logs.
    busy: Vec<usize>,
    copies: BTreeMap<usize, Disk>,
}

impl Chaos {
    fn new(seed: u64) -> Self {
        let mut cluster = Cluster::new(seed, Config::default());
        cluster.net.faults = Faults {
            delay: cluster.rng.u64(1..80),
            jitter: cluster.rng.u64(20..300),
            loss: 0.05 + cluster.rng.f64() * 0.25,
            duplication: cluster.rng.f64() * 0.1,
        };
        cluster.start_vo(PEERS - JOINERS);
        for peer in &mut cluster.peers[1..] {
            peer.dials_out_only = cluster.rng.u8(..6) == 0;
            peer.skew = cluster.rng.i64(-600_000..600_000);
        }
        let busy = vec![0, 1, 2, 3];
        let copies = busy.iter().map(|&peer| (peer, cluster.copy_home(peer))).collect();
        Self { cluster, busy, copies }
    }

    fn step(&mut self, step: u8) {
        let cluster = &mut self.cluster;
        let anyone = cluster.rng.usize(..cluster.peers.len());
        let busy = self.busy[cluster.rng.usize(..self.busy.len())];
        let peer = if cluster.rng.u8(..4) == 0 { anyone } else { busy };
        match step {
            0..18 => self.write(peer),
            18..20 => cluster.crash(peer),
            20..22 => cluster.crash(anyone),
            22..29 => {
                let down = (0..cluster.peers.len()).filter(|&peer| is_down(cluster, peer));
                if let Some(peer) = cluster.rng.choice(down.collect::<Vec<_>>()) {
                    cluster.start(peer);
                }
            }
            29..31 => {
                self.copies.insert(busy, cluster.copy_home(busy));
            }
            31..34 => self.restore(busy),
            34..36 => {
                let partitions = cluster.rng.u8(2..=3);
                for peer in &mut cluster.peers {
                    peer.partition = cluster.rng.u8(..partitions);
                }
            }
            36 => cluster.heal_partitions(),
            37..39 => cluster.peers[peer].skew += cluster.rng.i64(-100_000..100_000),
            39..42 if cluster.is_up(0) && cluster.peers.len() < PEERS => self.join(),
            42 if cluster.is_up(0) && !self.busy.contains(&anyone) => cluster.leave(anyone),
            _ => self.forge(anyone, id(busy)),
        }
    }

    fn join(&mut self) {
        let peer = self.cluster.join();
        self.cluster.peers[peer].dials_out_only = self.cluster.rng.bool();
    }

    fn write(&mut self, peer: usize) {
        let cluster = &mut self.cluster;
        let origin = if peer == 0 && cluster.rng.bool() { AUTHORITY } else { id(peer) };
        let changes = (0..cluster.rng.u8(1..4)).map(|_| change(cluster)).collect();
        if cluster.is_up(peer) {
            cluster.publish_to(peer, origin, changes);
        }
    }

    /// Restores a peer's home from its copy. The peer may then write before it hears from any
    /// other.
    fn restore(&mut self, peer: usize) {
        // Peers keep only four branches of a log. With more they drop updates, which the model
        // forbids.
        if self.cluster.peers[peer].restores < 3 {
            self.cluster.restore(peer, self.copies[&peer].clone());
            for _ in 0..self.cluster.rng.u8(..3) {
                self.write(peer);
            }
        }
    }

    /// Has a member send an update that it forged for `victim`, and some old frames, of which some
    /// are corrupted.
    fn forge(&mut self, to: usize, victim: Id) {
        let cluster = &mut self.cluster;
        let from = id(cluster.rng.usize(..cluster.peers.len()));
        let mut forger = sim::standalone_node(victim, HashKeys(1), 0, Disk::new());
        forger.add_neighbour(sim::START, from);
        forger.link_up(sim::START, from);
        forger.publish(sim::START * 2, victim, vec![set("forged", "x")]).expect("a small update");
        let mut frames: Vec<_> = forger.take_output().send.pop().into_iter().map(|s| s.1).collect();
        for _ in 0..4 {
            if let Some(frame) = cluster.rng.choice(&cluster.net.recent_frames) {
                let mut frame = frame.to_vec();
                let at = cluster.rng.usize(..frame.len());
                frame[at] ^= if cluster.rng.bool() { cluster.rng.u8(..) } else { 0 };
                frames.push(frame.into());
            }
        }
        for frame in frames {
            cluster.call(to, |node, now| node.receive(now, from, &frame));
        }
    }

    /// Heals partitions and restarts crashed peers. Loss, delay and clock skew continue.
    fn recover(&mut self) {
        for peer in 0..self.cluster.peers.len() {
            self.cluster.peers[peer].partition = 0;
            if is_down(&self.cluster, peer) {
                self.cluster.start(peer);
            }
        }
        // A restored authority may have permanently lost the record of who joined and who left.
        for peer in 0..self.cluster.peers.len() {
            if self.cluster.peers[peer].has_left {
                self.cluster.leave(peer);
            } else if !self.cluster.is_enrolled(peer) {
                self.cluster.enrol(peer);
            }
        }
        while self.cluster.peers.len() < PEERS {
            self.join();
        }
    }
}

fn is_down(cluster: &Cluster, peer: usize) -> bool {
    !cluster.is_up(peer) && !cluster.peers[peer].has_left
}

/// Makes a random change. There are few keys, so that writes collide. Some values are large enough
/// to evict history, and a few make a snapshot that needs several parts.
fn change(cluster: &mut Cluster) -> Change {
    let key = format!("key/{}", cluster.rng.u8(..5));
    let length = match cluster.rng.u8(..100) {
        0..40 => return delete(&key),
        40..92 => cluster.rng.usize(1..40),
        92..99 => cluster.rng.usize(3_000..9_000),
        _ => cluster.rng.usize(66_000..70_000),
    };
    set(&key, vec![cluster.rng.u8(..); length])
}

/// Describes which peers differ from peer 0, and in which logs.
fn differences(cluster: &Cluster) -> String {
    let describe = |peer: usize| {
        let node = cluster.node(peer);
        let first = cluster.node(0);
        let mut origins: BTreeSet<_> = node.origins().into_iter().chain(first.origins()).collect();
        origins.retain(|&origin| node.head(origin) != first.head(origin));
        let neighbours: Vec<_> = node.neighbours().iter().map(|n| sim::index(n.id)).collect();
        (!origins.is_empty()).then(|| format!("peer {peer}, next to {neighbours:?}: {origins:?}\n"))
    };
    cluster.live().into_iter().filter_map(describe).collect()
}

fn run(seed: u64) -> Cluster {
    let mut chaos = Chaos::new(seed);
    let rounds = if seed.is_multiple_of(20) { 3 } else { 1 };
    let mut steps: Vec<_> = (0..rounds).flat_map(|_| 0..STEPS).collect();
    chaos.cluster.rng.shuffle(&mut steps);
    for step in steps {
        chaos.step(step);
        let pause =
            if chaos.cluster.rng.u8(..120) == 0 { 10_000 } else { chaos.cluster.rng.u64(..150) };
        chaos.cluster.run(pause);
    }
    chaos.recover();
    let mut cluster = chaos.cluster;
    let live = cluster.live();
    let stays = |origin: Id| origin == AUTHORITY || live.contains(&sim::index(origin));
    let held = |cluster: &Cluster, peer| cluster.model.as_ref().expect("a model").held_by(peer);
    // Every update that any peer has now must reach all peers in the end.
    let all = live.iter().flat_map(|&peer| held(&cluster, peer));
    let expected: BTreeSet<_> = all.filter(|(origin, _)| stays(*origin)).collect();
    let is_done = |cluster: &Cluster| {
        cluster.has_converged()
            && live.iter().all(|&peer| held(cluster, peer).is_superset(&expected))
    };
    assert!(
        cluster.run_until(60_000, is_done),
        "the peers did not converge:\n{}",
        differences(&cluster)
    );
    for &peer in &live {
        assert_eq!(held(&cluster, peer), held(&cluster, 0));
        cluster.model.as_ref().expect("a model").check_node(peer, cluster.node(peer));
    }
    cluster
}

#[test]
fn fifty_peers_converge_on_the_model_under_every_fault() {
    let counters = RefCell::new(Vec::new());
    sim::for_seeds(200, |seed| {
        let cluster = run(seed);
        counters
            .borrow_mut()
            .extend(cluster.live().iter().map(|&peer| cluster.node(peer).counters()));
    });
    let counters = counters.into_inner();
    if counters.len() > PEERS {
        let happened = |count: fn(&Counters) -> u64| counters.iter().map(count).sum::<u64>() > 50;
        assert!(happened(|c| c.merges) && happened(|c| c.snapshots) && happened(|c| c.unadmitted));
        assert!(happened(|c| c.forged) && happened(|c| c.malformed) && happened(|c| c.replayed));
    }
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |cluster: Cluster| (cluster.now, cluster.node(0).counters(), cluster.net.dials);
    assert_eq!(trace(run(7)), trace(run(7)));
}
