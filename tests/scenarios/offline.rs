//! Working while the owner is away.

use rustix::process::Signal;

use crate::{
    harness::{LOCK, Peer, TestBed, eventually},
    writes::LARGE,
};

pub fn waiting(peer: &Peer) -> Vec<serde_json::Value> {
    peer.json("status")["queue"].as_array().unwrap().clone()
}

#[test]
fn every_method_works_and_reads_back_and_reaches_the_owner_after_a_crash() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for name in ["edit", "old/moved", "old/deep/kept", "doomed/f"] {
        bed.write(&format!("disk/{name}"), name);
    }
    bob.ok("pin /d");
    ada.kill();
    let dav = bob.dav("bob");
    dav.put("/d/edit", "edited").is(204);
    dav.call("MKCOL", "/d/made").is(201);
    dav.call("MKCOL", "/d/made").is(405);
    dav.put("/d/made/new", "new").is(201);
    dav.put("/d/none/f", "").is(409);
    dav.transfer("MOVE", "/d/old", "/d/made/renamed").is(201);
    dav.transfer("MOVE", "/d/made/renamed/moved", "/d/moved").is(201);
    dav.proppatch("/d/moved", "<t:tag>offline</t:tag>").is(207);
    dav.transfer("COPY", "/d/made", "/d/copy").is(201);
    dav.call("DELETE", "/d/doomed").is(204);
    dav.send("LOCK", "/d/locked", &[], LOCK).is(201);
    bob.refuses_lines("sync", "waits: ada's peer");

    let check = |peer: &Peer| {
        let dav = peer.dav("bob");
        assert_eq!(dav.list("/d"), ["copy/", "edit", "locked", "made/", "moved"]);
        assert_eq!(
            [dav.list("/d/made"), dav.list("/d/copy/renamed")],
            [vec!["new", "renamed/"], vec!["deep/"]]
        );
        let read = ["edit", "moved", "made/renamed/deep/kept", "copy/new"]
            .map(|name| dav.read(&format!("/d/{name}")));
        assert_eq!(read, ["edited", "old/moved", "old/deep/kept", "new"]);
        assert_eq!(dav.propfind("/d/moved", "0").values("tag"), ["offline"]);
        ["/d/old/moved", "/d/doomed/f"]
            .iter()
            .for_each(|path| drop(dav.propfind(path, "0").is(404)));
    };
    check(&bob);
    bob.crash_and_restart();
    check(&bob);
    ada.up("");
    eventually("the queue empties by itself", || waiting(&bob).is_empty());
    check(&ada);
    assert_eq!(bob.json("conflicts"), serde_json::json!([]));
    // What was written is cached as the owner's own now.
    ada.kill();
    check(&bob);
}

#[test]
fn offline_and_online_switch_by_hand_and_the_switch_is_remembered() {
    let bed = TestBed::spawned();
    let (_ada, mut bob) = bed.ada_and_bob();
    bob.ok("offline");
    bob.crash_and_restart();
    bob.dav("bob").put("/d/f", "later").is(201);
    bob.refuses("sync", "run `vofs online`");
    assert!(bob.ok("status").contains("bob's write of /d/f waits") && !bed.exists("disk/f"));
    bob.ok("online");
    // At once, and in order after the one that waited.
    bob.dav("bob").put("/d/f", "latest").is(204);
    bob.ok("sync");
    assert_eq!((bed.names("disk"), bed.read("disk/f")), (vec!["f".into()], "latest".into()));
}

