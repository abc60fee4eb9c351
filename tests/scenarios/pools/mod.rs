//! Pools. In each story ada keeps the pool `/p`, and members lend it the folders `offer-0` and so
//! on.

mod crashes;
mod find;
mod keepers;
mod links;
mod losses;
mod offers;
mod removals;
mod rules;
mod takeovers;

use std::{collections::BTreeMap, fs, path::PathBuf};

use serde_json::Value;

use crate::harness::{Dav, Peer, TestBed, eventually};

/// What the pool should hold, by path.
type Files = BTreeMap<String, String>;

struct Lab {
    ada: Peer,
    /// The peers of the users `m0` and so on.
    lenders: Vec<Peer>,
    bed: TestBed,
}

/// Makes text that does not compress to under half, and is the same for the same seed.
fn random_text(seed: usize, length: usize) -> String {
    let mut bytes = vec![0; length.div_ceil(4) * 3];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    data_encoding::BASE64URL.encode(&bytes)[..length].into()
}

/// Writes files whose sizes lie on both sides of the boundaries of a piece and of a stripe, at a
/// stripe size of 16K.
fn fill(dav: &Dav) -> Files {
    dav.call("MKCOL", "/p/sub").is(201);
    let sizes = [0, 1, 8 << 10, (8 << 10) + 1, (16 << 10) + 1, 64 << 10, (64 << 10) - 1, 300_007];
    let file = |size| (format!("/p/{}f{size}", ["", "sub/"][size % 2]), random_text(size, size));
    let files = Files::from(sizes.map(file));
    for (path, text) in &files {
        dav.put(path, text).is(201);
    }
    files
}

/// Checks that the pool has just these names and bytes.
#[track_caller]
fn assert_holds(dav: &Dav, files: &Files) {
    assert_eq!(dav.files_in("/p/"), files.keys().cloned().collect::<Vec<_>>());
    for (path, text) in files {
        assert!(dav.read(path) == *text, "{path} reads back changed");
    }
}

fn files_below(folder: PathBuf) -> Vec<PathBuf> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_below(path) } else { vec![path] }).collect()
}

impl Lab {
    /// Starts peers with offers, and no pool yet. The lenders do not cache, so that what they read
    /// comes from the branches.
    fn with_offers(bed: TestBed, count: usize, size: &str) -> Self {
        let ada = bed.found();
        let lend = |n| {
            let peer = bed.join_with(&ada, &format!("m{n}"), "", &format!("m{n}"), "--no-cache");
            peer.ok(&format!("offer offer-{n} --size {size}"));
            peer
        };
        Self { lenders: (0..count).map(lend).collect(), ada, bed }
    }

    /// Starts peers with offers, and a pool that every member may use.
    fn new(count: usize, flags: &str) -> Self {
        let lab = Self::with_offers(TestBed::new(), count, "200M");
        lab.create(flags);
        lab
    }

    /// As [`Lab::new`], with peers that can be killed.
    fn spawned(count: usize, flags: &str) -> Self {
        let lab = Self::with_offers(TestBed::spawned(), count, "200M");
        lab.create(flags);
        lab
    }

    fn create(&self, flags: &str) {
        self.ada.ok(&format!("pool create /p --stripe-size 16K {flags}"));
        self.ada.ok("setacl -dir /p -acl member rwid");
    }

    fn status(&self) -> Value {
        self.ada.operator().get("/.vofs/api/v1/pools/status?path=/p").json()
    }

    /// Waits until the pool has `lost` lost branches, and no file at risk or to migrate.
    #[track_caller]
    fn wait_until_healthy(&self, lost: usize) {
        eventually("the pool is whole", || {
            let status = self.status();
            let states =
                status["branches"].as_array().unwrap().iter().map(|branch| &branch["state"]);
            states.filter(|state| *state == "lost").count() == lost
                && [&status["at_risk"], &status["to_migrate"]] == [0, 0]
        });
    }

    /// Kills a lender's peer, and deletes its offered folder.
    fn destroy(&mut self, lender: usize) {
        self.lenders[lender].kill();
        fs::remove_dir_all(self.bed.path(format!("offer-{lender}"))).unwrap();
    }

    /// The shards of files on a lender's disk, without the directory's records.
    fn shards(&self, lender: usize) -> Vec<PathBuf> {
        let mut paths = files_below(self.bed.path(format!("offer-{lender}")));
        paths.retain(|path| {
            let name = path.file_name().unwrap().to_str().unwrap();
            name.starts_with(|c: char| c.is_ascii_hexdigit())
        });
        paths.sort();
        paths
    }

    /// The folder in which a lender has the directory's records.
    fn log_folder(&self, lender: usize) -> PathBuf {
        let paths = files_below(self.bed.path(format!("offer-{lender}")));
        paths
            .iter()
            .filter_map(|path| path.parent())
            .find(|path| path.ends_with("nt"))
            .unwrap()
            .into()
    }

    fn all_shards(&self) -> Vec<PathBuf> {
        (0..self.lenders.len()).flat_map(|lender| self.shards(lender)).collect()
    }

    fn stored_bytes(&self) -> u64 {
        self.all_shards().iter().map(|path| path.metadata().map_or(0, |found| found.len())).sum()
    }

    fn make_standby(&self, lender: usize) {
        self.ada.ok(&format!("pool standby /p m{lender}"));
        self.lenders[lender].sync_with(&self.ada);
        self.lenders[lender].ok("pool standby /p --accept");
        for peer in &self.lenders {
            peer.sync_with(&self.ada);
        }
    }
}
