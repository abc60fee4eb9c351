//! Whole or not at all, and absent is not deleted.

use std::{
    fs::{self, Permissions},
    io::Read,
    os::unix::fs::PermissionsExt,
    sync::atomic::{AtomicBool, Ordering},
};

use rustix::process::Signal;

use crate::{
    harness::{LOCK, World, eventually},
    webdav::at_both_peers,
};

/// More than every buffer between a client and the owner's disk holds.
pub const LARGE: usize = 96 << 20;

#[test]
fn an_upload_that_breaks_off_or_falls_short_changes_nothing() {
    at_both_peers(|world, dav, _| {
        world.write("disk/f", "old");
        for path in ["/d/f", "/d/new"] {
            let mut upload = dav.begin_put(path, 4 << 20, "");
            upload.send(vec![b'x'; 2 << 20]);
            assert_eq!((dav.list("/d"), dav.read("/d/f")), (vec!["f".into()], "old".into()));
            upload.break_off();
            assert_eq!(upload.status(), 400);
        }
        let mut short =
            dav.raw("PUT", "/d/f", "Transfer-Encoding: chunked\r\nX-Expected-Entity-Length: 9\r\n");
        short.send("5\r\nshort\r\n0\r\n\r\n");
        assert_eq!(short.status(), 400);
        eventually("no draft is left", || world.names("disk") == ["f"]);
        assert_eq!(world.read("disk/f"), "old");
    });
}

#[test]
fn a_crash_during_an_upload_leaves_the_old_file_and_nothing_else() {
    let world = World::spawned();
    let (mut ada, mut bob) = world.ada_and_bob();
    world.write("disk/f", "old");
    for owner_dies in [true, false] {
        let mut upload = bob.dav("bob").begin_put("/d/f", LARGE + 1, "");
        upload.send(vec![b'x'; LARGE]);
        if owner_dies {
            ada.crash_and_restart()
        } else {
            bob.crash_and_restart()
        }
        eventually("no draft is left", || world.names("disk") == ["f"]);
        assert_eq!(bob.dav("bob").read("/d/f"), "old");
    }
}

#[test]
fn preconditions_and_locks_are_checked_again_when_the_body_is_in() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    for dav in [ada.dav("bob"), bob.dav("bob")] {
        let condition = format!("If-Match: {}\r\n", dav.put("/d/f", "old").header("etag"));
        let mut uploads = [(); 2].map(|()| dav.begin_put("/d/f", 3, &condition));
        uploads[0].send("one");
        uploads[1].send("two");
        let statuses = uploads.map(|mut upload| upload.status());
        assert!(
            matches!(
                (statuses, world.read("disk/f").as_str()),
                ([204, 412], "one") | ([412, 204], "two")
            ),
            "{statuses:?}"
        );

        let mut late = dav.begin_put("/d/f", 4, "");
        let token = ada.dav("ada").send("LOCK", "/d/f", &[], LOCK).is(200).header("lock-token");
        late.send("late");
        assert_eq!(late.status(), 423);
        ada.dav("ada").send("UNLOCK", "/d/f", &[("lock-token", &token)], "").is(204);
    }
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_sending() {
    at_both_peers(|world, dav, _| {
        world.write("disk/f", "old");
        dav.send("PUT", "/d/f", &[("if-match", "\"stale\"")], vec![0; 16 << 20]).is(412);
        dav.send("PUT", "/elsewhere", &[], vec![0; 16 << 20]).is(403);
    });
}

#[test]
fn a_reader_sees_the_old_or_the_new_file_during_saves() {
    at_both_peers(|_, dav, reader| {
        let (versions, done) =
            (["a", "b"].map(|letter| letter.repeat(300_000)), AtomicBool::new(false));
        dav.put("/d/f", &versions[0]).is(201);
        std::thread::scope(|scope| {
            let saver = scope.spawn(|| {
                for round in 0..15 {
                    dav.put("/d/f", &versions[round % 2]).is(204);
                    dav.put("/d/f.tmp", &versions[1 - round % 2]).is(201);
                    dav.transfer("MOVE", "/d/f.tmp", "/d/f").is(204);
                }
                done.store(true, Ordering::Relaxed);
            });
            while !saver.is_finished() {
                assert!(versions.contains(&reader.read("/d/f")));
            }
        });
        assert!(done.into_inner());
    });
}

#[test]
fn a_replaced_file_keeps_its_mode() {
    at_both_peers(|world, dav, _| {
        for (mode, kept) in [(0o600, 0o600), (0o754, 0o754), (0o4755, 0o755)] {
            world.write("disk/f", "old");
            fs::set_permissions(world.path("disk/f"), Permissions::from_mode(mode)).unwrap();
            dav.put("/d/f", "new").is(204);
            assert_eq!(
                world.path("disk/f").metadata().unwrap().permissions().mode() & 0o7777,
                kept
            );
        }
    });
}

#[test]
fn a_download_that_cannot_be_completed_breaks_and_is_never_padded() {
    let world = World::spawned();
    let (mut ada, bob) = world.without_cache();
    let file = || fs::File::create(world.path("disk/big")).unwrap().set_len(LARGE as u64).unwrap();
    let download = |mishap: &mut dyn FnMut()| {
        file();
        let mut response = bob.dav("bob").open("GET", "/d/big", &[], "").unwrap();
        response.read_exact(&mut [0]).unwrap();
        mishap();
        std::io::copy(&mut response, &mut std::io::sink()).is_ok()
    };
    assert!(download(&mut || ()));
    assert!(!download(&mut || world.write("disk/big", "cut short")));
    assert!(!download(&mut || world.write("disk/big", vec![1; LARGE])));
    assert!(!download(&mut || ada.kill()));
}

#[test]
fn an_absent_owner_or_disk_is_503_and_never_404() {
    let world = World::spawned();
    let (mut ada, bob) = world.without_cache();
    let dav = bob.dav("bob");
    dav.put("/d/f", "here").is(201);
    let is_away = |cause: &str| {
        for reply in [
            dav.get("/d/f"),
            dav.propfind("/d", "1"),
            dav.put("/d/g", ""),
            dav.call("DELETE", "/d/f"),
        ] {
            assert!(reply.is(503).says(cause).headers.contains_key("retry-after"));
        }
        assert_eq!(dav.list("/"), ["d/"]);
        dav.propfind("/d", "0").is(207);
    };
    fs::rename(world.path("disk"), world.path("unplugged")).unwrap();
    is_away("cannot reach it on disk");
    fs::rename(world.path("unplugged"), world.path("disk")).unwrap();

    ada.signal(Signal::STOP);
    is_away("does not answer");
    ada.signal(Signal::CONT);
    eventually("the owner answers again", || dav.get("/d/f").status == 200);

    ada.kill();
    is_away("ada's peer");
    ada.up("");
    assert_eq!(dav.read("/d/f"), "here");
}
