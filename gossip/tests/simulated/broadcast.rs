//! Tests pushes, requires, digests and snapshots, each in isolation.

use gossip::{Config, FrameKind, Kind};

use crate::manual::ManualPeer;
use crate::sim::{self, AUTHORITY, Cluster, Faults, delete, id, set};

/// Builds a cluster in which peers 0, 1, 2 and so on form a line of neighbours added by hand.
fn chain(seed: u64, length: usize, config: Config) -> Cluster {
    let mut cluster = Cluster::new(seed, Config { automatic: false, ..config });
    cluster.start_vo(length);
    for peer in 1..length {
        cluster.call(peer, |node, now| node.add_neighbour(now, id(peer - 1)));
    }
    cluster.run(2_000);
    cluster
}

fn frames_sent(cluster: &Cluster, kind: FrameKind) -> u64 {
    cluster.traffic.get(&kind).map_or(0, |traffic| traffic.frames)
}

/// Has peer 0 publish `count` updates that peer 1 does not receive.
fn publish_missed_updates(cluster: &mut Cluster, count: usize) {
    cluster.net.drop_frames_to = Some(1);
    for n in 0..count {
        cluster.publish(0, vec![set(&format!("missed/{n}"), "x")]);
    }
    cluster.net.drop_frames_to = None;
}

#[test]
fn an_update_reaches_32_peers_within_ten_link_delays() {
    sim::for_seeds(8, |seed| {
        let mut cluster = Cluster::new(seed, Config::default());
        cluster.start_vo(1);
        for _ in 1..32 {
            cluster.join();
            cluster.run(100);
        }
        assert!(cluster.run_until(1_000, Cluster::has_converged));
        for peer in 0..32 {
            cluster.publish(peer, vec![set("file", "x")]);
            assert!(cluster.run_until(100, Cluster::has_converged));
        }
    });
}

#[test]
fn an_update_is_forwarded_once() {
    let mut cluster = chain(0, 9, Config::default());
    cluster.call(8, |node, now| node.add_neighbour(now, id(0)));
    cluster.run(1_000);
    cluster.traffic.clear();
    cluster.publish(0, vec![set("file", "x")]);
    cluster.run(5_000);
    assert!(cluster.has_converged());
    assert_eq!(
        frames_sent(&cluster, FrameKind::Push),
        10,
        "two from the origin, one from each other"
    );
}

#[test]
fn a_gap_is_filled_only_with_require() {
    let recovers = |require, digests| {
        let mut cluster = chain(0, 3, Config { require, digests, ..Config::default() });
        publish_missed_updates(&mut cluster, 3);
        cluster.publish(0, vec![set("later", "x")]);
        cluster.run_until(30_000, Cluster::has_converged)
    };
    assert!(recovers(true, true) && recovers(true, false));
    assert!(!recovers(false, true));
}

#[test]
fn a_lost_last_update_is_noticed_only_with_digests() {
    let recovers = |digests| {
        let mut cluster = chain(0, 3, Config { digests, ..Config::default() });
        publish_missed_updates(&mut cluster, 1);
        cluster.run_until(30_000, Cluster::has_converged)
    };
    assert!(recovers(true));
    assert!(!recovers(false));
}

#[test]
fn one_require_fetches_a_whole_range() {
    for count in [1, 2, 4, 8, 1000] {
        let mut cluster = chain(0, 2, Config { digests: false, ..Config::default() });
        cluster.model = None;
        publish_missed_updates(&mut cluster, count);
        cluster.publish(0, vec![set("later", "x")]);
        assert!(cluster.run_until(300, Cluster::has_converged));
        assert_eq!(frames_sent(&cluster, FrameKind::Require), 1);
        assert_eq!(cluster.node(1).counters().snapshots, u64::from(count == 1000));
    }
}

