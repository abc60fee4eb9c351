//! Membership, revocation, and life without the authority.

use serde_json::Value;

use crate::harness::{Peer, TestBed, eventually, free_address};

/// bob exposes `bobs` at `/b` to teachers, of whom carol has a peer and tess has none.
fn three_peers_with_bob_as_owner(bed: &TestBed) -> [Peer; 3] {
    let (ada, bob) = bed.ada_and_bob();
    let carol = bed.join(&ada, "carol", "teacher");
    bed.add_user(&ada, "tess", "teacher");
    bed.write("bobs/f", "bob's");
    bob.ok("expose bobs /b");
    bob.ok("setacl -dir /b -acl teacher rwid");
    for peer in [&ada, &carol] {
        peer.sync_with(&bob);
    }
    [ada, bob, carol]
}

#[test]
fn with_the_authority_dead_signed_in_users_carry_on_across_restarts() {
    let bed = TestBed::spawned();
    let [mut ada, mut bob, mut carol] = three_peers_with_bob_as_owner(&bed);
    carol.dav("tess").get("/b/f").is(200);
    ada.kill();
    bob.crash_and_restart();
    carol.crash_and_restart();

    for user in ["carol", "tess"] {
        assert_eq!(carol.dav(user).read("/b/f"), "bob's");
        carol.dav(user).put(&format!("/b/{user}"), "").is(201);
    }
    carol.dav_with("tess", "guess").get("/b/f").is(401);
    bob.dav("tess")
        .get("/b/f")
        .is(503)
        .says("a first sign-in at this peer: this needs the authority");
    bob.refuses("setacl -dir /b -acl member r", "this needs the authority");

    bed.write("carols/g", "carol's");
    carol.ok("expose carols /b/nested");
    bob.ok("expose bobs /b/again");
    eventually("bob reads the new exposure", || {
        bob.dav("bob").get("/b/nested/g").text == "carol's"
    });

    // A free path stays private, even from the admins' entries, until its claim is recorded.
    carol.ok("expose carols /free");
    assert_eq!(carol.dav("carol").read("/free/g"), "carol's");
    carol.dav("tess").get("/free/g").is(403).says("private until the authority records its claim");
    ada.up("");
    ada.ok("setacl -dir /free -acl teacher r");
    eventually("the claim is recorded", || bob.dav("tess").get("/free/g").status == 200);
    assert_eq!(ada.column("claim list", "holder"), ["bob", "ada", "carol"]);
}

#[test]
fn an_exposure_that_loses_the_race_for_its_path_is_not_opened_by_the_winner() {
    let bed = TestBed::new();
    let [mut ada, mut bob, carol] = three_peers_with_bob_as_owner(&bed);
    ada.stop();
    bob.ok("expose bobs /free");
    bob.stop();
    ada.up("");
    carol.ok("expose disk /free");
    carol.ok("setacl -dir /free -acl member rwid");
    bob.up("");
    eventually("bob is told", || bob.ok("status").contains("not in the tree"));
    carol.sync_with(&bob);
    assert_eq!(carol.dav("carol").list("/free"), [""; 0]);
}

#[test]
fn a_backup_brings_the_authority_up_at_a_new_address() {
    let bed = TestBed::spawned();
    let [mut ada, bob, carol] = three_peers_with_bob_as_owner(&bed);
    let code = ada.ok("invite dan");
    bed.write("thesis", "not a backup");
    ada.refuses("backup thesis", "exists and is not a VOFS backup");
    ada.ok("backup vo.backup");
    ada.ok("backup vo.backup");
    // The restored authority must learn this from the others, and not undo it.
    ada.ok("role revoke carol teacher");
    let mut dan = bed.home("dan");
    dan.up(&format!("--join {code}"));
    for peer in [&bob, &carol] {
        peer.sync_with(&ada);
    }
    ada.kill();

    let mut new = bed.home("new");
    bed.write("damaged", bed.read("vo.backup").replacen("[\"", "[\"AAAA", 1));
    new.refuses("restore damaged", "its checksum does not match");
    bob.refuses("restore vo.backup", "is running in");
    new.ok("restore vo.backup");
    new.refuses("restore vo.backup", "restore into a new --home");
    new.up("");
    new.ok("setacl -dir /d -acl member r");
    eventually("bob reaches it", || bob.dav("tess").put("/d/f", "").status == 201);
    carol.sync_with(&new);
    carol.dav("carol").get("/b/f").is(403);
    carol.dav("carol").get("/d/f").is(200);
    assert_eq!(new.column("peer list", "user"), ["ada", "bob", "carol", "dan"]);
    let eve = bed.join_with(&new, "eve", "", "eve", &format!("--advertise {}", free_address()));
    eventually("a new member reads", || eve.dav("eve").get("/d/f").status == 200);
}

