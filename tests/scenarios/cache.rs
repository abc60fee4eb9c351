//! Reading through the cache, pins, and who may be served from it.

use std::{io::Read, sync::atomic::Ordering};

use crate::{
    harness::{Peer, TestBed, eventually, proxy::Proxy},
    writes::LARGE,
};

/// ada is reached only through the proxy, which counts what she sends.
fn through_a_proxy(bed: &TestBed) -> (Peer, Peer, Proxy) {
    let (mut ada, mut bob) = bed.ada_and_bob();
    let proxy = Proxy::between(&mut ada, &mut bob);
    (ada, bob, proxy)
}

fn cached_files(peer: &Peer) -> u64 {
    peer.json("cache status")["files"].as_u64().unwrap()
}

fn patterned_bytes(bytes: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..=250).collect();
    block.repeat(bytes / 251 + 1)[..bytes].into()
}

#[test]
fn a_read_is_validated_and_outlives_its_owner_and_a_restart() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.write("disk/read", "one");
    bed.write("disk/unread", "never fetched");
    let dav = bob.dav("bob");
    assert_eq!(dav.read("/d/read"), "one");
    bed.write("disk/read", "edited on the disk");
    assert_eq!(dav.read("/d/read"), "edited on the disk");
    dav.put("/d/written", "kept as it passed").is(201);
    dav.list("/d");
    assert_eq!(cached_files(&bob), 2);
    ada.kill();
    bob.stop();
    bob.up("");

    let dav = bob.dav("bob");
    assert_eq!(
        [dav.read("/d/read"), dav.read("/d/written")],
        ["edited on the disk", "kept as it passed"]
    );
    assert_eq!(dav.send("GET", "/d/read", &[("range", "bytes=7-8")], "").is(206).text, "on");
    assert_eq!(dav.list("/d"), ["read", "unread", "written"]);
    dav.get("/d/unread").is(503).says("/d/unread is not cached: ada's peer");
    dav.get("/d/made-since").is(503);
    bob.ok("cache clear");
    dav.get("/d/read").is(503);
}

#[test]
fn readers_share_one_download_and_a_broken_one_resumes() {
    let bed = TestBed::spawned();
    let (mut ada, bob, Proxy { answered, .. }) = through_a_proxy(&bed);
    let contents = patterned_bytes(LARGE);
    let dav = bob.dav("bob");
    let sent = || answered.swap(0, Ordering::Relaxed) as usize;
    let download =
        |path: &str| dav.open("GET", path, &[], "").unwrap().bytes().unwrap() == contents;
    bed.write("disk/shared", &contents);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert!(download("/d/shared")));
        }
    });
    let once = sent();
    assert!((LARGE..LARGE * 11 / 10).contains(&once), "{once} bytes were sent");
    assert!(download("/d/shared") && sent() < 1 << 20);

    bed.write("disk/broken", &contents);
    let mut first = dav.open("GET", "/d/broken", &[], "").unwrap();
    first.read_exact(&mut vec![0; LARGE / 8]).unwrap();
    ada.kill();
    drop(first);
    ada.up("");
    sent();
    assert!(download("/d/broken"));
    assert!(sent() < LARGE - LARGE / 10);
}

#[test]
fn a_slow_but_live_transfer_is_not_cut_off() {
    let bed = TestBed::new();
    let (ada, bob, proxy) = through_a_proxy(&bed);
    // Each way then takes 5 s, and a hung owner is given up after 3.
    proxy.delay.store(320, Ordering::Relaxed);
    let contents = "x".repeat(250 << 10);
    bob.dav("bob").put("/d/up", &contents).is(201);
    assert_eq!(bed.read("disk/up"), contents);
    ada.dav("ada").transfer("COPY", "/d/up", "/d/down").is(201);
    assert_eq!(bob.dav("bob").read("/d/down"), contents);
}

