//! Every kind of fault at once.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use gossip::{Change, Config, Counters, Id};

use crate::sim::{self, AUTHORITY, Disk, Faults, HashKeys, World, delete, id, set};

const PEERS: usize = 50;
const JOINERS: usize = 4;
/// A round shuffles this many steps, so that it has some of every kind.
const STEPS: u8 = 50;

struct Chaos {
    world: World,
    /// Most of what happens to logs happens to these few, so that faults pile up on them.
    busy: Vec<usize>,
    copies: BTreeMap<usize, Disk>,
}

impl Chaos {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed, Config::default());
        world.net.faults = Faults {
            delay: world.rng.u64(1..80),
            jitter: world.rng.u64(20..300),
            loss: 0.05 + world.rng.f64() * 0.25,
            duplication: world.rng.f64() * 0.1,
        };
        world.found(PEERS - JOINERS);
        for peer in &mut world.peers[1..] {
            peer.dials_out_only = world.rng.u8(..6) == 0;
            peer.skew = world.rng.i64(-600_000..600_000);
        }
        let busy = vec![0, 1, 2, 3];
        let copies = busy.iter().map(|&peer| (peer, world.copy_home(peer))).collect();
        Self { world, busy, copies }
    }

    fn step(&mut self, step: u8) {
        let world = &mut self.world;
        let anyone = world.rng.usize(..world.peers.len());
        let busy = self.busy[world.rng.usize(..self.busy.len())];
        let peer = if world.rng.u8(..4) == 0 { anyone } else { busy };
        match step {
            0..18 => self.write(peer),
            18..20 => world.crash(peer),
            20..22 => world.crash(anyone),
            22..29 => {
                let down = (0..world.peers.len()).filter(|&peer| is_down(world, peer));
                if let Some(peer) = world.rng.choice(down.collect::<Vec<_>>()) {
                    world.start(peer);
                }
            }
            29..31 => drop(self.copies.insert(busy, world.copy_home(busy))),
            31..34 => self.restore(busy),
            34..36 => {
                let sides = world.rng.u8(2..=3);
                world.peers.iter_mut().for_each(|peer| peer.side = world.rng.u8(..sides));
            }
            36 => world.peers.iter_mut().for_each(|peer| peer.side = 0),
            37..39 => world.peers[peer].skew += world.rng.i64(-100_000..100_000),
            39..42 if world.is_up(0) && world.peers.len() < PEERS => self.join(),
            42 if world.is_up(0) && !self.busy.contains(&anyone) => world.leave(anyone),
            _ => self.forge(anyone, id(busy)),
        }
    }

    fn join(&mut self) {
        let peer = self.world.join();
        self.world.peers[peer].dials_out_only = self.world.rng.bool();
    }

    fn write(&mut self, peer: usize) {
        let world = &mut self.world;
        let origin = if peer == 0 && world.rng.bool() { AUTHORITY } else { id(peer) };
        let changes = (0..world.rng.u8(1..4)).map(|_| change(world)).collect();
        if world.is_up(peer) {
            world.publish_to(peer, origin, changes);
        }
    }

    /// A peer restored by mistake may well write before it hears from anyone.
    fn restore(&mut self, peer: usize) {
        // Peers keep four branches of a log. Beyond that they drop updates, which the model forbids.
        if self.world.peers[peer].restores < 3 {
            self.world.restore(peer, self.copies[&peer].clone());
            for _ in 0..self.world.rng.u8(..3) {
                self.write(peer);
            }
        }
    }

    /// A member sends an update that it signed for another, and old frames, some of them mangled.
    fn forge(&mut self, to: usize, victim: Id) {
        let world = &mut self.world;
        let from = id(world.rng.usize(..world.peers.len()));
        let mut forger = sim::lone_node(victim, HashKeys(1), 0, Disk::new());
        forger.add_neighbour(sim::START, from);
        forger.link_up(sim::START, from);
        forger.publish(sim::START * 2, victim, vec![set("forged", "x")]).expect("a small update");
        let mut frames: Vec<_> = forger.take_output().send.pop().into_iter().map(|s| s.1).collect();
        for _ in 0..4 {
            if let Some(frame) = world.rng.choice(&world.net.overheard) {
                let mut frame = frame.to_vec();
                let at = world.rng.usize(..frame.len());
                frame[at] ^= if world.rng.bool() { world.rng.u8(..) } else { 0 };
                frames.push(frame.into());
            }
        }
        for frame in frames {
            world.call(to, |node, now| node.receive(now, from, &frame));
        }
    }

    /// Mends partitions and restarts the dead. Loss, delay and skew stay.
    fn calm(&mut self) {
        for peer in 0..self.world.peers.len() {
            self.world.peers[peer].side = 0;
            if is_down(&self.world, peer) {
                self.world.start(peer);
            }
        }
        // A restored authority may have forgotten for good who joined and who left.
        for peer in 0..self.world.peers.len() {
            match (self.world.peers[peer].has_left, self.world.is_enrolled(peer)) {
                (true, _) => self.world.leave(peer),
                (false, false) => self.world.enrol(peer),
                (false, true) => {}
            }
        }
        while self.world.peers.len() < PEERS {
            self.join();
        }
    }
}

