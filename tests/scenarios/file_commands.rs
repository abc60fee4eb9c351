//! `ls`, `cp`, `rm`, `mkdir` and `mv`, with a peer of one's own and without.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    time::{Duration, SystemTime},
};

use serde_json::Value;

use crate::harness::{Peer, World};

const FILES: [&str; 4] = ["empty", "run.sh", "sub/big", "sub/deep/sm\u{f6}r #1 50%?"];

fn make_tree(world: &World) {
    let mut random = fastrand::Rng::with_seed(8);
    for (name, size) in FILES.iter().zip([0, 10, 700_000, 3]) {
        world.write(
            &format!("src/{name}"),
            std::iter::repeat_with(|| random.alphanumeric()).take(size).collect::<String>(),
        );
    }
    world.mkdir("src/hollow");
    fs::set_permissions(world.path("src/run.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    set_time(world, "src/sub/big");
}

fn set_time(world: &World, name: &str) {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_500_000_000);
    fs::File::open(world.path(name)).unwrap().set_modified(time).unwrap();
}

#[track_caller]
fn assert_copied(world: &World, copy: &str) {
    for name in FILES {
        assert!(
            world.read(&format!("src/{name}")) == world.read(&format!("{copy}/{name}")),
            "{name}"
        );
    }
    let metadata = |name: &str| world.path(format!("{copy}/{name}")).metadata().unwrap();
    assert_eq!((metadata("run.sh").mode() & 0o100, metadata("empty").mode() & 0o100), (0o100, 0));
    assert_eq!(metadata("sub/big").mtime(), 1_500_000_000);
    assert_eq!(world.names(copy), ["empty", "hollow", "run.sh", "sub"]);
}

fn counts(peer: &Peer, line: &str) -> [u64; 2] {
    let totals = peer.json(line);
    ["copied", "skipped"].map(|name| totals[name].as_u64().unwrap())
}

#[test]
fn cp_copies_trees_every_way_and_then_only_what_differs() {
    let world = World::new();
    let (_ada, bob) = world.ada_and_bob();
    make_tree(&world);
    assert!(bob.says("cp -r src @/d").contains("4 files (683.6 KiB) copied and verified"));
    assert_copied(&world, "disk/src");
    assert_eq!(counts(&bob, "cp -r @/d/src @/d/twin"), [4, 0]);
    assert_eq!(counts(&bob, "cp -r @/d/twin back"), [4, 0]);
    assert_copied(&world, "back");

    // The same size and the same time.
    world.write("src/sub/big", world.read("src/sub/big").replace('a', "b"));
    set_time(&world, "src/sub/big");
    for (line, copy) in [
        ("cp -r src @/d/", "disk/src"),
        ("cp -rT @/d/src @/d/twin", "disk/twin"),
        ("cp -r @/d/twin/. back", "back"),
    ] {
        let untouched = || world.path(format!("{copy}/run.sh")).metadata().unwrap().ino();
        let before = untouched();
        assert_eq!((counts(&bob, line), untouched()), ([1, 3], before), "{line}");
        assert_copied(&world, copy);
    }
    assert_eq!(counts(&bob, "cp -r disk @/d/inside"), [8, 0]);
}

#[test]
fn cp_says_what_it_cannot_do_and_destroys_nothing() {
    let world = World::new();
    let (mut ada, bob) = world.ada_and_bob();
    make_tree(&world);
    bob.fails("cp src/empty /d/empty", 2, "start a path there with @");
    bob.refuses("cp src @/d", "give -r");
    bob.refuses("cp nowhere @/d", "nowhere does not exist");
    bob.refuses("cp src/empty @/d/new/", "is not a folder");
    bob.refuses("cp src/empty src/run.sh @/d/new", "is not a folder");
    world.write("other/empty", "not really");
    bob.refuses("cp -r src/. other/empty @/d", "which this copy also reads or writes");
    bob.refuses("cp /dev/null @/d", "neither a file nor a folder");
    #[cfg(target_os = "linux")]
    bob.refuses("cp /proc/version @/d", "does not tell its size");
    bob.refuses("cp -r @/d @/d/sub", "into itself");
    bob.refuses("cp src/empty @/", "virtual directory");
    assert_eq!(world.names("disk"), [""; 0]);

    symlink("/etc/passwd", world.path("src/link")).unwrap();
    world.write("disk/src/run.sh/precious", "kept");
    bob.refuses_lines(
        "cp -r src @/d",
        "@/d/src/run.sh is a folder, so src/run.sh cannot take its place",
    );
    assert_eq!(
        (world.read("disk/src/run.sh/precious"), world.names("disk/src").len()),
        ("kept".into(), 4)
    );
    bob.refuses_lines(
        "cp -r src @/d",
        "3 skipped as already there, 1 left out, 1 failed; to go on",
    );

    world.write("mine", "my only copy");
    world.write("disk/src/theirs", "not cached");
    bob.ok("ls /d");
    crate::harness::eventually("it is listed", || bob.ok("ls /d/src").contains("theirs"));
    ada.stop();
    bob.refuses("cp @/d/src/theirs mine", "is not cached");
    assert!(
        world.read("mine") == "my only copy"
            && !world.names("").iter().any(|name| name.starts_with(".vofs"))
    );
    assert!(bob.says("cp mine @/d/src").contains("the owner of /d/src/mine is away"));
    assert!(bob.ok("ls -l /d").contains("waiting"));
}

#[test]
fn cp_spares_its_own_sources_and_writes_through_a_named_link() {
    let world = World::new();
    let (ada, _bob) = world.ada_and_bob();
    world.write("disk/k/y", "outer");
    world.write("disk/k/k/y", "inner");
    ada.refuses("cp -r @/d/k/. @/d", "@/d/k/k/y would replace @/d/k/y");
    assert_eq!((world.read("disk/k/y"), world.names("disk").len()), ("outer".into(), 1));
    world.write("real", "stale");
    symlink("real", world.path("link")).unwrap();
    ada.ok("cp @/d/k/y link");
    assert_eq!(world.read("real"), "outer");
}

#[test]
fn someone_with_no_peer_uses_anothers() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    world.add_user(&ada, "sam", "student");
    ada.ok("setacl -dir /d -acl student i");
    bob.sync_with(&ada);
    make_tree(&world);
    let nobody = world.home("none");
    let at = format!("--url https://{}", bob.address);
    let login =
        |user: &str| format!("{at} --ca a/ca.pem --user {user} --password-file {user}.password");
    nobody.ok(&format!("cp -r src @/d/copy {}", login("ada")));
    assert_copied(&world, "disk/copy");
    assert_eq!(nobody.ok(&format!("ls /d/copy/sub {}", login("bob"))), "big\ndeep/");
    let mut by_token = nobody.command("ls /d");
    by_token
        .env("VOFS_URL", bob.address.to_string())
        .env("VOFS_CA", "a/ca.pem")
        .env("VOFS_TOKEN", bob.ok("token"));
    assert_eq!(by_token.output().unwrap().stdout, b"copy/\n");

    assert!(
        nobody
            .says(&format!("cp -r src @/d {}", login("sam")))
            .contains("4 not verified, since you may not read there")
    );
    assert_eq!(world.read("disk/src/run.sh"), world.read("src/run.sh"));
    nobody.refuses(&format!("ls /d {}", login("sam")), "sam lacks the right l");

    nobody.refuses(
        &format!("ls {at} --ca a/ca.pem --user sam --password-file bob.password"),
        "wrong user name or password",
    );
    nobody.refuses(
        &format!("ls {at} --user sam --password-file sam.password"),
        "give its VO's ca.pem as --ca",
    );
    nobody
        .refuses(&format!("ls {at} --ca a/ca.pem --user sam"), "--password-file or VOFS_PASSWORD");
    nobody.refuses(
        &format!("ls {at} --ca sam.password --user sam --password-file sam.password"),
        "holds no certificate",
    );
    nobody.fails(&format!("ls --url http://{}", bob.address), 2, "https://HOST:PORT");
    ada.refuses("rm -r /d/copy --user sam", "also name a peer with --url");
    assert!(!world.exists("none"));
}

