//! The rules of the shared tree, with real owners.

use rustix::process::Signal;

use crate::harness::{LOCK, Peer, TestBed};

/// Exposes, and waits until all of `others` have heard.
fn expose(owner: &Peer, what: &str, others: &[&Peer]) {
    owner.ok(&format!("expose {what}"));
    for peer in others.iter() {
        peer.sync_with(owner);
    }
}

#[test]
fn missing_ancestors_are_virtual_and_hold_no_files() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("deep/f", "deep");
    expose(&bob, "deep /vo/se/kth", &[&ada]);
    let dav = ada.dav("ada");
    assert_eq!([dav.list("/"), dav.list("/vo")], [vec!["d/", "vo/"], vec!["se/"]]);
    for reply in
        [dav.put("/vo/f", ""), dav.call("MKCOL", "/vo/se/new"), dav.proppatch("/vo", "<t:a/>")]
    {
        reply.is(403).says("is a virtual directory, which holds no files");
    }
    dav.call("DELETE", "/vo").is(403);
    dav.call("MKCOL", "/vo").is(405);
    dav.get("/vo/none").is(404);
    dav.get("/vo/se/kthx/f").is(404);
    dav.put("/vo/none/f", "").is(409);
}

#[test]
fn a_later_file_overrides_until_it_is_withdrawn() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("ada.txt", "ada's");
    bed.write("bob.txt", "bob's, longer");
    expose(&ada, "ada.txt /d/f", &[&bob]);
    expose(&bob, "bob.txt /d/f", &[&ada]);
    for dav in [ada.dav("bob"), bob.dav("bob")] {
        assert_eq!(dav.read("/d/f"), "bob's, longer");
        assert_eq!(dav.propfind("/d", "1").values("getcontentlength"), ["13"]);
    }
    expose(&ada, "ada.txt /d/f", &[&bob]);
    assert_eq!(bob.dav("bob").read("/d/f"), "ada's");
    ada.ok("unexpose /d/f");
    assert_eq!(ada.dav("bob").read("/d/f"), "bob's, longer");
}

#[test]
fn folders_merge_with_clashes_to_the_later_and_new_names_to_the_earliest_writable() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    for (name, text) in [
        ("disk/both", "ada's"),
        ("disk/sub/a", ""),
        ("bobs/both", "bob's"),
        ("bobs/sub/b", ""),
        ("bobs/own/c", ""),
    ] {
        bed.write(name, text);
    }
    expose(&bob, "bobs /d", &[&ada]);
    let dav = ada.dav("bob");
    assert_eq!(
        [dav.list("/d"), dav.list("/d/sub")],
        [vec!["both", "own/", "sub/"], vec!["a", "b"]]
    );
    assert_eq!(dav.read("/d/both"), "bob's");
    dav.put("/d/both", "edited").is(204);
    dav.put("/d/new", "").is(201);
    dav.put("/d/own/new", "").is(201);
    dav.transfer("MOVE", "/d/sub/b", "/d/sub/renamed").is(201);
    assert_eq!([bed.read("disk/both"), bed.read("bobs/both")], ["ada's", "edited"]);
    assert!(bed.exists("disk/new") && bed.exists("bobs/own/new") && bed.exists("bobs/sub/renamed"));

    dav.transfer("COPY", "/d/sub", "/d/copy").is(201);
    assert_eq!(bed.names("disk/copy"), ["a", "renamed"]);
    dav.transfer("MOVE", "/d/sub", "/d/moved").is(201);
    assert!(bed.exists("disk/moved/a") && bed.exists("bobs/moved/renamed"));
    dav.call("DELETE", "/d/moved").is(204);
    assert!(!bed.exists("disk/moved") && !bed.exists("bobs/moved"));

    expose(&ada, "disk /d --read-only", &[&bob]);
    dav.put("/d/newer", "").is(201);
    assert!(bed.exists("bobs/newer"));
    dav.put("/d/new", "").is(403).says("read-only");
}

#[test]
fn two_folders_of_one_peer_merge_too() {
    let bed = TestBed::new();
    let ada = bed.found();
    bed.write("one/a", "");
    bed.write("two/b", "");
    expose(&ada, "one /m", &[]);
    expose(&ada, "two /m", &[]);
    assert_eq!(ada.dav("ada").list("/m"), ["a", "b"]);
    ada.ok("unexpose /m");
    assert_eq!(ada.dav("ada").list("/"), [""; 0]);
}

