//! Tests how neighbours are chosen, replaced and edited by hand, and how last-seen times spread.

use gossip::{Config, Neighbour};

use crate::sim::{self, Cluster, START, id, set};

fn running_cluster(seed: u64, count: usize) -> Cluster {
    let mut cluster = Cluster::new(seed, Config::default());
    cluster.start_vo(count);
    cluster.run(3_000);
    cluster
}

fn neighbour(cluster: &Cluster, peer: usize, other: usize) -> Option<Neighbour> {
    cluster.node(peer).neighbours().into_iter().find(|neighbour| neighbour.id == id(other))
}

#[test]
fn dead_neighbours_are_replaced() {
    sim::for_seeds(5, |seed| {
        let mut cluster = running_cluster(seed, 30);
        for neighbour in cluster.node(1).neighbours() {
            cluster.crash(sim::index(neighbour.id));
        }
        cluster.run(20_000);
        let neighbours = cluster.node(1).neighbours();
        assert!(
            neighbours.len() >= 4 && neighbours.iter().all(|n| cluster.is_up(sim::index(n.id)))
        );
    });
}

#[test]
fn a_healthy_overlay_is_stable_and_keeps_its_links_open() {
    let mut cluster = running_cluster(0, 50);
    let handshakes = cluster.net.handshakes;
    cluster.run(120_000);
    assert!(
        cluster.net.handshakes - handshakes < 2 * 50,
        "{}",
        cluster.net.handshakes - handshakes
    );
    assert!(cluster.live().iter().all(|&peer| cluster.node(peer).neighbours().len() <= 20));
}

#[test]
fn a_healed_partition_merges_although_both_sides_refilled() {
    sim::for_seeds(12, |seed| {
        let count = [5, 12, 32][seed as usize % 3];
        let mut cluster = running_cluster(seed, count);
        for peer in 0..count {
            cluster.peers[peer].partition = peer as u8 % 2;
        }
        cluster.run(if seed % 2 == 0 { 30_000 } else { 90_000 });
        for peer in 0..count {
            let neighbours = cluster.node(peer).neighbours();
            assert!(neighbours.iter().all(|n| sim::index(n.id) % 2 == peer % 2));
            assert!(neighbours.len() >= (count / 2 - 1).min(4));
            cluster.publish(peer, vec![set("file", "x")]);
        }
        cluster.run(1_000);
        cluster.heal_partitions();
        assert!(cluster.run_until(10_000, Cluster::has_converged));
    });
}

#[test]
fn peers_that_only_dial_out_get_every_update_at_once() {
    sim::for_seeds(5, |seed| {
        let mut cluster = Cluster::new(seed, Config::default());
        cluster.start_vo(1);
        for _ in 0..20 {
            let peer = cluster.join();
            cluster.peers[peer].dials_out_only = true;
        }
        for pause in [1_000, 70_000] {
            cluster.run(pause);
            for peer in [0, 7, 20] {
                cluster.publish(peer, vec![set("file", "x")]);
                assert!(cluster.run_until(100, Cluster::has_converged));
            }
        }
        cluster.crash(0);
        cluster.run(30_000);
        cluster.start(0);
        cluster.publish(3, vec![set("file", "y")]);
        assert!(cluster.run_until(15_000, Cluster::has_converged));
    });
}

#[test]
fn a_joiner_that_restarts_with_one_address_finds_it_among_many_members() {
    sim::for_seeds(10, |seed| {
        let mut cluster = Cluster::new(seed, Config::default());
        cluster.start_vo(1);
        for _ in 0..48 {
            let absent = cluster.join();
            cluster.crash(absent);
        }
        let joiner = cluster.join();
        cluster.peers[joiner].dials_out_only = true;
        cluster.run(1_000);
        let home = cluster.copy_home(joiner);
        cluster.restore(joiner, home);
        assert!(cluster.run_until(15_000, |cluster| neighbour(cluster, joiner, 0).is_some()));
    });
}

#[test]
fn a_neighbour_added_by_hand_is_kept_while_dead_and_across_restarts() {
    let mut cluster = running_cluster(0, 10);
    cluster.call(1, |node, now| node.add_neighbour(now, id(2)));
    cluster.crash(2);
    cluster.crash(1);
    cluster.start(1);
    cluster.run(70_000);
    let by_hand = |alive| Some(Neighbour { id: id(2), by_hand: true, alive });
    assert_eq!(neighbour(&cluster, 1, 2), by_hand(false));
    cluster.start(2);
    cluster.run(5_000);
    assert_eq!(neighbour(&cluster, 1, 2), by_hand(true));
}

#[test]
fn a_neighbour_removed_by_hand_stays_out_until_added() {
    let mut cluster = running_cluster(0, 3);
    cluster.call(1, |node, now| node.remove_neighbour(now, id(2)));
    cluster.crash(1);
    cluster.start(1);
    cluster.publish(2, vec![set("file", "x")]);
    for _ in 0..150 {
        cluster.run(1_000);
        assert_eq!((neighbour(&cluster, 1, 2), neighbour(&cluster, 2, 1)), (None, None));
    }
    assert!(cluster.has_converged(), "its updates still come by way of the others");
    cluster.call(1, |node, now| node.add_neighbour(now, id(2)));
    cluster.run(500);
    assert!(neighbour(&cluster, 1, 2).unwrap().alive && neighbour(&cluster, 2, 1).unwrap().alive);
}

#[test]
fn an_expelled_peer_is_erased_and_not_talked_to() {
    let mut cluster = running_cluster(0, 4);
    cluster.call(1, |node, now| node.add_neighbour(now, id(3)));
    for peer in 0..3 {
        cluster.expel(peer, id(3));
    }
    cluster.run(100);
    let received = cluster.node(3).counters().frames_received;
    cluster.publish(3, vec![set("file", "x")]);
    cluster.run(20_000);
    assert_eq!(cluster.node(3).counters().frames_received, received);
    assert!(!cluster.node(1).origins().contains(&id(3)));
    assert!(cluster.copy_home(1).keys().all(|key| key[1..17] != id(3).0));
}

#[test]
fn last_seen_times_spread_correctly_despite_clock_skew() {
    let mut cluster = Cluster::new(0, Config::default());
    cluster.net.faults.delay = 200;
    cluster.start_vo(32);
    for peer in 1..32 {
        cluster.peers[peer].skew = cluster.rng.i64(-9_000_000..9_000_000);
    }
    cluster.run(30_000);
    cluster.crash(31);
    cluster.run(60_000);
    for peer in 0..31 {
        let seen = |other| {
            let wall = cluster.node(peer).last_seen(id(other)).unwrap();
            wall.saturating_add_signed(-cluster.peers[peer].skew) - START
        };
        assert!((0..31).all(|other| (70_000..=90_000).contains(&seen(other))));
        assert!((15_000..=30_200).contains(&seen(31)), "{}", seen(31));
    }
}
