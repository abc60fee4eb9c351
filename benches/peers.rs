//! How quickly updates travel between real peer processes on loopback, and what a transfer costs in
//! memory. `cargo bench --bench peers`; Linux only.
#![allow(clippy::unwrap_used)]

#[path = "../tests/scenarios/harness/mod.rs"]
pub mod harness;

use std::{io::Read, time::Instant};

use harness::{Dav, Peer, TestBed};
use serde_json::json;

const ROUNDS: usize = 21;

/// Through the API, so that starting a command is not part of the time.
fn post(api: &Dav, route: &str, body: serde_json::Value) {
    api.send(
        "POST",
        &format!("/.vofs/api/v1/{route}"),
        &[("content-type", "application/json")],
        body.to_string(),
    )
    .is(200);
}

fn expose(bed: &TestBed, api: &Dav, path: &str) {
    post(api, "exposures", json!({"local": bed.path("disk"), "path": format!("{path}/folder")}));
}

/// Milliseconds from before `act` until each of `clients` gets `status` for `path`.
fn until_all(clients: &[Dav], path: &str, status: u16, act: impl FnOnce()) -> f64 {
    let start = Instant::now();
    act();
    for client in clients {
        while client.propfind(path, "0").status != status {
            assert!(start.elapsed().as_secs() < 60, "{} never gave {status}", client.url(path));
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    }
    start.elapsed().as_secs_f64() * 1000.0
}

fn report(what: &str, times: impl Iterator<Item = f64>) {
    let mut times: Vec<_> = times.collect();
    times.sort_by(f64::total_cmp);
    println!(
        "{what}: median {:.1} ms, worst {:.1} ms, of {}",
        times[times.len() / 2],
        times[times.len() - 1],
        times.len()
    );
}

fn start(bed: &TestBed, count: usize, flags: &str) -> Vec<Peer> {
    let mut peers = vec![bed.home("a")];
    peers[0].up(&format!("--user ada --password-file {} {flags}", bed.password_file("ada")));
    bed.mkdir("disk");
    for n in 1..count {
        peers.push(bed.join_with(&peers[0], &format!("user{n}"), "teacher", &n.to_string(), flags));
    }
    peers
}

fn thirty_two_peers() {
    let bed = TestBed::spawned();
    let peers = start(&bed, 32, "");
    for peer in peers.iter() {
        peer.sync_with(&peers[31]);
    }
    let apis: Vec<_> = peers.iter().map(Peer::operator).collect();
    let round = |n: usize| {
        let path = format!("/new{n}");
        until_all(&apis, &path, 207, || expose(&bed, &apis[n * 7 % 32], &path))
    };
    report("32 peers, an exposure at a free path is visible everywhere", (0..100).map(round));

    let change = |body| post(&apis[0], "changes", body);
    peers[0].ok("expose disk /d");
    peers[0].ok("setacl -dir /d -acl teacher r");
    let removals = (0..5).map(|n| {
        let user = format!("tess{n}");
        bed.add_user(&peers[0], &user, "teacher");
        let clients: Vec<_> = peers.iter().map(|peer| peer.dav(&user)).collect();
        until_all(&clients, "/d", 207, || ());
        [
            ("revoke_role", 403, json!({"user": user, "role": "teacher"})),
            ("remove_user", 401, json!({"user": user})),
        ]
        .map(|(what, status, mut body)| {
            body["change"] = what.into();
            until_all(&clients, "/d", status, || change(body))
        })
    });
    let removals: Vec<_> = removals.collect();
    report("32 peers, a revoked role is refused everywhere", removals.iter().map(|times| times[0]));
    report("32 peers, a removed user is refused everywhere", removals.iter().map(|times| times[1]));
    let remove = |n: usize| {
        let path = format!("/leaver{n}");
        let peer = peers[n].id();
        until_all(&apis[..n], &path, 207, || expose(&bed, &apis[n], &path));
        until_all(&apis[..n], &path, 404, || change(json!({"change": "remove_peer", "peer": peer})))
    };
    report("32 peers, a removed peer is dropped everywhere", (27..32).rev().map(remove));
}

/// The paper's first experiment, on a chain of nine peers.
fn hops() {
    let bed = TestBed::spawned();
    let peers = start(&bed, 9, "--neighbours manual");
    let ids: Vec<_> = peers.iter().map(Peer::id).collect();
    for (n, peer) in peers.iter().enumerate().skip(1) {
        peer.ok(&format!("neighbour add {}", peers[n - 1].address));
    }
    peers[0].ok("expose disk /d");
    for (n, peer) in peers.iter().enumerate() {
        peer.sync_with(&peers[8]);
        // So that the chain is the only way, whatever links joining left behind.
        for (_, id) in ids.iter().enumerate().filter(|(other, _)| other.abs_diff(n) > 1) {
            peer.ok(&format!("neighbour remove {id}"));
        }
    }
    let apis: Vec<_> = peers.iter().map(Peer::operator).collect();
    for hops in [1, 2, 4, 8] {
        let round = |n| {
            let path = format!("/d/{hops}-{n}");
            let time = until_all(&apis[hops..=hops], &path, 207, || expose(&bed, &apis[0], &path));
            until_all(&apis, &path, 207, || ());
            time
        };
        report(&format!("{hops} hops"), (0..ROUNDS).map(round));
    }
}

/// The paper's second experiment: the time from reconnecting until the last missed update is in.
fn missed_updates() {
    let bed = TestBed::spawned();
    let peers = start(&bed, 2, "--neighbours manual");
    peers[0].ok("expose disk /d");
    peers[1].ok("neighbour add ada");
    peers[1].sync_with(&peers[0]);
    let apis: Vec<_> = peers.iter().map(Peer::operator).collect();
    for (missed, rounds) in [(1, ROUNDS), (2, ROUNDS), (4, ROUNDS), (8, ROUNDS), (1000, 3)] {
        let round = |n| {
            peers[1].ok("neighbour remove ada");
            let paths: Vec<_> =
                (0..missed).map(|update| format!("/d/{missed}-{n}-{update}")).collect();
            for path in paths.iter() {
                expose(&bed, &apis[0], path);
            }
            assert_ne!(apis[1].propfind(&paths[0], "0").status, 207);
            until_all(&apis[1..], &paths[missed - 1], 207, || {
                post(&apis[1], "neighbours", json!({"peer": "ada"}))
            })
        };
        report(&format!("{missed} missed updates"), (0..rounds).map(round));
    }
}

fn memory() {
    for mebibytes in [64, 4096] {
        let bed = TestBed::spawned();
        let (mut ada, mut bob) = bed.ada_and_bob();
        let token = bob.ok("token");
        // A restart forgets the peak that hashing the first passwords left.
        for peer in [&mut ada, &mut bob] {
            peer.crash_and_restart();
        }
        let dav = bob.bearer(&token);
        let size = mebibytes << 20;
        dav.send(
            "PUT",
            "/d/big",
            &[],
            reqwest::blocking::Body::sized(std::io::repeat(7).take(size), size),
        )
        .is(201);
        assert_eq!(
            std::io::copy(&mut dav.open("GET", "/d/big", &[], "").unwrap(), &mut std::io::sink())
                .unwrap(),
            size
        );
        let peak = |peer: &Peer| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", peer.pid())).unwrap();
            let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
            line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
        };
        println!(
            "writing and reading {mebibytes} MiB through a peer: peak {} MiB there, {} MiB at the owner",
            peak(&bob),
            peak(&ada)
        );
    }
}