#[test]
fn a_clients_etag_and_lock_hold_across_going_offline_and_back() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    let save = |path: &str, etag: &str, token: &str| {
        let condition = format!("<{}> ({token})", dav.url(path));
        dav.send("PUT", path, &[("if-match", etag), ("if", &condition)], format!("after {etag}"))
            .is(204)
            .header("etag")
    };
    let unlock = |path: &str, token: &str| {
        drop(dav.send("UNLOCK", path, &[("lock-token", token)], "").is(204))
    };
    let mut etags = ["/d/early", "/d/late"].map(|path| dav.put(path, "").header("etag"));
    let early = dav.send("LOCK", "/d/early", &[], LOCK).is(200).header("lock-token");
    bob.dav("ada").get("/").is(200);
    bob.ok("offline");
    let late = dav.send("LOCK", "/d/late", &[], LOCK).is(200).header("lock-token");
    etags = [save("/d/early", &etags[0], &early), save("/d/late", &etags[1], &late)];
    dav.send("PUT", "/d/late", &[("if-match", "\"stale\""), ("if", &format!("({late})"))], "")
        .is(412);
    bob.dav("ada").put("/d/late", "").is(423);
    unlock("/d/early", &early);

    bob.ok("online");
    bob.ok("sync");
    save("/d/late", &etags[1], &late);
    unlock("/d/late", &late);
    assert_eq!(bed.names("disk"), ["early", "late"]);
    assert_eq!(bed.read("disk/late"), format!("after {}", etags[1]));
    ["/d/early", "/d/late"].iter().for_each(|path| drop(ada.dav("ada").put(path, "free").is(204)));
}

#[test]
fn an_upload_whose_owner_dies_or_hangs_is_queued_whole() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    let mut upload = dav.begin_put("/d/big", LARGE + 3, "");
    upload.send(vec![b'x'; LARGE]);
    ada.crash_and_restart();
    upload.send("end");
    assert_eq!(upload.status(), 201);
    bob.ok("sync");
    assert!(bed.read("disk/big") == "x".repeat(LARGE) + "end");

    ada.signal(Signal::STOP);
    dav.put("/d/f", "while hung").is(201);
    assert_eq!(dav.read("/d/f"), "while hung");
    ada.signal(Signal::CONT);
    eventually("it arrives", || waiting(&bob).is_empty());
    assert_eq!(
        (bed.names("disk"), bed.read("disk/f")),
        (vec!["big".into(), "f".into()], "while hung".into())
    );
}

#[test]
fn a_copy_to_an_absent_owner_is_queued_and_a_move_is_not() {
    let bed = TestBed::new();
    let (mut ada, bob) = bed.ada_and_bob();
    bed.write("bobs/tree/f", "bob's");
    bob.ok("expose bobs /b");
    let dav = bob.dav("bob");
    dav.list("/d");
    ada.stop();
    dav.transfer("MOVE", "/b/tree", "/d/tree")
        .is(503)
        .says("a move between owners needs the owner");
    dav.transfer("COPY", "/b/tree", "/d/tree").is(201);
    dav.transfer("COPY", "/d/tree/f", "/b/back").is(201);
    ada.up("");
    bob.ok("sync");
    assert_eq!(
        ["disk/tree/f", "bobs/tree/f", "bobs/back"].map(|name| bed.read(name)),
        ["bob's"; 3]
    );
}

#[test]
fn a_drop_box_takes_an_upload_made_offline() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    ada.ok("setacl -dir /d -acl student i");
    bed.write("disk/taken", "another's");
    let sam = bed.join(&ada, "sam", "student");
    sam.sync_with(&ada);
    sam.ok("offline");
    let dav = sam.dav("sam");
    for path in ["/d/essay", "/d/taken"] {
        let token = dav.send("LOCK", path, &[], LOCK).is(201).header("lock-token");
        dav.send("PUT", path, &[("if", &format!("({token})"))], "sam's").is(204);
    }
    sam.ok("online");
    sam.ok("sync");
    assert_eq!(
        bed.names("disk").iter().map(|name| bed.read(&format!("disk/{name}"))).collect::<Vec<_>>(),
        ["sam's", "another's", "sam's"]
    );
}

#[test]
fn a_queued_write_outlives_the_database_and_says_what_it_is() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bob.ok("backup bob.backup");
    ada.stop();
    bob.dav("bob").put("/d/f", "only copy").is(201);
    let queued = waiting(&bob).remove(0);
    bob.kill();
    assert_eq!(std::fs::read_to_string(queued["contents"].as_str().unwrap()).unwrap(), "only copy");
    assert_eq!(bob.file(&format!("queue/{}.json", queued["id"].as_str().unwrap()))["path"], "/d/f");

    let mut new = bed.home("new");
    new.ok("restore bob.backup");
    std::fs::rename(bob.home.join("queue"), new.home.join("queue")).unwrap();
    ada.up("");
    new.up("");
    new.ok("sync");
    assert_eq!(bed.read("disk/f"), "only copy");
}
