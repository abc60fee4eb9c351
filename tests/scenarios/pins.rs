//! Pins follow their folders, and neither a pin nor a copy waits for a file to stop growing.

use std::{
    fs::{self, File},
    io::Write,
    sync::mpsc,
    time::Duration,
};

use serde_json::json;

use crate::harness::{Peer, TestBed, eventually};

fn is_cached(peer: &Peer, folder: &str, name: &str) -> bool {
    let files = peer.home.join("cache/files").read_dir().unwrap().flatten();
    let contents = format!("{folder}/{name}");
    files.flat_map(|file| fs::read_to_string(file.path())).any(|found| found == contents)
}

/// Checks that the only pin is `folder`, that it still gets new files, and that it works offline.
#[track_caller]
fn assert_pinned(ada: &Peer, bob: &Peer, folder: &str) {
    eventually("the pin has moved", || bob.json("cache status")["pins"] == json!([folder]));
    ada.dav("ada").put(&format!("{folder}/sub/new"), &format!("{folder}/new"));
    eventually("a new file is fetched", || is_cached(bob, folder, "new"));
    eventually("both files are pinned", || {
        bob.ok("cache clear");
        bob.json("cache status")["files"] == 2
    });
    bob.ok("offline");
    assert_eq!(bob.dav("bob").read(&format!("{folder}/sub/f")), "kept");
    bob.ok("online");
}

fn pin_a_folder(ada: &Peer, bob: &Peer) {
    let dav = ada.dav("ada");
    for folder in ["/d/a", "/d/a/pinned", "/d/a/pinned/sub", "/d/b", "/d/b/deep"] {
        dav.call("MKCOL", folder).is(201);
    }
    dav.put("/d/a/pinned/sub/f", "kept").is(201);
    bob.ok("pin /d/a/pinned");
}

#[test]
fn a_pin_follows_a_rename_made_through_its_peer() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    pin_a_folder(&ada, &bob);
    let dav = bob.dav("bob");
    dav.transfer("MOVE", "/d/a/pinned", "/d/a/renamed").is(201);
    assert_pinned(&ada, &bob, "/d/a/renamed");

    bob.ok("offline");
    dav.transfer("MOVE", "/d/a", "/d/c").is(201);
    assert_eq!(bob.json("cache status")["pins"], json!(["/d/c/renamed"]));
    bob.ok("online");
    bob.ok("sync");
    assert_pinned(&ada, &bob, "/d/c/renamed");

    bed.mkdir("other");
    let carol = bed.join(&ada, "carol", "");
    carol.ok("expose other /e");
    carol.ok("setacl -dir /e -acl member rwid");
    for peer in [&ada, &bob] {
        peer.sync_with(&carol);
    }
    dav.transfer("MOVE", "/d/c/renamed", "/e/far").is(201);
    assert_pinned(&ada, &bob, "/e/far");
}

#[test]
fn a_pin_follows_a_rename_made_at_the_owner() {
    for share in [TestBed::ada_and_bob, TestBed::ada_and_bob_with_a_pool] {
        let bed = TestBed::new();
        let (ada, mut bob) = share(&bed);
        pin_a_folder(&ada, &bob);
        ada.dav("ada").transfer("MOVE", "/d/a/pinned", "/d/b/deep/moved").is(201);
        assert_pinned(&ada, &bob, "/d/b/deep/moved");

        bob.stop();
        ada.dav("ada").transfer("MOVE", "/d/b", "/d/c").is(201);
        bob.up("");
        assert_pinned(&ada, &bob, "/d/c/deep/moved");
    }
}

#[test]
fn a_pin_follows_its_folder_although_a_new_one_has_taken_the_name() {
    let bed = TestBed::new();
    let (ada, mut bob) = bed.ada_and_bob_with_a_pool();
    pin_a_folder(&ada, &bob);
    bob.stop();
    bed.advance(jiff::SignedDuration::from_mins(1));
    ada.dav("ada").transfer("MOVE", "/d/a/pinned", "/d/a/older").is(201);
    ada.dav("ada").call("MKCOL", "/d/a/pinned").is(201);
    bob.up("");
    assert_pinned(&ada, &bob, "/d/a/older");
}

