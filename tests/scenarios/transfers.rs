//! MOVE and COPY between owners: the source goes only once the copy is durable.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
};

use crate::harness::{LOCK, Peer, TestBed, eventually};

/// ada's `disk` is at `/d` and bob's `other` at `/o`. carol's peer owns nothing.
fn two_owners(bed: &TestBed) -> [Peer; 3] {
    let (ada, bob) = bed.ada_and_bob();
    bed.mkdir("other");
    bob.ok("expose other /o");
    bob.ok("setacl -dir /o -acl member rwid");
    let carol = bed.join(&ada, "carol", "teacher");
    [&ada, &carol].iter().for_each(|peer| peer.sync_with(&bob));
    [ada, bob, carol]
}

#[test]
fn a_tree_moves_between_owners_through_any_peer_with_all_that_it_has() {
    let bed = TestBed::new();
    let peers = two_owners(&bed);
    let large = "0123456789".repeat(200_000);
    for peer in &peers {
        let dav = peer.dav("carol");
        bed.write("disk/tree/deep/er/large", &large);
        bed.mkdir("disk/tree/empty");
        dav.send("PUT", "/d/tree/run.sh", &[("x-oc-mtime", "1000000000")], "exit").is(201);
        fs::set_permissions(bed.path("disk/tree/run.sh"), fs::Permissions::from_mode(0o700))
            .unwrap();
        dav.proppatch("/d/tree/deep", "<t:tag>kept</t:tag>").is(207);

        dav.transfer("MOVE", "/d/tree", "/o/moved").is(201);
        assert_eq!((bed.names("disk"), bed.names("other")), (vec![], vec!["moved".into()]));
        let script = bed.path("other/moved/run.sh").metadata().unwrap();
        assert_eq!((script.mtime(), script.mode() & 0o777), (1_000_000_000, 0o700));

        dav.transfer("COPY", "/o/moved", "/d/copy").is(201);
        assert_eq!(bed.names("disk/copy"), ["deep", "empty", "run.sh"]);
        assert!(bed.read("disk/copy/deep/er/large") == large && bed.exists("other/moved/run.sh"));
        assert_eq!(dav.propfind("/d/copy/deep", "0").values("tag"), ["kept"]);
        dav.call("DELETE", "/d/copy").is(204);
        dav.call("DELETE", "/o/moved").is(204);
    }
}

#[test]
fn a_move_that_is_refused_at_either_end_changes_neither() {
    let bed = TestBed::spawned();
    let [ada, mut bob, carol] = two_owners(&bed);
    let dav = carol.dav("carol");
    bed.write("disk/tree/f", "source");
    bed.write("other/tree/g", "target");
    let unchanged = || {
        eventually("no draft is left", || bed.names("other") == ["tree"]);
        assert_eq!(
            (bed.read("disk/tree/f"), bed.names("other/tree")),
            ("source".into(), vec!["g".into()])
        );
    };
    dav.send("MOVE", "/d/tree", &[("destination", "/o/tree"), ("overwrite", "F")], "").is(412);
    dav.send("MOVE", "/d/tree/f", &[("destination", "/o/tree/g"), ("if-match", "\"stale\"")], "")
        .is(412);
    for locked in ["/d/tree/f", "/o/tree/g"] {
        let token = ada.dav("ada").send("LOCK", locked, &[], LOCK).is(200).header("lock-token");
        dav.transfer("MOVE", "/d/tree", "/o/tree").is(423);
        ada.dav("ada").send("UNLOCK", locked, &[("lock-token", &token)], "").is(204);
    }
    unchanged();

    symlink("f", bed.path("disk/tree/link")).unwrap();
    dav.transfer("MOVE", "/d/tree", "/o/tree").is(409).says("\"link\" is a link");
    unchanged();
    fs::remove_file(bed.path("disk/tree/link")).unwrap();

    bob.kill();
    dav.transfer("MOVE", "/d/tree", "/o/tree").is(503);
    unchanged();
    bob.up("");
    dav.transfer("MOVE", "/d/tree", "/o/tree").is(204);
    assert_eq!(
        (bed.names("disk"), bed.names("other"), bed.names("other/tree")),
        (vec![], vec!["tree".into()], vec!["f".into()])
    );
}