#[test]
fn unexposing_withdraws_the_users_exposures_below_and_keeps_those_of_others() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    let laptop = bed.join_with(&ada, "ada", "", "laptop", "");
    for name in ["disk/top", "adas/f", "laptops/f", "bobs/f"] {
        bed.write(name, name);
    }
    expose(&ada, "adas /d/x/ada", &[&bob, &laptop]);
    expose(&laptop, "laptops /d/laptop", &[&ada, &bob]);
    expose(&bob, "bobs /d/x/bob", &[&ada, &laptop]);
    assert_eq!(
        [bob.dav("bob").list("/d"), bob.dav("bob").list("/d/x")],
        [vec!["laptop/", "top", "x/"], vec!["ada/", "bob/"]]
    );
    bob.dav("bob").transfer("COPY", "/d/x", "/d/copy").is(201);
    assert_eq!([bed.read("disk/copy/ada/f"), bed.read("disk/copy/bob/f")], ["adas/f", "bobs/f"]);
    bob.dav("bob").transfer("MOVE", "/d/x", "/d/y").is(403).says("leads to exposures");

    ada.ok("unexpose /d");
    ada.crash_and_restart();
    bob.sync_with(&ada);
    assert_eq!(bob.column("tree", "path"), ["/d/x/bob"]);
    assert_eq!([ada.dav("bob").list("/d"), ada.dav("bob").list("/d/x")], [["x/"], ["bob/"]]);
    assert_eq!(ada.dav("bob").read("/d/x/bob/f"), "bobs/f");
    ada.dav("bob").get("/d/top").is(404);
    assert_eq!(bed.read("disk/top"), "disk/top");
}

#[test]
fn a_real_folder_can_be_the_root_and_only_an_admins() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("root/readme", "top");
    bed.write("root/d/shadowed", "");
    bob.refuses("expose root /", "ask one to claim /");
    expose(&ada, "root @", &[&bob]);
    assert_eq!(bob.dav("bob").list("/"), ["d/"]);
    ada.ok("setacl -dir / -acl member rwid");
    bob.sync_with(&ada);
    bob.dav("bob").put("/new", "").is(201);
    assert_eq!(
        [bob.dav("bob").list("/"), bob.dav("bob").list("/d")],
        [vec!["d/", "new", "readme"], vec![]]
    );
    assert!(bed.exists("root/new"));
}

#[test]
fn a_dead_owner_costs_only_its_own_files() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    ada.stop();
    ada.up("--no-cache");
    for name in ["disk/adas", "bobs/bobs", "nested/f", "single"] {
        bed.write(name, name);
    }
    for what in ["bobs /d", "nested /d/nested", "single /d/single"] {
        expose(&bob, what, &[&ada]);
    }
    let dav = ada.dav("bob");
    let all = ["adas", "bobs", "nested/", "single"];
    assert_eq!(dav.list("/d"), all);
    let check = || {
        assert_eq!(dav.list("/d"), all);
        assert_eq!(dav.read("/d/adas"), "disk/adas");
        dav.get("/d/none").is(404);
        dav.put("/d/new", "").is(201);
        dav.call("DELETE", "/d/new").is(204);
        for path in ["/d/bobs", "/d/nested/f", "/d/single"] {
            dav.get(path).is(503);
            dav.put(path, "").is(503);
        }
    };
    bob.signal(Signal::STOP);
    check();
    bob.kill();
    check();
}

#[test]
fn a_nested_exposure_works_while_the_folder_around_it_is_away() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    bed.write("nested/f", "here");
    expose(&bob, "nested /d/x/bob", &[&ada]);
    ada.kill();
    let dav = bob.dav("bob");
    assert_eq!(dav.list("/d/x/bob"), ["f"]);
    dav.put("/d/x/bob/g", "").is(201);
    dav.propfind("/d/x", "0").is(207);
}

#[test]
fn an_unreachable_owner_does_not_block_access_to_other_owners_files() {
    let bed = TestBed::spawned();
    let (ada, mut bob) = bed.ada_and_bob();
    bed.write("disk/f", "");
    bed.write("bobs/g", "");
    expose(&ada, "disk /vo/kth", &[]);
    ada.ok("setacl -dir /vo/kth -acl member i");
    expose(&bob, "bobs /vo/kth", &[]);
    expose(&bob, "bobs /vo", &[]);
    bob.ok("setacl -dir /vo -acl member l");
    ada.ok("setacl -dir /vo -acl admin r");
    ada.sync_with(&bob);
    bob.kill();
    assert_eq!([ada.dav("ada").list("/vo"), ada.dav("ada").list("/vo/kth")], [["kth/"], ["f"]]);
    ada.dav("ada").put("/vo/kth/new", "").is(201);
}

#[test]
fn nothing_is_written_where_an_absent_owners_file_could_hide_it() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    ada.stop();
    ada.up("--no-cache");
    bed.write("disk/both", "ada's");
    bed.write("bobs/both", "bob's");
    expose(&bob, "bobs /d", &[&ada]);
    bob.kill();
    for reply in [
        ada.dav("bob").put("/d/both", "lost"),
        ada.dav("bob").call("DELETE", "/d/both"),
        ada.dav("bob").propfind("/d", "1"),
    ] {
        reply.is(503);
    }
    assert_eq!(bed.read("disk/both"), "ada's");
}

#[test]
fn a_merged_folder_is_not_partly_deleted_when_one_owner_refuses() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/sub/a", "");
    bed.write("bobs/sub/b", "");
    expose(&bob, "bobs /d", &[&ada]);
    let dav = ada.dav("bob");
    dav.send("LOCK", "/d/sub", &[], LOCK).is(403).says("no lock can cover all of it");
    ada.dav("ada").send("LOCK", "/d/sub/a", &[], LOCK).is(200);
    dav.call("DELETE", "/d/sub").is(423);
    dav.transfer("MOVE", "/d/sub", "/d/moved").is(423);
    assert!(bed.exists("disk/sub/a") && bed.exists("bobs/sub/b"));
}
