//! Random trouble during random writes.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use super::{Lab, noise};
use crate::harness::{Dav, eventually};

/// The seeds of what a file may hold, with `None` for its absence. A write that failed may have taken effect.
type Versions = BTreeSet<Option<usize>>;

fn contents(seed: usize) -> String {
    noise(seed, 1 + seed * 7919 % 90_000)
}

/// Writes and deletes one file until `ends`.
fn churn(dav: &Dav, path: &str, versions: &mut Versions, seeds: &AtomicUsize, ends: &AtomicBool) {
    while !ends.load(SeqCst) {
        let version = Some(seeds.fetch_add(1, SeqCst)).filter(|seed| seed % 7 != 0);
        let reply = match version {
            Some(seed) => dav.put(path, &contents(seed)),
            None => dav.call("DELETE", path),
        };
        if reply.status / 100 == 2 {
            versions.clear();
        }
        versions.insert(version);
    }
}

#[test]
fn killing_keepers_and_lenders_during_writes_repairs_and_migrations_loses_nothing_acknowledged() {
    let rounds = std::env::var("VOFS_KILLS").map_or(8, |count| count.parse().unwrap());
    let mut lab = Lab::spawned(5, "--level ec:2+1 --grace 1s");
    lab.ada.stop();
    lab.ada.up("--no-cache");
    lab.make_standby(0);
    let (mut random, seeds) = (fastrand::Rng::with_seed(1), AtomicUsize::new(1));
    let mut files: Vec<_> = (0..6).map(|n| (format!("/p/{n}"), Versions::from([None]))).collect();
    for round in 0..rounds {
        let (dav, ends) = (lab.ada.dav("ada"), AtomicBool::new(false));
        let (trouble, lender) = (round % 4, random.usize(..5));
        std::thread::scope(|scope| {
            // The others rest, and have to come through the repairs and migrations.
            random.shuffle(&mut files);
            for (path, versions) in &mut files[..2] {
                scope.spawn(|| churn(&dav, path, versions, &seeds, &ends));
            }
            let _ends = Ending(&ends);
            let level = ["ec:2+1", "mirror:2", "stripe:2,mirror:2"][random.usize(..3)];
            lab.ada.run(&format!("pool rule /p --level {level}"));
            let until = seeds.load(SeqCst) + random.usize(4..20);
            eventually("writes go on", || seeds.load(SeqCst) > until);
            match trouble {
                0 => lab.ada.kill(),
                1 => {
                    lab.lenders[lender].kill();
                    lab.ada.run("pool repair /p");
                }
                2 => drop(lab.lenders[0].ok("pool promote /p")),
                _ => {
                    lab.ada.kill();
                    std::fs::remove_dir_all(lab.ada.home.join("pools")).unwrap();
                }
            }
        });
        match trouble {
            1 => lab.lenders[lender].up(""),
            2 => {
                eventually("ada takes it back", || lab.ada.run("pool promote /p").status.success())
            }
            _ => lab.ada.up(""),
        }
        eventually("all is whole", || {
            lab.ada.run("pool repair /p").status.success()
                && lab.ada.run("pool audit /p").status.success()
        });
        let dav = lab.ada.dav("ada");
        for (path, versions) in &mut files {
            let reply = dav.get(path);
            versions.retain(|version| match version {
                Some(seed) => reply.status == 200 && reply.text == contents(*seed),
                None => reply.status == 404,
            });
            assert!(!versions.is_empty(), "round {round}: {path} gives {}", reply.status);
        }
    }
    let dav = lab.ada.dav("ada");
    files.iter().for_each(|(path, _)| drop(dav.call("DELETE", path)));
    eventually("no shard is left", || lab.all_shards().is_empty());
}

/// Stops the writers even if the test fails.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
