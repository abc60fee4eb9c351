//! `ls`, `cp`, `rm`, `mkdir` and `mv`, with a peer of one's own and without.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    time::{Duration, SystemTime},
};

use serde_json::Value;

use crate::harness::{Peer, TestBed};

const FILES: [&str; 4] = ["empty", "run.sh", "sub/big", "sub/deep/sm\u{f6}r #1 50%?"];

fn make_tree(bed: &TestBed) {
    let mut random = fastrand::Rng::with_seed(8);
    for (name, size) in FILES.iter().zip([0, 10, 700_000, 3]) {
        bed.write(
            &format!("src/{name}"),
            std::iter::repeat_with(|| random.alphanumeric()).take(size).collect::<String>(),
        );
    }
    bed.mkdir("src/hollow");
    fs::set_permissions(bed.path("src/run.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    set_time(bed, "src/sub/big");
}

fn set_time(bed: &TestBed, name: &str) {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_500_000_000);
    fs::File::open(bed.path(name)).unwrap().set_modified(time).unwrap();
}

#[track_caller]
fn assert_copied(bed: &TestBed, copy: &str) {
    for name in FILES {
        assert!(bed.read(&format!("src/{name}")) == bed.read(&format!("{copy}/{name}")), "{name}");
    }
    let metadata = |name: &str| bed.path(format!("{copy}/{name}")).metadata().unwrap();
    assert_eq!((metadata("run.sh").mode() & 0o100, metadata("empty").mode() & 0o100), (0o100, 0));
    assert_eq!(metadata("sub/big").mtime(), 1_500_000_000);
    assert_eq!(bed.names(copy), ["empty", "hollow", "run.sh", "sub"]);
}

fn counts(peer: &Peer, line: &str) -> [u64; 2] {
    let totals = peer.json(line);
    ["copied", "skipped"].map(|name| totals[name].as_u64().unwrap())
}

#[test]
fn cp_copies_trees_every_way_and_then_only_what_differs() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    make_tree(&bed);
    assert!(bob.says("cp -r src @/d").contains("4 files (683.6 KiB) copied and verified"));
    assert_copied(&bed, "disk/src");
    assert_eq!(counts(&bob, "cp -r @/d/src @/d/twin"), [4, 0]);
    assert_eq!(counts(&bob, "cp -r @/d/twin back"), [4, 0]);
    assert_copied(&bed, "back");

    // The same size and the same time.
    bed.write("src/sub/big", bed.read("src/sub/big").replace('a', "b"));
    set_time(&bed, "src/sub/big");
    for (line, copy) in [
        ("cp -r src @/d/", "disk/src"),
        ("cp -rT @/d/src @/d/twin", "disk/twin"),
        ("cp -r @/d/twin/. back", "back"),
    ] {
        let untouched = || bed.path(format!("{copy}/run.sh")).metadata().unwrap().ino();
        let before = untouched();
        assert_eq!((counts(&bob, line), untouched()), ([1, 3], before), "{line}");
        assert_copied(&bed, copy);
    }
    assert_eq!(counts(&bob, "cp -r disk @/d/inside"), [8, 0]);
}

