//! `vofs why` says what a request then finds.

use crate::harness::{Peer, TestBed};

/// The rights for which `why` says Permit.
fn permitted(peer: &Peer, user: &str, path: &str) -> String {
    let why = peer.json(&format!("why {path} --user {user}"));
    let rulings = why["rights"].as_array().unwrap().iter();
    let permits = rulings.filter(|ruling| ruling["decision"] == "Permit");
    permits.map(|ruling| ruling["right"].as_str().unwrap()).collect()
}

#[test]
fn a_merged_folder_is_explained_by_the_parts_that_decide() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "tess", "teacher");
    bed.add_user(&ada, "sam", "student");
    ada.ok("setacl -dir /d -acl student v(rwid) user:ada r");
    bed.write("disk/of-ada", "");
    bed.write("other/of-bob", "");
    bob.sync_with(&ada);
    bob.ok("expose --read-only other /d");
    ada.sync_with(&bob);

    let tess = ada.dav("tess");
    assert_eq!(permitted(&ada, "tess", "/d"), "rlwid");
    assert!(ada.ok("why /d --user tess").contains("in bob's part, /d is exposed read-only"));
    assert_eq!(permitted(&ada, "tess", "/d/new"), "rlwid");
    tess.put("/d/new", "").is(201);
    assert_eq!(permitted(&ada, "tess", "/d/of-ada"), "rlwid");
    tess.put("/d/of-ada", "").is(204);
    assert_eq!(permitted(&ada, "tess", "/d/of-bob"), "rl");
    tess.put("/d/of-bob", "").is(403);
    assert_eq!(ada.json("why /d/of-ada")["owner"], "ada");

    assert_eq!(permitted(&ada, "sam", "/d"), "");
    ada.dav("sam").call("MKCOL", "/d/sam").is(403);
}

#[test]
fn a_virtual_directory_can_be_listed_and_nothing_else() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "student");
    bed.mkdir("other");
    ada.ok("expose other /vo/lab");
    ada.ok("expose other /d/not-on-disk/lab");
    ada.ok("setacl -dir /vo -acl teacher all");
    bob.sync_with(&ada);
    for (user, folder) in [("bob", "/vo"), ("sam", "/vo"), ("bob", "/d/not-on-disk")] {
        assert_eq!(permitted(&ada, user, folder), "l", "{user} in {folder}");
        assert_eq!(ada.dav(user).list(folder), ["lab/"]);
        ada.dav(user).put(&format!("{folder}/f"), "").is(403);
    }
    bob.refuses("setacl -dir /vo -acl student r", "nobody has claimed");
    assert_eq!(permitted(&ada, "ada", "/vo"), "la");
}
