//! Programs get from a mount what they get from a local disk.

use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink},
    path::Path,
    time::{Duration, UNIX_EPOCH},
};

use rustix::{
    fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr, statvfs},
    io::Errno,
};

use super::{Mount, Story, errno, everywhere};

#[test]
fn a_mount_behaves_as_a_local_disk_does() {
    everywhere(|story @ Story { mount, .. }| {
        let checks = [metadata(mount), contents(mount), open_files(mount), attributes(mount)];
        errors(mount);
        checks.iter().for_each(|check| check(mount));
        let at_owner = story.at_owner();
        checks.iter().for_each(|check| check(&at_owner));
        assert!(statvfs(&mount.0).unwrap().f_bavail > 0);
        // A WebDAV client sees no link, and so cannot be led through one.
        assert!(!story.ada.dav("ada").list("/d/").contains(&"link".into()));
        story.ada.dav("ada").get("/d/outside/passwd").is(404);
    });
}

/// Checks what a part of the story has left.
type Check = fn(&Mount);

fn metadata(mount: &Mount) -> Check {
    const TIME: Duration = Duration::new(1_600_000_000, 123_456_789);
    fs::create_dir(mount.at("folder")).unwrap();
    mount.write("first", "text");
    let inode = mount.at("first").metadata().unwrap().ino();
    fs::rename(mount.at("first"), mount.at("folder/run")).unwrap();
    assert_eq!(mount.at("folder/run").metadata().unwrap().ino(), inode);
    for (name, mode) in [("folder/run", 0o4751), ("folder", 0o750)] {
        File::open(mount.at(name)).unwrap().set_modified(UNIX_EPOCH + TIME).unwrap();
        fs::set_permissions(mount.at(name), Permissions::from_mode(mode)).unwrap();
    }
    symlink("folder/run", mount.at("link")).unwrap();
    symlink("/etc", mount.at("outside")).unwrap();
    |mount| {
        for (name, mode) in [("folder/run", 0o751), ("folder", 0o750)] {
            let found = mount.at(name).metadata().unwrap();
            assert_eq!(
                (found.mode() & 0o7777, found.modified().unwrap()),
                (mode, UNIX_EPOCH + TIME)
            );
        }
        assert_eq!(mount.read("link").unwrap(), "text");
        assert_eq!(mount.at("outside").read_link().unwrap(), Path::new("/etc"));
    }
}

fn contents(mount: &Mount) -> Check {
    mount.write("edited", "0123456789");
    mount.edit("edited").write_all_at(b"ab", 2).unwrap();
    mount.edit("edited").set_len(6).unwrap();
    mount.edit("edited").write_all_at(b"z", 8).unwrap();
    File::options().append(true).open(mount.at("edited")).unwrap().write_all(b"!").unwrap();
    mount.edit("sparse").write_all_at(b"end", 3 << 20).unwrap();
    mount.edit("sparse").write_all_at(b"middle", 1 << 20).unwrap();
    |mount| {
        assert_eq!(mount.read("edited").unwrap(), "01ab45\0\0z!");
        let mut expected = vec![0; 3 << 20];
        expected[1 << 20..][..6].copy_from_slice(b"middle");
        expected.extend(b"end");
        assert!(fs::read(mount.at("sparse")).unwrap() == expected);
    }
}

fn open_files(mount: &Mount) -> Check {
    let start_of = |file: &File| {
        let mut bytes = [0; 3];
        file.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    for name in ["unlinked", "replaced", "moving"] {
        mount.write(name, "old");
    }
    let [unlinked, replaced, moving] =
        ["unlinked", "replaced", "moving"].map(|one| mount.edit(one));
    fs::remove_file(mount.at("unlinked")).unwrap();
    fs::rename(mount.at("moving"), mount.at("replaced")).unwrap();
    unlinked.write_all_at(b"O", 0).unwrap();
    moving.write_all_at(b"new", 0).unwrap();
    assert_eq!([&unlinked, &replaced, &moving].map(start_of), [*b"Old", *b"old", *b"new"]);
    assert_eq!(unlinked.metadata().unwrap().nlink(), 0);
    replaced.write_all_at(b"lost", 0).unwrap();
    |mount| {
        assert_eq!(mount.read("replaced").unwrap(), "new");
        assert_eq!(
            ["unlinked", "moving"].map(|one| mount.read(one)),
            [const { Err(Errno::NOENT) }; 2]
        );
    }
}

fn attributes(mount: &Mount) -> Check {
    mount.write("tagged", "");
    let set = |name, value: &[u8], flags| setxattr(mount.at("tagged"), name, value, flags);
    set("user.a <b>", b"\0\xff", XattrFlags::CREATE).unwrap();
    set("user.gone", b"x", XattrFlags::empty()).unwrap();
    assert_eq!(set("user.gone", b"y", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("user.none", b"y", XattrFlags::REPLACE), Err(Errno::NODATA));
    removexattr(mount.at("tagged"), "user.gone").unwrap();
    |mount| {
        let mut bytes = [0; 64];
        let length = listxattr(mount.at("tagged"), &mut bytes[..]).unwrap();
        assert_eq!(&bytes[..length], b"user.a <b>\0");
        let length = getxattr(mount.at("tagged"), "user.a <b>", &mut bytes[..]).unwrap();
        assert_eq!(&bytes[..length], b"\0\xff");
    }
}

fn errors(mount: &Mount) {
    let at = |name: &str| mount.at(name);
    fs::create_dir_all(at("full/inner")).unwrap();
    fs::create_dir(at("empty")).unwrap();
    mount.write("file", "");
    let failures = [
        (File::create_new(at("file")).map(drop), Errno::EXIST),
        (fs::create_dir(at("full")), Errno::EXIST),
        (fs::write(at("missing/file"), ""), Errno::NOENT),
        (fs::write(at("file/below"), ""), Errno::NOTDIR),
        (fs::write(at("full"), ""), Errno::ISDIR),
        (fs::write(at(&"n".repeat(256)), ""), Errno::NAMETOOLONG),
        (fs::remove_dir(at("full")), Errno::NOTEMPTY),
        (fs::rename(at("empty"), at("full")), Errno::NOTEMPTY),
        (fs::rename(at("file"), at("empty")), Errno::ISDIR),
        (fs::rename(at("full"), at("full/inner/self")), Errno::INVAL),
        (fs::hard_link(at("file"), at("second")), Errno::PERM),
    ];
    for (number, (result, expected)) in failures.into_iter().enumerate() {
        assert_eq!(errno(result), Err(expected), "case {number}");
    }
    fs::rename(at("full"), at("empty")).unwrap();
    assert_eq!(mount.names("empty").unwrap(), ["inner"]);
}

#[test]
fn a_large_file_that_was_closed_many_times_can_be_used_at_once() {
    everywhere(|story| {
        let mount = &story.mount;
        let output = "x".repeat(400 << 10);
        let shell = mount.edit("out");
        for command in 0..4 {
            let offset = command * output.len() as u64;
            shell.try_clone().unwrap().write_all_at(output.as_bytes(), offset).unwrap();
            assert!(mount.read("out").unwrap() == output.repeat(command as usize + 1));
        }
        drop(shell);
        fs::rename(mount.at("out"), mount.at("final")).unwrap();
        let at_owner = story.at_owner();
        assert_eq!(at_owner.names("").unwrap(), ["final"]);
        assert!(at_owner.read("final").unwrap() == output.repeat(4));
    });
}
