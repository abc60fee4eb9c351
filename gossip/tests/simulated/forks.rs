//! Homes restored from an old copy, and origins that equivocate.

use gossip::Config;

use crate::pair::Hand;
use crate::sim::{self, Disk, HashKeys, World, delete, id, set};

const ADA: usize = 1;

/// Ada copies her home, then deletes `gone`, adds `new` and changes `both`.
fn after_copy(seed: u64) -> (World, Disk) {
    let mut world = World::new(seed, Config::default());
    world.found(6);
    world.run(1_000);
    world.publish(ADA, vec![set("gone", "x"), set("both", "old")]);
    let copy = world.copy_home(ADA);
    world.publish(ADA, vec![delete("gone"), set("new", "x"), set("both", "forgotten")]);
    (world, copy)
}

fn files(world: &World, peer: usize) -> Vec<&str> {
    let keys = world.node(peer).entries(id(ADA)).map(|(key, _)| key);
    keys.filter(|key| *key != "card" && !key.starts_with("mark/")).collect()
}

#[test]
fn a_restored_home_takes_back_what_it_forgot() {
    sim::for_seeds(10, |seed| {
        let (mut world, copy) = after_copy(seed);
        world.run(1_000);
        world.restore(ADA, copy);
        assert!(world.run_until(2_000, World::agrees));
        assert_eq!(files(&world, ADA), ["both", "new"]);
        assert_eq!(world.node(ADA).counters().merges, 0);
    });
}

#[test]
fn a_restored_home_that_writes_first_is_merged() {
    sim::for_seeds(20, |seed| {
        let (mut world, copy) = after_copy(seed);
        world.run(1_000);
        let clock_went_back = seed % 2 == 1;
        world.peers[ADA].skew = if clock_went_back { -3_600_000 } else { 0 };
        world.restore(ADA, copy);
        world.publish(ADA, vec![set("fresh", "x"), set("both", "latest")]);
        let is_merged = |world: &World| world.agrees() && world.node(ADA).counters().merges == 1;
        assert!(world.run_until(5_000, is_merged));
        for peer in world.live() {
            assert_eq!(files(&world, peer), ["both", "fresh", "new"]);
            assert!(clock_went_back || world.node(peer).get(id(ADA), "both").unwrap() == "latest");
        }
    });
}

#[test]
fn an_empty_home_gets_its_log_back() {
    let (mut world, _) = after_copy(0);
    world.run(1_000);
    world.restore(ADA, Disk::new());
    world.publish(ADA, vec![set("fresh", "x")]);
    world.run(5_000);
    assert!(world.agrees());
    assert_eq!(files(&world, ADA), ["both", "fresh", "new"]);
}

#[test]
fn branches_merge_while_their_origin_is_away_and_across_restarts() {
    sim::for_seeds(10, |seed| {
        let (mut world, copy) = after_copy(seed);
        (3..6).for_each(|peer| world.peers[peer].side = 1);
        world.run(1_000);
        world.peers[ADA].side = 1;
        world.restore(ADA, copy);
        world.publish(ADA, vec![set("fresh", "x"), delete("both")]);
        assert!(world.run_until(10_000, |world| files(world, 5) == ["fresh", "gone"]));
        world.crash(ADA);
        world.peers.iter_mut().for_each(|peer| peer.side = 0);
        let is_merged = |w: &World| w.live().iter().all(|&peer| files(w, peer) == ["fresh", "new"]);
        assert!(world.run_until(15_000, is_merged));
        let home = world.copy_home(5);
        world.restore(5, home);
        assert!(is_merged(&world));
    });
}

#[test]
fn two_updates_under_one_number_have_the_same_winner_everywhere() {
    let (mut one, mut twin) = (Hand::new(2), Hand::new(2));
    let first = one.publish(vec![set("base", "x")]);
    twin.publish(vec![set("base", "x")]);
    let (mut ada, mut bob) = (Hand::new(0), Hand::new(1));
    for (hand, second) in [
        (&mut ada, one.publish(vec![set("one", "x")])),
        (&mut bob, twin.publish(vec![set("twin", "x")])),
    ] {
        hand.receive(id(2), &first);
        hand.receive(id(2), &second);
    }
    assert_eq!(ada.node.head(id(2)), bob.node.head(id(2)));
    ada.sync(&mut bob, |frame| frame);
    bob.sync(&mut ada, |frame| frame);
    assert_eq!(ada.keys(id(2)), bob.keys(id(2)));
}

#[test]
fn endless_forks_are_bounded_and_end_the_same_in_any_order() {
    let fork = |n: u64| {
        let mut hand = Hand::with(2, Config::default(), HashKeys(0), Disk::new());
        hand.node.publish(sim::START + n, id(2), vec![set(&format!("{n:02}"), "x")]).unwrap();
        hand.sent().pop().unwrap()
    };
    let forks: Vec<_> = (0..50).map(fork).collect();
    sim::for_seeds(5, |seed| {
        let mut forks = forks.clone();
        fastrand::Rng::with_seed(seed).shuffle(&mut forks);
        let mut ada = Hand::new(0);
        forks.iter().for_each(|frame| drop(ada.receive(id(2), frame)));
        assert_eq!(ada.keys(id(2)), ["46", "47", "48", "49"]);
        assert_eq!(ada.disk.len(), 1 + 4 * 3);
    });
}

#[test]
fn a_peer_that_slept_through_many_restarts_brings_nothing_back() {
    let (mut ada, mut bob) = (Hand::new(0), Hand::new(1));
    bob.receive(ada.id, &ada.publish(vec![set("gone", "x")]));
    ada.publish(vec![delete("gone")]);
    for n in 0..200 {
        ada = Hand::with(0, Config::default(), HashKeys(0), ada.disk);
        ada.publish(vec![set("card", n.to_string()), delete(&n.to_string())]);
    }
    ada.sync(&mut bob, |frame| frame);
    bob.sync(&mut ada, |frame| frame);
    assert_eq!((ada.keys(id(0)), bob.keys(id(0))), (vec!["card"], vec!["card"]));
}
