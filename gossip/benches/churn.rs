//! Measures the latency and the traffic of an update at 10, 100 and 1,000 simulated peers. Each
//! link takes 50 ms, 20% of frames are lost, and 10% of peers are replaced each minute. Other
//! numbers of peers may be given as arguments.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/simulated/sim/mod.rs"]
mod sim;

use std::collections::HashMap;

use gossip::{Config, FrameKind, Id};
use sim::{AUTHORITY, Cluster, Faults, id, set};

const WARM_UP: u64 = 15_000;
const IDLE: u64 = 30_000;
const EXPOSURE_PERIOD: u64 = 1_000;
/// Each update is tracked for at least this long, while the churn continues.
const DEADLINE: u64 = 10_000;
const NEVER: u64 = u64::MAX;

/// The frames that carry, announce or request updates. They include all that a joining peer
/// downloads.
const UPDATE_FRAMES: [FrameKind; 6] = {
    use FrameKind::*;
    [Push, News, Require, Repair, Fetch, Part]
};

#[derive(Copy, Clone, PartialEq)]
enum Class {
    Exposure,
    Membership,
    Card,
}

struct Update {
    class: Class,
    origin: Id,
    seq: u64,
    at: u64,
    /// The peers that were up when the update was published, including any that had only just
    /// started.
    recipients: Vec<usize>,
}

fn main() {
    let mut sizes: Vec<usize> = std::env::args().filter_map(|arg| arg.parse().ok()).collect();
    if sizes.is_empty() {
        sizes = vec![10, 100, 1000];
    }
    for size in sizes {
        sim::for_seeds(1, |seed| measure(size, seed));
    }
}

fn measure(size: usize, seed: u64) {
    let mut cluster = Cluster::new(seed, Config::default());
    cluster.model = None;
    cluster.keeps_disks = false;
    cluster.net.faults = Faults { delay: 50, loss: 0.2, ..Faults::default() };
    cluster.start_vo(size);
    cluster.run(WARM_UP);
    println!("\n{size} peers, seed {seed}");

    reset(&mut cluster);
    cluster.run(IDLE);
    println!("  idle: {}", rates(&cluster, size, IDLE, |_| true));

    // A small VO runs for longer, so that it too sees some peers replaced.
    let duration = if size >= 1000 { 70_000 } else { 600_000 };
    reset(&mut cluster);
    let (updates, left) = churn(&mut cluster, size, duration);
    let is_update = |kind| UPDATE_FRAMES.contains(&kind);
    println!("  churn for {} s: {} updates, {} left", duration / 1000, updates.len(), left.len());
    println!("    update frames: {}", rates(&cluster, size, duration, is_update));
    println!("    other frames:  {}", rates(&cluster, size, duration, |kind| !is_update(kind)));
    let per_minute = |count: u64| count as f64 * 60_000.0 / (size as u64 * duration) as f64;
    let dials = per_minute(cluster.net.dials);
    let handshakes = per_minute(cluster.net.handshakes);
    println!("    a peer a minute: {dials:.1} dials, {handshakes:.1} of them handshakes");
    let each = |frames: u64| frames as f64 / (size * updates.len()) as f64;
    let counted = cluster.traffic.iter().filter(|(kind, _)| is_update(**kind));
    let counted = each(counted.map(|(_, traffic)| traffic.frames).sum());
    let all = each(cluster.traffic.values().map(|traffic| traffic.frames).sum());
    println!("    frames an update a peer: {counted:.2}, or {all:.2} with the other frames");
    let kinds = cluster.traffic.iter().map(|(kind, t)| format!("{kind:?} {:.2}", each(t.frames)));
    println!("      {}", kinds.collect::<Vec<_>>().join(", "));
    let degrees = cluster.live().into_iter().map(|peer| cluster.node(peer).neighbours().len());
    println!("    most neighbours of any peer: {}", degrees.max().unwrap_or(0));
    report_latency(&mut cluster, &updates, &left);
}

fn reset(cluster: &mut Cluster) {
    cluster.traffic.clear();
    cluster.arrivals = Some(Vec::new());
    cluster.net.dials = 0;
    cluster.net.handshakes = 0;
}

