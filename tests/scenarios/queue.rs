//! The queue keeps its order, its base versions and its limits, and its cost follows what is queued.

use std::{fs, sync::atomic::Ordering::Relaxed};

use jiff::SignedDuration;
use serde_json::json;

use crate::{
    harness::{LOCK, Peer, TestBed, eventually, proxy::Proxy},
    offline::waiting,
};

#[test]
fn a_change_made_just_before_a_kill_is_the_base_of_the_next() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for name in ["deleted", "edited", "read", "old/inside"] {
        bed.write(&format!("disk/{name}"), "first");
    }
    let dav = bob.dav("bob");
    for path in dav.files_in("/d/") {
        dav.read(&path);
    }
    bob.stop();
    bed.write("disk/read", "edited on the disk");
    let changes: [&dyn Fn() -> u16; 5] = [
        &|| dav.put("/d/deleted", "second").status,
        &|| dav.put("/d/edited", "second").status,
        &|| dav.put("/d/created", "second").status,
        &|| dav.get("/d/read").status,
        &|| dav.transfer("MOVE", "/d/old", "/d/new").status,
    ];
    for change in changes {
        bob.up("");
        assert_eq!(change() / 100, 2);
        bob.kill();
    }
    ada.kill();
    bob.up("");
    for path in ["/d/deleted", "/d/created", "/d/new"] {
        dav.call("DELETE", path).is(204);
    }
    for path in ["/d/edited", "/d/read"] {
        dav.put(path, "third").is(204);
    }
    ada.up("");
    bob.ok("sync");
    assert_eq!(bed.names("disk"), ["edited", "read"]);
    assert_eq!([bed.read("disk/edited"), bed.read("disk/read")], ["third"; 2]);
    assert_eq!(bob.json("conflicts"), json!([]));
}

#[test]
fn writes_that_were_replayed_just_before_a_kill_are_not_shown_again() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let proxy = Proxy::between(&mut ada, &mut bob);
    let dav = bob.dav("bob");
    dav.put("/d/report", "original").is(201);
    bob.ok("offline");
    dav.transfer("MOVE", "/d/report", "/d/archived").is(201);
    // This keeps the round from ending.
    dav.put("/d/slow", &"x".repeat(8 << 20)).is(201);
    proxy.delay.store(100, Relaxed);
    bob.ok("online");
    eventually("the move is replayed", || waiting(&bob).len() == 1);
    dav.put("/d/report", "new").is(201);
    bob.kill();
    ada.kill();
    bob.up("");
    assert_eq!(waiting(&bob).len(), 1);
    dav.call("DELETE", "/d/report").is(204);
    proxy.delay.store(0, Relaxed);
    ada.up(&format!("--advertise {}", proxy.address));
    bob.ok("sync");
    assert_eq!(bed.names("disk"), ["archived", "slow"]);
}

#[test]
fn the_etag_of_a_queued_write_holds_for_a_request_that_waits_for_its_replay() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    dav.put("/d/f", "first").is(201);
    let token = ada.dav("ada").send("LOCK", "/d/f", &[], LOCK).is(200).header("lock-token");
    bob.ok("offline");
    let etag = dav.put("/d/f", "queued").is(204).header("etag");
    bob.ok("online");
    bob.refuses_lines("sync", "waits");
    ada.dav("ada").send("UNLOCK", "/d/f", &[("lock-token", &token)], "").is(204);
    dav.send("PUT", "/d/f", &[("if-match", &etag)], "last").is(204);
    bob.ok("sync");
    assert_eq!((bed.names("disk"), bed.read("disk/f")), (vec!["f".into()], "last".into()));
}

/// bob's move of `/d/report` waits for a lock of ada's, and must still not be overtaken.
fn a_waiting_move_is_not_overtaken(meanwhile: impl FnOnce(&Peer, &mut Peer)) {
    let bed = TestBed::new();
    let (ada, mut bob) = bed.ada_and_bob();
    bob.dav("bob").put("/d/report", "original").is(201);
    bob.dav("bob").call("MKCOL", "/d/archive").is(201);
    bob.ok("offline");
    bob.dav("bob").transfer("MOVE", "/d/report", "/d/archive/report").is(201);
    let token = ada.dav("ada").send("LOCK", "/d/archive", &[], LOCK).is(200).header("lock-token");
    meanwhile(&ada, &mut bob);
    bob.ok("online");
    bob.dav("bob").put("/d/report", "new");
    assert_eq!(bed.read("disk/report"), "original", "{}", bob.ok("status"));
    ada.dav("ada").send("UNLOCK", "/d/archive", &[("lock-token", &token)], "").is(204);
    bob.ok("sync");
    assert_eq!(bed.read("disk/archive/report"), "original");
}

