//! Pushes, requires, digests and snapshots, each on its own.

use gossip::{Config, FrameKind, Kind};

use crate::pair::Hand;
use crate::sim::{self, AUTHORITY, Faults, World, delete, id, set};

/// Peers 0, 1, 2 and so on in a row, joined by hand.
fn chain(seed: u64, length: usize, config: Config) -> World {
    let mut world = World::new(seed, Config { automatic: false, ..config });
    world.found(length);
    for peer in 1..length {
        world.call(peer, |node, now| node.add_neighbour(now, id(peer - 1)));
    }
    world.run(2_000);
    world
}

fn frames(world: &World, kind: FrameKind) -> u64 {
    world.traffic.get(&kind).map_or(0, |traffic| traffic.frames)
}

/// Peer 1 misses `count` updates of peer 0.
fn miss(world: &mut World, count: usize) {
    world.net.deaf = Some(1);
    for n in 0..count {
        world.publish(0, vec![set(&format!("missed/{n}"), "x")]);
    }
    world.net.deaf = None;
}

#[test]
fn an_update_reaches_32_peers_within_ten_link_delays() {
    sim::for_seeds(8, |seed| {
        let mut world = World::new(seed, Config::default());
        world.found(1);
        for _ in 1..32 {
            world.join();
            world.run(100);
        }
        assert!(world.run_until(1_000, World::agrees));
        for peer in 0..32 {
            world.publish(peer, vec![set("file", "x")]);
            assert!(world.run_until(100, World::agrees));
        }
    });
}

#[test]
fn an_update_is_forwarded_once() {
    let mut world = chain(0, 9, Config::default());
    world.call(8, |node, now| node.add_neighbour(now, id(0)));
    world.run(1_000);
    world.traffic.clear();
    world.publish(0, vec![set("file", "x")]);
    world.run(5_000);
    assert!(world.agrees());
    assert_eq!(frames(&world, FrameKind::Push), 10, "two from the origin, one from each other");
}

#[test]
fn a_gap_is_filled_only_with_require() {
    let recovers = |require, digests| {
        let mut world = chain(0, 3, Config { require, digests, ..Config::default() });
        miss(&mut world, 3);
        world.publish(0, vec![set("later", "x")]);
        world.run_until(30_000, World::agrees)
    };
    assert!(recovers(true, true) && recovers(true, false));
    assert!(!recovers(false, true));
}

#[test]
fn a_lost_last_update_is_noticed_only_with_digests() {
    let recovers = |digests| {
        let mut world = chain(0, 3, Config { digests, ..Config::default() });
        miss(&mut world, 1);
        world.run_until(30_000, World::agrees)
    };
    assert!(recovers(true));
    assert!(!recovers(false));
}

#[test]
fn one_require_fetches_a_whole_range() {
    for count in [1, 2, 4, 8, 1000] {
        let mut world = chain(0, 2, Config { digests: false, ..Config::default() });
        world.model = None;
        miss(&mut world, count);
        world.publish(0, vec![set("later", "x")]);
        assert!(world.run_until(300, World::agrees));
        assert_eq!(frames(&world, FrameKind::Require), 1);
        assert_eq!(world.node(1).counters().snapshots, u64::from(count == 1000));
    }
}

#[test]
fn a_require_goes_no_further_than_its_hop_limit() {
    // Peer 3 alone sees the gap, and only peer 0 can fill it.
    let recovers = |require_hops| {
        let mut world = chain(0, 4, Config { require_hops, digests: false, ..Config::default() });
        miss(&mut world, 1);
        let mut origin = Hand::with(0, Config::default(), sim::HashKeys(0), world.copy_home(0));
        let later = origin.publish(vec![set("later", "x")]);
        world.model = None;
        world.call(3, |node, now| node.receive(now, id(2), &later));
        world.run_until(5_000, |world| world.node(3).get(id(0), "later").is_some())
    };
    assert!(recovers(2));
    assert!(!recovers(1));
}

#[test]
fn an_update_that_comes_before_its_origin_is_admitted_is_kept() {
    let (mut late, mut bob) = (Hand::new(7), Hand::new(1));
    bob.receive(id(0), &late.publish(vec![set("card", "x")]));
    assert_eq!((bob.node.head(id(7)), bob.node.counters().unadmitted), (0, 1));
    bob.node.admit(sim::START, id(7), Kind::Peer);
    assert_eq!(bob.keys(id(7)), ["card"]);
}

#[test]
fn a_joiner_that_chooses_no_neighbours_still_learns_everything() {
    sim::for_seeds(10, |seed| {
        let mut world = chain(seed, 5, Config::default());
        world.net.faults.loss = 0.2;
        let joiner = world.join();
        assert!(world.run_until(20_000, World::agrees));
        assert_eq!(world.node(joiner).neighbours(), []);
    });
}

#[test]
fn a_large_busy_log_is_fetched_whole_under_loss() {
    sim::for_seeds(2, |seed| {
        let mut world = World::new(seed, Config::default());
        world.model = None;
        world.found(1);
        for batch in 0..20 {
            let users = (0..5_000).map(|n| set(&format!("user/{batch}/{n}"), [1; 80]));
            world.publish_to(0, AUTHORITY, users.collect());
        }
        world.net.faults = Faults { delay: 50, jitter: 20, loss: 0.2, duplication: 0.02 };
        let joiner = world.join();
        let users = |world: &World| world.node(joiner).entries(AUTHORITY).count();
        while world.node(joiner).head(AUTHORITY) == 0 {
            assert!(world.now < 20_000 && users(&world) == 0);
            world.publish_to(0, AUTHORITY, vec![set("busy", world.now.to_string())]);
            world.run(100);
        }
        assert!(users(&world) > 100_000);
        assert!(world.run_until(10_000, World::agrees));
        assert!(world.node(joiner).entries(AUTHORITY).eq(world.node(0).entries(AUTHORITY)));
        assert_eq!(world.node(joiner).counters().snapshots, 1);
    });
}

#[test]
fn a_snapshot_is_delivered_as_a_difference() {
    let mut world = chain(0, 2, Config::default());
    world.publish(0, vec![set("kept", "x"), set("gone", "x")]);
    world.run(100);
    world.net.deaf = Some(1);
    world.publish(0, vec![delete("gone"), set("big", [0; 10_000])]);
    world.net.deaf = None;
    // The model adds up the deliveries.
    assert!(world.run_until(5_000, World::agrees));
    assert_eq!(world.node(1).counters().snapshots, 1);
    world.model.as_ref().unwrap().check_node(1, world.node(1));
}

#[test]
fn peers_that_admit_different_members_stop_comparing_them() {
    let mut world = World::new(0, Config::default());
    world.found(20);
    for peer in 0..10 {
        world.expel(peer, id(19));
    }
    let churn = |world: &mut World| {
        for n in 0..200 {
            world.publish(n % 19, vec![set("file", n.to_string())]);
            world.run(300);
        }
    };
    churn(&mut world);
    world.traffic.clear();
    churn(&mut world);
    let [buckets, digests] =
        [FrameKind::Buckets, FrameKind::Digest].map(|kind| frames(&world, kind));
    assert!(buckets * 10 < digests, "{buckets} comparisons for {digests} digests");
}