fn is_down(world: &World, peer: usize) -> bool {
    !world.is_up(peer) && !world.peers[peer].has_left
}

/// Few keys, so that writes collide. Some values push history out, and a few need several parts.
fn change(world: &mut World) -> Change {
    let key = format!("key/{}", world.rng.u8(..5));
    let length = match world.rng.u8(..100) {
        0..40 => return delete(&key),
        40..92 => world.rng.usize(1..40),
        92..99 => world.rng.usize(3_000..9_000),
        _ => world.rng.usize(66_000..70_000),
    };
    set(&key, vec![world.rng.u8(..); length])
}

/// Who differs from peer 0, and in which logs.
fn differences(world: &World) -> String {
    let describe = |peer: usize| {
        let (node, first) = (world.node(peer), world.node(0));
        let mut origins: BTreeSet<_> = node.origins().into_iter().chain(first.origins()).collect();
        origins.retain(|&origin| node.head(origin) != first.head(origin));
        let neighbours: Vec<_> = node.neighbours().iter().map(|n| sim::index(n.id)).collect();
        (!origins.is_empty()).then(|| format!("peer {peer}, next to {neighbours:?}: {origins:?}\n"))
    };
    world.live().into_iter().filter_map(describe).collect()
}

fn run(seed: u64) -> World {
    let mut chaos = Chaos::new(seed);
    let rounds = if seed.is_multiple_of(20) { 3 } else { 1 };
    let mut steps: Vec<_> = (0..rounds).flat_map(|_| 0..STEPS).collect();
    chaos.world.rng.shuffle(&mut steps);
    for step in steps {
        chaos.step(step);
        let pause =
            if chaos.world.rng.u8(..120) == 0 { 10_000 } else { chaos.world.rng.u64(..150) };
        chaos.world.run(pause);
    }
    chaos.calm();
    let mut world = chaos.world;
    let live = world.live();
    let stays = |origin: Id| origin == AUTHORITY || live.contains(&sim::index(origin));
    let held = |world: &World, peer| world.model.as_ref().expect("a model").held_by(peer);
    // Whatever anybody holds now, everybody must hold in the end.
    let all = live.iter().flat_map(|&peer| held(&world, peer));
    let expected: BTreeSet<_> = all.filter(|(origin, _)| stays(*origin)).collect();
    let is_done = |world: &World| {
        world.agrees() && live.iter().all(|&peer| held(world, peer).is_superset(&expected))
    };
    assert!(
        world.run_until(60_000, is_done),
        "the peers did not converge:\n{}",
        differences(&world)
    );
    for &peer in &live {
        assert_eq!(held(&world, peer), held(&world, 0));
        world.model.as_ref().expect("a model").check_node(peer, world.node(peer));
    }
    world
}

#[test]
fn fifty_peers_converge_on_the_model_under_every_fault() {
    let counters = RefCell::new(Vec::new());
    sim::for_seeds(200, |seed| {
        let world = run(seed);
        counters.borrow_mut().extend(world.live().iter().map(|&peer| world.node(peer).counters()));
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
    let trace = |world: World| (world.now, world.node(0).counters(), world.net.dials);
    assert_eq!(trace(run(7)), trace(run(7)));
}