#[test]
fn cp_says_what_it_cannot_do_and_destroys_nothing() {
    let bed = TestBed::new();
    let (mut ada, bob) = bed.ada_and_bob();
    make_tree(&bed);
    bob.fails("cp src/empty /d/empty", 2, "start a path there with @");
    bob.refuses("cp src @/d", "give -r");
    bob.refuses("cp nowhere @/d", "nowhere does not exist");
    bob.refuses("cp src/empty @/d/new/", "is not a folder");
    bob.refuses("cp src/empty src/run.sh @/d/new", "is not a folder");
    bed.write("other/empty", "not really");
    bob.refuses("cp -r src/. other/empty @/d", "which this copy also reads or writes");
    bob.refuses("cp /dev/null @/d", "neither a file nor a folder");
    #[cfg(target_os = "linux")]
    bob.refuses("cp /proc/version @/d", "does not tell its size");
    bob.refuses("cp -r @/d @/d/sub", "into itself");
    bob.refuses("cp src/empty @/", "virtual directory");
    assert_eq!(bed.names("disk"), [""; 0]);

    symlink("/etc/passwd", bed.path("src/link")).unwrap();
    bed.write("disk/src/run.sh/precious", "kept");
    bob.refuses_lines(
        "cp -r src @/d",
        "@/d/src/run.sh is a folder, so src/run.sh cannot take its place",
    );
    assert_eq!(
        (bed.read("disk/src/run.sh/precious"), bed.names("disk/src").len()),
        ("kept".into(), 5)
    );
    bob.refuses_lines("cp -r src @/d", "4 skipped as already there, 1 failed; to go on");

    bed.write("mine", "my only copy");
    bed.write("disk/src/theirs", "not cached");
    bob.ok("ls /d");
    crate::harness::eventually("it is listed", || bob.ok("ls /d/src").contains("theirs"));
    ada.stop();
    bob.refuses("cp @/d/src/theirs mine", "is not cached");
    assert!(
        bed.read("mine") == "my only copy"
            && !bed.names("").iter().any(|name| name.starts_with(".vofs"))
    );
    assert!(bob.says("cp mine @/d/src").contains("the owner of /d/src/mine is away"));
    assert!(bob.ok("ls -l /d").contains("waiting"));
}

#[test]
fn cp_spares_its_own_sources_and_writes_through_a_named_link() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("disk/k/y", "outer");
    bed.write("disk/k/k/y", "inner");
    ada.refuses("cp -r @/d/k/. @/d", "@/d/k/k/y would replace @/d/k/y");
    assert_eq!((bed.read("disk/k/y"), bed.names("disk").len()), ("outer".into(), 1));
    bed.write("real", "stale");
    symlink("real", bed.path("link")).unwrap();
    ada.ok("cp @/d/k/y link");
    assert_eq!(bed.read("real"), "outer");
}

#[test]
fn someone_with_no_peer_uses_anothers() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "student");
    ada.ok("setacl -dir /d -acl student i");
    bob.sync_with(&ada);
    make_tree(&bed);
    let nobody = bed.home("none");
    let at = format!("--url https://{}", bob.address);
    let login =
        |user: &str| format!("{at} --ca a/ca.pem --user {user} --password-file {user}.password");
    nobody.ok(&format!("cp -r src @/d/copy {}", login("ada")));
    assert_copied(&bed, "disk/copy");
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
    assert_eq!(bed.read("disk/src/run.sh"), bed.read("src/run.sh"));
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
    assert!(!bed.exists("none"));
}

#[test]
fn mv_and_rm_never_replace_or_delete_a_folder_unasked() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    bob.refuses("mkdir /d/a/b", "does not exist");
    for line in ["mkdir -p /d/a/b @/d/c/a", "mkdir -p /d/a"] {
        bob.ok(line);
    }
    bed.write("one", "1");
    bed.write("two", "2");
    bob.ok("cp one two @/d");
    bob.refuses("mv /d/a /d/c", "/d/c/a exists already");
    bob.refuses("mv /d/a /d/one", "only a file replaces a file");
    bob.refuses("mv /d/one /d/new/", "is not a folder");
    bob.refuses("mkdir -p /d/one/x", "/d/one is a file");
    bob.ok("mv /d/one /d/two");
    bob.ok("mv /d/two /d/c /d/a");
    assert_eq!(
        (bed.names("disk/a"), bed.read("disk/a/two")),
        (vec!["b".into(), "c".into(), "two".into()], "1".into())
    );
    assert_eq!(bob.column("ls /d/a", "size"), ["null", "null", "1"]);

    bob.refuses("rm /d/a", "give -r");
    bob.refuses("rm /d/gone /d/a/two", "/d/gone does not exist");
    assert!(!bed.exists("disk/a/two"));
    bob.ok("rm -rf /d/gone /d/a");
    assert_eq!(bob.json("ls /d"), Value::Array(Vec::new()));
}

#[test]
fn no_command_prints_a_names_control_characters() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    let name = "x\u{1b}[2J\nvofs: done\u{9b}\u{202e}";
    bed.write(&format!("disk/{name}"), "");
    bed.mkdir(&format!("out/{name}"));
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
