//! A user's machine is lost, or the user leaves.

use crate::harness::{Peer, TestBed, eventually};

/// Creates the password that `vofs mount` would store in the peer's home.
fn mount_password(peer: &Peer) -> String {
    peer.ok(&format!("password create mount-{:.8}", peer.id()))
}

fn status_with(peer: &Peer, password: &str) -> u16 {
    peer.dav_with("bob", password).propfind("/d", "1").status
}

#[test]
fn the_password_of_a_mount_ends_with_its_peer_and_with_a_new_main_password() {
    let bed = TestBed::new();
    let (ada, laptop) = bed.ada_and_bob();
    let desktop = bed.join_with(&ada, "bob", "", "desktop", "");
    let passwords =
        [mount_password(&laptop), mount_password(&desktop), laptop.ok("password create phone")];
    let statuses = || passwords.each_ref().map(|password| status_with(&ada, password));
    assert_eq!(statuses(), [207, 207, 207]);
    ada.ok(&format!("peer remove {}", laptop.id()));
    assert_eq!(statuses(), [401, 207, 207]);
    assert!(ada.says("user passwd bob").contains("bob's mounts are signed out"));
    assert_eq!(statuses(), [401, 401, 207]);
    eventually("it ends at its own peer too", || status_with(&desktop, &passwords[1]) == 401);
}
