//! Unusual names and files. One such entry must not break a listing or hang a request.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, PermissionsExt, symlink},
        net::UnixListener,
        process::CommandExt,
    },
    process::Command,
    time::{Duration, UNIX_EPOCH},
};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{harness::TestBed, webdav::at_both_peers};

#[test]
fn any_name_can_be_written_listed_read_and_moved() {
    let long = ["n".repeat(255), "\u{20ac}".repeat(85), "\u{1f600}".repeat(63)];
    let odd = [
        "a b",
        " lead",
        "trail ",
        "dot.",
        "100%",
        "%41",
        "a+b",
        "q?x=1",
        "#1",
        "a&b;c",
        "<>:\"|*",
        "back\\slash",
        "it's",
        "]]>",
        "new\nline",
        "tab\t",
        "\u{1}\u{7f}",
        "\u{ffff}",
        "\u{feff}bom",
        "\u{202e}txt.exe",
        "\u{5d0}\u{5d1}",
        "\u{d55c}\u{ae00}",
        "\u{212b}",
        "\u{ef80}",
        "CON",
        "...",
        ".vofs",
        "-rf",
    ];
    at_both_peers(|bed, dav, _| {
        bed.mkdir("disk/sub");
        for name in odd.into_iter().chain(long.iter().map(String::as_str)) {
            let encoded = utf8_percent_encode(name, NON_ALPHANUMERIC);
            dav.put(&format!("/d/{encoded}"), name).is(201);
            dav.transfer("MOVE", &format!("/d/{encoded}"), &format!("/d/sub/{encoded}")).is(201);
            dav.put(&format!("/d/sub/{encoded}"), name).is(204);
        }
        dav.transfer("COPY", "/d/sub", "/d/copy").is(201);
        let hrefs = dav.list("/d/copy");
        assert_eq!(hrefs.len(), odd.len() + long.len());
        for href in hrefs {
            let name = percent_encoding::percent_decode_str(&href).decode_utf8().unwrap();
            assert_eq!(dav.read(&format!("/d/copy/{href}")), name);
        }
        assert_eq!(bed.names("disk/copy"), bed.names("disk/sub"));
        dav.put(&format!("/d/{}", "n".repeat(256)), "").is(400).says("too long");
    });
}

#[test]
fn names_that_are_not_utf_8_or_differ_only_in_form_are_files_of_their_own() {
    at_both_peers(|bed, dav, _| {
        let names: [&[u8]; 5] =
            [b"caf\xe9", b"caf\xe8", b"\xff\xfe", "caf\u{e9}".as_ref(), "cafe\u{301}".as_ref()];
        bed.mkdir("disk/sub");
        let path = |name| bed.path("disk/sub").join(OsStr::from_bytes(name));
        for (n, name) in names.into_iter().enumerate() {
            fs::write(path(name), n.to_string()).unwrap();
        }
        // The second listing may come from the cache.
        let hrefs = dav.list("/d/sub");
        assert_eq!((hrefs.len(), dav.list("/d/sub")), (names.len(), hrefs.clone()));
        for href in hrefs.iter().map(|name| format!("/d/sub/{name}")) {
            dav.put(&href, &format!("{} again", dav.read(&href))).is(204);
        }
        for (n, name) in names.into_iter().enumerate() {
            assert_eq!(fs::read_to_string(path(name)).unwrap(), format!("{n} again"));
        }
    });
}

#[test]
fn a_file_over_4_gib_or_from_before_1970_is_described_and_read_right() {
    at_both_peers(|bed, dav, _| {
        let file = File::create(bed.path("disk/huge")).unwrap();
        let size = (5 << 30) + 3;
        file.write_all_at(b"end", size - 3).unwrap();
        file.set_modified(UNIX_EPOCH - Duration::from_millis(1_000_000_000_500)).unwrap();
        let listed = dav.propfind("/d", "1").says("Sun, 24 Apr 1938 22:13:19 GMT");
        assert_eq!(listed.values("getcontentlength"), [size.to_string()]);
        assert_eq!(dav.call("HEAD", "/d/huge").header("content-length"), size.to_string());
        for range in ["bytes=-3".into(), format!("bytes={}-", 5_u64 << 30)] {
            assert_eq!(dav.send("GET", "/d/huge", &[("range", &range)], "").is(206).text, "end");
        }
    });
}

