//! Seeded histories of renames, ACL changes, links, restores and removals. After each step, everyone
//! tries to read every file at both peers, and a model says who was ever meant to.
//!
//! In the model, a denial and a link belong to a file or folder, whatever it is called later.
//! `VOFS_ACCESS_HISTORIES` sets the number of histories.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use jiff::SignedDuration;

use crate::harness::{Peer, TestBed};

const STEPS: usize = 70;
/// So few names that they are soon used again.
const NAMES: [&str; 3] = ["a", "b", "c"];
const STUDENTS: [&str; 3] = ["sam", "sue", "sid"];
/// ada owns the files, tia may set their ACL, and bob may only change them.
const MOVERS: [&str; 3] = ["ada", "tia", "bob"];

/// Identifies a file or folder. A file contains its id.
type Id = usize;

struct Link {
    maker: &'static str,
    peer: usize,
    path: String,
    names: Id,
    secret: String,
    is_revoked: bool,
}

#[derive(Default)]
struct Model {
    /// By path, each with whether it is a folder.
    nodes: BTreeMap<String, (Id, bool)>,
    /// A grant is to a path. It follows a folder's move, and outlasts a deletion.
    grants: BTreeSet<(String, String)>,
    denials: BTreeSet<(Id, String)>,
    removed: BTreeSet<&'static str>,
    links: Vec<Link>,
    next_id: Id,
}

fn is_within(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    fn may_read(&self, user: &str, path: &str) -> bool {
        if MOVERS.contains(&user) {
            return true;
        }
        let is_named = |who: &String| who == "student" || *who == format!("user:{user}");
        let is_granted = self.grants.iter().any(|(at, who)| is_within(path, at) && is_named(who));
        let above = self.ids_at_and_above(path);
        let is_denied = self.denials.iter().any(|(id, who)| above.contains(id) && is_named(who));
        is_granted && !is_denied && !self.removed.contains(user)
    }

    fn ids_at_and_above(&self, path: &str) -> Vec<Id> {
        let above = self.nodes.iter().filter(|(at, _)| is_within(path, at));
        above.map(|(_, (id, _))| *id).collect()
    }

    fn paths(&self, is_wanted: impl Fn(&str, bool) -> bool) -> Vec<String> {
        let wanted = self.nodes.iter().filter(|(path, (_, is_folder))| is_wanted(path, *is_folder));
        wanted.map(|(path, _)| path.clone()).collect()
    }

    fn add(&mut self, path: &str, is_folder: bool) -> Id {
        self.next_id += 1;
        self.nodes.insert(path.into(), (self.next_id, is_folder));
        self.next_id
    }

    fn rename(&mut self, from: &str, to: &str) {
        let renamed = |path: String| match is_within(&path, from) {
            true => path.replacen(from, to, 1),
            false => path,
        };
        if self.nodes[from].1 {
            let grants = std::mem::take(&mut self.grants).into_iter();
            self.grants = grants.map(|(path, who)| (renamed(path), who)).collect();
        }
        let nodes = std::mem::take(&mut self.nodes).into_iter();
        self.nodes = nodes.map(|(path, node)| (renamed(path), node)).collect();
    }
}

/// How often each thing happened, to show that the histories test something.
type Counts = BTreeMap<&'static str, usize>;

struct History<'a> {
    /// ada's, which hosts the authority, and bob's.
    peers: [Peer; 2],
    bed: TestBed,
    model: Model,
    random: Rng,
    /// The step at which each peer was last backed up.
    backups: [usize; 2],
    log: Vec<String>,
    counts: &'a mut Counts,
}

impl<'a> History<'a> {
    fn new(seed: u64, counts: &'a mut Counts) -> Self {
        let bed = TestBed::new();
        let is_pool = seed % 2 == 1;
        let (ada, bob) = if is_pool { bed.ada_and_bob_with_a_pool() } else { bed.ada_and_bob() };
        bed.add_user(&ada, "tia", "teacher");
        for student in STUDENTS {
            bed.add_user(&ada, student, "student");
        }
        ada.ok("setacl -dir /d -acl user:tia a student r");
        bob.sync_with(&ada);
        let mut model = Model::default();
        model.add("/d", true);
        model.grants.insert(("/d".into(), "student".into()));
        let log = vec![format!("seed {seed}")];
        let random = Rng::with_seed(seed);
        let mut history =
            Self { peers: [ada, bob], bed, model, random, backups: [0; 2], log, counts };
        history.back_up(0);
        history.back_up(1);
        history
    }

