//! Standbys, promotion and recovery.

use std::fs;

use rustix::process::Signal;

use super::{Files, Lab, assert_holds, fill};
use crate::{
    harness::{Dav, Peer, eventually},
    offline::waiting,
};

/// As [`fill`], and then deletes, renames and overwrites files, which must not come back.
fn fill_and_change(dav: &Dav) -> Files {
    let mut files = fill(dav);
    dav.call("MKCOL", "/p/doomed").is(201);
    dav.put("/p/doomed/f", "deleted").is(201);
    dav.call("DELETE", "/p/doomed").is(204);
    dav.transfer("MOVE", "/p/sub/f300007", "/p/moved").is(201);
    dav.put("/p/f8192", "replaced").is(204);
    dav.proppatch("/p/moved", "<t:run>7</t:run>").is(207);
    dav.call("DELETE", "/p/f65536").is(204);
    let moved = files.remove("/p/sub/f300007").unwrap();
    files.extend([("/p/moved".into(), moved), ("/p/f8192".into(), "replaced".into())]);
    files.remove("/p/f65536");
    files
}

#[test]
fn with_the_keeper_killed_reads_go_through_a_standby_and_recover_rebuilds_its_database() {
    let mut lab = Lab::spawned(8, "--level ec:4+2");
    lab.make_standby(0);
    let files = fill_and_change(&lab.ada.dav("ada"));
    lab.ada.kill();
    for (lender, user) in [(0, "m0"), (1, "m1")] {
        assert_holds(&lab.lenders[lender].dav(user), &files);
    }
    let status = lab.lenders[1].json("pool status /p");
    assert_eq!((&status["from_keeper"], &status["files"]), (&false.into(), &files.len().into()));

    lab.destroy(3);
    lab.destroy(4);
    fs::remove_dir_all(lab.ada.home.join("pools")).unwrap();
    lab.ada.up("");
    lab.ada.ok("pool recover /p");
    let dav = lab.ada.dav("ada");
    assert_holds(&dav, &files);
    assert_eq!(dav.propfind("/p/moved", "0").values("run"), ["7"]);
    dav.put("/p/after", "after").is(201);
}

#[test]
fn a_backup_from_before_the_first_file_brings_back_the_whole_pool() {
    let mut lab = Lab::spawned(2, "--level mirror:2");
    lab.ada.ok("backup saved");
    let late = lab.bed.join(&lab.ada, "late", "");
    late.ok("offer offer-late --size 100M");
    eventually("the new offer is a branch", || lab.status()["branches"][2]["state"] == "active");
    let files = fill_and_change(&lab.ada.dav("ada"));
    lab.ada.kill();
    lab.destroy(0);
    fs::remove_dir_all(&lab.ada.home).unwrap();
    lab.ada.ok("restore saved");
    lab.ada.up("");
    lab.ada.ok("pool recover /p");
    assert_holds(&lab.ada.dav("ada"), &files);
    lab.ada.ok("pool repair /p");
}

#[test]
fn a_keeper_with_an_old_or_damaged_copy_of_the_directory_loses_nothing() {
    let mut lab = Lab::spawned(2, "--level mirror:2");
    let local_copy_files = |lab: &Lab| super::files_below(lab.ada.home.join("pools"));
    lab.ada.stop();
    let old: Vec<_> =
        local_copy_files(&lab).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    lab.ada.up("");
    let mut files = fill_and_change(&lab.ada.dav("ada"));
    for is_old in [true, false] {
        lab.ada.kill();
        for path in local_copy_files(&lab) {
            fs::write(path, "corrupt").unwrap();
        }
        if is_old {
            for path in local_copy_files(&lab) {
                fs::remove_file(path).unwrap();
            }
            for (bytes, path) in &old {
                fs::write(path, bytes).unwrap();
            }
        }
        lab.ada.up("");
        let dav = lab.ada.dav("ada");
        let path = format!("/p/{is_old}");
        eventually("it writes again", || dav.put(&path, "new").status == 201);
        files.insert(path, "new".into());
        lab.ada.ok("pool repair /p");
        assert_holds(&dav, &files);
    }
}

