//! What a lookup and a policy decision cost, as the VO grows. `cargo bench --bench decisions`.
#![allow(clippy::unwrap_used)]

#[path = "../tests/scenarios/harness/memory.rs"]
pub mod memory;

use std::{hint::black_box, time::Instant};

use memory::MemoryVo;
use vofs::{
    clock::Clock,
    namespace::{Exposure, NodeKind, Tree},
};
use voms::{Change, Claim, Edit, Host, Right, Serial, VoPath, Window};

const ROUNDS: usize = 9;

/// The median over the rounds, in nanoseconds for each of `count` calls.
fn time(count: usize, mut call: impl FnMut(usize)) -> f64 {
    let mut rounds: Vec<_> = (0..ROUNDS)
        .map(|round| {
            let start = Instant::now();
            for item in round * count..(round + 1) * count {
                call(item);
            }
            start.elapsed().as_nanos() as f64 / count as f64
        })
        .collect();
    rounds.sort_by(f64::total_cmp);
    rounds[ROUNDS / 2]
}

/// Visits all of `0..count` in an order that no processor cache can foresee.
fn scatter(step: usize, count: usize) -> usize {
    step * 7919 % count
}

fn folder(n: usize) -> String {
    format!("/vo/site-{}/group-{}/project-{n}", n % 20, n % 997)
}

/// Each exposure has a claim of its own, which is the most that there can be to search.
fn lookup(exposures: usize) -> f64 {
    let vo = MemoryVo::new();
    let mut tree = Tree::default();
    let mut claims = Vec::new();
    let owners: Vec<_> = (0..100).map(|n| vo.join(&format!("user{n}"), &[])).collect();
    for n in 0..exposures {
        let owner = &owners[n % owners.len()];
        let path = folder(n).parse::<VoPath>().unwrap();
        let claim = Claim {
            id: Serial::random(),
            path: path.clone(),
            holder: owner.user.clone(),
            since: vo.now(),
        };
        claims.push(Edit { key: format!("claim/{path}"), value: Some(voms::file::encode(&claim)) });
        tree.insert(Exposure {
            peer: owner.peer,
            path,
            kind: NodeKind::Folder,
            pool: None,
            read_only: false,
            claim: Some(claim.id),
            stamp: 1,
        });
    }
    vo.publish(claims).unwrap();
    let file = |step| format!("{}/data/run.csv", folder(scatter(step, exposures))).parse().unwrap();
    let files: Vec<VoPath> = (0..100_000).map(file).collect();
    time(files.len(), |step| {
        let resolved =
            vo.view(&tree, |view| view.resolve(&files[step % files.len()], &vo.ada.user));
        assert_eq!(black_box(resolved).layers.len(), 1);
    })
}

/// Five entries lie on each folder. Three apply to each question, one of them with a time window.
/// Returns the cost of a cached decision and of an uncached one, each for all seven actions.
fn decisions(entries: usize) -> (f64, f64) {
    let vo = MemoryVo::new();
    let folders = entries / 5;
    let user = vo.join("bob", &["teacher", "staff"]).user;
    vo.change(&vo.ada, Change::Place { path: "/vo".parse().unwrap(), stamp: 1 }).unwrap();
    let window = Window {
        time: None,
        date: None,
        days: "mon-sun".parse().ok(),
        zone: "Europe/Stockholm".into(),
    };
    for n in 0..folders {
        for entry in ["teacher rw", "staff id", "-user:bob d", "student r", "guest l"] {
            vo.set_acl(&vo.ada, &folder(n), entry, (entry == "staff id").then(|| window.clone()))
                .unwrap();
        }
    }
    // The files of one folder share a decision, so each has a folder of its own.
    let file = |step| format!("{}/{step}/file", folder(scatter(step, folders))).parse().unwrap();
    let files: Vec<VoPath> = (0..(ROUNDS + 1) * 10_000).map(file).collect();
    let clock = Clock::system();
    let decide = |path| {
        let rights = black_box(vo.rights_at(&user, path, clock.now()));
        assert!(rights.has(Right::Insert) && !rights.has(Right::Delete));
    };
    // An entry's XACML is parsed when it is first needed, once for each run of a peer.
    for item in files[ROUNDS * 10_000..].iter() {
        decide(item);
    }
    let uncached = time(10_000, |step| decide(&files[step]));
    (time(1_000_000, |step| decide(&files[step % 1000])), uncached)
}

fn main() {
    for exposures in [1000, 10_000, 100_000] {
        println!("lookup among {exposures:>6} exposures: {:.2} µs", lookup(exposures) / 1000.0);
    }
    for entries in [100, 1000, 10_000] {
        let (cached, uncached) = decisions(entries);
        println!(
            "decision with {entries:>5} ACL entries: {:.2} µs cached, {:.1} µs uncached",
            cached / 1000.0,
            uncached / 1000.0
        );
    }
}
