//! Whole or not at all, and absent is not deleted.

use std::{
    fs::{self, Permissions},
    io::Read,
    os::unix::fs::PermissionsExt,
};

use rustix::process::Signal;

use crate::{
    harness::{TestBed, eventually},
    webdav::at_both_peers,
};

/// More than every buffer between a client and the owner's disk holds.
pub const LARGE: usize = 96 << 20;

#[test]
fn a_crash_during_an_upload_leaves_the_old_file_and_nothing_else() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.write("disk/f", "old");
    for owner_dies in [true, false] {
        let mut upload = bob.dav("bob").begin_put("/d/f", LARGE + 1, "");
        upload.send(vec![b'x'; LARGE]);
        if owner_dies {
            ada.crash_and_restart()
        } else {
            bob.crash_and_restart()
        }
        eventually("no draft is left", || bed.names("disk") == ["f"]);
        assert_eq!(bob.dav("bob").read("/d/f"), "old");
    }
}

#[test]
fn a_replaced_file_keeps_its_mode() {
    at_both_peers(|bed, dav, _| {
        for (mode, kept) in [(0o600, 0o600), (0o754, 0o754), (0o4755, 0o755)] {
            bed.write("disk/f", "old");
            fs::set_permissions(bed.path("disk/f"), Permissions::from_mode(mode)).unwrap();
            dav.put("/d/f", "new").is(204);
            assert_eq!(bed.path("disk/f").metadata().unwrap().permissions().mode() & 0o7777, kept);
        }
    });
}

#[test]
fn a_download_that_cannot_be_completed_breaks_and_is_never_padded() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.without_cache();
    let file = || fs::File::create(bed.path("disk/big")).unwrap().set_len(LARGE as u64).unwrap();
    let download = |mishap: &mut dyn FnMut()| {
        file();
        let mut response = bob.dav("bob").open("GET", "/d/big", &[], "").unwrap();
        response.read_exact(&mut [0]).unwrap();
        mishap();
        std::io::copy(&mut response, &mut std::io::sink()).is_ok()
    };
    assert!(download(&mut || ()));
    assert!(!download(&mut || bed.write("disk/big", "cut short")));
    assert!(!download(&mut || bed.write("disk/big", vec![1; LARGE])));
    assert!(!download(&mut || ada.kill()));
}

#[test]
fn an_absent_owner_or_disk_is_503_and_never_404() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.without_cache();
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
    fs::rename(bed.path("disk"), bed.path("unplugged")).unwrap();
    is_away("cannot reach it on disk");
    fs::rename(bed.path("unplugged"), bed.path("disk")).unwrap();

    ada.signal(Signal::STOP);
    is_away("does not answer");
    ada.signal(Signal::CONT);
    eventually("the owner answers again", || dav.get("/d/f").status == 200);

    ada.kill();
    is_away("ada's peer");
    ada.up("");
    assert_eq!(dav.read("/d/f"), "here");
}