#[test]
fn mv_and_rm_never_replace_or_delete_a_folder_unasked() {
    let world = World::new();
    let (_ada, bob) = world.ada_and_bob();
    bob.refuses("mkdir /d/a/b", "does not exist");
    for line in ["mkdir -p /d/a/b @/d/c/a", "mkdir -p /d/a"] {
        bob.ok(line);
    }
    world.write("one", "1");
    world.write("two", "2");
    bob.ok("cp one two @/d");
    bob.refuses("mv /d/a /d/c", "/d/c/a exists already");
    bob.refuses("mv /d/a /d/one", "only a file replaces a file");
    bob.refuses("mv /d/one /d/new/", "is not a folder");
    bob.refuses("mkdir -p /d/one/x", "/d/one is a file");
    bob.ok("mv /d/one /d/two");
    bob.ok("mv /d/two /d/c /d/a");
    assert_eq!(
        (world.names("disk/a"), world.read("disk/a/two")),
        (vec!["b".into(), "c".into(), "two".into()], "1".into())
    );
    assert_eq!(bob.column("ls /d/a", "size"), ["null", "null", "1"]);

    bob.refuses("rm /d/a", "give -r");
    bob.refuses("rm /d/gone /d/a/two", "/d/gone does not exist");
    assert!(!world.exists("disk/a/two"));
    bob.ok("rm -rf /d/gone /d/a");
    assert_eq!(bob.json("ls /d"), Value::Array(Vec::new()));
}

#[test]
fn no_command_prints_a_names_control_characters() {
    let world = World::new();
    let (ada, _bob) = world.ada_and_bob();
    let name = "x\u{1b}[2J\nvofs: done\u{9b}\u{202e}";
    world.write(&format!("disk/{name}"), "");
    world.mkdir(&format!("out/{name}"));
    for line in
        ["ls /d", "ls -l /d", "ls /d --json", "cp -r @/d/. out", "ls --\u{1b}[2J", "ls x\u{1b}[2J"]
    {
        let output = ada.run(line);
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            !said.is_empty()
                && !said.contains(['\u{1b}', '\u{9b}', '\u{202e}'])
                && !said.contains("\nvofs: done"),
            "{line}: {said:?}"
        );
    }
}
