//! A mount whose owner is away, or far.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{FileExt, MetadataExt},
    sync::atomic::Ordering::SeqCst,
};

use rustix::io::Errno;

use super::{Mount, errno};
use crate::harness::{TestBed, eventually, proxy::Proxy};

#[test]
fn with_the_owner_away_cached_files_work_writes_wait_and_the_rest_fails() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    for name in ["cached", "uncached", "unseen/file"] {
        bed.write(&format!("disk/{name}"), "ada's");
    }
    let mount = Mount::new(&bed, &bob);
    mount.read("cached").unwrap();
    ada.stop();

    assert_eq!(mount.read("cached").unwrap(), "ada's");
    assert_eq!(mount.read("uncached"), Err(Errno::HOSTDOWN));
    assert_eq!(mount.names("unseen"), Err(Errno::HOSTDOWN));
    fs::create_dir(mount.at("new")).unwrap();
    mount.write("new/file", "bob's");
    let file = mount.edit("cached");
    file.write_all_at(b"A", 0).unwrap();
    file.sync_all().unwrap();
    drop(file);
    bob.crash_and_restart();
    assert_eq!(mount.read("new/file").unwrap(), "bob's");

    ada.up("");
    eventually("the queue is sent", || bob.run("sync").status.success());
    assert_eq!([bed.read("disk/cached"), bed.read("disk/new/file")], ["Ada's", "bob's"]);
    eventually("the rest works again", || mount.read("unseen/file").is_ok());
}

#[test]
fn a_write_that_is_refused_later_is_kept_and_fsync_reports_it() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/file", "ada's");
    let mount = Mount::new(&bed, &bob);
    let file = mount.edit("file");
    file.write_all_at(b"bob's", 0).unwrap();
    ada.ok("setacl -dir /d -acl teacher rl");
    bob.sync_with(&ada);
    assert_eq!(errno(file.sync_all()), Err(Errno::ACCESS));
    assert_eq!(bed.read("disk/file"), "ada's");
    assert!(bob.ok("status").contains("/d/file"));
    let refused = &bob.json("conflicts")[0];
    assert_eq!(fs::read(refused["contents"].as_str().unwrap()).unwrap(), b"bob's");
}

#[test]
fn reading_or_editing_a_mebibyte_of_a_large_file_moves_little_more() {
    const MIB: u64 = 1 << 20;
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let proxy = Proxy::between(&mut ada, &mut bob);
    let on_disk = || File::options().read(true).write(true).open(bed.path("disk/large")).unwrap();
    bed.write("disk/large", "");
    on_disk().write_all_at(b"last", 256 * MIB - 4).unwrap();
    let mount = Mount::new(&bed, &bob);
    let moves_little = |what: &str, work: &dyn Fn()| {
        let moved = || proxy.asked.load(SeqCst) + proxy.answered.load(SeqCst);
        let before = moved();
        work();
        assert!((MIB..8 * MIB).contains(&(moved() - before)), "{what}: {}", moved() - before);
    };
    let read = |file: File, offset| {
        let mut bytes = vec![0; MIB as usize];
        file.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    };
    moves_little("reading", &|| {
        assert!(read(File::open(mount.at("large")).unwrap(), 255 * MIB).ends_with(b"last"));
    });
    moves_little("editing", &|| {
        mount.edit("large").write_all_at(&vec![7; MIB as usize], 100 * MIB).unwrap();
        bob.ok("sync");
    });
    assert!(read(on_disk(), 100 * MIB).iter().all(|byte| *byte == 7));
    assert!(read(on_disk(), 255 * MIB).ends_with(b"last"));
}

#[test]
fn a_large_file_is_sent_while_it_is_written_and_arrives_as_it_was_closed() {
    const MIB: usize = 1 << 20;
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    let proxy = Proxy::between(&mut ada, &mut bob);
    let mount = Mount::new(&bed, &bob);
    for name in ["plain", "header", "renamed", "cut", "restart"] {
        let before = proxy.asked.load(SeqCst);
        let sent = || (proxy.asked.load(SeqCst) - before) as usize;
        let mut expected = vec![0; 20 * MIB];
        fastrand::Rng::with_seed(15).fill(&mut expected);
        let mut file = File::create(mount.at(name)).unwrap();
        file.write_all(&expected[..18 * MIB]).unwrap();
        eventually("the start is sent", || sent() > 17 * MIB);
        assert!(!bed.path(format!("disk/{name}")).exists());
        match name {
            "header" => {
                file.write_all_at(b"head", 0).unwrap();
                expected[..4].copy_from_slice(b"head");
            }
            "cut" => {
                file.set_len(MIB as u64).unwrap();
                expected[MIB..18 * MIB].fill(0);
            }
            "renamed" => fs::rename(mount.at(name), mount.at("new name")).unwrap(),
            "restart" => {
                ada.kill();
                ada.up(&format!("--advertise {}", proxy.address));
            }
            _ => {}
        }
        file.write_all(&expected[18 * MIB..]).unwrap();
        drop(file);
        eventually("the queue is sent", || bob.run("sync").status.success());
        let stored = if name == "renamed" { "new name" } else { name };
        assert!(fs::read(bed.path(format!("disk/{stored}"))).unwrap() == expected, "{name}");
        assert!(name != "plain" || sent() < 21 * MIB, "{}", sent());
    }
    assert_eq!(bed.names("disk"), ["cut", "header", "new name", "plain", "restart"]);
    assert_eq!(bob.ok("conflicts --json"), "[]");
}

#[test]
fn saves_that_wait_for_their_owner_do_not_outgrow_the_cache() {
    let bed = TestBed::spawned();
    let (_ada, mut bob) = bed.ada_and_bob();
    bob.stop();
    bob.up("--cache-size 8M");
    bed.write("disk/log", "x".repeat(1 << 20));
    bob.ok("pin /d");
    bob.ok("offline");
    let mount = Mount::new(&bed, &bob);
    let append = || File::options().append(true).open(mount.at("log"))?.write_all(b"!");
    (0..20).for_each(|_| append().unwrap());
    let queued =
        bob.home.join("queue").read_dir().unwrap().flatten().flat_map(|one| one.metadata());
    assert!(queued.map(|found| 512 * found.blocks()).sum::<u64>() < 8 << 20);
    bob.ok("online");
    bob.ok("sync");
    assert_eq!(bed.read("disk/log").trim_start_matches('x'), "!".repeat(20));
}
