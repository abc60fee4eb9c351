//! What a member can do with a mount gives them nothing more on the owner's machine.

use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::{FileExt, PermissionsExt, symlink},
};

use rustix::io::Errno;

use super::{Mount, errno};
use crate::harness::TestBed;

#[test]
fn a_members_link_never_decides_what_is_exposed() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("private/key", "secret");
    symlink("disk/public", bed.path("shortcut")).unwrap();
    let mount = Mount::new(&bed, &bob);
    symlink(bed.path("private"), mount.at("public")).unwrap();
    bob.ok("sync");
    for local in ["disk/public", "disk/public/", "disk/public/key", "shortcut"] {
        ada.refuses(&format!("expose {local} /public"), "a member may have made");
    }
}

#[test]
fn a_mode_opens_nothing_at_the_owner() {
    let bed = TestBed::spawned();
    let (_ada, bob) = bed.ada_and_bob();
    bed.write("disk/tool", "");
    fs::set_permissions(bed.path("disk"), Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(bed.path("disk/tool"), Permissions::from_mode(0o4700)).unwrap();
    let mount = Mount::new(&bed, &bob);
    fs::set_permissions(mount.at("tool"), Permissions::from_mode(0o6777)).unwrap();
    bob.ok("sync");
    assert_eq!(bed.path("disk/tool").metadata().unwrap().permissions().mode() & 0o7022, 0);
}

#[test]
fn without_the_right_to_read_a_file_can_be_appended_to_but_not_cut() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/log", "secret");
    ada.ok("setacl -dir /d -acl teacher lw");
    bob.sync_with(&ada);
    let mount = Mount::new(&bed, &bob);
    let mut file = File::options().append(true).open(mount.at("log")).unwrap();
    file.write_all(b"!").and_then(|()| file.sync_all()).unwrap();
    assert_eq!(errno(file.set_len(1).and_then(|()| file.sync_all())), Err(Errno::ACCESS));
    assert_eq!(bed.read("disk/log"), "secret!");
}

#[test]
fn a_file_cannot_be_larger_than_its_owner_has_room_for() {
    let bed = TestBed::spawned();
    let (_ada, bob) = bed.ada_and_bob_with_a_pool();
    let mount = Mount::new(&bed, &bob);
    let file = mount.edit("huge");
    assert_eq!(errno(file.set_len(1 << 60)), Err(Errno::NOSPC));
    file.write_all_at(b"end", 1 << 43).unwrap();
    drop(file);
    bob.refuses_lines("sync", "");
    assert!(bob.ok("status").contains("/d/huge"));
}
