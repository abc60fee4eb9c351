//! Kills, freezes and promotions during concurrent changes. Nothing that was acknowledged is lost,
//! comes back or is read stale.
//!
//! `VOFS_FAULTS=100` is the full run, and `VOFS_SEED` picks other faults. Every fifth fault is a
//! promotion.

mod writers;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use rustix::process::Signal;
use writers::{Activity, Client, Ledger, read_tree};

use crate::{
    harness::{Peer, TestBed, eventually},
    offline::waiting,
};

/// ada has the disk `/d`. kim and lee take turns to keep the pool `/p`, to which all three lend
/// space. bob and carol only use the files.
const USERS: [&str; 5] = ["ada", "kim", "lee", "bob", "carol"];
const ADA: usize = 0;
const KIM: usize = 1;
const LEE: usize = 2;
const BOB: usize = 3;
const CAROL: usize = 4;

/// The peer of each client. With no folder of its own, a client adds lines to the [`SHARED`] files.
const CLIENTS: [(usize, Option<&str>); 7] = [
    (BOB, Some("/p/bob")),
    (BOB, Some("/d/bob")),
    (CAROL, Some("/p/carol")),
    (KIM, Some("/p/kim")),
    (LEE, Some("/p/lee")),
    (BOB, None),
    (CAROL, None),
];
const SHARED: [&str; 2] = ["/p/shared", "/d/shared"];

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    Freeze,
}

struct Faults<'a> {
    peers: Vec<Peer>,
    activities: &'a [Activity],
    random: fastrand::Rng,
    keeper: usize,
    /// The peers that are killed or frozen now.
    away: Vec<(usize, Fault)>,
    problems: Vec<String>,
}

fn start_peers(bed: &TestBed) -> Vec<Peer> {
    let mut peers = vec![bed.found()];
    for user in &USERS[1..] {
        peers.push(bed.join(&peers[ADA], user, ""));
    }
    for lender in [ADA, KIM, LEE] {
        peers[lender].ok(&format!("offer offer-{lender} --size 500M"));
    }
    bed.mkdir("disk");
    peers[ADA].ok("expose disk /d");
    peers[ADA].ok("setacl -dir /d -acl member rwid");
    peers[KIM].sync_with(&peers[ADA]);
    for line in ["pool create /p --level mirror:2", "setacl -dir /p -acl member rwid"] {
        peers[KIM].ok(line);
    }
    peers[KIM].ok("pool standby /p lee");
    peers[LEE].sync_with(&peers[KIM]);
    peers[LEE].ok("pool standby /p --accept");
    for (peer, user) in peers.iter().zip(USERS) {
        peer.sync_with(&peers[KIM]);
        peer.dav(user).list("/p");
    }
    for path in SHARED {
        peers[BOB].dav("bob").put(path, "").is(201);
        peers[CAROL].dav("carol").read(path);
    }
    peers
}

impl Faults<'_> {
    /// Waits until each client whose peer runs has made a few more requests.
    fn let_clients_work(&mut self) {
        let count = self.random.usize(2..5);
        let targets: Vec<_> = (CLIENTS.iter().zip(self.activities))
            .filter(|((peer, _), _)| self.away.iter().all(|(away, _)| away != peer))
            .map(|(_, activity)| (activity, activity.requests.load(SeqCst) + count))
            .collect();
        eventually("the clients go on", || {
            targets.iter().all(|(activity, target)| activity.requests.load(SeqCst) >= *target)
        });
    }

    fn begin(&mut self, peer: usize, fault: Fault) {
        println!("{fault:?} {}", USERS[peer]);
        match fault {
            Fault::Kill => self.peers[peer].kill(),
            Fault::Freeze => self.peers[peer].signal(Signal::STOP),
        }
        self.away.push((peer, fault));
    }

    fn end_latest(&mut self) {
        match self.away.pop() {
            Some((peer, Fault::Kill)) => self.peers[peer].up(""),
            Some((peer, Fault::Freeze)) => self.peers[peer].signal(Signal::CONT),
            None => {}
        }
    }

    fn interrupt_a_peer(&mut self) {
        let peer = self.random.usize(..USERS.len());
        let fault = if self.random.bool() { Fault::Kill } else { Fault::Freeze };
        self.begin(peer, fault);
        self.let_clients_work();
        self.end_latest();
    }

    /// The entry peer comes back while an owner is away.
    fn kill_an_entry_peer_and_an_owner(&mut self) {
        let owner = if self.random.bool() { ADA } else { self.keeper };
        self.begin(BOB, Fault::Kill);
        self.begin(owner, Fault::Kill);
        self.away.swap(0, 1);
        self.end_latest();
        self.let_clients_work();
        self.end_latest();
    }

    /// With no `fault`, the old keeper goes on running.
    fn promote(&mut self, round: usize, fault: Option<Fault>) {
        let old = self.keeper;
        self.keeper = KIM + LEE - old;
        if let Some(fault) = fault {
            self.begin(old, fault);
            self.let_clients_work();
        }
        println!("Promote {}", USERS[self.keeper]);
        let new = &self.peers[self.keeper];
        eventually("the standby is promoted", || new.run("pool promote /p").status.success());
        let path = format!("/p/promotion-{round}");
        let dav = new.dav(USERS[self.keeper]);
        eventually("the new keeper writes", || dav.put(&path, "new").status / 100 == 2);
        if fault.is_some() {
            self.let_clients_work();
        }
        self.end_latest();
        if self.peers[old].dav(USERS[old]).get(&path).status == 404 {
            self.problems.push(format!("stale: the old keeper does not have {path}"));
        }
    }

    fn run(&mut self, count: usize) {
        let promotions = [Some(Fault::Kill), Some(Fault::Freeze), None];
        for round in 0..count {
            self.let_clients_work();
            match round % 5 {
                1 => self.kill_an_entry_peer_and_an_owner(),
                3 => self.promote(round, promotions[round / 5 % promotions.len()]),
                _ => self.interrupt_a_peer(),
            }
        }
        self.let_clients_work();
    }
}