#[test]
fn writes_queue_for_an_absent_keeper_and_go_to_the_one_that_is_promoted() {
    let mut lab = Lab::spawned(3, "--level mirror:2");
    let bob = lab.bed.join(&lab.ada, "bob", "");
    lab.make_standby(0);
    bob.sync_with(&lab.ada);
    let mut files = fill(&lab.ada.dav("ada"));
    lab.ada.kill();
    let dav = bob.dav("bob");
    assert_holds(&dav, &files);
    dav.put("/p/f8192", "queued").is(204);
    files.insert("/p/f8192".into(), "queued".into());
    assert_eq!((waiting(&bob).len(), dav.read("/p/f8192")), (1, "queued".into()));

    lab.lenders[1].refuses("pool promote /p", "does not have the key");
    lab.lenders[0].ok("pool promote /p");
    eventually("the queue empties", || waiting(&bob).is_empty());
    assert_eq!(bob.json("conflicts"), serde_json::json!([]));
    assert_holds(&lab.lenders[0].dav("m0"), &files);

    lab.ada.up("");
    lab.ada.sync_with(&lab.lenders[0]);
    lab.ada.dav("ada").put("/p/back", "back").is(201);
    files.insert("/p/back".into(), "back".into());
    assert_holds(&lab.lenders[0].dav("m0"), &files);
    assert_eq!(lab.status()["keeper"]["user"], "m0");
    lab.ada.refuses("pool recover /p", "to take its place, run `vofs pool promote`");
    lab.ada.ok("pool promote /p");
    lab.ada.dav("ada").put("/p/back", "again").is(204);
    lab.lenders[0].sync_with(&lab.ada);
    assert_eq!(lab.lenders[0].dav("m0").read("/p/back"), "again");
}

#[test]
fn a_keeper_that_was_only_asleep_acknowledges_nothing_that_its_successor_lacks() {
    let lab = Lab::spawned(3, "--level mirror:2");
    lab.make_standby(0);
    let old = lab.ada.dav("ada");
    let new = lab.lenders[0].dav("m0");
    let mut files = fill(&old);
    let mut put = old.begin_put("/p/late", 4, "");
    lab.ada.signal(Signal::STOP);
    lab.lenders[0].ok("pool promote /p");
    new.put("/p/new", "new").is(201);
    files.insert("/p/new".into(), "new".into());
    put.send("late");
    lab.ada.signal(Signal::CONT);
    assert_eq!(put.status(), 503);
    lab.ada.sync_with(&lab.lenders[0]);
    lab.lenders[0].ok("pool repair /p");
    assert_holds(&old, &files);
    assert_holds(&new, &files);
}

#[test]
fn a_promotion_that_could_miss_a_change_needs_force() {
    let mut lab = Lab::spawned(4, "--level mirror:2");
    lab.make_standby(0);
    lab.ada.dav("ada").call("MKCOL", "/p/made").is(201);
    lab.ada.kill();
    lab.lenders[2].kill();
    lab.lenders[3].kill();
    lab.lenders[0].refuses("pool promote /p", "may be only on branches that do not answer");
    lab.lenders[0].ok("pool promote /p --force");
    lab.lenders[0].dav("m0").put("/p/f", "f").is(201);
}

#[test]
fn a_standby_enforces_the_acl() {
    let mut lab = Lab::spawned(2, "--level mirror:2");
    lab.make_standby(0);
    fill(&lab.ada.dav("ada"));
    lab.ada.ok("setacl -dir /p/sub -acl user:m1 all -negative");
    lab.ada.ok("setacl -dir /p -acl user:m0 w -negative");
    for peer in &lab.lenders {
        peer.sync_with(&lab.ada);
    }
    lab.ada.kill();
    let dav = lab.lenders[1].dav("m1");
    dav.get("/p/f8192").is(200);
    dav.get("/p/sub/f1").is(403);
    lab.lenders[0].refuses("pool promote /p", "a keeper needs the rights w and i");
}