    fn note(&mut self, kind: &'static str, detail: impl std::fmt::Display) {
        *self.counts.entry(kind).or_default() += 1;
        self.log.push(format!("{kind}: {detail}"));
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        self.random.choice(choices).cloned()
    }

    fn existing_path(&mut self) -> Option<String> {
        self.pick(&self.model.paths(|path, _| path != "/d"))
    }

    fn free_path(&mut self) -> Option<String> {
        let folders =
            self.model.paths(|path, is_folder| is_folder && path.len() < "/d/a/a/a".len());
        let paths = folders.iter().flat_map(|folder| NAMES.map(|name| format!("{folder}/{name}")));
        self.pick(&paths.filter(|path| !self.model.nodes.contains_key(path)).collect::<Vec<_>>())
    }

    /// Returns `None` if the step that was drawn has nothing to act on.
    fn step(&mut self) -> Option<()> {
        let peer = self.random.usize(..2);
        match self.random.u8(..100) {
            0..22 => self.create(peer),
            22..48 => self.rename(peer),
            48..54 => self.delete(peer),
            54..74 => self.set_acl(),
            74..86 => self.link(peer),
            86..90 => self.revoke_link(),
            90..92 => self.remove_user(),
            92..97 => {
                self.back_up(peer);
                Some(())
            }
            _ => {
                self.restore(peer);
                Some(())
            }
        }
    }

    fn create(&mut self, peer: usize) -> Option<()> {
        let path = self.free_path()?;
        let is_folder = self.random.u8(..5) < 2;
        let id = self.model.add(&path, is_folder);
        self.note("create", format_args!("{path} = {id}"));
        let dav = self.peers[peer].dav("ada");
        if is_folder { dav.call("MKCOL", &path) } else { dav.put(&path, &id.to_string()) }.is(201);
        Some(())
    }

    fn delete(&mut self, peer: usize) -> Option<()> {
        let path = self.existing_path()?;
        self.note("delete", &path);
        self.peers[peer].dav("bob").call("DELETE", &path).is(204);
        self.model.nodes.retain(|other, _| !is_within(other, &path));
        Some(())
    }

    fn rename(&mut self, peer: usize) -> Option<()> {
        let from = self.existing_path()?;
        let to = self.free_path().filter(|to| !is_within(to, &from))?;
        let mover = self.pick(&MOVERS)?;
        let reply = self.peers[peer].dav(mover).transfer("MOVE", &from, &to);
        let detail = format!("{from} to {to} by {mover} at {peer}");
        if reply.status != 201 {
            reply.is(403);
            self.note("refused rename", detail);
            return Some(());
        }
        let moved = self.model.nodes.iter().filter(|(path, _)| is_within(path, &from));
        let moved: Vec<_> = moved.map(|(_, (id, _))| *id).collect();
        let has_denial = self.model.denials.iter().any(|(id, _)| moved.contains(id));
        self.note(if has_denial { "rename with a denial" } else { "rename" }, detail);
        self.model.rename(&from, &to);
        Some(())
    }

    fn set_acl(&mut self) -> Option<()> {
        let path = self.pick(&self.model.paths(|_, _| true))?;
        let student = self.pick(&STUDENTS).filter(|user| !self.model.removed.contains(user))?;
        let who = if self.random.bool() { "student".into() } else { format!("user:{student}") };
        let id = self.model.nodes[&path].0;
        let entry = format!("setacl -dir {path} -acl {who}");
        let command = match self.random.u8(..8) {
            0..4 if path != "/d" => {
                self.model.denials.insert((id, who));
                entry + " r -negative"
            }
            4 => {
                self.model.denials.remove(&(id, who));
                entry + " none -negative"
            }
            5 => {
                self.model.grants.remove(&(path, who));
                entry + " none"
            }
            _ => {
                self.model.grants.insert((path, who));
                entry + " r"
            }
        };
        self.peers[0].ok(&command);
        self.note("setacl", command);
        Some(())
    }

