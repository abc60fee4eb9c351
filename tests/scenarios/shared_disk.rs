//! Two peers expose one folder, so a source and a target can be the same without either knowing.

use std::os::unix::fs::symlink;

use crate::harness::{Peer, TestBed, test_disk};

/// ada's `disk` is at `/d`, and bob exposes it at `path`.
fn exposed_twice(bed: &TestBed, path: &str) -> (Peer, Peer) {
    let (ada, bob) = bed.ada_and_bob();
    bob.ok(&format!("expose disk {path}"));
    ada.sync_with(&bob);
    ada.ok("setacl -dir / -acl teacher rwid");
    bob.sync_with(&ada);
    (ada, bob)
}

/// exFAT may not hold the time, so the owner is asked.
fn modified(peer: &Peer, path: &str) -> String {
    peer.dav("bob").call("HEAD", path).is(200).header("last-modified")
}

#[test]
fn nothing_is_lost_by_a_move_or_copy_onto_itself() {
    let bed = TestBed::new();
    let (ada, bob) = exposed_twice(&bed, "/twin");
    for peer in [&ada, &bob] {
        let dav = peer.dav("bob");
        bed.mkdir("disk/empty/inner");
        // After a change through one peer, the two no longer give the same ETag.
        dav.call("MKCOL", "/d/made");
        dav.proppatch("/d/made", "<lastmodified>1000000000</lastmodified>").is(207);
        dav.send("PUT", "/d/file", &[("x-oc-mtime", "1000000000")], "only copy");
        dav.proppatch("/d/file", "<lastmodified>1100000000</lastmodified>").is(207);
        for name in ["empty", "made", "file"] {
            dav.transfer("MOVE", &format!("/d/{name}"), &format!("/twin/{name}")).is(409);
        }
        assert_eq!(bed.names("disk"), ["empty", "file", "made"]);
        assert!(bed.exists("disk/empty/inner") && bed.read("disk/file") == "only copy");
        assert_eq!(modified(peer, "/d/file"), "Tue, 09 Nov 2004 11:33:20 GMT");
    }
    if test_disk().is_none() {
        bed.mkdir("disk/linked");
        symlink("nowhere", bed.path("disk/linked/link")).unwrap();
        ada.dav("bob").transfer("COPY", "/d/linked", "/twin/linked").is(409);
        assert!(bed.exists("disk/linked/link"));
    }
}

#[test]
fn a_move_replaces_a_file_that_only_looks_the_same() {
    let bed = TestBed::new();
    let (ada, _bob) = exposed_twice(&bed, "/twin");
    let dav = ada.dav("bob");
    for name in ["one", "two"] {
        dav.send("PUT", &format!("/d/{name}"), &[("x-oc-mtime", "1000000000")], name).is(201);
    }
    dav.transfer("MOVE", "/d/one", "/twin/two").is(204);
    assert_eq!((bed.names("disk"), bed.read("disk/two")), (vec!["two".into()], "one".into()));
    assert_eq!(modified(&ada, "/twin/two"), "Sun, 09 Sep 2001 01:46:40 GMT");
}

#[test]
fn a_folder_that_is_merged_with_itself_is_renamed_and_deleted() {
    let bed = TestBed::new();
    let (ada, _bob) = exposed_twice(&bed, "/d");
    bed.mkdir("disk/old/empty");
    ada.dav("bob").transfer("MOVE", "/d/old", "/d/new").is(201);
    assert!(bed.exists("disk/new/empty"));
    ada.dav("bob").call("DELETE", "/d/new").is(204);
    assert_eq!(bed.names("disk"), [""; 0]);
}
