//! What only a disk has: edits that bypass VOFS, modes and extended attributes. `scripts/filesystems`
//! runs the first two stories on coarser disks too, and has the ones that need root.

use std::{
    fs::{self, File, Permissions},
    io::{Read, Write},
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink},
    path::Path,
    time::{Duration, SystemTime},
};

use rustix::{
    fs::{XattrFlags, getxattr, setxattr},
    process::Signal,
};

use crate::{
    harness::{TestBed, eventually},
    webdav::at_both_peers,
    writes::LARGE,
};

fn edit_keeping_size_and_time(path: &Path, text: &str) {
    let modified = path.metadata().unwrap().modified().unwrap();
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(text.as_bytes(), 0).unwrap();
    file.sync_all().unwrap();
    file.set_modified(modified).unwrap();
}

#[test]
fn any_disk_shows_an_edit_that_keeps_size_and_time_as_a_new_version() {
    at_both_peers(|bed, dav, _| {
        let mut etags = vec![dav.put("/d/f", "first").is(201).header("etag")];
        for text in ["other", "third", "first"] {
            edit_keeping_size_and_time(&bed.path("disk/f"), text);
            let read = dav.get("/d/f").is(200);
            assert!(!etags.contains(&read.header("etag")));
            etags.push(read.header("etag"));
            assert_eq!(read.text, text);
        }
    });
}

#[test]
fn any_disk_keeps_such_an_edit_when_a_queued_write_meets_it() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    bed.write("disk/f", "first");
    assert_eq!(bob.dav("bob").read("/d/f"), "first");
    bob.ok("offline");
    bob.dav("bob").put("/d/f", "bob's").is(204);
    edit_keeping_size_and_time(&bed.path("disk/f"), "ada's");
    bob.ok("online");
    bob.ok("sync");
    let mut kept: Vec<_> =
        bed.names("disk").iter().map(|name| bed.read(&format!("disk/{name}"))).collect();
    kept.sort();
    assert_eq!(kept, ["ada's", "bob's"]);
}

#[test]
fn an_edit_on_the_disk_counts_from_when_it_was_made_and_not_from_its_files_time() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    bed.write("disk/f", "first");
    bob.ok("pin /d");
    bob.ok("offline");
    bob.dav("bob").put("/d/f", "bob's").is(204);
    // The system's stamps lag its clock by up to a tick.
    let queued = bed.now().as_nanosecond();
    eventually("ada's edit is the later one", || {
        bed.write("disk/f", "ada's");
        File::open(bed.path("disk/f")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let edited = bed.path("disk/f").metadata().unwrap();
        i128::from(edited.ctime()) * 1_000_000_000 + i128::from(edited.ctime_nsec()) > queued
    });
    bob.ok("online");
    bob.ok("sync");
    assert_eq!(bed.read("disk/f"), "ada's");
    assert_eq!(bob.column("conflicts", "loser"), ["bob"]);
}

fn set_mode(bed: &TestBed, name: &str, mode: u32) {
    fs::set_permissions(bed.path(name), Permissions::from_mode(mode)).unwrap();
}

fn xattr(bed: &TestBed, name: &str, attribute: &str) -> Option<Vec<u8>> {
    let mut value = [0; 256];
    let length = getxattr(bed.path(name), attribute, &mut value).ok()?;
    Some(value[..length].into())
}

const ACL: &str = "system.posix_acl_access";

/// The owner may read and write, the user 12345 may read, and nobody else may do anything.
fn acl() -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] =
        [(1, 6, u32::MAX), (2, 4, 12345), (4, 0, u32::MAX), (16, 4, u32::MAX), (32, 0, u32::MAX)];
    let mut bytes = 2u32.to_le_bytes().to_vec();
    for (tag, rights, id) in entries {
        bytes.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    bytes
}

fn add_attributes(bed: &TestBed, name: &str) {
    setxattr(bed.path(name), "user.origin", b"lab", XattrFlags::empty()).unwrap();
    setxattr(bed.path(name), ACL, &acl(), XattrFlags::empty()).unwrap();
}

#[test]
fn a_write_keeps_the_acl_and_extended_attributes_and_gets_none_from_its_folder() {
    at_both_peers(|bed, dav, _| {
        bed.write("disk/sub/marked", "old");
        bed.write("disk/sub/plain", "old");
        add_attributes(bed, "disk/sub/marked");
        setxattr(bed.path("disk/sub"), "system.posix_acl_default", &acl(), XattrFlags::empty())
            .unwrap();
        for contents in ["small".into(), "large".repeat(100_000)] {
            dav.put("/d/sub/marked", &contents).is(204);
            dav.put("/d/sub/plain", &contents).is(204);
            assert_eq!(xattr(bed, "disk/sub/marked", "user.origin").unwrap(), b"lab");
            assert_eq!(xattr(bed, "disk/sub/marked", ACL).unwrap(), acl());
            assert_eq!(xattr(bed, "disk/sub/plain", ACL), None);
        }
    });
}

