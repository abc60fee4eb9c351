//! Every method against every right: on a disk, in a pool, and in the cache.

use crate::harness::{Dav, LOCK, Reply, TestBed, eventually};

/// What is tried, the rights of which one set is needed, and the status when it is allowed.
type Case = (&'static str, &'static [&'static str], u16, fn(&Dav) -> Reply);

const METHODS: [Case; 22] = [
    ("OPTIONS", &[""], 200, |dav| dav.call("OPTIONS", "/d/f")),
    ("GET", &["r"], 200, |dav| dav.get("/d/f")),
    ("GET a folder", &["l"], 200, |dav| dav.get("/d/sub")),
    ("HEAD", &["l"], 200, |dav| dav.call("HEAD", "/d/f")),
    ("PROPFIND a file", &["l"], 207, |dav| dav.propfind("/d/f", "0")),
    ("PROPFIND a folder", &["l"], 207, |dav| dav.propfind("/d", "1")),
    ("PUT a new file", &["i"], 201, |dav| dav.put("/d/new", "x")),
    ("PUT over a file", &["w"], 204, |dav| dav.put("/d/f", "x")),
    ("PROPPATCH", &["w"], 207, |dav| dav.proppatch("/d/f", "<t:a/>")),
    ("MKCOL", &["i", "v"], 201, |dav| dav.call("MKCOL", "/d/made")),
    ("DELETE a file", &["d"], 204, |dav| dav.call("DELETE", "/d/f")),
    ("DELETE a folder", &["d"], 204, |dav| dav.call("DELETE", "/d/sub")),
    ("COPY", &["ri"], 201, |dav| dav.transfer("COPY", "/d/sub", "/d/new")),
    ("COPY over a file", &["riw"], 204, |dav| dav.transfer("COPY", "/d/sub/g", "/d/f")),
    ("COPY over a folder", &["riwd"], 204, |dav| dav.transfer("COPY", "/d/f", "/d/sub")),
    ("MOVE", &["rdi"], 201, |dav| dav.transfer("MOVE", "/d/sub", "/d/new")),
    ("MOVE over a file", &["rdiw"], 204, |dav| dav.transfer("MOVE", "/d/sub/g", "/d/f")),
    ("MOVE to another owner", &["rd"], 201, |dav| dav.transfer("MOVE", "/d/f", "/o/new")),
    ("MOVE from another owner", &["i"], 201, |dav| dav.transfer("MOVE", "/o/f", "/d/new")),
    ("LOCK a file", &["w"], 200, |dav| lock_and_unlock(dav, "/d/f")),
    ("LOCK a new name", &["i"], 201, |dav| lock_and_unlock(dav, "/d/new")),
    ("UNLOCK no lock", &["w", "i"], 409, |dav| {
        dav.send("UNLOCK", "/d/f", &[("lock-token", "<urn:x>")], "")
    }),
];

/// Every set of the rights on files, and each other right alone.
fn grants() -> impl Iterator<Item = String> {
    let subset = |bits: u32| {
        "rlwid".chars().zip(0..).filter(|(_, at)| bits >> at & 1 == 1).map(|(c, _)| c).collect()
    };
    (1..32).map(subset).chain(["a", "v(r)", "none"].map(String::from))
}

fn allows(grant: &str, needs: &[&str]) -> bool {
    let held = grant.replace("(r)", "").replace("none", "").replace('r', "rl");
    needs.iter().any(|all| all.chars().all(|right| held.contains(right)))
}

fn lock_and_unlock(dav: &Dav, path: &str) -> Reply {
    let reply = dav.send("LOCK", path, &[], LOCK);
    if reply.status < 300 {
        dav.send("UNLOCK", path, &[("lock-token", &reply.header("lock-token"))], "").is(204);
    }
    reply
}

#[test]
fn every_method_needs_exactly_its_rights_at_the_owner_and_through_a_peer() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "");
    bed.mkdir("other");
    bob.ok("expose other /o");
    bob.ok("setacl -dir /o -acl member rwid");
    ada.sync_with(&bob);
    let files = [("disk/f", "f"), ("disk/sub/g", "g"), ("other/f", "o")];
    let contents = || {
        (
            ["disk", "other"].map(|folder| bed.names(folder)),
            files.map(|(name, _)| std::fs::read(bed.path(name)).ok()),
        )
    };

    let clients = [ada.dav("sam"), bob.dav("sam")];
    for given in grants() {
        // At bob's peer, so that it is in force at both when the command returns.
        ada.ok("setacl -dir /d -acl user:bob a");
        bob.ok(&format!("setacl -dir /d -acl user:sam {given}"));
        for (dav, (what, needs, allowed, attempt)) in
            clients.iter().flat_map(|dav| METHODS.map(|case| (dav, case)))
        {
            for entry in ["disk", "other"]
                .iter()
                .flat_map(|folder| bed.path(folder).read_dir().unwrap().flatten())
            {
                // exfat-fuse keeps a deleted file, under another name, until it hears of the close.
                eventually("the last case's files are removed", || {
                    let path = entry.path();
                    let _ = std::fs::remove_file(&path).or_else(|_| std::fs::remove_dir_all(&path));
                    !path.exists()
                });
            }
            files.iter().for_each(|(name, text)| bed.write(name, text));
            let (before, reply) = (contents(), attempt(dav));
            let may = allows(&given, needs);
            assert_eq!(
                reply.status,
                if may { allowed } else { 403 },
                "{what} with {given} at {}: {}",
                dav.url(""),
                reply.text
            );
            assert!(
                may || contents() == before,
                "{what} with {given} was refused, and changed something"
            );
        }
    }
}

