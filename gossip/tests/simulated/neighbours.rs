//! Choosing, replacing and editing neighbours, and knowing who is up.

use gossip::{Config, Neighbour};

use crate::sim::{self, START, World, id, set};

fn settled(seed: u64, count: usize) -> World {
    let mut world = World::new(seed, Config::default());
    world.found(count);
    world.run(3_000);
    world
}

fn neighbour(world: &World, peer: usize, other: usize) -> Option<Neighbour> {
    world.node(peer).neighbours().into_iter().find(|neighbour| neighbour.id == id(other))
}

#[test]
fn dead_neighbours_are_replaced() {
    sim::for_seeds(5, |seed| {
        let mut world = settled(seed, 30);
        for neighbour in world.node(1).neighbours() {
            world.crash(sim::index(neighbour.id));
        }
        world.run(20_000);
        let neighbours = world.node(1).neighbours();
        assert!(neighbours.len() >= 4 && neighbours.iter().all(|n| world.is_up(sim::index(n.id))));
    });
}

#[test]
fn a_healthy_overlay_is_stable_and_keeps_its_links_open() {
    let mut world = settled(0, 50);
    let handshakes = world.net.handshakes;
    world.run(120_000);
    assert!(world.net.handshakes - handshakes < 2 * 50, "{}", world.net.handshakes - handshakes);
    assert!(world.live().iter().all(|&peer| world.node(peer).neighbours().len() <= 20));
}

#[test]
fn a_healed_partition_merges_although_both_sides_refilled() {
    sim::for_seeds(12, |seed| {
        let count = [5, 12, 32][seed as usize % 3];
        let mut world = settled(seed, count);
        (0..count).for_each(|peer| world.peers[peer].side = peer as u8 % 2);
        world.run(if seed % 2 == 0 { 30_000 } else { 90_000 });
        for peer in 0..count {
            let neighbours = world.node(peer).neighbours();
            assert!(neighbours.iter().all(|n| sim::index(n.id) % 2 == peer % 2));
            assert!(neighbours.len() >= (count / 2 - 1).min(4));
            world.publish(peer, vec![set("file", "x")]);
        }
        world.run(1_000);
        world.peers.iter_mut().for_each(|peer| peer.side = 0);
        assert!(world.run_until(10_000, World::agrees));
    });
}

#[test]
fn peers_that_only_dial_out_get_every_update_at_once() {
    sim::for_seeds(5, |seed| {
        let mut world = World::new(seed, Config::default());
        world.found(1);
        for _ in 0..20 {
            let peer = world.join();
            world.peers[peer].dials_out_only = true;
        }
        for pause in [1_000, 70_000] {
            world.run(pause);
            for peer in [0, 7, 20] {
                world.publish(peer, vec![set("file", "x")]);
                assert!(world.run_until(100, World::agrees));
            }
        }
        world.crash(0);
        world.run(30_000);
        world.start(0);
        world.publish(3, vec![set("file", "y")]);
        assert!(world.run_until(15_000, World::agrees));
    });
}

#[test]
fn a_joiner_that_restarts_with_one_address_finds_it_among_many_members() {
    sim::for_seeds(10, |seed| {
        let mut world = World::new(seed, Config::default());
        world.found(1);
        for _ in 0..48 {
            let absent = world.join();
            world.crash(absent);
        }
        let joiner = world.join();
        world.peers[joiner].dials_out_only = true;
        world.run(1_000);
        let home = world.copy_home(joiner);
        world.restore(joiner, home);
        assert!(world.run_until(15_000, |world| neighbour(world, joiner, 0).is_some()));
    });
}

#[test]
fn a_neighbour_added_by_hand_is_kept_while_dead_and_across_restarts() {
    let mut world = settled(0, 10);
    world.call(1, |node, now| node.add_neighbour(now, id(2)));
    world.crash(2);
    world.crash(1);
    world.start(1);
    world.run(70_000);
    let by_hand = |alive| Some(Neighbour { id: id(2), by_hand: true, alive });
    assert_eq!(neighbour(&world, 1, 2), by_hand(false));
    world.start(2);
    world.run(5_000);
    assert_eq!(neighbour(&world, 1, 2), by_hand(true));
}

#[test]
fn a_neighbour_removed_by_hand_stays_out_until_added() {
    let mut world = settled(0, 3);
    world.call(1, |node, now| node.remove_neighbour(now, id(2)));
    world.crash(1);
    world.start(1);
    world.publish(2, vec![set("file", "x")]);
    for _ in 0..150 {
        world.run(1_000);
        assert_eq!((neighbour(&world, 1, 2), neighbour(&world, 2, 1)), (None, None));
    }
    assert!(world.agrees(), "its updates still come by way of the others");
    world.call(1, |node, now| node.add_neighbour(now, id(2)));
    world.run(500);
    assert!(neighbour(&world, 1, 2).unwrap().alive && neighbour(&world, 2, 1).unwrap().alive);
}

#[test]
fn an_expelled_peer_is_erased_and_not_talked_to() {
    let mut world = settled(0, 4);
    world.call(1, |node, now| node.add_neighbour(now, id(3)));
    (0..3).for_each(|peer| world.expel(peer, id(3)));
    world.run(100);
    let received = world.node(3).counters().frames_received;
    world.publish(3, vec![set("file", "x")]);
    world.run(20_000);
    assert_eq!(world.node(3).counters().frames_received, received);
    assert!(!world.node(1).origins().contains(&id(3)));
    assert!(world.copy_home(1).keys().all(|key| key[1..17] != id(3).0));
}

#[test]
fn last_seen_is_right_by_hearsay_whatever_the_clocks_say() {
    let mut world = World::new(0, Config::default());
    world.net.faults.delay = 200;
    world.found(32);
    (1..32).for_each(|peer| world.peers[peer].skew = world.rng.i64(-9_000_000..9_000_000));
    world.run(30_000);
    world.crash(31);
    world.run(60_000);
    for peer in 0..31 {
        let seen = |other| {
            let wall = world.node(peer).last_seen(id(other)).unwrap();
            wall.saturating_add_signed(-world.peers[peer].skew) - START
        };
        assert!((0..31).all(|other| (70_000..=90_000).contains(&seen(other))));
        assert!((15_000..=30_200).contains(&seen(31)), "{}", seen(31));
    }
}
