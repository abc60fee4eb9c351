//! `kill -9` and a damaged database cost nothing that was acknowledged.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use crate::harness::{Dav, LOCK, Peer, TestBed, eventually};

/// Every line names the version, so a part of a file or a mix of two shows.
fn contents(version: usize) -> String {
    format!("{version:015}\n")
        .repeat(1 + version * 7919 % if version.is_multiple_of(5) { 60_000 } else { 500 })
}

#[track_caller]
fn version_in(path: &Path) -> usize {
    let text = fs::read_to_string(path).unwrap_or_else(|cause| panic!("{path:?}: {cause}"));
    let version = text.get(..15).and_then(|line| line.parse().ok());
    version
        .filter(|version| text == contents(*version))
        .unwrap_or_else(|| panic!("{path:?} is torn"))
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let below = |path: PathBuf| {
        if path.is_dir() { [files_below(&path), vec![path]].concat() } else { vec![path] }
    };
    let entries = folder.read_dir().into_iter().flatten().flatten();
    entries.flat_map(|entry| below(entry.path())).collect()
}

/// The writes that were acknowledged to one client: for each name, the oldest version that it may now hold.
type Acknowledged = BTreeMap<String, usize>;

/// Writes in its own folder until `stop` is set, and goes on when a request fails.
fn write_files(
    dav: &Dav,
    folder: &str,
    seed: u64,
    done: &AtomicUsize,
    stop: &AtomicBool,
) -> Acknowledged {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut files = Acknowledged::new();
    let succeeded = |reply: crate::harness::Reply| (200..300).contains(&reply.status);
    let at = |name: &str| format!("/d/{folder}/{name}");
    for version in (1..).take_while(|_| !stop.load(Relaxed)) {
        let put = |name: &str| succeeded(dav.put(&at(name), &contents(version)));
        let name = format!("f{}", random.u8(..4));
        let written = match random.u8(..6) {
            0 | 1 => put(&name).then_some(name),
            2 => {
                let draft = format!("draft{version}");
                (put(&draft) && succeeded(dav.transfer("MOVE", &at(&draft), &at(&name))))
                    .then_some(name)
            }
            3 => {
                let [tree, copy] = ["tree", "copy"].map(|name| format!("{name}{version}"));
                let made = succeeded(dav.call("MKCOL", &at(&tree))) && put(&format!("{tree}/f"));
                files.extend(made.then(|| (format!("{tree}/f"), version)));
                (made && succeeded(dav.transfer("COPY", &at(&tree), &at(&copy))))
                    .then(|| format!("{copy}/f"))
            }
            4 => {
                let name = format!("tagged{version}");
                (put(&name) && succeeded(dav.proppatch(&at(&name), "<t:tag>kept</t:tag>")))
                    .then_some(name)
            }
            _ => {
                let name = format!("gone{version}");
                (put(&name) && succeeded(dav.call("DELETE", &at(&name)))).then_some(name)
            }
        };
        done.fetch_add(usize::from(written.is_some()), Relaxed);
        files.extend(written.map(|name| (name, version)));
    }
    files
}

/// Returns the listing, the field and the value that each acknowledged command must show in.
fn run_commands(
    ada: &Peer,
    carol: &Peer,
    round: u64,
    stop: &AtomicBool,
) -> Vec<(String, &'static str, String)> {
    let mut done = Vec::new();
    for n in (0..).take_while(|_| !stop.load(Relaxed)) {
        let name = format!("u{round}x{n}");
        let path = format!("/e/r{round}/{n}");
        let (peer, command, shown) = match (round + n) % 3 {
            0 => (carol, format!("expose other {path}"), ("tree".into(), "path", path)),
            1 => (
                carol,
                format!("setacl -dir {path} -acl {name} r"),
                (format!("listacl {path}"), "who", name),
            ),
            _ => (
                ada,
                format!("user add {name} --password-file ada.password"),
                ("user list".into(), "name", name),
            ),
        };
        done.extend(peer.run(&command).status.success().then_some(shown));
    }
    done
}

/// `VOFS_KILLS=200` is the full run.
#[test]
fn killing_the_owner_the_entry_or_the_authority_during_writes_loses_nothing() {
    let rounds = std::env::var("VOFS_KILLS").map_or(9, |count| count.parse().unwrap());
    let bed = TestBed::spawned();
    let ada = bed.found();
    let [carol, bob] = ["carol", "bob"].map(|user| bed.join(&ada, user, "teacher"));
    for folder in ["disk", "other"] {
        bed.mkdir(folder);
    }
    for command in ["expose disk /d", "expose other /e", "setacl -dir /d -acl teacher rwid"] {
        carol.ok(command);
    }
    bob.sync_with(&carol);
    carol.dav("bob").get("/d").is(200);
    let mut peers = [ada, carol, bob];
    let mut acknowledged = Vec::new();
    let mut commands = Vec::new();

    for round in 0..rounds {
        let [ada, carol, bob] = &peers;
        let victim = round as usize % 3;
        let after = fastrand::Rng::with_seed(round).usize(5..40);
        let done = AtomicUsize::new(0);
        let stop = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let writers = [(carol, 0), (bob, 1), (bob, 2)].map(|(peer, n)| {
                let dav = peer.dav("bob");
                let folder = format!("r{round}w{n}");
                let done = &done;
                let stop = &stop;
                eventually("the folder is made", || {
                    [201, 405].contains(&dav.call("MKCOL", &format!("/d/{folder}")).status)
                });
                scope.spawn(move || (write_files(&dav, &folder, 3 * round + n, done, stop), folder))
            });
            let admin = scope.spawn(|| run_commands(ada, carol, round, &stop));
            eventually("enough is written", || done.load(Relaxed) >= after);
            peers[victim].signal(rustix::process::Signal::KILL);
            stop.store(true, Relaxed);
            acknowledged.extend(writers.map(|writer| writer.join().unwrap()));
            commands.push(admin.join().unwrap());
        });
        peers[victim].crash_and_restart();
        eventually("the queue is empty", || peers[2].run("sync").status.success());
        check_files(&bed, &peers[1], &acknowledged[acknowledged.len() - 3..]);
        check_commands(&peers, &commands[commands.len() - 1]);
    }
    check_files(&bed, &peers[1], &acknowledged);
    for done in commands.iter() {
        check_commands(&peers, done);
    }
    let files: usize = acknowledged.iter().map(|(files, _)| files.len()).sum();
    println!("{rounds} kills: {files} files and {} commands checked", commands.concat().len());
}

