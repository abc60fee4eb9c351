//! Branches that are destroyed, hang, or corrupt their shards.

use std::{
    fs,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use rustix::process::Signal;

use super::{Lab, assert_holds, fill, random_text};
use crate::harness::eventually;

#[test]
fn two_of_eight_are_destroyed_during_writes_and_two_more_after_the_repair_and_nothing_is_lost() {
    let mut lab = Lab::spawned(8, "--level ec:4+2 --grace 1s");
    let dav = lab.ada.dav("ada");
    let mut files = fill(&dav);
    let written = AtomicUsize::new(0);
    let stop = AtomicBool::new(false);
    let write = |writer: usize| {
        let seeds = (writer..).step_by(2).take_while(|_| !stop.load(SeqCst));
        let put = |seed: usize| {
            let path = format!("/p/w{seed}");
            let text = random_text(seed, 20_000 + seed * 7919 % 200_000);
            // Six branches are left at all times, so no write should fail.
            dav.put(&path, &text).is(201);
            written.fetch_add(1, SeqCst);
            (path, text)
        };
        seeds.map(put).collect::<Vec<_>>()
    };
    std::thread::scope(|scope| {
        let writers = [0, 1].map(|writer| scope.spawn(move || write(writer)));
        for victim in [Some(2), Some(5), None] {
            let before = written.load(SeqCst);
            let has_failed = || writers.iter().any(|writer| writer.is_finished());
            eventually("writes go on", || written.load(SeqCst) > before + 6 || has_failed());
            if let Some(victim) = victim {
                lab.destroy(victim);
            }
        }
        stop.store(true, SeqCst);
        files.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
    });
    assert_holds(&dav, &files);
    lab.wait_until_healthy(2);
    lab.destroy(0);
    lab.destroy(7);
    assert_holds(&dav, &files);
    lab.lenders[1].sync_with(&lab.ada);
    assert_holds(&lab.lenders[1].dav("m1"), &files);
    dav.put("/p/weak", "x").is(507).says("ec:4+2 needs 6 branches");
}

#[test]
fn a_write_under_way_moves_off_a_branch_that_dies() {
    let mut lab = Lab::spawned(3, "--level mirror:2");
    let dav = lab.ada.dav("ada");
    let text = random_text(1, 2 << 20);
    let mut put = dav.begin_put("/p/f", text.len(), "");
    put.send(&text[..1 << 20]);
    eventually("the first half is stored", || lab.all_shards().len() >= 100);
    let victim = (0..3).find(|lender| !lab.shards(*lender).is_empty()).unwrap();
    lab.destroy(victim);
    put.send(&text[1 << 20..]);
    assert_eq!(put.status(), 201);
    assert_eq!(lab.all_shards().len(), 2 * 128);
    lab.destroy((victim + 1) % 3);
    assert!(dav.read("/p/f") == text);
}

#[test]
fn with_too_few_shards_only_that_file_gives_503_and_it_comes_back_with_its_branch() {
    let mut lab = Lab::spawned(3, "--level mirror:2");
    lab.ada.ok("pool rule /p --name *.tmp --level stripe:3");
    let dav = lab.ada.dav("ada");
    let text = random_text(1, 100_000);
    for path in ["/p/a.tmp", "/p/kept"] {
        dav.put(path, &text).is(201);
    }
    lab.lenders[0].kill();
    dav.get("/p/a.tmp").is(503).says("too few of its shards").says("m0's offer");
    dav.put("/p/b.tmp", &text).is(507).says("stripe:3 needs 3 branches");
    dav.put("/p/new", "new").is(201);
    assert!(dav.read("/p/kept") == text && dav.list("/p") == ["a.tmp", "kept", "new"]);
    let status = lab.status();
    assert_eq!(
        (&status["unreadable"], &status["at_risk_paths"][0]),
        (&1.into(), &"/p/a.tmp".into())
    );
    lab.ada.refuses_lines("pool repair /p", "unreadable: 1");
    let doctor = lab.ada.run("doctor");
    assert!(
        !doctor.status.success()
            && str::from_utf8(&doctor.stdout).unwrap().contains("unreadable files: 1")
    );

    lab.lenders[0].up("");
    eventually("it is read again", || dav.get("/p/a.tmp").text == text);
    lab.wait_until_healthy(0);
}

#[test]
fn a_sleeping_branch_is_read_around_and_left_alone_until_a_repair_is_asked_for() {
    let mut lab = Lab::spawned(4, "--level ec:2+1");
    let dav = lab.ada.dav("ada");
    let files = fill(&dav);
    let sleeper = (0..4).max_by_key(|lender| lab.shards(*lender).len()).unwrap();
    let before = lab.all_shards();
    lab.lenders[sleeper].signal(Signal::STOP);
    assert_holds(&dav, &files);
    lab.destroy(sleeper);
    assert!(lab.status()["at_risk"].as_u64() > Some(0));
    assert!(lab.all_shards().iter().all(|shard| before.contains(shard)));
    lab.ada.ok("pool repair /p");
    assert_eq!(lab.all_shards().len(), before.len());
    lab.destroy((sleeper + 1) % 4);
    assert_holds(&dav, &files);
}

#[test]
fn corrupt_and_missing_shards_are_never_served_and_an_audit_has_them_rebuilt() {
    let mut lab = Lab::spawned(3, "--level ec:2+1");
    let dav = lab.ada.dav("ada");
    let files = fill(&dav);
    let corrupt = |lab: &Lab, lender| {
        let shards = lab.shards(lender);
        for (index, path) in shards.iter().enumerate() {
            let mut bytes = fs::read(path).unwrap();
            match index % 3 {
                0 => *bytes.get_mut(index % 30).unwrap() ^= 1,
                1 => bytes.truncate(bytes.len() / 2),
                _ => {
                    fs::remove_file(path).unwrap();
                    continue;
                }
            }
            fs::write(path, bytes).unwrap();
        }
        shards.len()
    };
    let count = corrupt(&lab, 0);
    let audit = lab.ada.run("pool audit /p --json");
    let found: serde_json::Value = serde_json::from_slice(&audit.stdout).unwrap();
    // A sweep also looks for missing shards, and may have been quicker.
    assert!((count / 2..=count).contains(&(found["damaged_shards"].as_u64().unwrap() as usize)));
    assert_eq!(audit.status.code(), Some(1));
    lab.wait_until_healthy(0);
    lab.ada.ok("pool audit /p");

    corrupt(&lab, 1);
    assert_holds(&dav, &files);
    lab.ada.ok("pool set /p --audit-every 1s");
    let since = lab.bed.now() + jiff::SignedDuration::from_secs(1);
    eventually("an audit has run by itself", || {
        lab.status()["last_audit"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() > since
    });
    lab.wait_until_healthy(0);
    lab.destroy(2);
    assert_holds(&dav, &files);
}

#[test]
fn an_audit_and_a_repair_keep_to_their_rate_show_progress_and_go_on_after_a_crash() {
    let mut lab = Lab::spawned(3, "--level mirror:2 --rate 64K");
    let text = random_text(1, 6 << 20);
    lab.ada.dav("ada").put("/p/f", &text).is(201);
    let is_running = |lab: &Lab, kind: &str| {
        let jobs = lab.status()["jobs"].as_array().unwrap().clone();
        jobs.iter().any(|job| job["kind"] == kind && job["bytes"].as_u64() > Some(100_000))
    };
    // At this rate either takes minutes, so each is still under way at the crash.
    let mut audit = lab.ada.command("pool audit /p").spawn().unwrap();
    eventually("the audit shows", || is_running(&lab, "audit"));
    lab.destroy((0..3).find(|lender| !lab.shards(*lender).is_empty()).unwrap());
    lab.ada.ok("pool set /p --grace 1s");
    eventually("the repair shows", || is_running(&lab, "repair"));
    lab.ada.crash_and_restart();
    assert!(!audit.wait().unwrap().success());
    eventually("both go on", || is_running(&lab, "audit") && is_running(&lab, "repair"));
    assert!(lab.status()["last_audit"].is_null());

    lab.ada.ok("pool set /p --rate 100M");
    lab.wait_until_healthy(1);
    eventually("the audit stop", || lab.status()["last_audit"].is_string());
    assert!(lab.ada.dav("ada").read("/p/f") == text);
}

#[test]
fn the_shards_of_deleted_replaced_and_aborted_files_are_collected_but_not_under_a_reader() {
    let mut lab = Lab::spawned(2, "--level mirror:2");
    lab.ada.ok("pool rule /p --stripe-size 1M");
    let dav = lab.ada.dav("ada");
    let text = random_text(1, 40 << 20);
    dav.put("/p/f", &text).is(201);
    let reading = dav.open("GET", "/p/f", &[], "").unwrap();
    dav.put("/p/f", "replaced").is(204);
    let mut put = dav.begin_put("/p/broken", 4 << 20, "");
    put.send(&text[..2 << 20]);
    eventually("a part is stored", || lab.all_shards().len() > 2 * 41);
    drop(put);
    eventually("that is cleared away", || lab.all_shards().len() <= 2 * 41);
    assert!(reading.text().unwrap() == text);
    eventually("the old contents go", || lab.all_shards().len() == 2);

    let mut put = dav.begin_put("/p/crashed", 4 << 20, "");
    put.send(&text[..2 << 20]);
    eventually("a part is stored", || lab.all_shards().len() > 2);
    lab.ada.crash_and_restart();
    lab.ada.refuses("pool remove /p", "still holds 1");
    lab.ada.dav("ada").call("DELETE", "/p/f").is(204);
    eventually("no shard is left", || lab.all_shards().is_empty());
    lab.ada.ok("pool remove /p");
    assert_eq!(super::files_below(lab.bed.path("offer-0")).len(), 1, "only the offer's README");
    lab.ada.dav("ada").propfind("/p", "0").is(404);
}

#[test]
fn a_shard_that_cannot_be_read_is_damage_and_an_audit_says_what_it_could_not_check() {
    let mut lab = Lab::spawned(3, "--level mirror:2");
    let dav = lab.ada.dav("ada");
    dav.put("/p/f", "text").is(201);
    let [bad, good] = &lab.all_shards()[..] else { panic!("it has two shards") };
    // As with a bad sector, reading fails. Here it cannot be rewritten either.
    fs::remove_file(bad).and_then(|()| fs::create_dir(bad)).unwrap();
    lab.ada.refuses_lines("pool audit /p", "damaged shards are being made anew");
    eventually("it is on the third branch", || lab.all_shards().len() == 2);
    lab.wait_until_healthy(0);
    let holder = (0..3).find(|lender| lab.shards(*lender).contains(good)).unwrap();
    lab.destroy(holder);
    lab.ada.refuses_lines("pool audit /p", "since their branches do not answer: 1");
    assert_eq!(dav.read("/p/f"), "text");
}

#[test]
fn a_repair_goes_before_a_long_migration() {
    let mut lab = Lab::spawned(4, "--level mirror:2 --rate 256K");
    let dav = lab.ada.dav("ada");
    dav.put("/p/small", "text").is(201);
    lab.ada.ok("pool rule /p --name big --level single --stripe-size 1M");

    dav.put("/p/big", &random_text(1, 24 << 20)).is(201);
    let holder = (0..4).find(|lender| lab.shards(*lender).len() == 1).unwrap();
    lab.ada.ok("pool rule /p --name big --stripe-size 512K");
    eventually("the migration runs", || lab.status()["jobs"][0]["bytes"].as_u64() > Some(0));
    lab.destroy(holder);
    lab.ada.ok("pool set /p --grace 1s");
    eventually("the small file is repaired", || lab.status()["at_risk"] == 0);
    assert_eq!(lab.status()["to_migrate"], 1);
}

#[test]
fn each_pool_has_its_own_jobs_in_the_status_until_it_is_removed() {
    let mut lab = Lab::spawned(1, "--level single");
    lab.ada.ok("pool create /q --level single --branch ./own");
    // For each job of the pool, whether it is failing.
    let jobs_of = |lab: &Lab, pool: &str| -> Vec<bool> {
        let status = lab.ada.json("status");
        let jobs = status["workers"].as_array().unwrap().iter();
        jobs.filter(|job| job["name"].as_str().unwrap().starts_with(&format!("pool {pool} ")))
            .map(|job| job["error"].is_string())
            .collect()
    };
    eventually("both pools have their jobs", || {
        jobs_of(&lab, "/p") == [false; 4] && jobs_of(&lab, "/q") == [false; 4]
    });
    lab.ada.ok("pool set /p --grace 1s");
    lab.lenders[0].kill();
    eventually("a job of /p fails", || jobs_of(&lab, "/p").contains(&true));
    assert_eq!(jobs_of(&lab, "/q"), [false; 4]);
    lab.lenders[0].up("");
    eventually("the job succeeds again", || jobs_of(&lab, "/p") == [false; 4]);

    lab.ada.ok("pool remove /p");
    assert!(jobs_of(&lab, "/p").is_empty());
    assert_eq!(jobs_of(&lab, "/q").len(), 4);
}