#[test]
fn neither_the_first_byte_nor_a_range_waits_for_a_huge_file() {
    let bed = TestBed::new();
    let (_ada, mut bob) = bed.ada_and_bob();
    // Sparse. Were any reader to wait for all of it, the test would run out of time or disk.
    std::fs::File::create(bed.path("disk/huge")).unwrap().set_len(10 << 30).unwrap();
    for size in ["20G", "1M"] {
        bob.stop();
        bob.up(&format!("--cache-size {size}"));
        let dav = bob.dav("bob");
        dav.open("GET", "/d/huge", &[], "").unwrap().read_exact(&mut [0; 4096]).unwrap();
        assert_eq!(
            dav.send("GET", "/d/huge", &[("range", "bytes=-5")], "").is(206).text,
            "\0\0\0\0\0"
        );
        let on_disk = || {
            bob.home
                .join("cache/files")
                .read_dir()
                .unwrap()
                .flatten()
                .flat_map(|entry| entry.metadata())
                .map(|found| 512 * std::os::unix::fs::MetadataExt::blocks(&found))
                .sum::<u64>()
        };
        eventually("the download stops", || {
            bed.names("home-bob/cache/files").iter().all(|name| !name.ends_with(".tmp"))
        });
        assert!(on_disk() < 2 << 30);
    }
}

#[test]
fn the_least_recently_used_goes_first_and_pins_and_queued_writes_never() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bob.stop();
    bob.up("--cache-size 4M");
    let megabyte = "x".repeat(1 << 20);
    for name in ["pinned/f", "a", "b", "c", "d"] {
        bed.write(&format!("disk/{name}"), &megabyte);
    }
    bed.write("disk/large/f", megabyte.repeat(5));
    let dav = bob.dav("bob");
    bob.ok("pin /d/pinned");
    bob.refuses("pin /d/large", "does not fit in the cache");
    for name in ["a", "b", "c", "a", "d", "large/f"] {
        assert!(dav.read(&format!("/d/{name}")).starts_with(&megabyte));
    }
    ada.kill();
    let here =
        || ["pinned/f", "a", "b", "c", "d"].map(|name| dav.get(&format!("/d/{name}")).status);
    assert_eq!(here(), [200, 200, 503, 200, 200]);

    for n in 0..3 {
        dav.put(&format!("/d/new{n}"), &megabyte).is(201);
    }
    dav.put("/d/one-too-many", &megabyte).is(507).says("raise --cache-size");
    bob.ok("cache clear");
    assert_eq!(here(), [200, 503, 503, 503, 503]);
    assert_eq!(bob.json("cache status")["pins"], serde_json::json!(["/d/pinned"]));
    bob.ok("unpin /d/pinned");
    dav.put("/d/new3", &megabyte).is(201);
    ada.up("");
    bob.ok("sync");
    assert!((0..4).all(|n| bed.read(&format!("disk/new{n}")) == megabyte));
}

#[test]
fn a_pin_is_fetched_whole_and_follows_edits_on_the_owners_disk() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    bed.write("disk/deep/er/f", "one");
    bed.write("disk/empty", "");
    bed.write("nested/g", "nested");
    ada.ok("expose nested /d/nested");
    bob.sync_with(&ada);
    bob.refuses("pin /d/none", "does not exist");
    bob.refuses("unpin /d", "is not pinned");
    bob.ok("pin /d");

    // Nobody asks bob's peer for these: only the owner's notifications make it fetch them.
    let holds = |text: &str| {
        bed.names("home-bob/cache/files").iter().any(|name| {
            std::fs::read(bob.home.join("cache/files").join(name))
                .is_ok_and(|bytes| bytes == text.as_bytes())
        })
    };
    bed.write("disk/deep/er/f", "two, longer");
    eventually("the edit is fetched", || holds("two, longer") && !holds("one"));
    bed.write("disk/deep/new/h", "in a new folder");
    eventually("the new folder is fetched", || holds("in a new folder"));
    ada.crash_and_restart();
    bed.write("disk/after", "after a restart");
    eventually("the owner is listened to again", || holds("after a restart"));
    ada.kill();

    let dav = bob.dav("bob");
    let all = ["deep/er/f", "deep/new/h", "empty", "nested/g", "after"]
        .map(|name| dav.read(&format!("/d/{name}")));
    assert_eq!(all, ["two, longer", "in a new folder", "", "nested", "after a restart"]);
    assert_eq!(dav.list("/d"), ["after", "deep/", "empty", "nested/"]);
}