#[test]
fn a_peer_has_the_key_only_while_both_its_user_and_the_keeper_agree() {
    let mut lab = Lab::new(2, "--level single");
    let has_key = |peer: &Peer| {
        fs::read_to_string(peer.home.join("pools.json")).is_ok_and(|text| text.contains("/p"))
    };
    lab.lenders[0].sync_with(&lab.ada);
    lab.lenders[0].refuses("pool standby /p --accept", "has not named this peer");
    assert!(lab.ada.says("pool standby /p m0").contains("vofs pool standby /p --accept"));
    assert!(!has_key(&lab.lenders[0]) && lab.status()["invited"][0]["user"] == "m0");
    lab.make_standby(0);
    lab.make_standby(1);
    lab.lenders[0].refuses("pool standby /p m1 --remove", "only its keeper changes /p");

    lab.ada.ok("pool standby /p m0 --remove");
    lab.ada.refuses("pool standby /p m0 --remove", "is no standby");
    lab.lenders[0].refuses("pool promote /p", "does not have the key");
    let laptop = lab.bed.join_with(&lab.ada, "ada", "", "laptop", "");
    assert!(
        lab.ada.says(&format!("pool standby /p {}", laptop.id())).contains("has the pool's key")
    );
    lab.lenders[1].stop();
    lab.ada.ok("pool standby /p m1 --remove");
    lab.lenders[1].up("");
    eventually("one that was away forgets it too", || !has_key(&lab.lenders[1]));
    assert!(has_key(&laptop));
    lab.ada.ok("pool remove /p");
    assert!(!has_key(&laptop) && !has_key(&lab.ada));
}

#[test]
fn an_old_copy_of_a_home_changes_and_deletes_nothing_until_it_has_the_later_records() {
    let mut lab = Lab::spawned(5, "--level single");
    lab.ada.dav("ada").put("/p/old", "old").is(201);
    lab.ada.stop();
    let local_copy_files = |lab: &Lab| super::files_below(lab.ada.home.join("pools"));
    let old: Vec<_> =
        local_copy_files(&lab).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    lab.ada.up("");
    lab.ada.ok("pool repair /p");
    lab.ada.dav("ada").put("/p/new", "new").is(201);
    lab.ada.dav("ada").transfer("MOVE", "/p/old", "/p/moved").is(201);
    let has = |lab: &Lab, lender, kind: &str| {
        super::files_below(lab.log_folder(lender))
            .iter()
            .any(|path| path.to_str().unwrap().contains(kind))
    };
    eventually("every branch has a watermark", || {
        (0..5).all(|lender| has(&lab, lender, "nt.mark"))
    });
    // Records go to two branches each, so one has none of them.
    let unaware = (0..5).find(|lender| !has(&lab, *lender, "nt.log")).unwrap();
    lab.ada.kill();
    for peer in &mut lab.lenders {
        peer.kill();
    }
    for path in local_copy_files(&lab) {
        fs::remove_file(path).unwrap();
    }
    for (bytes, path) in &old {
        fs::write(path, bytes).unwrap();
    }

    lab.ada.up("");
    let dav = lab.ada.dav("ada");
    dav.call("MKCOL", "/p/made").is(507).says("vofs pool recover --force");
    lab.lenders[unaware].up("");
    eventually("it knows that it is behind", || dav.call("MKCOL", "/p/made").status == 503);
    for lender in (0..5).filter(|lender| *lender != unaware) {
        lab.lenders[lender].up("");
    }
    eventually("it writes again", || dav.call("MKCOL", "/p/made").status == 201);
    lab.ada.ok("pool repair /p");
    assert_holds(
        &dav,
        &Files::from([("/p/new".into(), "new".into()), ("/p/moved".into(), "old".into())]),
    );
}

