//! The owner, and users with `a`, list and lift the locks that others have left.

use super::{Route, lock, on_each_storage};
use crate::harness::{LOCK, TestBed};

#[test]
fn a_lock_is_listed_and_lifted_at_either_peer() {
    on_each_storage(TestBed::new, |case| {
        case.seed("sub/f", "old");
        case.bed.add_user(&case.owner, "tess", "teacher");
        case.setacl("-dir /d/sub -acl user:bob a");
        for route in [Route::Owner, Route::Peer] {
            case.route = route;
            let [tess, bob] = case.begin(["tess", "bob"]);
            let named =
                LOCK.replace("</lockinfo>", "<owner><href>Writer</href></owner></lockinfo>");
            let token = tess.send("LOCK", "/d/sub/f", &[], named).is(200).header("lock-token");
            bob.put("/d/sub/f", "new").is(423);
            for line in ["locks", "locks /d", "locks /d/sub/f"] {
                let listed =
                    ["path", "holder", "client"].map(|name| case.peer().column(line, name));
                assert_eq!(listed, [["/d/sub/f"], ["tess"], ["Writer"]], "{line}");
            }
            case.peer().refuses("locks lift /d/sub", "has no lock");
            assert!(case.peer().says("locks lift /d/sub/f").contains("tess's lock on /d/sub/f"));
            assert_eq!(case.peer().json("locks"), serde_json::json!([]));
            bob.put("/d/sub/f", "new").is(204);
            tess.send("PUT", "/d/sub/f", &[("if", &format!("({token})"))], "late").is(412);
        }
        case.owner.stop();
        case.owner.up("");
        assert_eq!(case.owner.json("locks"), serde_json::json!([]));
    });
}

#[test]
fn a_lock_that_the_owner_has_lifted_does_not_return_offline() {
    on_each_storage(TestBed::new, |case| {
        case.seed("f", "old");
        let bob = case.entry.dav("bob");
        lock(&bob, "/d/f", "0");
        case.owner.ok("locks lift /d/f");
        bob.put("/d/f", "connected").is(204);
        case.entry.ok("offline");
        bob.put("/d/f", "offline").is(204);
    });
}

#[test]
fn a_lock_is_lifted_only_by_someone_who_administers_all_that_it_covers() {
    on_each_storage(TestBed::new, |case| {
        case.seed("sub/f", "old");
        lock(&case.owner.dav("ada"), "/d", "infinity");
        for line in ["locks /d", "locks lift /d"] {
            case.entry.refuses(line, "bob lacks the right a");
        }
        case.setacl("-dir /d/sub -acl user:bob a");
        assert_eq!(case.entry.json("locks"), serde_json::json!([]));
        case.entry.refuses("locks lift /d/sub/f", "has no lock that you may lift");
        case.entry.dav("bob").put("/d/sub/f", "new").is(423);
        assert!(case.owner.says("locks lift /d/sub/f").contains("ada's lock on /d is lifted"));
        case.entry.dav("bob").put("/d/sub/f", "new").is(204);
    });
}

#[test]
fn a_lock_that_was_granted_offline_is_lifted_where_it_was_granted() {
    on_each_storage(TestBed::new, |case| {
        case.seed("f", "old");
        case.setacl("-dir /d -acl user:bob a");
        case.route = Route::Offline;
        let [ada, bob] = case.begin(["ada", "bob"]);
        lock(&ada, "/d/f", "0");
        bob.put("/d/f", "new").is(423);
        let listed = case.entry.run("locks");
        assert_eq!(listed.status.code(), Some(1), "the owner's own locks are unknown");
        assert!(String::from_utf8(listed.stdout).unwrap().contains("/d/f"));
        case.entry.ok("locks lift /d/f");
        bob.put("/d/f", "new").is(204);
        case.end();
        assert_eq!(case.files(), ["f=new"]);
    });
}

#[test]
fn a_user_who_exposes_under_anothers_claim_lifts_the_locks_on_their_own_files() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("other/f", "");
    bob.ok("expose other /d/bob");
    ada.sync_with(&bob);
    ada.ok("setacl -dir /d -acl user:ada rw");
    lock(&ada.dav("ada"), "/d/bob/f", "0");
    assert_eq!(bob.column("locks /d", "holder"), ["ada"]);
    bob.ok("locks lift /d/bob/f");
    bob.dav("bob").put("/d/bob/f", "mine").is(204);
}
