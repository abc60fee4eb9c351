//! Crashes, promotions and lost homes at random moments during random writes.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use super::{Lab, random_text};
use crate::harness::{Dav, eventually};

/// The seeds of what a file may hold, with `None` for its absence. A write that failed may have
/// taken effect.
type Versions = BTreeSet<Option<usize>>;

fn contents(seed: usize) -> String {
    random_text(seed, 1 + seed * 7919 % 90_000)
}

/// Writes and deletes one file until `stop` is set.
fn churn(dav: &Dav, path: &str, versions: &mut Versions, seeds: &AtomicUsize, stop: &AtomicBool) {
    while !stop.load(SeqCst) {
        let seed = seeds.fetch_add(1, SeqCst);
        let version = if seed.is_multiple_of(7) { None } else { Some(seed) };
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
    let mut random = fastrand::Rng::with_seed(1);
    let seeds = AtomicUsize::new(1);
    let mut files: Vec<_> = (0..6).map(|n| (format!("/p/{n}"), Versions::from([None]))).collect();
    for round in 0..rounds {
        let dav = lab.ada.dav("ada");
        let stop = AtomicBool::new(false);
        let fault = round % 4;
        let lender = random.usize(..5);
        std::thread::scope(|scope| {
            // Only two files are written. The others must survive the repairs and migrations.
            random.shuffle(&mut files);
            for (path, versions) in &mut files[..2] {
                scope.spawn(|| churn(&dav, path, versions, &seeds, &stop));
            }
            let _stop_writers = StopOnDrop(&stop);
            let level = ["ec:2+1", "mirror:2", "stripe:2,mirror:2"][random.usize(..3)];
            lab.ada.run(&format!("pool rule /p --level {level}"));
            let until = seeds.load(SeqCst) + random.usize(4..20);
            eventually("writes go on", || seeds.load(SeqCst) > until);
            match fault {
                0 => lab.ada.kill(),
                1 => {
                    lab.lenders[lender].kill();
                    lab.ada.run("pool repair /p");
                }
                2 => {
                    lab.lenders[0].ok("pool promote /p");
                }
                _ => {
                    lab.ada.kill();
                    std::fs::remove_dir_all(lab.ada.home.join("pools")).unwrap();
                }
            }
        });
        match fault {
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
    for (path, _) in &files {
        dav.call("DELETE", path);
    }
    eventually("no shard is left", || lab.all_shards().is_empty());
}

/// Stops the writers even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