/// Small writes straight to the owner, and then as many replayed from the queue, 16 at a time both.
fn replay() {
    const AT_ONCE: usize = 16;
    for count in [1000, 10_000] {
        let bed = TestBed::spawned();
        let (_ada, bob) = bed.ada_and_bob();
        let dav = bob.dav("bob");
        let contents = "x".repeat(4096);
        let write_all = |folder: &str| {
            let start = Instant::now();
            dav.call("MKCOL", folder).is(201);
            std::thread::scope(|scope| {
                for first in 0..AT_ONCE {
                    let dav = &dav;
                    let contents = &contents;
                    scope.spawn(move || {
                        for n in (first..count).step_by(AT_ONCE) {
                            dav.put(&format!("{folder}/{n}"), contents).is(201);
                        }
                    });
                }
            });
            start.elapsed().as_secs_f64()
        };
        let online = write_all("/d/online");
        bob.ok("offline");
        let queueing = write_all("/d/queued");
        let start = Instant::now();
        bob.ok("online");
        bob.ok("sync");
        let replayed = start.elapsed().as_secs_f64();
        assert_eq!(bed.names("disk/queued").len(), count);
        println!(
            "{count} writes of 4 KiB: {online:.2} s online, {queueing:.2} s to queue, {replayed:.2} s to replay, which is {:.2} times online",
            replayed / online
        );
    }
}

fn hung_owner() {
    let bed = TestBed::spawned();
    let (ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    dav.put("/d/f", "cached").is(201);
    ada.signal(rustix::process::Signal::STOP);
    let [first, next] = [(); 2].map(|()| {
        let start = Instant::now();
        assert_eq!(dav.read("/d/f"), "cached");
        start.elapsed().as_secs_f64() * 1000.0
    });
    println!("a hung owner: the first read takes {first:.0} ms, and the next {next:.1} ms");
}

/// Words on the command line pick the parts whose names they are.
fn main() {
    let parts: [(&str, fn()); 6] = [
        ("spread", thirty_two_peers),
        ("hops", hops),
        ("missed", missed_updates),
        ("replay", replay),
        ("hung", hung_owner),
        ("memory", memory),
    ];
    let picked: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (_, run) in parts
        .into_iter()
        .filter(|(name, _)| picked.is_empty() || picked.iter().any(|word| word == name))
    {
        run();
    }
}