#[test]
fn a_pin_follows_a_rename_on_the_owners_disk_and_is_reported_when_its_folder_is_deleted() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    pin_a_folder(&ada, &bob);
    fs::rename(bed.path("disk/a/pinned"), bed.path("disk/b/moved")).unwrap();
    assert_pinned(&ada, &bob, "/d/b/moved");

    fs::remove_dir_all(bed.path("disk/b/moved")).unwrap();
    eventually("the pin is missing", || {
        bob.json("cache status")["missing_pins"] == json!(["/d/b/moved"])
    });
    assert!(bob.ok("cache status").contains("/d/b/moved no longer exists"));
    bob.ok("unpin /d/b/moved");
    assert_eq!(bob.json("cache status")["missing_pins"], json!([]));
}

#[test]
fn a_listed_folder_that_is_moved_into_a_pin_is_fetched() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    pin_a_folder(&ada, &bob);
    bed.write("disk/b/deep/g", "deep/g");
    bob.dav("bob").files_in("/d/b/");
    bob.dav("bob").transfer("MOVE", "/d/b", "/d/a/pinned/b").is(201);
    eventually("its file is fetched", || is_cached(&bob, "deep", "g"));
}

#[cfg(target_os = "linux")]
#[test]
fn a_pin_is_refreshed_after_the_owners_watcher_has_overflowed() {
    use rustix::process::Signal;

    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/busy/0", "");
    bed.write("disk/quiet/f", "old");
    bob.dav("bob").list("/d/busy");
    bob.ok("pin /d/quiet");
    // The review that follows a start must be over, or it would find the edit by itself.
    bed.write("disk/quiet/f", "quiet/first");
    eventually("an edit is fetched", || is_cached(&bob, "quiet", "first"));

    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    ada.signal(Signal::STOP);
    for n in 0..limit.trim().parse().unwrap() {
        fs::rename(bed.path(format!("disk/busy/{n}")), bed.path(format!("disk/busy/{}", n + 1)))
            .unwrap();
    }
    bed.write("disk/quiet/f", "quiet/second");
    ada.signal(Signal::CONT);
    eventually("the edit is fetched", || is_cached(&bob, "quiet", "second"));
}

const LOG_BYTES: usize = 20 << 20;

/// Runs `story` while lines are appended to the file `name`.
fn while_it_grows(bed: &TestBed, name: &str, story: impl FnOnce()) {
    let lines = (0..LOG_BYTES / 16).map(|n| format!("{n:015}\n"));
    bed.write(name, lines.collect::<String>());
    let mut log = File::options().append(true).open(bed.path(name)).unwrap();
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            let pace = Duration::from_millis(2);
            while ended.recv_timeout(pace) == Err(mpsc::RecvTimeoutError::Timeout) {
                log.write_all(b"one more line\n").unwrap();
            }
        });
        story();
    });
}

#[track_caller]
fn assert_is_start_of(log: &str, copy: &str) {
    assert!(copy.len() >= LOG_BYTES && log.starts_with(copy), "{} bytes", copy.len());
}

#[test]
fn a_log_that_keeps_growing_is_read_and_pinned_as_it_was_at_the_start() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    while_it_grows(&bed, "disk/logs/log", || {
        let mut copies = vec![dav.read("/d/logs/log"), dav.read("/d/logs/log")];
        bob.ok("cache clear");
        bob.ok("pin /d/logs");
        copies.push(dav.read("/d/logs/log"));
        bob.ok("offline");
        copies.push(dav.read("/d/logs/log"));
        for copy in copies {
            assert_is_start_of(&bed.read("disk/logs/log"), &copy);
        }
    });
}

#[test]
fn a_log_that_keeps_growing_is_copied_as_it_was_at_the_start() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    while_it_grows(&bed, "disk/log", || {
        for (line, copy) in [
            ("cp @/d/log downloaded", "downloaded"),
            ("cp @/d/log @/d/copied", "disk/copied"),
            ("cp disk/log @/d/uploaded", "disk/uploaded"),
        ] {
            bob.ok(line);
            assert_is_start_of(&bed.read("disk/log"), &bed.read(copy));
        }
    });
}