#[test]
fn removing_a_role_a_user_or_a_peer_takes_effect_everywhere_on_open_connections() {
    let bed = TestBed::new();
    let [ada, bob, carol] = three_peers_with_bob_as_owner(&bed);
    let clients = [&ada, &bob, &carol].map(|peer| peer.dav("tess"));
    let all_get = |status| {
        eventually("all peers agree", || clients.iter().all(|dav| dav.get("/b/f").status == status))
    };
    all_get(200);
    ada.ok("role revoke tess teacher");
    all_get(403);
    bob.ok("setacl -dir /b -acl user:tess r");
    all_get(200);
    ada.ok("user remove tess");
    all_get(401);

    // A new user of the same name inherits nothing.
    bed.add_user(&ada, "tess", "");
    all_get(403);

    let dav = carol.dav("carol");
    dav.get("/b/f").is(200);
    carol.ok("expose disk /c");
    ada.ok("peer remove carol");
    eventually("her peer is refused, and is not told that bob is away", || {
        dav.get("/b/f").status == 403
    });
    eventually("it learns why, and stops serving", || {
        dav.get("/c").text.contains("this peer was removed")
    });
    eventually("its status says so", || carol.ok("status").contains("this peer was removed"));
    eventually("its exposures go", || bob.column("tree", "path") == ["/b", "/d"]);
    bob.dav("carol").get("/b/f").is(200);

    ada.ok("user remove bob");
    assert_eq!(
        (ada.column("tree", "path"), ada.column("peer list", "user")),
        (vec!["/d".into()], vec!["ada".into()])
    );
    assert_eq!(ada.column("claim list", "holder"), ["ada", "carol", "ada"]);
}

#[test]
fn the_vo_always_keeps_an_admin_and_its_authority() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    ada.ok("role grant bob admin --until 2999-01-01");
    for line in
        ["user remove ada", "role revoke ada admin", "role grant ada admin --until 2999-01-01"]
    {
        ada.refuses(line, "ada is the last admin");
    }
    ada.refuses("role grant bob x --until 2001-01-01", "has passed");
    assert_eq!(ada.json("user list")[1]["until"]["admin"], "2999-01-02T00:00:00Z");
    ada.ok("role grant bob admin");
    bob.refuses("user remove ada", "hosts the authority");
    bob.refuses("peer remove ada", "hosts the authority");
    bob.ok("role revoke ada admin");
    ada.refuses("invite eve", "ada is not an admin");
    bed.join(&bob, "eve", "");
}

#[test]
fn the_audit_log_says_who_changed_wrote_and_was_denied() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "");
    bob.dav("bob").put("/d/f", "").is(201);
    bob.dav("bob").transfer("MOVE", "/d/f", "/d/g").is(201);
    bob.dav("sam").get("/d/g").is(403);
    let log = |name: &str| -> Vec<Value> {
        bed.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    let brief = |line: &Value| {
        let fields = [
            &line["user"],
            &line["event"],
            &line["change"]["change"],
            &line["action"],
            &line["from"],
            &line["path"],
        ];
        fields.iter().filter_map(|field| field.as_str()).collect::<Vec<_>>().join(" ")
    };
    let changes = log("a/audit.jsonl");
    assert_eq!(
        changes.iter().map(brief).collect::<Vec<_>>(),
        [
            "ada change place",
            "ada change set_acl",
            "ada change invite",
            "bob join",
            "ada change add_users",
            "bob write write /d/f",
            "bob write move /d/f /d/g"
        ]
    );
    assert_eq!(changes[5]["peer"], bob.id());
    assert_eq!(
        log("home-bob/audit-denied.jsonl").iter().map(brief).collect::<Vec<_>>(),
        ["sam denied GET"]
    );
}

#[test]
fn a_restored_authority_does_not_bring_a_removed_user_back() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.add_user(&ada, "gone", "teacher");
    ada.ok("backup vo.backup");
    ada.ok("user remove gone");
    bob.sync_with(&ada);
    for peer in [&mut ada, &mut bob] {
        peer.stop();
    }
    let mut new = bed.home("new");
    new.ok("restore vo.backup");
    new.up("");
    new.refuses(
        "role grant gone guest",
        "may have changed since the backup: first start another peer",
    );
    bed.join(&new, "carol", "");

    bob.up("");
    eventually("it has caught up", || new.run("role grant bob guest").status.success());
    assert_eq!(new.column("user list", "name"), ["ada", "bob", "carol"]);
}
