//! The conformance suite: a request gets the same answer wherever its file lies.
//!
//! [`everywhere`] runs a story on a disk and in a pool, and for each of them at the owner, through
//! another peer, and through that peer while it is offline. A story sets its files up, calls
//! [`Case::begin`], makes its requests, calls [`Case::end`], and then looks at what the owner has.

mod clients;
mod locks;
mod methods;
mod names;
mod properties;
mod renames;
mod replay;
mod rights;
mod versions;
mod writes;

use std::{fs::Metadata, path::PathBuf};

use crate::harness::{Dav, LOCK, Peer, TestBed, test_disk};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Disk,
    Pool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Owner,
    Peer,
    Offline,
}

/// ada has `/d`, where teachers have `rwid`. bob is a teacher, and runs the entry peer.
pub struct Case {
    pub owner: Peer,
    pub entry: Peer,
    pub bed: TestBed,
    pub storage: Storage,
    pub route: Route,
    is_offline: bool,
    students: Vec<String>,
}

/// A pool does not depend on the kind of disk, so a run on another kind leaves it out.
fn storages() -> impl Iterator<Item = Storage> {
    [Storage::Disk].into_iter().chain(test_disk().is_none().then_some(Storage::Pool))
}

/// Runs `story` six times, each in an empty `/d`. Users and ACL entries stay from one route to the next.
pub fn everywhere(story: impl Fn(&mut Case)) {
    for storage in storages() {
        let mut case = Case::new(TestBed::new(), storage);
        for route in [Route::Owner, Route::Peer, Route::Offline] {
            eprintln!("{storage:?}, {route:?}");
            case.route = route;
            story(&mut case);
            case.end();
            assert_eq!(case.entry.json("conflicts"), serde_json::json!([]));
            if route != Route::Offline {
                case = case.emptied();
            }
        }
    }
}

/// Runs `story` on a disk and in a pool, for a story that goes offline by itself.
pub fn on_each_storage(bed: fn() -> TestBed, story: impl Fn(&mut Case)) {
    for storage in storages() {
        eprintln!("{storage:?}");
        story(&mut Case::new(bed(), storage));
    }
}

impl Case {
    fn new(bed: TestBed, storage: Storage) -> Self {
        let (owner, entry) = match storage {
            Storage::Disk => bed.ada_and_bob(),
            Storage::Pool => bed.ada_and_bob_with_a_pool(),
        };
        Self {
            owner,
            entry,
            bed,
            storage,
            route: Route::Owner,
            is_offline: false,
            students: Vec::new(),
        }
    }

    fn emptied(self) -> Self {
        if self.bed.is_spawned() {
            return Self::new(TestBed::new(), self.storage);
        }
        // Any locks expire.
        self.bed.advance(jiff::SignedDuration::from_hours(2));
        let ada = self.owner.dav("ada");
        for name in ada.list("/d") {
            ada.call("DELETE", &format!("/d/{name}")).is(204);
        }
        self.entry.ok("cache clear");
        self
    }

    /// Puts a file into `/d` at the owner, with its folders. On a disk, VOFS is not told.
    pub fn seed(&self, name: &str, contents: &str) {
        if self.storage == Storage::Disk {
            return self.bed.write(&format!("disk/{name}"), contents);
        }
        let ada = self.owner.dav("ada");
        let encode = |name: &str| name.replace('%', "%25").replace('#', "%23");
        for (end, _) in name.match_indices('/') {
            ada.call("MKCOL", &format!("/d/{}", encode(&name[..end])));
        }
        let status = ada.put(&format!("/d/{}", encode(name)), contents).status;
        assert!([201, 204].contains(&status), "{name}: {status}");
    }

    /// Adds students, who have no rights until the story gives them some.
    pub fn add_students(&mut self, users: &[&str]) {
        for user in users {
            if !self.students.iter().any(|known| known == user) {
                self.bed.add_user(&self.owner, user, "student");
                self.students.push((*user).into());
            }
        }
    }

    /// Runs `vofs setacl` with these arguments, and waits until both peers go by it.
    pub fn setacl(&self, arguments: &str) {
        self.owner.ok(&format!("setacl {arguments}"));
        self.entry.sync_with(&self.owner);
    }

    /// A client of the peer that this route leads through.
    pub fn client(&self, user: &str) -> Dav {
        self.peer().dav(user)
    }