    fn link(&mut self, peer: usize) -> Option<()> {
        let path = self.existing_path()?;
        let maker = self.pick(&["bob", "sam", "sue"])?;
        let request = serde_json::json!({ "path": path }).to_string();
        let json = [("content-type", "application/json")];
        let reply = self.peers[peer].dav(maker).send("POST", "/.vofs/api/v1/links", &json, request);
        let secret = reply.text.split_once("?link=")?.1.split('"').next()?.to_owned();
        self.note("link", format_args!("{path} by {maker} at {peer}"));
        let names = self.model.nodes[&path].0;
        self.model.links.push(Link { maker, peer, path, names, secret, is_revoked: false });
        Some(())
    }

    /// A user revokes all their links at one peer.
    fn revoke_link(&mut self) -> Option<()> {
        let Link { maker, peer, .. } = *self.random.choice(&self.model.links)?;
        let dav = self.peers[peer].dav(maker);
        let listed = Some(dav.get("/.vofs/api/v1/links")).filter(|reply| reply.status == 200)?;
        for link in listed.json().as_array()?.iter().filter(|link| link["user"] == maker) {
            let id = link["id"].as_str()?;
            assert!(dav.call("DELETE", &format!("/.vofs/api/v1/links?id={id}")).status < 300);
        }
        for link in &mut self.model.links {
            link.is_revoked |= link.maker == maker && link.peer == peer;
        }
        self.note("revoke", format_args!("{maker} at {peer}"));
        Some(())
    }

    fn remove_user(&mut self) -> Option<()> {
        let user = self.pick(&STUDENTS[1..]).filter(|user| self.model.removed.insert(user))?;
        self.peers[0].ok(&format!("user remove {user}"));
        self.note("remove", user);
        Some(())
    }

    fn back_up(&mut self, peer: usize) {
        self.note("backup", peer);
        self.backups[peer] = self.log.len();
        self.peers[peer].ok(&format!("backup {}.backup", self.backups[peer]));
    }

    fn restore(&mut self, peer: usize) {
        self.note("restore", peer);
        let restored = &mut self.peers[peer];
        restored.stop();
        std::fs::remove_dir_all(&restored.home).unwrap();
        restored.ok(&format!("restore {}.backup", self.backups[peer]));
        restored.up("");
        self.peers[1].sync_with(&self.peers[0]);
        crate::harness::eventually("the restored peer has caught up", || {
            self.peers[peer].dav("ada").propfind("/d", "1").status == 207
                && self.peers[0].run("role grant tia teacher").status.success()
        });
    }

    fn check(&mut self) {
        self.peers[1].sync_with(&self.peers[0]);
        let model = &self.model;
        let mut count = |kind| *self.counts.entry(kind).or_default() += 1;
        let log = self.log.join("\n");
        let files = model.paths(|_, is_folder| !is_folder);
        for (number, peer) in self.peers.iter().enumerate() {
            for user in STUDENTS {
                let dav = peer.dav(user);
                for path in &files {
                    let is_read = dav.get(path).status == 200;
                    count(if is_read { "read" } else { "refused read" });
                    let is_meant = model.may_read(user, path);
                    assert!(is_meant || !is_read, "{user} read {path} at {number} after\n{log}");
                }
            }
            let guest = peer.client(None);
            for link in model.links.iter().filter(|link| link.peer == number) {
                for path in files.iter().filter(|path| is_within(path, &link.path)) {
                    let is_read = guest.get(&format!("{path}?link={}", link.secret)).status == 200;
                    count(if is_read { "read by link" } else { "dead link" });
                    let is_meant = !link.is_revoked
                        && model.nodes[&link.path].0 == link.names
                        && model.may_read(link.maker, path);
                    assert!(is_meant || !is_read, "a link read {path} at {number} after\n{log}");
                }
            }
        }
    }
}

#[test]
fn nobody_gains_access_without_a_grant() {
    let histories = std::env::var("VOFS_ACCESS_HISTORIES").map_or(2, |n| n.parse().unwrap());
    let mut counts = Counts::new();
    for seed in 0..histories {
        let mut history = History::new(seed, &mut counts);
        while history.log.len() < STEPS {
            if history.step().is_some() {
                history.check();
                // What follows is no part of the same save by an editor.
                history.bed.advance(SignedDuration::from_mins(10));
            }
        }
    }
    eprintln!("{counts:?}");
    let expected = ["rename with a denial", "refused rename", "restore", "remove", "revoke"];
    for kind in expected.iter().chain(&["read", "refused read", "read by link", "dead link"]) {
        assert!(counts.contains_key(kind), "no history had a {kind}");
    }
}
