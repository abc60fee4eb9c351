//! Removing a peer that a pool needs, and getting its shards back.

use super::{Lab, assert_holds, fill};
use crate::harness::{TestBed, eventually};

#[test]
fn a_lender_that_a_pool_needs_is_removed_only_once_it_is_drained() {
    let lab = Lab::new(1, "--level single");
    let files = fill(&lab.ada.dav("ada"));
    lab.lenders[0].sync_with(&lab.ada);
    for line in ["peer remove m0", "user remove m0"] {
        lab.ada.refuses(line, "`vofs pool drain /p 0`");
    }
    lab.lenders[0].refuses("peer remove m0", "`vofs pool drain /p 0`");
    lab.lenders[0].refuses("user remove m0", "not an admin");
    lab.ada.ok("pool add /p ./own");
    lab.ada.ok("pool drain /p 0");
    lab.ada.ok("user remove m0");
    assert_holds(&lab.ada.dav("ada"), &files);
}

#[test]
fn a_mirror_can_lose_one_lender_but_not_the_other_too() {
    let lab = Lab::new(2, "--level mirror:2");
    let files = fill(&lab.ada.dav("ada"));
    lab.ada.ok("peer remove m0");
    lab.ada.refuses("peer remove m1", "vofs pool drain /p");
    assert_holds(&lab.ada.dav("ada"), &files);
}

#[test]
fn a_keeper_is_removed_only_by_force() {
    let lab = Lab::with_offers(TestBed::new(), 1, "200M");
    lab.lenders[0].ok("pool create /theirs --level single");
    lab.ada.sync_with(&lab.lenders[0]);
    for line in ["peer remove m0", "user remove m0", "user credentials m0 --revoke --peers"] {
        lab.ada.refuses(line, "keeps the pool /theirs");
    }
    lab.ada.ok("user credentials m0 --revoke");
    lab.ada.ok("user remove m0 --force");
}

#[test]
fn offering_a_removed_lenders_folder_again_brings_its_shards_back() {
    let mut lab = Lab::new(1, "--level single");
    let dav = lab.ada.dav("ada");
    let mut files = fill(&dav);
    let mut lender = lab.lenders.remove(0);
    for (removal, heir) in [("peer remove m0", "m0"), ("user remove m0", "nils")] {
        lab.ada.ok(&format!("{removal} --force"));
        lender.stop();
        dav.get("/p/sub/f1").is(503);
        lender = lab.bed.join_with(&lab.ada, heir, "", &format!("next-{heir}"), "");
        lender.ok("offer offer-0 --size 200M");
        eventually("the shards are back", || dav.get("/p/sub/f1").status == 200);
        lab.wait_until_healthy(0);
        assert_holds(&dav, &files);
        let path = format!("/p/written-at-{heir}");
        dav.put(&path, heir).is(201);
        files.insert(path, heir.into());
        lab.ada.refuses(&format!("peer remove {heir}"), "vofs pool drain /p");
    }
    lab.ada.stop();
    lab.ada.up("");
    let dav = lab.ada.dav("ada");
    eventually("the keeper serves again", || dav.get("/p/sub/f1").status == 200);
    lab.wait_until_healthy(0);
    assert_holds(&dav, &files);
}

#[test]
fn a_failed_command_that_has_offered_a_removed_lenders_folder_keeps_its_shards() {
    let mut lab = Lab::new(1, "--level single");
    let dav = lab.ada.dav("ada");
    let files = fill(&dav);
    lab.ada.ok("peer remove m0 --force");
    lab.lenders[0].stop();
    lab.ada.refuses("pool create /q --level single --branch ./offer-0 --branch nobody", "nobody");
    eventually("the shards are back", || dav.get("/p/sub/f1").status == 200);
    assert_holds(&dav, &files);
}

#[test]
fn a_second_offer_of_a_folder_leaves_the_first_lenders_shards_alone() {
    let lab = Lab::new(1, "--level single");
    let files = fill(&lab.ada.dav("ada"));
    let nils = lab.bed.join(&lab.ada, "nils", "");
    nils.ok("offer offer-0 --size 200M");
    lab.ada.ok("pool repair /p");
    nils.ok("offer withdraw offer-0 --now");
    assert_holds(&lab.ada.dav("ada"), &files);
}

#[test]
fn a_peer_that_has_taken_over_the_other_mirror_counts_as_both() {
    let mut lab = Lab::new(2, "--level mirror:2");
    let dav = lab.ada.dav("ada");
    let files = fill(&dav);
    lab.ada.ok("peer remove m0");
    lab.lenders[0].stop();
    lab.lenders[1].ok("offer offer-0 --size 200M");
    lab.wait_until_healthy(0);
    lab.ada.refuses("peer remove m1", "vofs pool drain /p");
    assert_holds(&dav, &files);
    lab.ada.ok("user credentials m1 --revoke --peers --force");
}