    pub fn peer(&self) -> &Peer {
        if self.route == Route::Owner { &self.owner } else { &self.entry }
    }

    /// Signs `users` in. On the offline route, the entry peer then pins `/d` and loses its owner: a
    /// disk's owner stops, and for a pool the entry peer is switched offline.
    pub fn begin<const N: usize>(&mut self, users: [&str; N]) -> [Dav; N] {
        let clients = users.map(|user| self.client(user));
        for client in &clients {
            client.call("OPTIONS", "/").is(200);
        }
        if self.route == Route::Offline {
            self.entry.ok("pin /d");
            match self.storage {
                Storage::Disk => self.owner.stop(),
                Storage::Pool => drop(self.entry.ok("offline")),
            }
            self.is_offline = true;
        }
        clients
    }

    /// Brings the owner back, and waits until it has everything.
    pub fn end(&mut self) {
        if std::mem::take(&mut self.is_offline) {
            match self.storage {
                Storage::Disk => self.owner.up(""),
                Storage::Pool => drop(self.entry.ok("online")),
            }
            self.entry.ok("sync");
        }
    }

    /// The status of a request whose answer cannot be known, or cannot be queued, offline.
    pub fn unless_offline(&self, status: u16) -> u16 {
        if self.is_offline { 503 } else { status }
    }

    /// Every file that the owner has, as `path=contents`, sorted. On a disk, hidden ones count too.
    pub fn files(&self) -> Vec<String> {
        let mut files = Vec::new();
        if self.storage == Storage::Disk {
            let mut names = self.bed.names("disk");
            while let Some(name) = names.pop() {
                let local = format!("disk/{name}");
                if self.bed.path(&local).is_dir() {
                    names.extend(
                        self.bed.names(&local).iter().map(|inner| format!("{name}/{inner}")),
                    );
                } else {
                    files.push(format!("{name}={}", self.bed.read(&local)));
                }
            }
        } else {
            let ada = self.owner.dav("ada");
            for path in ada.files_in("/d/") {
                let name = percent_encoding::percent_decode_str(&path[3..]).decode_utf8_lossy();
                files.push(format!("{name}={}", ada.read(&path)));
            }
        }
        files.sort();
        files
    }

    /// The text of a property at the owner.
    pub fn property(&self, path: &str, name: &str) -> Vec<String> {
        self.owner.dav("ada").propfind(path, "0").is(207).values(name)
    }

    /// Where a name in `/d` is on the owner's disk. `None` in a pool.
    pub fn local_path(&self, name: &str) -> Option<PathBuf> {
        (self.storage == Storage::Disk).then(|| self.bed.path("disk").join(name))
    }

    /// `None` in a pool and on exFAT, which has no modes and no times before 1980.
    pub fn local_metadata(&self, name: &str) -> Option<Metadata> {
        Some(self.local_path(name).filter(|_| !self.is_on_exfat())?.metadata().unwrap())
    }

    pub fn is_on_exfat(&self) -> bool {
        const FUSE: u32 = 0x6573_5546;
        self.local_path("")
            .is_some_and(|disk| rustix::fs::statfs(&disk).unwrap().f_type as u32 == FUSE)
    }
}

pub const EXECUTABLE: &str = r#"<executable xmlns="http://apache.org/dav/props/">T</executable>"#;

/// Takes an exclusive lock on something that exists. The token comes in its angle brackets.
#[track_caller]
pub fn lock(dav: &Dav, path: &str, depth: &str) -> String {
    dav.send("LOCK", path, &[("depth", depth)], LOCK).is(200).header("lock-token")
}

#[track_caller]
pub fn unlock(dav: &Dav, path: &str, token: &str) {
    dav.send("UNLOCK", path, &[("lock-token", token)], "").is(204);
}

/// Sets the modified time as Windows does. `day` is like `Mon, 01 Jan 2001`.
#[track_caller]
pub fn set_day(dav: &Dav, path: &str, day: &str) {
    let name = "Win32LastModifiedTime";
    let time = format!(r#"<{name} xmlns="urn:schemas-microsoft-com:">{day} 00:00:00 GMT</{name}>"#);
    dav.proppatch(path, &time).is(207).says("200 OK");
}

#[track_caller]
pub fn etag(dav: &Dav, path: &str) -> String {
    dav.propfind(path, "0").is(207).values("getetag").remove(0)
}
