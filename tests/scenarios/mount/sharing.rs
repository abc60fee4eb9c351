//! Several people use one folder at the same time.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
};

use rustix::{
    fs::{FlockOperation, flock},
    io::Errno,
};

use super::{Mount, errno};
use crate::harness::{Peer, TestBed, eventually};

const LOCK: &str = r#"<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope>
    <locktype><write/></locktype></lockinfo>"#;

fn try_lock(file: &File) -> Result<(), Errno> {
    flock(file, FlockOperation::NonBlockingLockExclusive)
}

fn on_a_disk_and_in_a_pool(story: impl Fn(&TestBed, Peer, Peer)) {
    for start in [TestBed::ada_and_bob, TestBed::ada_and_bob_with_a_pool] {
        let bed = TestBed::spawned();
        let (ada, bob) = start(&bed);
        story(&bed, ada, bob);
    }
}

#[test]
fn edits_on_the_owners_disk_appear() {
    let bed = TestBed::spawned();
    let (_ada, bob) = bed.ada_and_bob();
    let mount = Mount::new(&bed, &bob);
    assert_eq!(mount.read("file"), Err(Errno::NOENT));
    for text in ["one", "two", "longer"] {
        bed.write("disk/file", text);
        eventually("the edit appears", || mount.read("file").as_deref() == Ok(text));
    }
    fs::remove_file(bed.path("disk/file")).unwrap();
    eventually("the file goes", || mount.read("file") == Err(Errno::NOENT));
}

#[test]
fn two_editors_get_a_conflict_copy_and_fsync_says_so() {
    on_a_disk_and_in_a_pool(|bed, ada, bob| {
        let dav = ada.dav("ada");
        dav.put("/d/file", "first");
        let mount = Mount::new(bed, &bob);
        let file = mount.edit("file");
        file.write_all_at(b"F", 0).unwrap();
        dav.put("/d/file", "ada's");
        assert_eq!(errno(file.sync_all()), Err(Errno::STALE));
        let names = dav.list("/d/");
        let mut texts: Vec<_> = names.iter().map(|name| dav.read(&format!("/d/{name}"))).collect();
        texts.sort();
        assert_eq!(texts, ["First", "ada's"]);
        assert!(bob.ok("status").contains("conflicts:    1"));
    });
}

#[test]
fn a_name_can_be_created_exclusively_on_only_one_mount() {
    on_a_disk_and_in_a_pool(|bed, ada, bob| {
        let mounts = [&bob, &ada].map(|peer| Mount::new(bed, peer));
        let _first = File::create_new(mounts[0].at("index.lock")).unwrap();
        assert_eq!(errno(File::create_new(mounts[1].at("index.lock"))).err(), Some(Errno::EXIST));
    });
}

#[test]
fn locks_hold_between_mounts_and_webdav_and_end_with_their_holder() {
    on_a_disk_and_in_a_pool(|bed, ada, mut bob| {
        let dav = ada.dav("ada");
        dav.put("/d/file", "first");
        let mounts = [&bob, &ada].map(|peer| Mount::new(bed, peer));
        let [bobs, adas] = mounts.each_ref().map(|mount| mount.edit("file"));

        try_lock(&bobs).unwrap();
        assert_eq!(try_lock(&adas), Err(Errno::AGAIN));
        dav.send("PUT", "/d/file", &[], "ada's").is(423);
        dav.send("LOCK", "/d/file", &[], LOCK).is(423);
        bobs.write_all_at(b"bob's", 0).unwrap();
        flock(&bobs, FlockOperation::Unlock).unwrap();

        try_lock(&adas).unwrap();
        let mut text = [0; 5];
        adas.read_exact_at(&mut text, 0).unwrap();
        assert_eq!(&text, b"bob's");
        flock(&adas, FlockOperation::Unlock).unwrap();

        let token = dav.send("LOCK", "/d/file", &[], LOCK).is(200).header("lock-token");
        assert_eq!(try_lock(&bobs), Err(Errno::AGAIN));
        dav.send("UNLOCK", "/d/file", &[("Lock-Token", &token)], "").is(204);

        try_lock(&bobs).unwrap();
        bob.kill();
        eventually("the dead holder's lock lapses", || try_lock(&adas).is_ok());
    });
}

#[test]
fn a_refusal_comes_at_the_call_and_a_revocation_reaches_open_files() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/file", "secret");
    let mount = Mount::new(&bed, &bob);
    let file = mount.edit("file");
    let read = || errno(file.read_at(&mut [0; 6], 0));
    assert_eq!(read(), Ok(6));

    ada.ok("setacl -dir /d -acl teacher rl");
    bob.sync_with(&ada);
    let refused = [
        fs::write(mount.at("file"), ""),
        fs::write(mount.at("new"), ""),
        fs::create_dir(mount.at("new")),
        fs::rename(mount.at("file"), mount.at("new")),
        fs::remove_file(mount.at("file")),
    ];
    assert_eq!(refused.map(errno), [Err(Errno::ACCESS); 5]);

    ada.ok("setacl -dir /d -acl teacher none");
    eventually("the kernel's pages are gone", || read().is_err());
    eventually("the folder is closed", || mount.names("").is_err());
    assert!(mount.read("file").is_err());
}

#[test]
fn a_save_is_not_lost_because_a_reader_still_has_an_older_version_open() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/file", "first");
    let mount = Mount::new(&bed, &bob);
    let reader = File::open(mount.at("file")).unwrap();
    ada.dav("ada").put("/d/file", "other");
    eventually("the reader's version has no name", || reader.metadata().unwrap().nlink() == 0);
    mount.write("file", "bob's");
    bob.ok("sync");
    assert_eq!(bed.read("disk/file"), "bob's");
    assert_eq!(std::io::read_to_string(reader).unwrap(), "first");
}

#[test]
fn an_edit_of_a_large_file_outlasts_its_deletion_whole() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    for peer in [&ada, &bob] {
        bed.write("disk/file", "x".repeat(1 << 20));
        let mount = Mount::new(&bed, peer);
        let file = mount.edit("file");
        file.write_all_at(b"edit", 0).unwrap();
        fs::remove_file(bed.path("disk/file")).unwrap();
        drop(file);
        peer.ok("sync");
        assert!(bed.read("disk/file") == format!("edit{}", "x".repeat((1 << 20) - 4)));
    }
}
