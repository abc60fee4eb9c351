//! Tests that the simulator's reference model detects the bugs that it is meant to detect.

use gossip::Config;

use crate::sim::{AUTHORITY, Cluster, id, set};

fn running_cluster(seed: u64) -> Cluster {
    let mut cluster = Cluster::new(seed, Config::default());
    cluster.start_vo(3);
    cluster.run(1_000);
    cluster
}

#[test]
#[should_panic(expected = "was not expelled")]
fn the_model_detects_a_log_dropped_without_an_expulsion() {
    running_cluster(0).call(1, |node, now| node.expel(now, id(2)));
}

#[test]
#[should_panic(expected = "lost synced updates")]
fn the_model_detects_the_loss_of_synced_updates() {
    let mut cluster = running_cluster(0);
    let old = cluster.copy_home(1);
    cluster.publish(1, vec![set("file", "x")]);
    cluster.crash(1);
    cluster.peers[1].disk = old;
    cluster.start(1);
}

#[test]
fn the_authoritys_updates_survive_a_power_cut() {
    crate::sim::for_seeds(20, |seed| {
        let mut cluster = running_cluster(seed);
        let head = cluster.publish_to(0, AUTHORITY, vec![set("revoked", "x")]);
        assert!(cluster.run_until(5_000, Cluster::has_converged));
        cluster.crash(1);
        cluster.start(1);
        assert_eq!(cluster.node(1).head(AUTHORITY), head);
    });
}
