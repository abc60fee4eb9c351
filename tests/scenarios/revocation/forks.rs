//! An older copy of the founder's home makes changes before it has caught up.

use super::{copy_folder, doctor, put_back};
use crate::harness::{Peer, TestBed, eventually};

/// Runs `forgotten` at the founder, puts back a copy of its home from before that, runs `later`
/// while bob's peer is stopped, and lets the two peers meet.
fn fork(
    bed: &TestBed,
    ada: &mut Peer,
    bob: &mut Peer,
    forgotten: impl FnOnce(&Peer),
    later: impl FnOnce(&Peer),
) {
    ada.stop();
    copy_folder(&ada.home, &bed.path("copy"));
    ada.up("");
    forgotten(ada);
    ada.ok("invite forgotten");
    bob.sync_with(ada);
    ada.stop();
    bob.stop();
    put_back(&bed.path("copy"), ada);
    ada.up("");
    later(ada);
    bob.up("");
    eventually("the founder has both branches", || ada.ok("user list").contains("forgotten"));
    bob.sync_with(ada);
}

#[test]
fn a_removed_user_stays_removed_with_all_that_the_older_copy_gave_them() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.add_user(&ada, "gone", "teacher");
    // More removals follow than a log remembers deletes.
    let others: Vec<_> = (0..70).map(|n| format!("r{n}")).collect();
    let set_all = |ada: &Peer, rights: &str| {
        let entries: String = others.iter().map(|role| format!(" {role} {rights}")).collect();
        ada.ok(&format!("setacl -dir /d/x -acl{entries}"));
    };
    set_all(&ada, "r");
    assert!(!doctor(&ada).contains("fork"));
    let forgotten = |ada: &Peer| {
        ada.ok("user remove gone");
        set_all(ada, "none");
    };
    fork(&bed, &mut ada, &mut bob, forgotten, |ada| {
        ada.ok("role grant gone guest");
        ada.ok("setacl -dir /d -acl user:gone r");
        bed.join(ada, "gone", "").stop();
    });
    for peer in [&ada, &bob] {
        assert_eq!(peer.column("user list", "name"), ["ada", "bob", "forgotten"]);
        peer.dav("gone").propfind("/d", "1").is(401);
        eventually("their peer and their entry go", || {
            peer.column("peer list", "user") == ["ada", "bob"]
                && !peer.ok("listacl /d").contains("gone")
        });
    }
    ada.stop();
    ada.up("");
    assert!(doctor(&ada).contains("the authority's log was forked"));
    bed.add_user(&ada, "gone", "teacher");
    ada.dav("gone").propfind("/d", "1").is(207);
}

#[test]
fn revoked_roles_passwords_entries_and_claims_stay_revoked_and_both_sides_grants_hold() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "teacher");
    ada.ok("setacl -dir /d/old -acl guest rw");
    ada.ok("expose disk /e");
    ada.ok("unexpose /e");
    let device = ada.ok("password create phone");
    let forgotten = |ada: &Peer| {
        for line in [
            "role revoke sam teacher",
            "role grant sam first",
            "user passwd sam",
            "password revoke phone",
            "setacl -dir /d/old -acl guest none",
            "claim release /e",
        ] {
            ada.ok(line);
        }
    };
    fork(&bed, &mut ada, &mut bob, forgotten, |ada| {
        for line in [
            "role grant sam second",
            "password create tablet",
            "setacl -dir /d/old -acl guest r",
            "claim transfer /e sam",
        ] {
            ada.ok(line);
        }
    });
    for peer in [&ada, &bob] {
        assert_eq!(peer.column("user list", "roles")[3], r#"["first","second"]"#);
        peer.dav("sam").get("/").is(401);
        peer.dav_with("ada", &device).get("/").is(401);
        assert!(!peer.ok("listacl /d/old").contains("guest"));
        assert_eq!(peer.column("claim list", "path"), ["/d"]);
    }
    assert_eq!(ada.column("password list", "name"), ["tablet"]);
}

#[test]
fn an_invitation_that_the_older_copy_accepts_again_admits_no_second_peer() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let code = ada.ok("invite carol");
    let join = |home: &str| {
        let mut peer = bed.home(home);
        peer.up(&format!("--join {code}"));
        peer.id()
    };
    let (mut first, mut second) = (String::new(), String::new());
    fork(&bed, &mut ada, &mut bob, |_| first = join("first"), |_| second = join("second"));
    eventually("only the first stays", || {
        let peers = ada.column("peer list", "id");
        peers.contains(&first) && !peers.contains(&second)
    });
}

#[test]
fn a_removed_users_peer_does_not_pass_to_a_new_user_of_that_name() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.add_user(&ada, "kim", "student");
    let forgotten = |ada: &Peer| {
        ada.ok("user remove kim");
        bed.add_user(ada, "kim", "teacher");
    };
    fork(&bed, &mut ada, &mut bob, forgotten, |ada| bed.join(ada, "kim", "").stop());
    eventually("the old kim's peer goes", || ada.column("peer list", "user") == ["ada", "bob"]);
    assert!(ada.column("user list", "name").contains(&"kim".into()), "the new kim stays");
}