#[test]
fn a_keeper_goes_on_after_a_restart_with_many_branches_asleep_and_recovers_with_too_few_to_write() {
    let mut lab = Lab::spawned(4, "--level mirror:2");
    lab.lenders[2].kill();
    lab.lenders[3].kill();
    lab.ada.crash_and_restart();
    let files = fill(&lab.ada.dav("ada"));
    lab.ada.ok("pool repair /p");
    lab.ada.kill();
    lab.destroy(1);
    fs::remove_dir_all(lab.ada.home.join("pools")).unwrap();
    lab.ada.up("");
    assert!(lab.ada.says("pool recover /p").contains("it takes no writes yet"));
    assert_holds(&lab.ada.dav("ada"), &files);
    lab.ada.ok("pool add /p ./own");
    lab.ada.ok("pool repair /p");
}

#[test]
fn forged_and_stray_files_on_a_branch_do_not_stop_the_pool() {
    let mut lab = Lab::spawned(3, "--level mirror:2");
    let files = fill(&lab.ada.dav("ada"));
    let log_folder = lab.log_folder(0);
    let tag = "0123456789abcdef";
    let segments = ["all.0.9.9.TAG.0.0", "all.0.9.9.TAG.1.0", "log.7.1.999.TAG.1.0", "mark.5.5"];
    let fences = (2..9).map(|epoch| format!("fence.{epoch}"));
    for name in fences.chain(segments.map(|name| name.replace("TAG", tag))) {
        fs::write(log_folder.join(format!("nt.{name}")), "").unwrap();
    }
    fs::write(log_folder.with_file_name(".DS_Store"), "").unwrap();
    lab.lenders[0].crash_and_restart();
    lab.ada.crash_and_restart();
    lab.ada.dav("ada").call("MKCOL", "/p/made").is(201);
    lab.ada.ok("pool audit /p");
    lab.ada.ok("pool recover /p");
    lab.ada.ok("pool drain /p m0");
    assert_holds(&lab.ada.dav("ada"), &files);
}

#[test]
fn a_keeper_that_is_cut_off_from_its_branches_adds_no_others_until_it_is_told_to() {
    let mut lab = Lab::spawned(2, "--level mirror:2");
    lab.make_standby(0);
    lab.lenders[0].kill();
    lab.ada.ok("offer own --size 100M");
    let dav = lab.ada.dav("ada");
    dav.put("/p/f", "text").is(507);
    assert_eq!(lab.status()["branches"].as_array().unwrap().len(), 2);
    lab.ada.ok("pool repair /p");
    dav.put("/p/f", "text").is(201);
}

#[test]
fn of_two_forced_takeovers_on_different_branches_only_one_survives() {
    let mut lab = Lab::spawned(2, "--level single");
    lab.make_standby(0);
    lab.ada.kill();
    lab.lenders[1].kill();
    lab.lenders[0].ok("pool promote /p --force");
    lab.lenders[0].dav("m0").put("/p/kept", "kept").is(201);
    lab.lenders[0].kill();
    lab.lenders[1].up("");
    lab.ada.up("");
    lab.ada.ok("pool recover /p --force");
    lab.lenders[0].up("");
    lab.ada.sync_with(&lab.lenders[0]);
    assert_eq!(lab.ada.column("pool list", "owner"), ["m0"]);
    eventually("ada stands by", || !lab.ada.run("pool audit /p").status.success());
    lab.lenders[0].ok("pool repair /p");
    assert_holds(&lab.ada.dav("ada"), &Files::from([("/p/kept".into(), "kept".into())]));
}

#[test]
fn a_standby_that_missed_a_removal_can_discard_the_old_key_and_keep_the_new_one() {
    let mut lab = Lab::new(2, "--level single");
    lab.make_standby(0);
    lab.lenders[0].stop();
    lab.ada.ok("pool remove /p");
    lab.lenders[0].up("");
    lab.create("--level single");
    lab.make_standby(0);
    lab.lenders[0].ok("pool remove /p --force");
    assert_eq!(lab.lenders[0].file("pools.json")["pools"].as_array().unwrap().len(), 1);
    lab.lenders[0].ok("pool promote /p");
}
