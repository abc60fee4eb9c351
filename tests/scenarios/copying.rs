//! `cp -r` keeps what `cp -a` keeps where the target can, and names the rest.
#![cfg(target_os = "linux")]

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    time::{Duration, SystemTime},
};

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::harness::{Peer, TestBed};

const MODES: [(&str, u32); 6] = [
    ("sub/private", 0o600),
    ("run.sh", 0o750),
    ("frozen", 0o444),
    ("hollow", 0o700),
    ("sub", 0o750),
    ("", 0o755),
];

fn make_tree(bed: &TestBed, top: &str) {
    bed.mkdir(&format!("{top}/hollow"));
    for name in ["sub/private", "run.sh", "frozen"] {
        bed.write(&format!("{top}/{name}"), name);
    }
    for (at, (name, mode)) in (1..).zip(MODES) {
        let path = bed.path(top).join(name);
        setxattr(&path, "user.colour", &[at as u8, 0xff], XattrFlags::empty()).unwrap();
        let time = SystemTime::UNIX_EPOCH + Duration::new(1_500_000_000 + at, 123_456_789);
        fs::File::open(&path).unwrap().set_modified(time).unwrap();
        fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
    }
}

/// The mode, the time and the extended attribute of each thing in the tree.
fn attributes(bed: &TestBed, top: &str) -> Vec<String> {
    let describe = |(name, _): (&str, u32)| {
        let path = bed.path(top).join(name);
        let mut value = [0; 2];
        let _ = getxattr(&path, "user.colour", &mut value);
        let found = path.metadata().unwrap();
        format!("{name} {:o} {}.{} {value:?}", found.mode(), found.mtime(), found.mtime_nsec())
    };
    MODES.map(describe).into()
}

#[track_caller]
fn leaves_out(peer: &Peer, line: &str, names: &[&str]) {
    let output = peer.run(line);
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "`{line}`: {said}");
    assert!(names.iter().all(|name| said.contains(name)), "`{line}`: {said}");
}

#[test]
fn times_modes_and_extended_attributes_go_every_way() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    make_tree(&bed, "src");
    for (peer, name) in [(&ada, "a"), (&bob, "b")] {
        for (line, copy) in [
            (format!("cp -r src @/d/{name}"), format!("disk/{name}")),
            (format!("cp -r @/d/{name} @/d/{name}2"), format!("disk/{name}2")),
            (format!("cp -r @/d/{name}2 {name}3"), format!("{name}3")),
        ] {
            peer.ok(&line);
            assert_eq!(attributes(&bed, &copy), attributes(&bed, "src"), "{line}");
        }
    }

    assert_eq!(bob.json("cp -rT @/d/b2 b3")["skipped"], 3);

    // A file whose contents are there already still gets a new mode.
    fs::set_permissions(bed.path("src/run.sh"), PermissionsExt::from_mode(0o700)).unwrap();
    assert_eq!(bob.json("cp -rT src @/d/b")["skipped"], 3);
    assert_eq!(attributes(&bed, "disk/b"), attributes(&bed, "src"));
}

#[test]
fn a_copy_into_a_folder_leaves_that_folders_mode_alone() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    make_tree(&bed, "src");
    let before = bed.path("disk").metadata().unwrap().mode();
    bob.ok("cp -r src/hollow/. @/d");
    let narrow = r#"{"path": "/d", "attributes": {"mode": 448}}"#;
    let json = [("content-type", "application/json")];
    bob.dav("bob").send("POST", "/.vofs/api/v1/attributes", &json, narrow).is(200);
    assert_eq!(bed.path("disk").metadata().unwrap().mode(), before);
}

#[test]
fn a_private_mode_that_the_owner_does_not_apply_is_named() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    // Without `d`, a user may not narrow the mode of a folder.
    ada.ok("setacl -dir /d -acl teacher rwi");
    bob.sync_with(&ada);
    make_tree(&bed, "src");
    leaves_out(&bob, "cp -r src @/d/up", &["/d/up/hollow has a more open mode"]);
    assert_eq!(bed.read("disk/up/sub/private"), "sub/private");
}

#[test]
fn a_link_is_copied_and_a_special_file_is_named_and_fails_the_copy_every_way() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    for top in ["src", "disk/src"] {
        bed.write(&format!("{top}/sub/file"), "copied");
        symlink("file", bed.path(format!("{top}/sub/link"))).unwrap();
        std::os::unix::net::UnixListener::bind(bed.path(format!("{top}/sub/socket"))).unwrap();
    }
    for (line, copy) in [
        ("cp -r src @/d/up", "disk/up"),
        ("cp -r @/d/src @/d/twin", "disk/twin"),
        ("cp -r @/d/src down", "down"),
    ] {
        leaves_out(&bob, line, &["src/sub/socket", "1 left out"]);
        assert_eq!(bed.names(&format!("{copy}/sub")), ["file", "link"]);
        assert_eq!(bed.path(format!("{copy}/sub/link")).read_link().unwrap(), *"file");
    }
}

#[test]
fn a_copied_link_replaces_only_a_link_and_is_never_followed() {
    for start in [TestBed::ada_and_bob, TestBed::ada_and_bob_with_a_pool] {
        let bed = TestBed::new();
        let (ada, bob) = start(&bed);
        bed.mkdir("src");
        for target in ["first", "../../outside"] {
            let _ = std::fs::remove_file(bed.path("src/link"));
            symlink(target, bed.path("src/link")).unwrap();
            bob.ok("cp -rT src @/d/src");
            ada.ok("cp -rT @/d/src down");
            assert_eq!(bed.path("down/link").read_link().unwrap(), *target);
        }
        bed.write("other/link", "a file");
        bob.refuses_lines("cp -rT @/d/src other", "other/link");
        bob.ok("cp -r other @/d");
        bob.refuses_lines("cp -rT src @/d/other", "exists already");
        assert_eq!([bed.read("other/link"), ada.dav("ada").read("/d/other/link")], ["a file"; 2]);
    }
}

#[test]
fn what_a_pool_cannot_hold_is_named() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob_with_a_pool();
    make_tree(&bed, "src");
    ada.ok("expose src /src");
    let lacks = |top: &str| {
        ["sub", "run.sh"]
            .map(|name| format!("/d/{top}/{name} does not have the extended attributes"))
    };
    leaves_out(&bob, "cp -r src @/d/up", &lacks("up").each_ref().map(String::as_str));
    leaves_out(&ada, "cp -r @/src @/d/twin", &lacks("twin").each_ref().map(String::as_str));
    assert!(bob.says("cp src/run.sh @/d").contains("does not have the extended attributes"));
    bob.ok("cp -r @/d/up back");
    let times =
        ["sub", "run.sh"].map(|name| bed.path("back").join(name).metadata().unwrap().mtime());
    assert_eq!(times, [1_500_000_005, 1_500_000_002]);
}
