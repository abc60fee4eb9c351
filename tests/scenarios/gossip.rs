//! Real peers finding each other, and one tree, as they come and go.

use std::process::Command;

use crate::harness::{Peer, TestBed, eventually, free_address};

fn paths(peer: &Peer) -> Vec<String> {
    peer.column("tree", "path")
}

#[test]
fn a_peer_that_was_away_catches_up_from_anyone_and_nothing_comes_back() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let carol = bed.join(&ada, "carol", "");
    bob.sync_with(&carol);
    bob.stop();
    for n in 0..5 {
        ada.ok(&format!("expose disk /e{n}"));
    }
    ada.ok("unexpose /d");
    ada.ok("unexpose /e2");
    carol.sync_with(&ada);
    ada.kill();
    bob.up("");
    eventually("bob catches up", || paths(&bob) == ["/e0", "/e1", "/e3", "/e4"]);
    assert_eq!(paths(&carol), paths(&bob));
}

#[test]
fn an_exposure_that_a_peer_has_listed_survives_its_crash_with_no_other_peer_up() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for path in ["/d/one", "/d/two", "/d/three"] {
        ada.ok(&format!("expose disk {path}"));
        eventually("bob hears of it", || paths(&bob).iter().any(|known| known == path));
        bob.kill();
        ada.kill();
        bob.up("");
        assert_eq!(paths(&bob).iter().filter(|known| *known == path).count(), 1);
        ada.up("");
    }
}

#[test]
fn the_peer_list_shows_who_is_online() {
    let bed = TestBed::spawned();
    let (ada, mut bob) = bed.ada_and_bob();
    bob.ok("expose disk /bobs");
    ada.sync_with(&bob);
    let row = ada.json("peer list")[1].clone();
    assert_eq!(
        (&row["user"], &row["addresses"][0], &row["version"]),
        (&"bob".into(), &bob.address.to_string().into(), &env!("CARGO_PKG_VERSION").into())
    );
    assert!(row["free_bytes"].as_u64().unwrap() > 0 && row["online"] == true);
    assert_eq!(ada.column("tree", "owner"), ["bob", "ada"]);

    bob.kill();
    eventually("bob is offline", || ada.column("tree", "online") == ["false", "true"]);
    let seen: jiff::Timestamp = ada.column("peer list", "last_seen")[1].parse().unwrap();
    assert!(seen <= bed.now());
    assert!(ada.ok("tree").contains("offline"));
}

#[test]
fn a_peer_that_moves_is_found_again_even_with_the_authority_away() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let carol = bed.join(&ada, "carol", "");
    bed.write("bobs/f", "found");
    bob.ok("expose bobs /b");
    bob.ok("setacl -dir /b -acl member r");
    carol.sync_with(&bob);
    ada.kill();
    bob.stop();
    bob.address = free_address();
    bob.up("");
    eventually("carol finds bob", || carol.dav("carol").get("/b/f").text == "found");
}

#[test]
fn two_peers_that_both_moved_meet_again_by_hand() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for peer in [&mut ada, &mut bob] {
        peer.stop();
        peer.address = free_address();
    }
    ada.up("");
    bob.up("");
    bob.refuses(&format!("neighbour add {}", free_address()), "no peer of this VO answers there");
    bob.ok(&format!("neighbour add {}", ada.address));
    ada.ok("expose disk /new");
    eventually("bob hears of it", || paths(&bob) == ["/d", "/new"]);
}

#[test]
fn a_peer_that_can_only_dial_out_hears_everything_and_uses_others_files() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let hidden = bed.join_with(
        &ada,
        "carol",
        "teacher",
        "hidden",
        &format!("--advertise {}", free_address()),
    );
    bed.write("bobs/f", "bob's");
    bob.ok("expose bobs /d/bob");
    eventually("carol hears of it", || hidden.dav("carol").get("/d/bob/f").text == "bob's");
    hidden.dav("carol").put("/d/hers", "").is(201);
    hidden.ok("expose bobs /carols");
    eventually("bob hears from carol", || paths(&bob).contains(&"/carols".into()));
}

#[test]
fn a_neighbour_list_edited_by_hand_is_kept_and_updates_travel_through_it() {
    let bed = TestBed::spawned();
    let mut ada = bed.found();
    ada.stop();
    ada.up("--neighbours manual");
    let [bob, mut carol] =
        ["bob", "carol"].map(|user| bed.join_with(&ada, user, "", user, "--neighbours manual"));
    bob.sync_with(&carol);
    bob.ok("neighbour add ada");
    carol.ok("neighbour add bob");
    carol.ok(&format!("neighbour remove {:.8}", ada.id()));
    carol.refuses("neighbour add carol", "this peer itself");
    carol.refuses("neighbour add nobody", "no peer is called");
    carol.crash_and_restart();

    bed.mkdir("disk");
    ada.ok("expose disk /d");
    eventually("carol hears of it through bob", || paths(&carol) == ["/d"]);
    assert_eq!(
        (carol.column("neighbour list", "user"), carol.column("neighbour list", "by_hand")),
        (vec!["bob".into()], vec!["true".into()])
    );
}

#[test]
fn a_home_restored_from_an_old_copy_does_not_split_the_view() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.write("bobs/f", "bob's");
    bob.ok("expose bobs /b/kept");
    bob.ok("expose bobs /b/withdrawn");
    bob.stop();
    assert!(
        Command::new("cp")
            .arg("-Rp")
            .args([&bob.home, &bed.path("copy")])
            .status()
            .unwrap()
            .success()
    );
    bob.up("");
    bob.ok("unexpose /b/withdrawn");
    bob.ok("expose bobs /b/forgotten");
    ada.sync_with(&bob);
    bob.stop();
    ada.stop();

    // The old copy writes before it has heard from anyone.
    std::fs::remove_dir_all(&bob.home).unwrap();
    std::fs::rename(bed.path("copy"), &bob.home).unwrap();
    bob.up("");
    bob.ok("expose bobs /d/after");
    ada.up("");
    eventually("both have one tree", || {
        assert!(!paths(&ada).contains(&"/b/withdrawn".into()));
        // The copy never knew which folder `/b/forgotten` was, so it withdraws it.
        [&ada, &bob].iter().all(|peer| paths(peer) == ["/b/kept", "/d", "/d/after"])
    });
    assert_eq!(ada.dav("bob").read("/d/after/f"), "bob's");
}
