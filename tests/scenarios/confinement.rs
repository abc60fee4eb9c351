//! No path, link or race leaves an exposed folder, and the peer's home is never served.

use std::{fs, os::unix::fs::symlink};

use crate::{
    harness::{LOCK, TestBed},
    webdav::at_both_peers,
};

#[test]
fn no_spelling_of_a_path_climbs_out() {
    at_both_peers(|bed, dav, _| {
        bed.write("secret", "outside");
        bed.write("disk/f", "inside");
        for path in
            ["/d/../secret", "/d/%2e%2e/secret", "/d/..%2fsecret", "/d/%2Fetc/passwd", "/d/f%00"]
        {
            assert_eq!(dav.raw("GET", path, "").status(), 400, "{path}");
            assert_eq!(
                dav.raw("COPY", "/d/f", &format!("Destination: {path}\r\n")).status(),
                400,
                "{path}"
            );
        }
        assert_eq!(bed.read("secret"), "outside");
    });
}

#[test]
fn links_and_special_files_are_neither_followed_nor_replaced() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    bed.write("outside/secret", "outside");
    bed.write("disk/sub/f", "inside");
    symlink(bed.path("outside"), bed.path("disk/sub/to-folder")).unwrap();
    symlink("../../outside/secret", bed.path("disk/sub/to-file")).unwrap();
    symlink("../../outside/new", bed.path("disk/sub/dangling")).unwrap();
    assert!(
        std::process::Command::new("mkfifo")
            .arg(bed.path("disk/sub/pipe"))
            .status()
            .unwrap()
            .success()
    );

    let dav = bob.dav("bob");
    assert_eq!(dav.list("/d/sub"), ["f"]);
    for name in ["to-folder/secret", "to-file", "dangling", "pipe"] {
        let path = format!("/d/sub/{name}");
        for reply in [
            dav.get(&path),
            dav.call("DELETE", &path),
            dav.transfer("COPY", &path, "/d/out"),
            dav.proppatch(&path, "<t:a/>"),
        ] {
            reply.is(404);
        }
        for reply in [
            dav.put(&path, "x"),
            dav.transfer("MOVE", "/d/sub/f", &path),
            dav.send("LOCK", &path, &[], LOCK),
        ] {
            assert!([403, 409].contains(&reply.status), "{name}: {reply:?}");
        }
    }
    dav.transfer("COPY", "/d/sub", "/d/copy").is(201);
    assert_eq!(bed.names("disk/copy"), ["f"]);
    dav.call("DELETE", "/d/sub").is(204);
    assert_eq!(
        (bed.names("outside"), bed.read("outside/secret")),
        (vec!["secret".into()], "outside".into())
    );
}

#[test]
fn a_folder_that_keeps_turning_into_a_link_never_leads_out() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("outside/f", "outside");
    bed.write("real/f", "inside");
    symlink(bed.path("outside"), bed.path("link")).unwrap();
    let dav = ada.dav("bob");
    std::thread::scope(|scope| {
        let client = scope.spawn(|| {
            for _ in 0..300 {
                let reply = dav.get("/d/sub/f");
                assert!(reply.text == "inside" || reply.status >= 400, "{reply:?}");
                dav.put("/d/sub/new", "");
            }
        });
        while !client.is_finished() {
            for name in ["real", "link"] {
                fs::rename(bed.path(name), bed.path("disk/sub")).unwrap();
                fs::rename(bed.path("disk/sub"), bed.path(name)).unwrap();
            }
        }
    });
    assert_eq!(bed.names("outside"), ["f"]);
}

#[test]
fn a_file_that_is_read_again_and_again_shows_each_change_at_once() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    let dav = ada.dav("bob");
    let read_often = |text: &str| {
        for _ in 0..5 {
            assert_eq!(dav.read("/d/sub/f"), text);
        }
    };
    bed.write("outside/f", "outside");
    for round in 0..10 {
        bed.write("disk/sub/f", "in place".repeat(1 + round));
        read_often(&"in place".repeat(1 + round));
        bed.write("new", "replaced");
        fs::rename(bed.path("new"), bed.path("disk/sub/f")).unwrap();
        read_often("replaced");
        fs::rename(bed.path("disk/sub"), bed.path("away")).unwrap();
        dav.get("/d/sub/f").is(404);
        symlink(bed.path("outside"), bed.path("disk/sub")).unwrap();
        dav.get("/d/sub/f").is(404);
        fs::remove_file(bed.path("disk/sub")).unwrap();
        fs::rename(bed.path("away"), bed.path("disk/sub")).unwrap();
        read_often("replaced");
    }
    ada.ok("setacl -dir /d/sub/f -acl user:bob r -negative");
    dav.get("/d/sub/f").is(403);
}

#[test]
fn a_link_moved_into_the_way_of_an_exposure_is_not_followed() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("outside/secret", "outside");
    bed.mkdir("disk/a/public");
    bed.mkdir("disk/b");
    symlink(bed.path("outside"), bed.path("disk/b/public")).unwrap();
    ada.ok("expose disk/a/public /public");
    ada.ok("setacl -dir /public -acl member r");
    ada.dav("bob").transfer("MOVE", "/d/b", "/d/a").is(204);
    ada.dav("bob").get("/public/secret").is(503).says("passes through a link");
}

#[test]
fn the_home_is_not_served_from_a_folder_that_holds_it() {
    let bed = TestBed::new();
    bed.write("all/config/note", "visible");
    let mut ada = bed.home("all/config/vofs");
    ada.up(&format!("--user ada --password-file {} --expose all=/all", bed.password_file("ada")));
    let dav = ada.dav("ada");
    assert_eq!(dav.list("/all/config"), ["note"]);
    dav.get("/all/config/vofs/key.json").is(404);
    dav.propfind("/all/config/vofs", "1").is(404);
    dav.put("/all/config/vofs/settings.toml", "").is(409);
    dav.transfer("MOVE", "/all/config/note", "/all/config/vofs").is(403);
    dav.call("DELETE", "/all/config").is(403);
    dav.transfer("MOVE", "/all/config", "/all/moved").is(403);
    dav.transfer("COPY", "/all/config", "/all/copy").is(201);
    dav.transfer("COPY", "/all/copy", "/all/config").is(403);
    assert_eq!(bed.names("all/copy"), ["note"]);
    assert!(bed.exists("all/config/vofs/key.json") && bed.exists("all/config/note"));
}

#[test]
fn an_exposed_file_opens_nothing_beside_it() {
    let bed = TestBed::new();
    let ada = bed.found();
    bed.write("folder/shared", "one");
    bed.write("folder/private", "private");
    ada.ok("expose folder/shared /x/notes.txt");
    let dav = ada.dav("ada");
    dav.put("/x/notes.txt", "two").is(204);
    dav.get("/x/private").is(404);
    dav.get("/x/notes.txt/private").is(404);
    dav.put("/x/other", "").is(403).says("/x is a virtual directory");
    dav.call("DELETE", "/x/notes.txt").is(403);
    assert_eq!(
        (bed.names("folder"), bed.read("folder/shared")),
        (vec!["private".into(), "shared".into()], "two".into())
    );
}