fn rates(
    cluster: &Cluster,
    size: usize,
    millis: u64,
    filter: impl Fn(FrameKind) -> bool,
) -> String {
    let traffic = cluster.traffic.iter().filter(|(kind, _)| filter(**kind));
    let (frames, bytes) = traffic.fold((0, 0), |sum, (_, t)| (sum.0 + t.frames, sum.1 + t.bytes));
    let rate = |count: u64| count as f64 * 1000.0 / (size as u64 * millis) as f64;
    format!("{:.0} B/s and {:.1} frames/s a peer", rate(bytes), rate(frames))
}

/// Publishes updates and replaces peers for `duration`. Returns the updates, and the time at which
/// each departed peer left.
fn churn(cluster: &mut Cluster, size: usize, duration: u64) -> (Vec<Update>, HashMap<usize, u64>) {
    let mut updates = Vec::new();
    let mut left = HashMap::new();
    let mut record = |cluster: &Cluster, class, origin, writer| {
        let seq = cluster.node(writer).head(origin);
        updates.push(Update { class, origin, seq, at: cluster.now, recipients: cluster.live() });
    };
    // This replaces a tenth of the peers each minute.
    let replace_period = 600_000 / size as u64;
    let mut replace_at = cluster.now + replace_period / 2;
    let mut expose_at = cluster.now + 37;
    let end = cluster.now + duration;
    while replace_at.min(expose_at) < end {
        cluster.run(replace_at.min(expose_at) - cluster.now);
        let live = cluster.live();
        if cluster.now == replace_at {
            replace_at += replace_period;
            let leaver = live[cluster.rng.usize(1..live.len())];
            cluster.leave(leaver);
            left.insert(leaver, cluster.now);
            record(cluster, Class::Membership, AUTHORITY, 0);
            let joiner = cluster.join();
            record(cluster, Class::Membership, AUTHORITY, 0);
            record(cluster, Class::Card, id(joiner), joiner);
        } else {
            expose_at += EXPOSURE_PERIOD;
            let peer = live[cluster.rng.usize(..live.len())];
            cluster.publish(peer, vec![set(&format!("/data/{}", cluster.now), [7; 80])]);
            record(cluster, Class::Exposure, id(peer), peer);
        }
    }
    cluster.run(end - cluster.now);
    (updates, left)
}

/// Prints how long updates took to spread. Peers that left before an update's deadline are not
/// counted, and neither are the updates that they wrote.
fn report_latency(cluster: &mut Cluster, updates: &[Update], left: &HashMap<usize, u64>) {
    let mut arrivals = HashMap::<(usize, Id), Vec<(u64, u64)>>::new();
    for arrival in cluster.arrivals.take().unwrap_or_default() {
        arrivals
            .entry((arrival.peer, arrival.origin))
            .or_default()
            .push((arrival.head, arrival.at));
    }
    let classes =
        [(Class::Exposure, "exposures"), (Class::Membership, "membership"), (Class::Card, "cards")];
    for (class, name) in classes {
        let mut to_99_percent = Vec::new();
        let mut all = Vec::new();
        for update in updates.iter().filter(|u| u.class == class && u.at + DEADLINE <= cluster.now)
        {
            let stays = |peer: usize| left.get(&peer).is_none_or(|at| *at > update.at + DEADLINE);
            if !stays(sim::index(update.origin)) {
                continue;
            }
            let delay = |peer: usize| {
                let mut heads = arrivals.get(&(peer, update.origin)).into_iter().flatten();
                heads.find(|(head, _)| *head >= update.seq).map_or(NEVER, |(_, at)| at - update.at)
            };
            let recipients = update.recipients.iter().copied().filter(|&peer| stays(peer));
            let mut delays: Vec<_> = recipients.map(delay).collect();
            delays.sort_unstable();
            to_99_percent.push(delays[(delays.len() * 99).div_ceil(100) - 1]);
            all.extend(delays.last());
        }
        println!("    {name} ({} followed)", all.len());
        println!("      to 99%: {}", summary(to_99_percent, 2_000));
        println!("      to all: {}", summary(all, DEADLINE));
    }
}

fn summary(mut delays: Vec<u64>, goal: u64) -> String {
    delays.sort_unstable();
    let show = |delay: Option<&u64>| match delay {
        None => "none".to_owned(),
        Some(&NEVER) => "never".to_owned(),
        Some(delay) => format!("{delay} ms"),
    };
    let median = show(delays.get(delays.len() / 2));
    let worst = show(delays.last());
    let missed = delays.iter().filter(|&&delay| delay > goal).count();
    format!("median {median}, worst {worst}, {missed} over {goal} ms")
}
