//! How fast and how dear an update is at 10, 100 and 1,000 simulated peers, with 50 ms a link,
//! 20% of frames lost and 10% of peers replaced each minute. Sizes may be given as arguments.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/simulated/sim/mod.rs"]
mod sim;

use std::collections::HashMap;

use gossip::{Config, FrameKind, Id};
use sim::{AUTHORITY, Faults, World, id, set};

const WARM_UP: u64 = 15_000;
const IDLE: u64 = 30_000;
const EXPOSURE_PERIOD: u64 = 1_000;
/// An update is followed for at least this long, with the churn still going on.
const DEADLINE: u64 = 10_000;
const NEVER: u64 = u64::MAX;

/// The frames that carry, announce or ask for updates, a joiner's whole download among them.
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
    /// Everyone who was up then, even if only just started.
    audience: Vec<usize>,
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
    let mut world = World::new(seed, Config::default());
    world.model = None;
    world.keeps_disks = false;
    world.net.faults = Faults { delay: 50, loss: 0.2, ..Faults::default() };
    world.found(size);
    world.run(WARM_UP);
    println!("\n{size} peers, seed {seed}");

    reset(&mut world);
    world.run(IDLE);
    println!("  idle: {}", rates(&world, size, IDLE, |_| true));

    // A small VO runs for longer, so that it too sees some peers replaced.
    let duration = if size >= 1000 { 70_000 } else { 600_000 };
    reset(&mut world);
    let (updates, left) = churn(&mut world, size, duration);
    let is_update = |kind| UPDATE_FRAMES.contains(&kind);
    println!("  churn for {} s: {} updates, {} left", duration / 1000, updates.len(), left.len());
    println!("    update frames: {}", rates(&world, size, duration, is_update));
    println!("    other frames:  {}", rates(&world, size, duration, |kind| !is_update(kind)));
    let per_minute = |count: u64| count as f64 * 60_000.0 / (size as u64 * duration) as f64;
    let (dials, handshakes) = (per_minute(world.net.dials), per_minute(world.net.handshakes));
    println!("    a peer a minute: {dials:.1} dials, {handshakes:.1} of them handshakes");
    let each = |frames: u64| frames as f64 / (size * updates.len()) as f64;
    let counted = world.traffic.iter().filter(|(kind, _)| is_update(**kind));
    let (counted, all) = (counted.map(|t| t.1.frames), world.traffic.values().map(|t| t.frames));
    let (counted, all) = (each(counted.sum()), each(all.sum()));
    println!("    frames an update a peer: {counted:.2}, or {all:.2} with the other frames");
    let kinds = world.traffic.iter().map(|(kind, t)| format!("{kind:?} {:.2}", each(t.frames)));
    println!("      {}", kinds.collect::<Vec<_>>().join(", "));
    let degrees = world.live().into_iter().map(|peer| world.node(peer).neighbours().len());
    println!("    most neighbours of any peer: {}", degrees.max().unwrap_or(0));
    report_latency(&mut world, &updates, &left);
}

fn reset(world: &mut World) {
    world.traffic.clear();
    world.arrivals = Some(Vec::new());
    (world.net.dials, world.net.handshakes) = (0, 0);
}

fn rates(world: &World, size: usize, millis: u64, filter: impl Fn(FrameKind) -> bool) -> String {
    let sent = world.traffic.iter().filter(|(kind, _)| filter(**kind));
    let (frames, bytes) = sent.fold((0, 0), |sum, (_, t)| (sum.0 + t.frames, sum.1 + t.bytes));
    let rate = |count: u64| count as f64 * 1000.0 / (size as u64 * millis) as f64;
    format!("{:.0} B/s and {:.1} frames/s a peer", rate(bytes), rate(frames))
}

/// Returns every update made, and when each peer that left did so.
fn churn(world: &mut World, size: usize, duration: u64) -> (Vec<Update>, HashMap<usize, u64>) {
    let (mut updates, mut left) = (Vec::new(), HashMap::new());
    let mut note = |world: &World, class, origin, writer| {
        let seq = world.node(writer).head(origin);
        updates.push(Update { class, origin, seq, at: world.now, audience: world.live() });
    };
    // A tenth of the peers a minute.
    let replace_period = 600_000 / size as u64;
    let (mut replace_at, mut expose_at) = (world.now + replace_period / 2, world.now + 37);
    let end = world.now + duration;
    while replace_at.min(expose_at) < end {
        world.run(replace_at.min(expose_at) - world.now);
        let live = world.live();
        if world.now == replace_at {
            replace_at += replace_period;
            let leaver = live[world.rng.usize(1..live.len())];
            world.leave(leaver);
            left.insert(leaver, world.now);
            note(world, Class::Membership, AUTHORITY, 0);
            let joiner = world.join();
            note(world, Class::Membership, AUTHORITY, 0);
            note(world, Class::Card, id(joiner), joiner);
        } else {
            expose_at += EXPOSURE_PERIOD;
            let peer = live[world.rng.usize(..live.len())];
            world.publish(peer, vec![set(&format!("/data/{}", world.now), [7; 80])]);
            note(world, Class::Exposure, id(peer), peer);
        }
    }
    world.run(end - world.now);
    (updates, left)
}

/// Leaves out peers that left before an update's deadline, and the updates that they wrote.
fn report_latency(world: &mut World, updates: &[Update], left: &HashMap<usize, u64>) {
    let mut arrivals = HashMap::<(usize, Id), Vec<(u64, u64)>>::new();
    for arrival in world.arrivals.take().unwrap_or_default() {
        arrivals
            .entry((arrival.peer, arrival.origin))
            .or_default()
            .push((arrival.head, arrival.at));
    }
    let classes =
        [(Class::Exposure, "exposures"), (Class::Membership, "membership"), (Class::Card, "cards")];
    for (class, name) in classes {
        let (mut most, mut all) = (Vec::new(), Vec::new());
        for update in updates.iter().filter(|u| u.class == class && u.at + DEADLINE <= world.now) {
            let stays = |peer: usize| left.get(&peer).is_none_or(|at| *at > update.at + DEADLINE);
            if !stays(sim::index(update.origin)) {
                continue;
            }
            let delay = |peer: usize| {
                let mut heads = arrivals.get(&(peer, update.origin)).into_iter().flatten();
                heads.find(|(head, _)| *head >= update.seq).map_or(NEVER, |(_, at)| at - update.at)
            };
            let audience = update.audience.iter().copied().filter(|&peer| stays(peer));
            let mut delays: Vec<_> = audience.map(delay).collect();
            delays.sort_unstable();
            most.push(delays[(delays.len() * 99).div_ceil(100) - 1]);
            all.extend(delays.last());
        }
        println!("    {name} ({} followed)", all.len());
        println!("      to 99%: {}", summary(most, 2_000));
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
    let (median, worst) = (show(delays.get(delays.len() / 2)), show(delays.last()));
    let missed = delays.iter().filter(|&&delay| delay > goal).count();
    format!("median {median}, worst {worst}, {missed} over {goal} ms")
}
