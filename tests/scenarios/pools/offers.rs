//! Lending space, and taking it back.

use std::os::unix::fs::MetadataExt;

use super::{Lab, assert_holds, files_below, fill, random_text};
use crate::harness::{TestBed, eventually};

#[test]
fn an_offer_keeps_to_its_size_and_a_full_pool_can_still_delete() {
    let lab = Lab::with_offers(TestBed::new(), 1, "1M");
    lab.create("--level single");
    let dav = lab.ada.dav("ada");
    let text = random_text(1, 200_000);
    dav.put("/p/huge", &random_text(2, 2 << 20)).is(507).says("m0's offer");
    eventually("its partial shards are deleted", || lab.all_shards().is_empty());
    eventually("there is space again", || dav.put("/p/0", &text).status == 201);
    let refused = (1..6).find(|n| dav.put(&format!("/p/{n}"), &text).status == 507).unwrap();
    assert!(refused >= 2 && dav.list("/p").len() == refused);
    let used = files_below(lab.bed.path("offer-0")).into_iter().flat_map(|path| path.metadata());
    assert!(used.map(|found| 512 * found.blocks()).sum::<u64>() <= 1 << 20);
    // Each change is a log record, and together they exceed the space that is reserved for records.
    for n in 0..60 {
        dav.proppatch("/p/0", &format!("<t:n>{n}</t:n>")).is(207);
    }
    dav.call("DELETE", "/p/0").is(204);
    eventually("its space is free", || dav.put("/p/next", &text).status == 201);

    lab.lenders[0].ok("offer offer-0 --size 10M");
    dav.put("/p/huge", &random_text(2, 2 << 20)).is(201);
    eventually("the catalog shows what is free", || {
        let offer = &lab.ada.json("offer list")[0];
        offer["size"] == 10 << 20 && offer["free"].as_u64() < Some(7 << 20)
    });
}

#[test]
fn an_offer_is_open_only_to_its_roles_and_holds_nothing_readable() {
    let lab = Lab::with_offers(TestBed::new(), 1, "10M");
    lab.lenders[0].ok("offer offer-0 --size 10M --to physics");
    lab.ada.refuses("pool create /p --level single", "single needs 1 branch");
    lab.ada.refuses("pool create /p --level single --branch m0", "no offer that is open to you");
    assert!(lab.ada.json("tree").as_array().unwrap().is_empty());
    lab.ada.ok("role grant ada physics");
    lab.lenders[0].sync_with(&lab.ada);
    lab.create("--level single");
    let dav = lab.ada.dav("ada");
    dav.put("/p/secret-name", &"secret text ".repeat(5000)).is(201);
    for path in files_below(lab.bed.path("offer-0")) {
        let seen = [path.as_os_str().as_encoded_bytes(), &std::fs::read(&path).unwrap()].concat();
        assert!(!seen.windows(6).any(|window| window == b"secret"), "{path:?}");
    }
    lab.ada.ok("role revoke ada physics");
    lab.lenders[0].sync_with(&lab.ada);
    dav.put("/p/more", "more").is(507);
    dav.get("/p/secret-name").is(200);
    eventually("it is to be drained", || lab.status()["branches"][0]["state"] == "draining");
    lab.ada.ok("role grant ada physics");
    eventually("it is taken back", || lab.status()["branches"][0]["state"] == "active");
    dav.put("/p/more", "more").is(201);
}

#[test]
fn withdrawing_and_draining_move_the_shards_first() {
    let mut lab = Lab::spawned(4, "--level mirror:2");
    let dav = lab.ada.dav("ada");
    let files = fill(&dav);
    lab.ada.ok("pool drain /p m0");
    assert_eq!(files_below(lab.bed.path("offer-0")).len(), 1, "only the offer's README");
    lab.lenders[1].ok("offer withdraw offer-1");
    eventually("the folder is given back", || {
        lab.status();
        lab.bed.names("offer-1").is_empty()
    });
    eventually("two branches are left", || lab.status()["branches"].as_array().unwrap().len() == 2);
    lab.ada.refuses("pool drain /p m2", "mirror:2 needs 2 branches");
    lab.lenders[2].ok("offer withdraw offer-2 --now");
    assert!(lab.bed.names("offer-2").is_empty());
    assert_holds(&dav, &files);

    lab.ada.ok("pool add /p m0");
    lab.ada.ok("pool repair /p");
    lab.destroy(3);
    assert_holds(&dav, &files);
}

#[test]
fn two_folders_at_one_peer_are_no_mirror_and_an_exposed_folder_cannot_be_offered() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    ada.refuses("offer disk/shards --size 1G", "which is exposed");
    ada.refuses("pool create /d --level single --branch ./one", "already");
    ada.refuses(
        "pool create /p --level mirror:2 --branch ./one --branch ./two",
        "a peer of its own",
    );
    assert!(ada.column("offer list", "id").is_empty());
    ada.refuses("offer ada.password --size 1G", "it is not a folder");
    ada.refuses("offer tiny --size 1K", "at least 1M");
    ada.ok("pool create /p --level single --branch ./one --branch ./two");
    ada.refuses("expose one /shards", "offer");
    fill(&ada.dav("ada"));
    assert!(["one", "two"].iter().all(|folder| files_below(bed.path(folder)).len() > 3));
    bob.sync_with(&ada);
    bob.refuses("pool create /q --level single", "single needs 1 branch");
    bob.refuses("pool status /p", "bob may not list /p");
    bob.refuses("pool drain /p 0", "give the command at its keeper");
}

#[test]
fn one_member_cannot_fill_a_pool_with_branches() {
    let lab = Lab::new(1, "--level single");
    let member = lab.bed.join(&lab.ada, "eve", "");
    for round in 0..3 {
        for n in 0..8 {
            member.ok(&format!("offer eve-{round}-{n} --size 1M"));
        }
        lab.ada.ok("pool set /p --rate 10M");
        for n in 0..8 {
            member.ok(&format!("offer withdraw eve-{round}-{n} --now"));
        }
    }
    assert!(lab.status()["branches"].as_array().unwrap().len() <= 17);
    lab.ada.ok("pool repair /p");
}