#[test]
fn every_method_needs_exactly_its_rights_in_a_pool() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob_with_a_pool();
    bed.add_user(&ada, "sam", "");
    bed.mkdir("other");
    ada.ok("expose other /o");
    ada.ok("setacl -dir /o -acl member rwid");
    let (owner, sam) = (ada.dav("ada"), ada.dav("sam"));
    let contents = || {
        let tags = ["/d", "/d/sub"].map(|folder| owner.propfind(folder, "1").text);
        (tags, bed.names("other"))
    };
    let set_up = || {
        owner.list("/d").iter().for_each(|name| drop(owner.call("DELETE", &format!("/d/{name}"))));
        owner.call("MKCOL", "/d/sub").is(201);
        ["/d/f", "/d/sub/g"].iter().for_each(|path| drop(owner.put(path, "x").is(201)));
        let _ = std::fs::remove_file(bed.path("other/new"));
        bed.write("other/f", "o");
        contents()
    };
    let mut before = set_up();
    for given in grants() {
        ada.ok(&format!("setacl -dir /d -acl user:sam {given}"));
        for (what, needs, allowed, attempt) in METHODS {
            let (reply, may) = (attempt(&sam), allows(&given, needs));
            assert_eq!(
                reply.status,
                if may { allowed } else { 403 },
                "{what} with {given}: {reply:?}"
            );
            if contents() != before {
                assert!(may, "{what} with {given} was refused, and changed something");
                before = set_up();
            }
        }
    }
}

#[test]
fn every_method_needs_exactly_its_rights_on_cached_files_with_the_owner_away() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "");
    ada.ok("setacl -dir /d -acl user:bob a");
    [("disk/f", "f"), ("disk/sub/g", "g")].iter().for_each(|(name, text)| bed.write(name, text));
    bob.ok("pin /d");
    bob.ok("offline");
    let (dav, api) = (bob.dav("sam"), bob.operator());
    let queued = || api.get("/.vofs/api/v1/cache").json()["queue"].as_array().unwrap().clone();
    for given in grants() {
        bob.ok(&format!("setacl -dir /d -acl user:sam {given}"));
        for (what, needs, allowed, attempt) in
            METHODS.into_iter().filter(|(what, ..)| !what.contains("another owner"))
        {
            // These need the owner. They may say so before they have looked at every right.
            let needs_owner = ["COPY over a folder", "UNLOCK no lock"].contains(&what)
                || (what == "MKCOL" && given == "v(r)");
            let (reply, may) = (attempt(&dav), allows(&given, needs));
            let expected: &[u16] = match (may, needs_owner) {
                (true, false) => &[allowed],
                (true, true) => &[503],
                (false, false) => &[403],
                (false, true) => &[403, 503],
            };
            assert!(expected.contains(&reply.status), "{what} with {given}: {reply:?}");
            assert!(
                reply.status < 300 || queued().is_empty(),
                "{what} with {given} was refused, and queued something"
            );
            for write in queued() {
                api.call(
                    "DELETE",
                    &format!("/.vofs/api/v1/conflicts?id={}", write["id"].as_str().unwrap()),
                )
                .is(200);
            }
        }
    }
}