#[test]
fn a_target_that_crashes_midway_costs_nothing_and_leaves_nothing() {
    let bed = TestBed::spawned();
    let [_ada, mut bob, carol] = two_owners(&bed);
    bed.mkdir("disk/tree");
    bed.mkdir("other/in");
    // Sparse, and far too large to arrive before the crash.
    fs::File::create(bed.path("disk/tree/huge")).unwrap().set_len(1 << 36).unwrap();
    let dav = carol.dav("carol");
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| dav.transfer("MOVE", "/d/tree", "/o/in/tree"));
        eventually("the copy begins", || !bed.names("other/in").is_empty());
        assert_eq!(dav.list("/o/in"), [""; 0]);
        // Either would take a part of the copy away from under it.
        dav.call("DELETE", "/o/in").is(409).says("is being copied into");
        dav.transfer("MOVE", "/o/in", "/o/renamed").is(409);
        bob.kill();
        mover.join().unwrap().is(503);
    });
    bob.up("");
    assert_eq!((bed.names("other/in"), bed.names("disk/tree")), (vec![], vec!["huge".into()]));
}

#[test]
fn a_file_that_two_exposures_share_does_not_move_onto_itself_and_vanish() {
    let bed = TestBed::new();
    let [ada, bob, carol] = two_owners(&bed);
    bed.write("disk/f", "only copy");
    ada.ok("expose disk /again");
    bob.ok("expose disk /by-bob");
    ada.ok("setacl -dir / -acl teacher rwid");
    carol.sync_with(&ada);
    carol.sync_with(&bob);
    carol.dav("carol").transfer("MOVE", "/d/f", "/again/f").is(403);
    carol.dav("carol").transfer("MOVE", "/d/f", "/by-bob/f").is(409).says("is kept too");
    assert_eq!(bed.read("disk/f"), "only copy");
}

#[test]
#[cfg(target_os = "linux")]
fn a_name_that_is_not_utf8_is_listed_read_and_moved_unchanged() {
    use std::os::unix::ffi::OsStrExt;
    let bed = TestBed::new();
    let [_ada, _bob, carol] = two_owners(&bed);
    let (dav, name) = (carol.dav("carol"), std::ffi::OsStr::from_bytes(b"caf\xe9"));
    bed.mkdir("disk/old");
    fs::write(bed.path("disk/old").join(name), "latin").unwrap();
    assert_eq!(dav.read(&format!("/d/old/{}", dav.list("/d/old")[0])), "latin");
    dav.transfer("MOVE", "/d/old", "/o/old").is(201);
    assert_eq!(fs::read(bed.path("other/old").join(name)).unwrap(), b"latin");
}

#[test]
fn a_move_goes_on_when_its_client_stops_waiting() {
    let bed = TestBed::new();
    let [_ada, _bob, carol] = two_owners(&bed);
    bed.mkdir("disk/tree");
    fs::File::create(bed.path("disk/tree/big"))
        .unwrap()
        .set_len(crate::writes::LARGE as u64)
        .unwrap();
    let client = carol.dav("carol").raw("MOVE", "/d/tree", "Destination: /o/tree\r\n");
    eventually("the copy begins", || !bed.names("other").is_empty());
    drop(client);
    eventually("the move ends", || !bed.exists("disk/tree"));
    assert_eq!(bed.names("other/tree"), ["big"]);
}

#[test]
fn a_move_between_two_links_to_one_file_leaves_one() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("disk/a", "linked");
    fs::hard_link(bed.path("disk/a"), bed.path("disk/b")).unwrap();
    ada.dav("bob").transfer("MOVE", "/d/a", "/d/b").is(204);
    assert_eq!((bed.names("disk"), bed.read("disk/b")), (vec!["b".into()], "linked".into()));
}

#[test]
fn a_tree_too_deep_to_walk_is_neither_copied_in_part_nor_deleted() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    let bottom = format!("disk{}/f", "/x".repeat(300));
    bed.write(&bottom, "deep");
    for reply in
        [ada.dav("bob").transfer("COPY", "/d/x", "/d/y"), ada.dav("bob").call("DELETE", "/d/x")]
    {
        reply.is(400).says("at most 4096 bytes and 128 levels");
    }
    assert_eq!(bed.read(&bottom), "deep");
}
