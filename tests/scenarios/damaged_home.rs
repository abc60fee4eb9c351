//! Any one file of a home, emptied or zeroed, is rebuilt or named with the way back.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::{
    harness::{Peer, TestBed, eventually},
    revocation::{copy_folder, doctor, files_below, link, put_back},
};

/// ada is the founder, and her home has files of every kind. bob, who is stopped, owns `/b`.
struct UsedHome {
    bed: TestBed,
    ada: Peer,
    bob: Peer,
}

impl UsedHome {
    fn new() -> Self {
        let bed = TestBed::new();
        let (mut ada, mut bob) = bed.ada_and_bob();
        bed.write("disk/own", "own");
        bed.write("bobs/pinned/f", "pinned");
        bed.write("bobs/cached", "cached");
        bob.ok("expose bobs /b");
        bob.ok("setacl -dir /b -acl user:ada rwid");
        ada.sync_with(&bob);
        ada.ok("pool create /p --level single --branch ./shards");
        let dav = ada.dav("ada");
        dav.put("/p/f", "pooled").is(201);
        dav.get("/b/cached").is(200);
        ada.dav_with("ada", "wrong").get("/").is(401);
        ada.ok("pin /b/pinned");
        ada.ok("offline");
        dav.put("/b/replayed", "replayed").is(201);
        ada.ok("online");
        ada.ok("sync");
        ada.ok(&format!("token revoke {}", ada.ok("token")));
        link(&ada, "/d/own");
        dav.list("/b");
        bob.stop();
        dav.put("/b/queued", "queued").is(201);
        ada.stop();
        copy_folder(&ada.home, &bed.path("copy"));
        copy_folder(&bed.path("shards"), &bed.path("shards-copy"));
        Self { bed, ada, bob }
    }

    fn reset(&self) {
        put_back(&self.bed.path("copy"), &self.ada);
        fs::remove_dir_all(self.bed.path("shards")).unwrap();
        copy_folder(&self.bed.path("shards-copy"), &self.bed.path("shards"));
    }

    fn files(&self) -> Vec<PathBuf> {
        let mut files = files_below(&self.ada.home);
        files.retain(|file| file.metadata().unwrap().len() > 0);
        files.iter().map(|file| file.strip_prefix(&self.ada.home).unwrap().into()).collect()
    }
}

fn empty(file: &Path) {
    fs::write(file, "").unwrap();
}

fn zero(file: &Path) {
    fs::write(file, vec![0; file.metadata().unwrap().len() as usize]).unwrap();
}

/// Whether the peer does not start until the file has been repaired.
fn needs_repair(file: &str) -> bool {
    let essential = [
        "settings.toml",
        "key.json",
        "identity.json",
        "authority.json",
        "offers.json",
        "pools.json",
        "db/tables",
    ];
    essential.contains(&file) || (file.starts_with("queue/") && file.ends_with(".json"))
}

fn damage_each_file(damage: fn(&Path)) {
    let mut used = UsedHome::new();
    let files = used.files();
    for kind in [
        "cache/state.json",
        "cache/etags.json",
        "cache/files",
        "cache/listings",
        "queue",
        "pools",
        "pools.json",
        "offers.json",
        "audit.jsonl",
    ] {
        assert!(files.iter().any(|file| file.starts_with(kind)), "the home has no {kind}");
    }
    for file in &files {
        let name = file.to_str().unwrap();
        println!("damaging {name}");
        used.reset();
        let ada = &mut used.ada;
        damage(&ada.home.join(file));
        let is_lost =
            name.starts_with("queue/") || ["cache/state.json", "cache/etags.json"].contains(&name);
        if needs_repair(name) || is_lost {
            assert!(doctor(ada).contains(name.trim_end_matches("/tables")), "{}", doctor(ada));
        }
        if needs_repair(name) {
            ada.refuses("up", "run `vofs repair`");
            ada.ok("repair");
        }
        ada.up("");
        check_service(ada, name);
        if is_lost {
            eventually("doctor names the loss", || {
                let said = doctor(ada);
                said.contains(" is damaged; ") || said.contains("writes refused: 1")
            });
        }
        ada.stop();
    }
}

/// The peer serves all that does not depend on the damaged file, and never a wrong byte.
fn check_service(ada: &Peer, damaged: &str) {
    let dav = ada.dav("ada");
    assert_eq!(dav.read("/d/own"), "own");
    eventually("the pool is served", || dav.get("/p/f").text == "pooled");
    for (path, text, store) in [
        ("/b/cached", "cached", "cache/"),
        ("/b/pinned/f", "pinned", "cache/"),
        ("/b/queued", "queued", "queue/"),
    ] {
        let reply = dav.get(path);
        let is_refused = damaged.starts_with(store) && [409, 503].contains(&reply.status);
        assert!(is_refused || (reply.status == 200 && reply.text == text), "{path}: {reply:?}");
    }
    ada.ok("setacl -dir /d -acl guest l");
    ada.ok("invite newcomer");
    let events = ada.operator().get("/.vofs/api/v1/audit").json();
    assert_eq!(events["events"][1]["change"]["change"], "set_acl");
}

#[test]
fn each_file_of_a_used_home_may_be_emptied() {
    damage_each_file(empty);
}

#[test]
fn each_file_of_a_used_home_may_be_zeroed() {
    damage_each_file(zero);
}

#[test]
fn damaged_cached_files_are_fetched_again_and_damaged_queued_contents_are_never_sent() {
    let mut used = UsedHome::new();
    let is_contents = |file: &&PathBuf| {
        let extension = file.extension().unwrap_or_default();
        extension == "data" || (file.starts_with("cache/files") && extension != "json")
    };
    for file in used.files().iter().filter(is_contents) {
        zero(&used.ada.home.join(file));
    }
    let UsedHome { bed, ada, bob } = &mut used;
    bob.up("");
    ada.up("");
    assert_eq!(ada.dav("ada").read("/b/cached"), "cached");
    eventually("the write is refused", || ada.ok("conflicts").contains("are damaged"));
    assert!(!bed.exists("bobs/queued"));
    eventually("the pinned file is fetched unasked", || {
        let cached = files_below(&ada.home.join("cache/files"));
        cached.iter().any(|file| fs::read(file).is_ok_and(|bytes| bytes == b"pinned"))
    });
}

#[test]
fn repair_says_what_is_lost_and_keeps_what_is_left() {
    let mut used = UsedHome::new();
    let files = used.files();
    let ada = &mut used.ada;
    let description =
        files.iter().find(|file| file.starts_with("queue") && file.extension().unwrap() == "json");
    for file in [description.unwrap(), Path::new("cache/state.json"), Path::new("authority.json")] {
        empty(&ada.home.join(file));
    }
    let said = ada.says("repair");
    for words in ["run `vofs pin` again", "set passwords again", "the .data file beside it"] {
        assert!(said.contains(words), "{said}");
    }
    ada.up("");
    let kept = files_below(&ada.home.join("queue/damaged"));
    assert_eq!(fs::read_to_string(&kept[0]).unwrap(), "queued");
    let password = ada.ok("user passwd bob");
    ada.dav_with("bob", &password).get("/d/own").is(200);

    zero(&ada.home.join("pools.json"));
    assert!(doctor(ada).contains("pools.json is damaged"));
    ada.refuses("backup vo.backup", "pools.json is damaged");
    ada.stop();
    zero(&ada.home.join("spare/pools.json"));
    for command in ["up", "repair"] {
        ada.refuses(command, "run `vofs restore` with a backup");
    }
}
