//! Queues, caches and answers across a change of keeper.

use rustix::process::Signal;
use serde_json::json;

use super::{Files, Lab, assert_holds};
use crate::{
    harness::{Peer, eventually},
    offline::waiting,
};

/// m0 stands by for `/p`, and has a cache. bob only uses the pool.
fn lab_and_bob() -> (Lab, Peer) {
    let mut lab = Lab::spawned(3, "--level mirror:2");
    lab.lenders[0].stop();
    lab.lenders[0].up("--cache");
    let bob = lab.bed.join(&lab.ada, "bob", "");
    lab.make_standby(0);
    bob.sync_with(&lab.ada);
    (lab, bob)
}

fn files<const N: usize>(files: [(&str, &str); N]) -> Files {
    files.into_iter().map(|(path, contents)| (path.into(), contents.into())).collect()
}

#[test]
fn a_new_write_does_not_overtake_a_move_that_was_queued_for_the_old_keeper() {
    let (mut lab, bob) = lab_and_bob();
    let writers = [(&bob, "bob"), (&lab.lenders[0], "m0")];
    for (peer, user) in writers {
        peer.dav(user).put(&format!("/p/{user}"), "original").is(201);
    }
    lab.ada.kill();
    for (peer, user) in writers {
        // This keeps the queue from emptying before the new write is made.
        peer.ok("offline");
        peer.dav(user).transfer("MOVE", &format!("/p/{user}"), &format!("/p/{user}-2026")).is(201);
    }
    lab.lenders[0].ok("pool promote /p");
    bob.sync_with(&lab.lenders[0]);
    for (peer, user) in writers {
        assert_eq!(peer.dav(user).read(&format!("/p/{user}-2026")), "original");
        peer.dav(user).put(&format!("/p/{user}"), "new").is(201);
        peer.ok("online");
        peer.ok("sync");
        assert_eq!(peer.json("conflicts"), json!([]));
    }
    let expected = [
        ("/p/bob", "new"),
        ("/p/bob-2026", "original"),
        ("/p/m0", "new"),
        ("/p/m0-2026", "original"),
    ];
    assert_holds(&lab.lenders[0].dav("m0"), &files(expected));
}

#[test]
fn what_is_cached_and_pinned_outlives_a_change_of_keeper() {
    let (mut lab, mut bob) = lab_and_bob();
    let dav = bob.dav("bob");
    for path in ["/p/deleted", "/p/edited"] {
        lab.ada.dav("ada").put(path, "first").is(201);
    }
    bob.ok("pin /p");
    bob.ok("offline");
    lab.ada.kill();
    lab.lenders[0].ok("pool promote /p");
    bob.sync_with(&lab.lenders[0]);
    bob.crash_and_restart();
    assert_holds(&dav, &files([("/p/deleted", "first"), ("/p/edited", "first")]));
    dav.call("DELETE", "/p/deleted").is(204);
    dav.put("/p/edited", "second").is(204);
    bob.ok("online");
    bob.ok("sync");
    assert_holds(&lab.lenders[0].dav("m0"), &files([("/p/edited", "second")]));
}

#[test]
fn a_peer_that_has_kept_the_pool_does_not_go_back_to_what_it_had_cached_before() {
    let (lab, _bob) = lab_and_bob();
    let m0 = &lab.lenders[0];
    m0.dav("m0").put("/p/f", "cached").is(201);
    m0.ok("pool promote /p");
    m0.dav("m0").put("/p/f", "written as the keeper").is(204);
    eventually("ada takes it back", || lab.ada.run("pool promote /p").status.success());
    m0.sync_with(&lab.ada);
    m0.ok("offline");
    m0.dav("m0").get("/p/f").is(503);
}

#[test]
fn a_keeper_that_was_replaced_in_its_sleep_answers_nothing_from_its_old_directory() {
    let (lab, _bob) = lab_and_bob();
    let old = lab.ada.dav("ada");
    let new = lab.lenders[0].dav("m0");
    for path in ["/p/deleted", "/p/moved", "/p/freed"] {
        old.put(path, "old").is(201);
    }
    // These requests wait in their sockets, and so come before any gossip.
    let cases = [
        ("GET /p/created", "", 404),
        ("GET /p/deleted", "", 200),
        ("DELETE /p/doomed", "", 404),
        ("MOVE /p/moved", "Destination: /p/freed\r\nOverwrite: F\r\n", 412),
    ];
    let mut connections = cases.map(|_| old.raw("OPTIONS", "/p", ""));
    for connection in &mut connections {
        assert_eq!(connection.status(), 200);
    }
    lab.ada.signal(Signal::STOP);
    lab.lenders[0].ok("pool promote /p");
    for (created, deleted) in [("/p/created", "/p/deleted"), ("/p/doomed", "/p/freed")] {
        new.put(created, "new").is(201);
        new.call("DELETE", deleted).is(204);
    }
    let basic = data_encoding::BASE64.encode(b"ada:ada-secret");
    for (connection, (request, headers, _)) in connections.iter_mut().zip(cases) {
        let host = lab.ada.address;
        connection.send(format!(
            "{request} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Basic {basic}\r\n{headers}\r\n"
        ));
    }
    lab.ada.signal(Signal::CONT);
    for (connection, (request, _, stale)) in connections.iter_mut().zip(cases) {
        assert_ne!(connection.status(), stale, "{request}");
    }
}

#[test]
fn queued_writes_wait_while_their_pool_is_missing_from_the_tree() {
    let lab = Lab::new(1, "--level single");
    let bob = lab.bed.join(&lab.ada, "bob", "");
    bob.sync_with(&lab.ada);
    bob.ok("offline");
    bob.dav("bob").put("/p/f", "queued").is(201);
    lab.ada.ok("unexpose /p");
    bob.sync_with(&lab.ada);
    bob.ok("online");
    bob.refuses_lines("sync", "waits: the keeper of /p may have changed");
    lab.bed.advance(jiff::SignedDuration::from_mins(2));
    bob.refuses_lines("sync", "was refused: /p is no longer exposed");
    lab.ada.ok("pool recover /p");
    bob.sync_with(&lab.ada);
    bob.ok("sync");
    assert!(waiting(&bob).is_empty());
    assert_holds(&lab.ada.dav("ada"), &files([("/p/f", "queued")]));
}