#[test]
fn a_read_only_file_is_not_overwritten() {
    at_both_peers(|bed, dav, _| {
        bed.write("disk/raw", "raw data");
        bed.write("disk/other", "other");
        set_mode(bed, "disk/raw", 0o444);
        dav.put("/d/raw", "new").is(403).says("is read-only");
        dav.transfer("COPY", "/d/other", "/d/raw").is(403);
        assert_eq!(bed.read("disk/raw"), "raw data");
    });
}

#[test]
fn a_copy_keeps_what_cp_a_keeps_and_names_the_rest() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.mkdir("bobs");
    bob.ok("expose bobs /b");
    ada.sync_with(&bob);
    bed.write("disk/tree/marked", "");
    bed.write("disk/tree/raw", "");
    add_attributes(&bed, "disk/tree/marked");
    set_mode(&bed, "disk/tree/raw", 0o440);
    symlink("raw", bed.path("disk/tree/link")).unwrap();
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    for name in ["disk/tree/marked", "disk/tree"] {
        File::open(bed.path(name)).unwrap().set_modified(time).unwrap();
    }

    let dav = bob.dav("bob");
    let link = "/d/tree/link is a link or a special file, and was not copied";
    let here = dav.transfer("COPY", "/d/tree", "/d/copy").is(201);
    assert_eq!(here.text.lines().collect::<Vec<_>>(), [link]);
    assert_eq!(xattr(&bed, "disk/copy/marked", ACL).unwrap(), acl());
    // An ACL names users of its own machine.
    dav.transfer("COPY", "/d/tree", "/b/copy")
        .is(201)
        .says(link)
        .says("/b/copy/marked does not have the POSIX ACL");
    assert_eq!(bed.path("bobs/copy/marked").metadata().unwrap().mode() & 0o777, 0o600);
    for copy in ["disk/copy", "bobs/copy"] {
        let metadata = |name: &str| bed.path(copy).join(name).metadata().unwrap();
        assert_eq!(["", "marked"].map(|name| metadata(name).modified().unwrap()), [time; 2]);
        assert_eq!(metadata("raw").mode() & 0o777, 0o440);
        assert_eq!(xattr(&bed, &format!("{copy}/marked"), "user.origin").unwrap(), b"lab");
    }
}

#[test]
fn a_file_that_grows_during_a_download_arrives_as_it_was_at_the_start() {
    at_both_peers(|bed, dav, _| {
        let mut log = File::options().append(true).create(true).open(bed.path("disk/log")).unwrap();
        log.set_len(LARGE as u64).unwrap();
        let mut response = dav.open("GET", "/d/log", &[], "").unwrap();
        let mut chunk = vec![0; 1 << 20];
        let mut received = 0;
        while let count @ 1.. = response.read(&mut chunk).unwrap() {
            log.write_all(b"one more line\n").unwrap();
            assert!(chunk[..count].iter().all(|byte| *byte == 0));
            received += count;
        }
        assert_eq!(received, LARGE);
    });
}

#[test]
fn a_file_that_is_rewritten_longer_during_a_download_breaks_it() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    File::create(bed.path("disk/f")).unwrap().set_len(LARGE as u64).unwrap();
    let mut response = ada.dav("bob").open("GET", "/d/f", &[], "").unwrap();
    response.read_exact(&mut [0]).unwrap();
    bed.write("disk/f", vec![1; LARGE + 1]);
    assert!(std::io::copy(&mut response, &mut std::io::sink()).is_err());
}

#[test]
#[cfg(target_os = "linux")]
fn a_pin_is_refreshed_after_the_system_has_dropped_its_events() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/busy/one", "");
    bed.write("disk/busy/two", "");
    bed.write("disk/pinned/f", "old");
    bob.ok("pin /d/pinned");
    let dav = bob.dav("bob");
    dav.list("/d/busy");
    let limit: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
        .unwrap()
        .trim()
        .parse()
        .unwrap();

    ada.signal(Signal::STOP);
    // The system merges an event with the one before it only if both are about one file.
    let busy = ["one", "two"].map(|name| File::create(bed.path("disk/busy").join(name)).unwrap());
    for event in 0..=2 * limit {
        busy[event % 2].write_all_at(b"x", 0).unwrap();
    }
    bed.write("disk/pinned/f", "new, and longer");
    ada.signal(Signal::CONT);
    eventually("the pin has the new version", || {
        let files = fs::read_dir(bob.home.join("cache/files")).unwrap().flatten();
        files.filter_map(|file| fs::read(file.path()).ok()).any(|bytes| bytes == b"new, and longer")
    });
}
