//! Making, restoring and removing mounts, and their options.

use std::{
    fs,
    os::unix::fs::{FileExt, MetadataExt},
};

use rustix::io::Errno;

use super::{Mount, errno};
use crate::harness::{TestBed, eventually};

#[test]
fn a_mount_returns_after_a_restart_or_a_crash_until_it_is_unmounted() {
    let bed = TestBed::spawned();
    let (_ada, mut bob) = bed.ada_and_bob();
    let mount = Mount::new(&bed, &bob);
    mount.write("before the stop", "1");
    bob.stop();
    assert!(!mount.is_mounted());
    bob.up("");
    mount.write("before the crash", "2");
    bob.crash_and_restart();
    assert_eq!(mount.names("").unwrap(), ["before the crash", "before the stop"]);
    assert!(bob.ok("status").contains(&format!("mounted:      {} shows /d", mount.0.display())));

    let open = mount.edit("open");
    bob.refuses("unmount home-bob-mount", "busy");
    drop(open);
    eventually("it is unmounted", || bob.run("unmount home-bob-mount").status.success());
    assert_eq!(bed.read("disk/before the crash"), "2");
    bob.refuses("unmount home-bob-mount", "no shared tree is mounted");

    let mount = Mount::new(&bed, &bob);
    bob.kill();
    bob.ok("unmount home-bob-mount");
    bob.up("");
    assert!(!mount.is_mounted());
}

/// A script's commands each close the file that the shell holds open.
#[test]
fn every_close_of_a_large_file_outlives_a_crash_and_the_queue_keeps_one_copy() {
    for (is_own, old) in [(false, 0), (false, 1 << 20), (true, 0)] {
        let bed = TestBed::spawned();
        let (mut ada, mut bob) = bed.ada_and_bob();
        let mut expected = vec![b'o'; old];
        fs::write(bed.path("disk/out"), &expected).unwrap();
        let peer = if is_own { &mut ada } else { &mut bob };
        let mount = Mount::new(&bed, peer);
        let shell = mount.edit("out");
        for command in 0..12 {
            let output = vec![b'a' + command; 300 << 10];
            let offset = if command == 8 { 100 } else { expected.len() };
            shell.try_clone().unwrap().write_all_at(&output, offset as u64).unwrap();
            expected.resize(expected.len().max(offset + output.len()), 0);
            expected[offset..][..output.len()].copy_from_slice(&output);
        }
        let queued = peer.home.join("queue").read_dir().unwrap().flatten();
        let queued: u64 = queued.flat_map(|one| one.metadata()).map(|one| one.size()).sum();
        assert!(queued < 2 * expected.len() as u64, "{queued}");
        // Any process that the tests start closes the file too, so this may or may not be saved.
        shell.write_all_at(b"!", 0).unwrap();
        peer.crash_and_restart();
        eventually("the queue is sent", || peer.run("sync").status.success());
        assert!(fs::read(bed.path("disk/out")).unwrap()[1..] == expected[1..], "{is_own}, {old}");
        assert_eq!(peer.ok("conflicts --json"), "[]");
    }
}

#[test]
fn a_mount_and_an_exposure_never_overlap() {
    let bed = TestBed::spawned();
    let (mut ada, _bob) = bed.ada_and_bob();
    ada.refuses("mount disk/inside", "which is exposed");
    let _mount = Mount::with(&bed, &ada, "outer/mount", "");
    ada.refuses("mount outer/mount", "mounted there already");
    ada.refuses("mount outer/mount/d/inner", "lies in the mount");
    ada.refuses("mount outer", "not empty");
    for folder in ["outer", "outer/mount/d"] {
        ada.refuses(&format!("expose {folder} /e"), "the shared tree itself is mounted");
    }
    ada.stop();
    ada.up("--expose outer=/e");
    assert!(ada.ok("status").contains("which is exposed"));
    assert!(bed.names("outer/mount").is_empty());
}

#[test]
fn a_mount_list_shows_only_its_paths_and_a_read_only_mount_takes_no_change() {
    let bed = TestBed::spawned();
    let (_ada, bob) = bed.ada_and_bob();
    bed.write("disk/a/one", "1");
    bed.write("disk/b/two", "2");
    bed.write("list", "# tools\nusr/bin=/d/b\n");
    let mount = Mount::with(&bed, &bob, "mapped", "--map data=/d/a --map-file list --sync");
    assert_eq!(mount.names("").unwrap(), ["data", "usr"]);
    assert_eq!(mount.read("usr/bin/two").unwrap(), "2");
    assert_eq!(errno(fs::write(mount.at("usr/new"), "")), Err(Errno::ACCESS));
    assert_eq!(errno(fs::remove_dir(mount.at("data"))), Err(Errno::BUSY));
    mount.write("data/one", "at the owner once it is closed");
    assert_eq!(bed.read("disk/a/one"), "at the owner once it is closed");

    let mount = Mount::with(&bed, &bob, "read-only", "--read-only");
    assert_eq!(mount.read("d/b/two").unwrap(), "2");
    assert_eq!(errno(fs::write(mount.at("d/b/two"), "")), Err(Errno::ROFS));

    bob.refuses("mount m --path /d/missing", "/d/missing");
    bob.refuses("mount m --path /d/a/one", "is a file");
    bob.refuses("mount m --map a=/d --map a=/d/b", "mapped twice");
    bob.refuses("mount m --davfs --read-only", "need a FUSE mount");
}