#[test]
fn a_fresh_listing_answers_for_its_files_without_the_owner() {
    let bed = TestBed::new();
    let (_ada, bob, Proxy { answered, .. }) = through_a_proxy(&bed);
    let dav = bob.dav("bob");
    let names = Vec::from_iter((0..20).map(|n| format!("file-{n:02}")));
    for name in names.iter() {
        bed.write(&format!("disk/{name}"), "");
    }
    // Gossip also goes through the proxy, and on a busy machine the listing can expire first.
    eventually("twenty PROPFINDs cost the owner next to nothing", || {
        assert_eq!(dav.list("/d"), names);
        answered.store(0, Ordering::Relaxed);
        for name in names.iter() {
            dav.propfind(&format!("/d/{name}"), "0").is(207);
        }
        dav.propfind("/d/none", "0").is(404);
        answered.load(Ordering::Relaxed) < 500
    });
    bed.write("disk/new", "");
    eventually("the listing shows a new file", || dav.list("/d").len() == 21);
}

#[test]
fn a_cached_file_is_never_served_without_the_right_offline_included() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for (user, role) in [("sam", "student"), ("tess", "teacher"), ("fired", "teacher")] {
        bed.add_user(&ada, user, role);
    }
    bed.write("disk/f", "secret");
    bed.write("disk/closed/g", "more secret");
    bob.ok("pin /d");
    for user in ["sam", "tess", "fired"] {
        bob.dav(user).propfind("/", "0").is(207);
    }
    ada.ok("role revoke fired teacher");
    ada.ok("setacl -dir /d/closed -acl user:tess l -negative");
    bob.sync_with(&ada);
    let token = bob.ok("token --path /d/closed");
    for online in [true, false] {
        if !online {
            ada.kill();
            bob.crash_and_restart();
        }
        for user in ["sam", "fired"] {
            let dav = bob.dav(user);
            for reply in [
                dav.get("/d/f"),
                dav.call("HEAD", "/d/f"),
                dav.propfind("/d", "1"),
                dav.transfer("COPY", "/d/f", "/d/g"),
                dav.put("/d/f", ""),
            ] {
                reply.is(403);
            }
        }
        assert_eq!(
            (bob.dav("tess").read("/d/f"), bob.dav("tess").list("/d")),
            ("secret".into(), vec!["f".into()])
        );
        bob.dav("tess").get("/d/closed/g").is(403);
        bob.bearer(&token).get("/d/f").is(403);
    }
}

#[test]
fn nothing_is_stored_at_a_peer_whose_own_user_may_not_read_it() {
    let bed = TestBed::spawned();
    let (mut ada, _bob) = bed.ada_and_bob();
    let mut sam = bed.join(&ada, "sam", "student");
    bed.write("disk/secret-name", "secret contents");
    let dav = sam.dav("bob");
    assert_eq!(
        (dav.read("/d/secret-name"), dav.list("/d")),
        ("secret contents".into(), vec!["secret-name".into()])
    );
    dav.put("/d/more", "secret upload").is(201);
    sam.refuses("pin /d", "sam lacks the right r");
    ada.kill();
    dav.get("/d/secret-name").is(503);
    dav.put("/d/more", "secret upload").is(503);
    sam.stop();
    assert!(
        ["cache/files", "cache/listings", "queue"]
            .iter()
            .all(|folder| bed.names(&format!("home-sam/{folder}")).is_empty())
    );
}

#[test]
fn no_cache_keeps_nothing_and_still_delivers_what_was_queued() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    ada.stop();
    bob.dav("bob").put("/d/queued", "earlier").is(201);
    bob.stop();
    bob.up("--no-cache");
    bob.dav("bob").put("/d/f", "").is(503);
    for line in ["pin /d", "offline"] {
        bob.refuses(line, "--no-cache");
    }
    ada.up("");
    bob.ok("sync");
    assert_eq!((bob.dav("bob").read("/d/queued"), cached_files(&bob)), ("earlier".into(), 0));
}

#[test]
fn the_parents_of_a_pin_can_be_listed_offline_and_losing_a_right_evicts_the_file() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/a/b/f", "one");
    bed.write("disk/a/b/closed/g", "two");
    bob.ok("pin /d/a/b");
    bob.ok("offline");
    assert_eq!([bob.dav("bob").list("/d"), bob.dav("bob").list("/d/a")], [["a/"], ["b/"]]);
    assert_eq!(cached_files(&bob), 2);
    bob.ok("online");
    ada.ok("setacl -dir /d/a/b/closed -acl user:bob r -negative");
    eventually("the closed file is dropped", || cached_files(&bob) == 1);
}
