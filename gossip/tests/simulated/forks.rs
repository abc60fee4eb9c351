//! Tests forked logs: homes restored from an old copy, and origins that sign conflicting updates.

use gossip::Config;

use crate::manual::ManualPeer;
use crate::sim::{self, Cluster, Disk, HashKeys, delete, id, set};

const ADA: usize = 1;

/// Ada copies her home, then deletes `gone`, adds `new` and changes `both`.
fn after_copy(seed: u64) -> (Cluster, Disk) {
    let mut cluster = Cluster::new(seed, Config::default());
    cluster.start_vo(6);
    cluster.run(1_000);
    cluster.publish(ADA, vec![set("gone", "x"), set("both", "old")]);
    let copy = cluster.copy_home(ADA);
    cluster.publish(ADA, vec![delete("gone"), set("new", "x"), set("both", "forgotten")]);
    (cluster, copy)
}

fn files(cluster: &Cluster, peer: usize) -> Vec<&str> {
    let keys = cluster.node(peer).entries(id(ADA)).map(|(key, _)| key);
    keys.filter(|key| *key != "card" && !key.starts_with("mark/")).collect()
}

#[test]
fn a_restored_home_recovers_the_updates_that_it_lost() {
    sim::for_seeds(10, |seed| {
        let (mut cluster, copy) = after_copy(seed);
        cluster.run(1_000);
        cluster.restore(ADA, copy);
        assert!(cluster.run_until(2_000, Cluster::has_converged));
        assert_eq!(files(&cluster, ADA), ["both", "new"]);
        assert_eq!(cluster.node(ADA).counters().merges, 0);
    });
}

#[test]
fn a_restored_home_that_writes_first_is_merged() {
    sim::for_seeds(20, |seed| {
        let (mut cluster, copy) = after_copy(seed);
        cluster.run(1_000);
        let clock_went_back = seed % 2 == 1;
        cluster.peers[ADA].skew = if clock_went_back { -3_600_000 } else { 0 };
        cluster.restore(ADA, copy);
        cluster.publish(ADA, vec![set("fresh", "x"), set("both", "latest")]);
        let is_merged =
            |cluster: &Cluster| cluster.has_converged() && cluster.node(ADA).counters().merges == 1;
        assert!(cluster.run_until(5_000, is_merged));
        for peer in cluster.live() {
            assert_eq!(files(&cluster, peer), ["both", "fresh", "new"]);
            assert!(
                clock_went_back || cluster.node(peer).get(id(ADA), "both").unwrap() == "latest"
            );
        }
    });
}

#[test]
fn an_empty_home_gets_its_log_back() {
    let (mut cluster, _) = after_copy(0);
    cluster.run(1_000);
    cluster.restore(ADA, Disk::new());
    cluster.publish(ADA, vec![set("fresh", "x")]);
    cluster.run(5_000);
    assert!(cluster.has_converged());
    assert_eq!(files(&cluster, ADA), ["both", "fresh", "new"]);
}

#[test]
fn branches_merge_while_their_origin_is_away_and_across_restarts() {
    sim::for_seeds(10, |seed| {
        let (mut cluster, copy) = after_copy(seed);
        for peer in 3..6 {
            cluster.peers[peer].partition = 1;
        }
        cluster.run(1_000);
        cluster.peers[ADA].partition = 1;
        cluster.restore(ADA, copy);
        cluster.publish(ADA, vec![set("fresh", "x"), delete("both")]);
        assert!(cluster.run_until(10_000, |cluster| files(cluster, 5) == ["fresh", "gone"]));
        cluster.crash(ADA);
        cluster.heal_partitions();
        let is_merged =
            |w: &Cluster| w.live().iter().all(|&peer| files(w, peer) == ["fresh", "new"]);
        assert!(cluster.run_until(15_000, is_merged));
        let home = cluster.copy_home(5);
        cluster.restore(5, home);
        assert!(is_merged(&cluster));
    });
}

#[test]
fn two_updates_under_one_number_have_the_same_winner_everywhere() {
    let mut one = ManualPeer::new(2);
    let mut twin = ManualPeer::new(2);
    let first = one.publish(vec![set("base", "x")]);
    twin.publish(vec![set("base", "x")]);
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    for (peer, second) in [
        (&mut ada, one.publish(vec![set("one", "x")])),
        (&mut bob, twin.publish(vec![set("twin", "x")])),
    ] {
        peer.receive(id(2), &first);
        peer.receive(id(2), &second);
    }
    assert_eq!(ada.node.head(id(2)), bob.node.head(id(2)));
    ada.sync(&mut bob, |frame| frame);
    bob.sync(&mut ada, |frame| frame);
    assert_eq!(ada.keys(id(2)), bob.keys(id(2)));
}

#[test]
fn endless_forks_are_bounded_and_end_the_same_in_any_order() {
    let fork = |n: u64| {
        let mut peer = ManualPeer::with(2, Config::default(), HashKeys(0), Disk::new());
        peer.node.publish(sim::START + n, id(2), vec![set(&format!("{n:02}"), "x")]).unwrap();
        peer.take_frames().pop().unwrap()
    };
    let forks: Vec<_> = (0..50).map(fork).collect();
    sim::for_seeds(5, |seed| {
        let mut forks = forks.clone();
        fastrand::Rng::with_seed(seed).shuffle(&mut forks);
        let mut ada = ManualPeer::new(0);
        for frame in &forks {
            ada.receive(id(2), frame);
        }
        assert_eq!(ada.keys(id(2)), ["46", "47", "48", "49"]);
        assert_eq!(ada.disk.len(), 1 + 4 * 3);
    });
}

#[test]
fn a_peer_that_missed_many_restarts_does_not_revive_deleted_keys() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    bob.receive(ada.id, &ada.publish(vec![set("gone", "x")]));
    ada.publish(vec![delete("gone")]);
    for n in 0..200 {
        ada = ManualPeer::with(0, Config::default(), HashKeys(0), ada.disk);
        ada.publish(vec![set("card", n.to_string()), delete(&n.to_string())]);
    }
    ada.sync(&mut bob, |frame| frame);
    bob.sync(&mut ada, |frame| frame);
    assert_eq!((ada.keys(id(0)), bob.keys(id(0))), (vec!["card"], vec!["card"]));
}
