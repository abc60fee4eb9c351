//! A user's machine is lost, or the user leaves.

use std::path::Path;

use super::files_below;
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

#[test]
fn a_device_that_retries_an_old_password_does_not_lock_out_the_right_one() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bob.ok("password create unused");
    let new = bob.ok("user passwd");
    let retry = |peer: &Peer, status| {
        let device = peer.dav("bob");
        for _ in 0..60 {
            device.get("/").is(status);
        }
    };
    for peer in [&ada, &bob] {
        retry(peer, 401);
        assert_eq!(status_with(peer, &new), 207);
    }

    // Without the authority, the peer cannot tell that the old password is not the unused one.
    ada.stop();
    bob.stop();
    bob.up("");
    retry(&bob, 503);
    bob.dav_with("bob", &new).get("/").is(200);

    ada.up("");
    eventually("the authority refuses it", || status_with(&bob, "bob-secret") == 401);
    bob.ok(&format!("user passwd --password-file {}", bed.password_file("bob")));
    assert_eq!(status_with(&bob, "bob-secret"), 207);
}

#[test]
fn a_removed_users_peer_drops_what_it_cached_and_keeps_their_own_writes() {
    for is_running in [true, false] {
        let bed = TestBed::new();
        let (ada, mut bob) = bed.ada_and_bob();
        bed.write("disk/pinned/confidential-name", "confidential");
        bed.write("disk/read", "confidential");
        bob.ok("pin /d/pinned");
        bob.dav("bob").get("/d/read").is(200);
        bob.ok("offline");
        bob.dav("bob").put("/d/draft", "bob's own").is(201);
        bob.stop();
        assert!(any_file_holds(&bob.home, "confidential"));
        if is_running {
            bob.up("");
        }
        ada.ok("user remove bob");
        if !is_running {
            bob.up("");
        }
        eventually("no file or name is left", || !any_file_holds(&bob.home, "confidential"));
        assert!(any_file_holds(&bob.home, "bob's own"));
    }
}

fn any_file_holds(home: &Path, text: &str) -> bool {
    let holds = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).contains(text);
    files_below(home).iter().any(|file| std::fs::read(file).is_ok_and(holds))
}