/// Stops the clients even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Waits until no write is left waiting, and returns a problem for each that was refused.
fn settle(peer: &Peer) -> Vec<String> {
    let mut queue = waiting(peer);
    while queue.iter().any(|write| write["refused"] == false) {
        let before = queue.iter().filter(|write| write["refused"] == false).count();
        eventually("the queue shrinks", || {
            queue = waiting(peer);
            queue.iter().filter(|write| write["refused"] == false).count() < before
        });
    }
    queue.iter().map(|write| format!("refused: {write}")).collect()
}

#[test]
fn kills_freezes_and_promotions_lose_nothing_that_was_acknowledged() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<usize>().unwrap());
    let count = number("VOFS_FAULTS").unwrap_or(5);
    let seed = number("VOFS_SEED").unwrap_or(0) as u64;
    let bed = TestBed::spawned();
    let activities = CLIENTS.map(|_| Activity::default());
    let stop = AtomicBool::new(false);
    let (ledgers, mut faults) = std::thread::scope(|scope| {
        let mut faults = Faults {
            peers: start_peers(&bed),
            activities: &activities,
            random: fastrand::Rng::with_seed(seed),
            keeper: KIM,
            away: Vec::new(),
            problems: Vec::new(),
        };
        let stop_clients = StopOnDrop(&stop);
        let mut clients = Vec::new();
        for ((peer, folder), activity) in CLIENTS.into_iter().zip(&activities) {
            let client = Client { dav: faults.peers[peer].dav(USERS[peer]), activity, stop: &stop };
            let seed = faults.random.u64(..);
            clients.push(scope.spawn(move || match folder {
                Some(folder) => client.work_alone(folder, seed),
                None => client.add_lines(&SHARED, USERS[peer]),
            }));
        }
        faults.run(count);
        drop(stop_clients);
        let ledgers: Vec<Ledger> =
            clients.into_iter().map(|client| client.join().unwrap()).collect();
        (ledgers, faults)
    });

    let Faults { peers, keeper, problems, .. } = &mut faults;
    problems.extend(peers.iter().flat_map(settle));
    let mut tree = read_tree(&peers[*keeper].dav(USERS[*keeper]), "/p/");
    tree.extend(read_tree(&peers[ADA].dav("ada"), "/d/"));
    for path in (3..count).step_by(5).map(|round| format!("/p/promotion-{round}")) {
        if tree.get(&path).is_none_or(|contents| contents != "new") {
            problems.push(format!("lost: {path}"));
        }
    }
    problems.extend(ledgers.into_iter().flat_map(|ledger| ledger.problems(&tree)));
    for peer in peers.iter() {
        let paths = peer.column("conflicts", "path");
        let unshared = paths.into_iter().filter(|path| !SHARED.contains(&path.as_str()));
        problems.extend(unshared.map(|path| format!("false conflict: {path}")));
    }

    let mut kinds = BTreeMap::<_, usize>::new();
    for problem in problems.iter() {
        *kinds.entry(problem.split(':').next().unwrap()).or_default() += 1;
    }
    let changes: usize = activities.iter().map(|one| one.acknowledged.load(SeqCst)).sum();
    let reads: usize = activities.iter().map(|one| one.reads.load(SeqCst)).sum();
    println!("{count} faults, {changes} acknowledged changes, {reads} reads: {kinds:?}");
    assert!(problems.is_empty(), "{problems:#?}");
    assert!(changes.min(reads) >= count * CLIENTS.len(), "too few requests succeeded to tell");
}