#[test]
fn a_require_goes_no_further_than_its_hop_limit() {
    // Peer 3 alone sees the gap, and only peer 0 can fill it.
    let recovers = |require_hops| {
        let mut cluster = chain(0, 4, Config { require_hops, digests: false, ..Config::default() });
        publish_missed_updates(&mut cluster, 1);
        let mut origin =
            ManualPeer::with(0, Config::default(), sim::HashKeys(0), cluster.copy_home(0));
        let later = origin.publish(vec![set("later", "x")]);
        cluster.model = None;
        cluster.call(3, |node, now| node.receive(now, id(2), &later));
        cluster.run_until(5_000, |cluster| cluster.node(3).get(id(0), "later").is_some())
    };
    assert!(recovers(2));
    assert!(!recovers(1));
}

#[test]
fn an_update_that_comes_before_its_origin_is_admitted_is_kept() {
    let mut late = ManualPeer::new(7);
    let mut bob = ManualPeer::new(1);
    bob.receive(id(0), &late.publish(vec![set("card", "x")]));
    assert_eq!((bob.node.head(id(7)), bob.node.counters().unadmitted), (0, 1));
    bob.node.admit(sim::START, id(7), Kind::Peer);
    assert_eq!(bob.keys(id(7)), ["card"]);
}

#[test]
fn a_joiner_that_chooses_no_neighbours_still_learns_everything() {
    sim::for_seeds(10, |seed| {
        let mut cluster = chain(seed, 5, Config::default());
        cluster.net.faults.loss = 0.2;
        let joiner = cluster.join();
        assert!(cluster.run_until(20_000, Cluster::has_converged));
        assert_eq!(cluster.node(joiner).neighbours(), []);
    });
}

#[test]
fn a_large_busy_log_is_fetched_whole_under_loss() {
    sim::for_seeds(2, |seed| {
        let mut cluster = Cluster::new(seed, Config::default());
        cluster.model = None;
        cluster.start_vo(1);
        for batch in 0..20 {
            let users = (0..5_000).map(|n| set(&format!("user/{batch}/{n}"), [1; 80]));
            cluster.publish_to(0, AUTHORITY, users.collect());
        }
        cluster.net.faults = Faults { delay: 50, jitter: 20, loss: 0.2, duplication: 0.02 };
        let joiner = cluster.join();
        let users = |cluster: &Cluster| cluster.node(joiner).entries(AUTHORITY).count();
        while cluster.node(joiner).head(AUTHORITY) == 0 {
            assert!(cluster.now < 20_000 && users(&cluster) == 0);
            cluster.publish_to(0, AUTHORITY, vec![set("busy", cluster.now.to_string())]);
            cluster.run(100);
        }
        assert!(users(&cluster) > 100_000);
        assert!(cluster.run_until(10_000, Cluster::has_converged));
        assert!(cluster.node(joiner).entries(AUTHORITY).eq(cluster.node(0).entries(AUTHORITY)));
        assert_eq!(cluster.node(joiner).counters().snapshots, 1);
    });
}

#[test]
fn a_snapshot_is_delivered_as_a_difference() {
    let mut cluster = chain(0, 2, Config::default());
    cluster.publish(0, vec![set("kept", "x"), set("gone", "x")]);
    cluster.run(100);
    cluster.net.drop_frames_to = Some(1);
    cluster.publish(0, vec![delete("gone"), set("big", [0; 10_000])]);
    cluster.net.drop_frames_to = None;
    // The model checks that the deliveries add up to the right entries.
    assert!(cluster.run_until(5_000, Cluster::has_converged));
    assert_eq!(cluster.node(1).counters().snapshots, 1);
    cluster.model.as_ref().unwrap().check_node(1, cluster.node(1));
}

#[test]
fn peers_that_admit_different_members_stop_comparing_them() {
    let mut cluster = Cluster::new(0, Config::default());
    cluster.start_vo(20);
    for peer in 0..10 {
        cluster.expel(peer, id(19));
    }
    let churn = |cluster: &mut Cluster| {
        for n in 0..200 {
            cluster.publish(n % 19, vec![set("file", n.to_string())]);
            cluster.run(300);
        }
    };
    churn(&mut cluster);
    cluster.traffic.clear();
    churn(&mut cluster);
    let buckets = frames_sent(&cluster, FrameKind::Buckets);
    let digests = frames_sent(&cluster, FrameKind::Digest);
    assert!(buckets * 10 < digests, "{buckets} comparisons for {digests} digests");
}