fn check_files(bed: &TestBed, owner: &Peer, acknowledged: &[(Acknowledged, String)]) {
    let dav = owner.dav("bob");
    for (files, folder) in acknowledged {
        let on_disk = bed.path("disk").join(folder);
        let is_temporary = |path: &PathBuf| path.to_string_lossy().contains(".vofs");
        // The owner may still be finishing a copy for an entry peer that died.
        eventually("no temporary file is left", || !files_below(&on_disk).iter().any(is_temporary));
        for path in files_below(&on_disk).iter().filter(|path| path.is_file()) {
            version_in(path);
        }
        for (name, version) in files {
            if name.starts_with("gone") {
                assert!(!on_disk.join(name).exists(), "{folder}/{name} is back");
                continue;
            }
            assert!(version_in(&on_disk.join(name)) >= *version, "{folder}/{name} is old");
            if name.starts_with("tagged") {
                assert_eq!(
                    dav.propfind(&format!("/d/{folder}/{name}"), "0").values("tag"),
                    ["kept"]
                );
            }
        }
    }
}

fn check_commands(peers: &[Peer; 3], done: &[(String, &str, String)]) {
    for (listing, field, value) in done {
        eventually(&format!("`{listing}` shows {value}"), || {
            peers[2].column(listing, field).contains(value)
        });
    }
    for peer in peers {
        let is_temporary = |path: &PathBuf| {
            path.extension().is_some_and(|end| end == "new" || end == "data")
                || path.parent().is_some_and(|folder| folder.ends_with("staging"))
        };
        eventually("no temporary file is left in a home", || {
            !files_below(&peer.home).iter().any(is_temporary)
        });
    }
}

#[test]
fn a_lock_and_a_property_outlive_a_crash_of_the_owner() {
    let bed = TestBed::spawned();
    let (mut ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    dav.put("/d/f", "").is(201);
    dav.proppatch("/d/f", "<t:tag>kept</t:tag>").is(207);
    let held = format!("({})", dav.send("LOCK", "/d/f", &[], LOCK).is(200).header("lock-token"));
    ada.crash_and_restart();
    assert_eq!(ada.dav("ada").propfind("/d/f", "0").values("tag"), ["kept"]);
    ada.dav("ada").send("PUT", "/d/f", &[("if", &held)], "").is(423);
    ada.dav("bob").send("PUT", "/d/f", &[("if", &held)], "").is(204);
}

fn damage(peer: &Peer) {
    let mut bytes = fs::read(peer.home.join("db/tables")).unwrap();
    bytes[4096..].fill(0);
    fs::write(peer.home.join("db/tables"), bytes).unwrap();
}

#[test]
fn a_damaged_database_is_reported_and_repaired_with_the_queue_kept() {
    let bed = TestBed::spawned();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bob.refuses("repair", "is running in");
    let token = bob.ok("token");
    bob.stop();
    bob.refuses("repair", "the database is sound");
    bob.up("");
    bob.ok("offline");
    bob.dav("bob").put("/d/f", "the only copy").is(201);
    bob.kill();
    damage(&bob);
    for _ in 0..2 {
        bob.refuses("up", "run `vofs repair`");
    }
    bob.ok("repair");
    assert!(bed.names("home-bob").iter().any(|name| name.starts_with("db.damaged-")));
    bob.up("");
    bob.bearer(&token).get("/d").is(401);
    bob.ok("online");
    bob.ok("sync");
    assert_eq!(bed.read("disk/f"), "the only copy");

    // The authority gets the changes that its old spare copy lacks from the other peers.
    ada.stop();
    let spare = fs::read(ada.home.join("db.spare")).unwrap();
    ada.up("");
    ada.ok("role revoke bob teacher");
    bob.sync_with(&ada);
    ada.kill();
    damage(&ada);
    fs::write(ada.home.join("db.spare"), &spare[..spare.len() - 1]).unwrap();
    ada.refuses("repair", "run `vofs restore` with a backup");
    fs::write(ada.home.join("db.spare"), spare).unwrap();
    ada.ok("repair");
    ada.up("");
    ada.sync_with(&bob);
    ada.dav("bob").get("/d/f").is(403);
    assert_eq!(ada.dav("ada").read("/d/f"), "the only copy");
}