#[test]
fn sockets_loops_of_links_and_paths_past_the_limit_spoil_no_listing() {
    at_both_peers(|bed, dav, _| {
        bed.write("disk/sub/f", "fine");
        let _socket = UnixListener::bind(bed.path("disk/sub/socket")).unwrap();
        symlink("loop", bed.path("disk/sub/loop")).unwrap();
        symlink(".", bed.path("disk/sub/self")).unwrap();
        assert_eq!(dav.list("/d/sub"), ["f"]);
        for name in ["socket", "loop", "self/f"] {
            dav.get(&format!("/d/sub/{name}")).is(404);
        }
        let deepest = "/a".repeat(127);
        bed.write(&format!("disk{deepest}/too-deep"), "");
        assert_eq!(dav.list(&format!("/d{deepest}")), ["too-deep"]);
        dav.get(&format!("/d{deepest}/too-deep")).is(400).says("128 levels");
        dav.call("DELETE", "/d/a").is(400);
        assert!(bed.exists(&format!("disk{deepest}/too-deep")));
        fs::remove_dir_all(bed.path("disk/a")).unwrap();
    });
}

#[test]
fn what_the_owner_cannot_read_is_listed_and_refused_and_never_half_deleted() {
    let bed = TestBed::spawned();
    for name in ["open", "sub/fine", "sub/secret", "sub/shut/f", "sub/blind/f"] {
        bed.write(&format!("disk/{name}"), name);
    }
    let mut ada = bed.home("a");
    let flags = format!("--user ada --password-file {}", bed.password_file("ada"));
    let mut up = ada.command(&format!("up --listen {} {flags} --expose disk=/d", ada.address));
    // root can read everything, so it runs the peer as `nobody`, from a folder that `nobody` can open.
    if rustix::process::getuid().is_root() {
        let run = |program: &str, args: &[&OsStr]| {
            assert!(Command::new(program).args(args).status().unwrap().success());
        };
        let root = bed.path(".");
        let binary = bed.path("vofs");
        run("cp", &[up.get_program(), binary.as_ref()]);
        run("chown", &["-R".as_ref(), "65534".as_ref(), root.as_ref()]);
        let mut other = Command::new(binary);
        other.args(up.get_args()).current_dir(root).uid(65534);
        up = other;
    }
    ada.spawn(up);
    let chmod = |name: &str, mode| {
        fs::set_permissions(bed.path(format!("disk/sub/{name}")), Permissions::from_mode(mode))
    };
    for (name, mode) in [("secret", 0), ("shut", 0), ("blind", 0o400)] {
        chmod(name, mode).unwrap();
    }

    let dav = ada.dav("ada");
    assert_eq!(dav.list("/d/sub"), ["blind/", "fine", "secret", "shut/"]);
    dav.get("/d/sub/secret").is(403).says("Permission denied");
    for folder in ["/d/sub/shut", "/d/sub/blind"] {
        dav.propfind(folder, "1").is(403);
        dav.get(&format!("{folder}/f")).is(403);
    }
    dav.transfer("COPY", "/d/sub", "/d/copy").is(403);
    dav.call("DELETE", "/d/sub").is(403);
    assert_eq!(bed.names("disk"), ["open", "sub"]);
    assert_eq!(dav.read("/d/sub/fine"), "sub/fine");
    for name in ["shut", "blind"] {
        chmod(name, 0o700).unwrap();
    }
}

#[test]
fn files_that_come_and_go_during_requests_break_no_listing() {
    at_both_peers(|bed, dav, _| {
        bed.write("disk/sub/steady", "steady");
        std::thread::scope(|scope| {
            let client = scope.spawn(|| {
                for _ in 0..60 {
                    assert!(dav.list("/d/sub").contains(&"steady".into()));
                    let reply = dav.get("/d/sub/7");
                    assert!(
                        reply.text == "whole" || [404, 503].contains(&reply.status),
                        "{reply:?}"
                    );
                }
            });
            while !client.is_finished() {
                for n in 0..20 {
                    bed.write("new", "whole");
                    fs::rename(bed.path("new"), bed.path(format!("disk/sub/{n}"))).unwrap();
                }
                for n in 0..20 {
                    fs::remove_file(bed.path(format!("disk/sub/{n}"))).unwrap();
                }
            }
        });
    });
}