#[test]
fn a_queue_keeps_its_order_when_its_folder_is_exposed_again() {
    a_waiting_move_is_not_overtaken(|ada, bob| {
        ada.ok("unexpose /d");
        ada.ok("expose disk /d");
        bob.sync_with(ada);
    });
}

#[test]
fn a_queue_keeps_its_order_when_the_cache_is_turned_off() {
    a_waiting_move_is_not_overtaken(|_, bob| {
        bob.stop();
        bob.up("--no-cache");
    });
}

/// bob's only queued write was refused for `reason`, and still has its contents.
#[track_caller]
fn assert_refused(bed: &TestBed, bob: &Peer, reason: &str) {
    bob.refuses_lines("sync", reason);
    let refused = bob.json("conflicts");
    assert_eq!(fs::read_to_string(refused[0]["contents"].as_str().unwrap()).unwrap(), "queued");
    assert!(!bed.exists("disk/f"));
    bob.dav("bob").get("/d/f").is(404);
}

#[test]
fn a_revoked_tokens_queued_writes_are_refused_and_those_of_other_tokens_are_not() {
    let bed = TestBed::new();
    let (_ada, mut bob) = bed.ada_and_bob();
    let [revoked, kept] = [(); 2].map(|()| bob.ok("token"));
    bob.ok("offline");
    bob.bearer(&revoked).put("/d/f", "queued").is(201);
    bob.bearer(&kept).put("/d/other", "kept").is(201);
    bob.ok(&format!("token revoke {revoked}"));
    bob.stop();
    bob.up("");
    bob.ok("online");
    assert_refused(&bed, &bob, "the token that made it was revoked");
    assert_eq!(bed.read("disk/other"), "kept");
}

#[test]
fn a_tokens_expiry_neither_cancels_its_queued_writes_nor_hides_its_revocation() {
    let bed = TestBed::new();
    let (_ada, mut bob) = bed.ada_and_bob();
    let [revoked, expired] = [(); 2].map(|()| bob.ok("token --ttl 1h"));
    bob.ok("offline");
    bob.bearer(&revoked).put("/d/f", "queued").is(201);
    bob.bearer(&expired).put("/d/other", "kept").is(201);
    bob.ok(&format!("token revoke {revoked}"));
    bed.advance(SignedDuration::from_hours(2));
    // A peer removes expired tokens when it starts.
    bob.stop();
    bob.up("");
    bob.ok("online");
    assert_refused(&bed, &bob, "the token that made it was revoked");
    assert_eq!(bed.read("disk/other"), "kept");
}

#[test]
fn a_device_password_that_was_revoked_while_its_peer_was_away_has_its_queued_writes_refused() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let phone = bob.dav_with("bob", &bob.ok("password create phone"));
    let mut desktop = bed.join_with(&ada, "bob", "", "desktop", "");
    phone.list("/d");
    desktop.stop();
    ada.stop();
    phone.put("/d/f", "queued").is(201);
    bob.stop();
    ada.up("");
    desktop.up("");
    desktop.ok("password revoke phone");
    bob.up("");
    assert_refused(&bed, &bob, "the device password that made it was revoked");
}

#[test]
fn writes_queued_with_an_old_main_password_are_sent_only_on_request() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bob.ok("offline");
    bob.dav("bob").put("/d/f", "queued").is(201);
    ada.ok("user passwd bob");
    bob.ok("online");
    eventually("the write is settled", || {
        waiting(&bob).iter().all(|write| write["refused"] == true)
    });
    assert!(!bed.exists("disk/f"));
    bob.ok("sync");
    assert_eq!(bed.read("disk/f"), "queued");
}

#[test]
fn a_new_main_password_does_not_strand_the_writes_of_a_mount() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let mount = bob.dav_with("bob", &bob.ok(&format!("password create mount-{:.8}", bob.id())));
    mount.list("/d");
    bob.ok("offline");
    mount.put("/d/f", "queued").is(201);
    ada.ok("user passwd bob");
    bob.ok("online");
    eventually("the write is refused", || waiting(&bob)[0]["refused"] == true);
    bob.ok("sync");
    assert_eq!(bed.read("disk/f"), "queued");
}

#[test]
fn no_retry_sends_what_was_queued_before_all_credentials_were_revoked() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bob.ok("offline");
    bob.dav("bob").put("/d/f", "queued").is(201);
    ada.ok("user credentials bob --revoke");
    bob.ok("online");
    eventually("the write is refused", || waiting(&bob)[0]["refused"] == true);
    bob.refuses_lines("sync", "credentials were revoked");
    assert!(!bed.exists("disk/f"));
}

