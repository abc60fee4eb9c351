//! Expose a folder, grant a role, use it from another peer.

use std::os::unix::fs::PermissionsExt;

use crate::harness::{LOCK, TestBed};

#[test]
fn a_teacher_works_in_the_folder_from_any_peer_and_a_student_cannot() {
    let bed = TestBed::new();
    let ada = bed.found();
    let bob = bed.join(&ada, "bob", "teacher");
    let carol = bed.join(&ada, "carol", "teacher");
    bed.add_user(&ada, "sam", "student");
    bed.write("results/old.txt", "was here");
    ada.ok("expose results /vo/se/kth");
    bob.sync_with(&ada);
    bob.dav("bob").get("/vo/se/kth/old.txt").is(403);

    ada.ok("setacl -dir /vo/se/kth -acl teacher rwid");
    for peer in [&bob, &carol] {
        peer.sync_with(&ada);
    }
    assert_eq!(bob.dav("bob").list("/vo/se"), ["kth/"]);
    bob.dav("bob").put("/vo/se/kth/new.txt", "from bob").is(201);
    assert_eq!(bed.read("results/new.txt"), "from bob");
    assert_eq!(carol.dav("carol").read("/vo/se/kth/new.txt"), "from bob");

    for peer in [&ada, &bob] {
        let refusal = peer.dav("sam").get("/vo/se/kth/new.txt").is(403);
        assert_eq!(
            refusal.text,
            "sam lacks the right r (read) on /vo/se/kth/new.txt: no ACL entry grants it\n"
        );
        assert!(
            peer.client(None)
                .get("/vo/se/kth/new.txt")
                .is(401)
                .header("www-authenticate")
                .starts_with("Basic realm=")
        );
        peer.dav_with("bob", "guess").get("/vo/se/kth/new.txt").is(401);
    }
}

#[test]
fn peers_come_back_with_everything_after_a_stop_or_a_crash() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    let etag = dav.put("/d/paper.tex", "v1").is(201).header("etag");
    dav.proppatch("/d/paper.tex", "<t:stage>draft</t:stage>").is(207);
    let token = dav.send("LOCK", "/d/paper.tex", &[], LOCK).is(200).header("lock-token");

    for clean in [true, false] {
        for peer in [&mut ada, &mut bob] {
            if clean { peer.stop() } else { peer.kill() }
        }
        // With no flag at all: the address is remembered.
        bob.spawn(bob.command("up"));
        ada.spawn(ada.command("up"));
        let found = bob.dav("bob").propfind("/d/paper.tex", "0").is(207);
        assert_eq!(
            (found.values("stage"), found.values("getetag")),
            (vec!["draft".into()], vec![etag.clone()])
        );
        ada.dav("ada").put("/d/paper.tex", "over bob's lock").is(423);
    }
    bob.dav("bob").send("PUT", "/d/paper.tex", &[("if", &format!("({token})"))], "v2").is(204);
    assert_eq!(bed.read("disk/paper.tex"), "v2");
}

#[test]
fn one_command_serves_a_folder_and_says_how_to_mount_it() {
    let bed = TestBed::spawned();
    bed.write("docs/a.md", "hello");
    let mut peer = bed.home("new/home");
    peer.up("--user ada --expose ./docs=/vo/docs");
    assert_eq!(peer.printed[1], "user: ada");
    let password = peer.printed[2].strip_prefix("password: ").unwrap().to_owned();
    assert_eq!(peer.dav_with("ada", &password).read("/vo/docs/a.md"), "hello");
    peer.stop();
    assert!(std::fs::read_to_string(&peer.log).unwrap().contains("mount -t davfs"));
    assert_eq!(peer.home.metadata().unwrap().permissions().mode() & 0o777, 0o700);

    peer.up("--user ada --expose ./docs=/vo/docs");
    assert_eq!(peer.printed[1..], ["user: ada"]);
    assert_eq!(peer.column("tree", "path"), ["/vo/docs"]);
    assert_eq!(peer.dav_with("ada", &password).read("/vo/docs/a.md"), "hello");
}

#[test]
fn a_stop_lets_an_upload_finish() {
    let bed = TestBed::spawned();
    let (mut ada, _bob) = bed.ada_and_bob();
    let mut upload = ada.dav("bob").begin_put("/d/late.txt", 4, "");
    ada.signal(rustix::process::Signal::TERM);
    crate::harness::eventually("the peer begins to stop", || {
        !ada.home.join("control.json").exists()
    });
    upload.send("late");
    assert_eq!(upload.status(), 201);
    ada.stop();
    assert_eq!(bed.read("disk/late.txt"), "late");
}
