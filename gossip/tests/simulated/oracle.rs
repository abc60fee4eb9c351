//! The simulator's model notices what it is there to notice.

use gossip::Config;

use crate::sim::{AUTHORITY, World, id, set};

fn founded(seed: u64) -> World {
    let mut world = World::new(seed, Config::default());
    world.found(3);
    world.run(1_000);
    world
}

#[test]
#[should_panic(expected = "was not expelled")]
fn a_log_dropped_behind_the_drivers_back_is_noticed() {
    founded(0).call(1, |node, now| node.expel(now, id(2)));
}

#[test]
#[should_panic(expected = "lost synced updates")]
fn a_disk_that_forgets_a_sync_is_noticed() {
    let mut world = founded(0);
    let old = world.copy_home(1);
    world.publish(1, vec![set("file", "x")]);
    world.crash(1);
    world.peers[1].disk = old;
    world.start(1);
}

#[test]
fn the_authoritys_updates_survive_a_power_cut() {
    crate::sim::for_seeds(20, |seed| {
        let mut world = founded(seed);
        let head = world.publish_to(0, AUTHORITY, vec![set("revoked", "x")]);
        assert!(world.run_until(5_000, World::agrees));
        world.crash(1);
        world.start(1);
        assert_eq!(world.node(1).head(AUTHORITY), head);
    });
}