#[test]
fn revoking_all_credentials_refuses_a_ticket_browsers_writes_and_not_the_command_lines() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let ticket = json!({ "ticket": bob.ok("web").rsplit('/').next().unwrap() }).to_string();
    let http = bob.client(None);
    let json = [("content-type", "application/json")];
    let session = http.send("POST", "/.vofs/api/v1/session", &json, ticket);
    let cookie = session.header("set-cookie");
    let key = session.json()["key"].as_str().unwrap().to_owned();
    bob.ok("offline");
    let fields = [("cookie", cookie.split(';').next().unwrap()), ("x-vofs-key", &key)];
    http.send("PUT", "/d/f", &fields, "queued").is(201);
    bob.operator().put("/d/other", "kept").is(201);
    ada.ok("user credentials bob --revoke");
    bob.ok("online");
    bob.refuses_lines("sync", "credentials were revoked");
    assert_eq!(bed.names("disk"), ["other"]);
}

#[test]
fn a_folders_time_waits_for_a_write_inside_it_that_has_to_wait() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/sub/f", "old");
    let (owner, dav) = (ada.dav("ada"), bob.dav("bob"));
    dav.read("/d/sub/f");
    dav.list("/d");
    bob.ok("offline");
    dav.put("/d/sub/f", "new").is(204);
    let time = "<lastmodified xmlns='DAV:'>1000000000</lastmodified>";
    dav.proppatch("/d/sub", time).is(207);
    let token = owner.send("LOCK", "/d/sub/f", &[], LOCK).is(200).header("lock-token");
    bob.ok("online");
    bob.refuses_lines("sync", "locked");
    owner.send("UNLOCK", "/d/sub/f", &[("lock-token", &token)], "").is(204);
    bob.ok("sync");
    let modified = bed.path("disk/sub").metadata().unwrap().modified().unwrap();
    assert_eq!(modified.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs(), 1_000_000_000);
}

#[test]
fn a_write_that_does_not_fit_is_not_sent_until_it_does() {
    let bed = TestBed::new();
    let mut ada = bed.found();
    for line in ["offer lent --size 16M", "pool create /d --level single"] {
        ada.ok(line);
    }
    ada.ok("setacl -dir /d -acl member rwid");
    let mut bob = bed.join(&ada, "bob", "");
    let proxy = Proxy::between(&mut ada, &mut bob);
    let contents = "x".repeat(24 << 20);
    bob.ok("offline");
    bob.dav("bob").put("/d/large", &contents).is(201);
    proxy.asked.store(0, Relaxed);
    bob.ok("online");
    for _ in 0..3 {
        bob.refuses_lines("sync", "waits");
    }
    let sent = proxy.asked.load(Relaxed);
    assert!(sent < 256 << 10, "{sent} bytes were sent");
    bob.refuses_lines("sync", "needs 25165824 bytes");
    ada.ok("offer lent --size 64M");
    bob.ok("sync");
    assert!(ada.dav("ada").read("/d/large") == contents);
}

/// The bytes that the peer has read from files and written to them.
#[cfg(target_os = "linux")]
fn file_traffic(peer: &Peer) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{}/io", peer.pid().as_raw_nonzero())).unwrap();
    let lines = counters.lines().filter_map(|line| line.split_once("char: "));
    lines.map(|(_, count)| count.parse::<u64>().unwrap()).sum()
}

#[cfg(target_os = "linux")]
#[test]
fn offline_writes_cost_the_same_in_a_folder_of_any_size() {
    let bed = TestBed::spawned();
    let (_ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    let [small, large] = [10_000, 100_000].map(|count| {
        let name = |n: usize| format!("disk/{count}/{n}");
        for n in 0..count {
            // Links are quicker to make than files.
            match n % 10_000 {
                0 => bed.write(&name(n), ""),
                rest => fs::hard_link(bed.path(name(n - rest)), bed.path(name(n))).unwrap(),
            }
        }
        bob.ok("online");
        dav.propfind(&format!("/d/{count}"), "1").is(207);
        bob.ok("offline");
        let before = file_traffic(&bob);
        for n in 0..40 {
            dav.put(&format!("/d/{count}/{n}"), "edited").is(204);
        }
        file_traffic(&bob) - before
    });
    println!(
        "40 offline PUTs read and wrote {small} bytes among 10,000, and {large} among 100,000"
    );
    // Background jobs add a little. The larger listing alone takes more than ten times this.
    assert!(large < small + (1 << 20));
}
