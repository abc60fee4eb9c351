//! Tests that a malicious member cannot stop a peer from fetching a log from an honest neighbour.

use bytes::Bytes;
use gossip::{Config, FrameKind, Kind};

use crate::manual::{ManualPeer, is_kind, offer_of};
use crate::sim::{Disk, HashKeys, START, id, set};

const REFUSE: [u8; 2] = [1, 9];
const LIMIT: u64 = 400_000;

fn member(peer: usize, kind: Kind) -> ManualPeer {
    let config = Config { max_log_bytes: LIMIT, ..Config::default() };
    let mut member = ManualPeer::with(peer, config, HashKeys(0), Disk::new());
    for other in 3..10 {
        member.node.admit(START, id(other), Kind::Peer);
    }
    member.node.admit(START, id(0), kind);
    member
}

fn with_log(peer: usize, kind: Kind, size: usize) -> ManualPeer {
    let mut member = member(peer, kind);
    member.publish(vec![set("big", vec![0; size])]);
    member
}

/// Returns how long Bob takes to fetch Ada's log from her. `interfere` runs at the start of each
/// tick, and is given the elapsed time. Frames that Bob sends to other peers are dropped.
fn time_to_fetch(
    ada: &mut ManualPeer,
    bob: &mut ManualPeer,
    mut interfere: impl FnMut(&mut ManualPeer, u64),
) -> u64 {
    for elapsed in (0..300_000).step_by(100) {
        ada.now = START + elapsed;
        bob.now = START + elapsed;
        interfere(bob, elapsed);
        ada.node.tick(ada.now);
        bob.node.tick(bob.now);
        loop {
            let to_bob = ada.take_frames();
            let mut to_ada = bob.node.take_output().send;
            to_ada.retain(|(to, _)| *to == ada.id);
            if to_bob.is_empty() && to_ada.is_empty() {
                break;
            }
            for frame in &to_bob {
                bob.node.receive(bob.now, ada.id, frame);
            }
            for (_, frame) in &to_ada {
                ada.node.receive(ada.now, bob.id, frame);
            }
        }
        if bob.node.head(ada.id) == ada.node.head(ada.id) {
            return elapsed;
        }
    }
    panic!("the log never came");
}

/// Returns an attack in which members 2 and up each renew an offer before it times out, but never
/// send a part.
fn stall(offers: &[Bytes]) -> impl FnMut(&mut ManualPeer, u64) {
    move |bob, elapsed| {
        if !elapsed.is_multiple_of(2_000) {
            return;
        }
        for (peer, offer) in (2..).zip(offers) {
            bob.node.receive(bob.now, id(peer), &REFUSE);
            bob.node.receive(bob.now, id(peer), offer);
        }
    }
}

#[test]
fn renewed_offers_hold_a_log_back_only_for_a_while() {
    for (kind, stallers, within) in [
        (Kind::Log, 1, 7_000),
        (Kind::Log, 6, 7_000),
        (Kind::Peer, 1, 32_000),
        (Kind::Peer, 2, 95_000),
    ] {
        let mut ada = with_log(0, kind, 100_000);
        let offers = vec![offer_of(&mut ada); stallers];
        assert!(time_to_fetch(&mut ada, &mut member(1, kind), stall(&offers)) < within);
    }
}

#[test]
fn an_old_update_does_not_restart_the_hedge_delay() {
    let mut ada = member(0, Kind::Log);
    let old: Vec<_> = (0..100).map(|_| ada.publish(vec![set("small", "x")])).collect();
    ada.publish(vec![set("big", [0; 100_000])]);
    let offers = [offer_of(&mut ada)];
    let mut renew = stall(&offers);
    let took = time_to_fetch(&mut ada, &mut member(1, Kind::Log), |bob, elapsed| {
        renew(bob, elapsed);
        bob.node.receive(bob.now, id(2), &old[elapsed as usize / 4_000]);
    });
    assert!(took < 7_000);
}

#[test]
fn stalled_members_logs_cannot_block_other_downloads() {
    let offers = [2, 3].map(|peer| offer_of(&mut with_log(peer, Kind::Peer, 399_000)));
    for (kind, size, within) in
        [(Kind::Log, 399_000, 3_000), (Kind::Peer, 100_000, 35_000), (Kind::Peer, 399_000, 35_000)]
    {
        let mut ada = with_log(0, kind, size);
        assert!(time_to_fetch(&mut ada, &mut member(1, kind), stall(&offers)) < within);
    }
}

#[test]
fn a_busy_source_still_serves_the_authoritys_log() {
    let offer = offer_of(&mut with_log(2, Kind::Peer, 100_000));
    let mut ada = with_log(0, Kind::Log, 100_000);
    let busy = |bob: &mut ManualPeer, _| bob.node.receive(bob.now, id(0), &offer);
    assert!(time_to_fetch(&mut ada, &mut member(1, Kind::Log), busy) < 3_000);
}

#[test]
fn false_announcements_do_not_crowd_out_the_authoritys_log() {
    let mut ada = with_log(0, Kind::Log, 10);
    // A `News` frame that announces a tip of Ada's log which she never signed.
    let news = [&[1, 4, 1], &ada.id.0[..], &[1], &[0; 16]].concat();
    let took = time_to_fetch(&mut ada, &mut member(1, Kind::Log), |bob, _| {
        for peer in 2..6 {
            bob.node.receive(bob.now, id(peer), &REFUSE);
            bob.node.receive(bob.now, id(peer), &news);
        }
    });
    assert!(took < 5_000);
}

#[test]
fn members_logs_do_not_evict_the_authoritys_cached_snapshot() {
    let mut ada = with_log(0, Kind::Log, 100_000);
    let offer = offer_of(&mut ada);
    let fetch = member(1, Kind::Log).receive(ada.id, &offer).remove(0);
    let mut eve = member(4, Kind::Log);
    eve.sync(&mut ada, |frame| frame);
    for peer in [2, 3] {
        ada.sync(&mut with_log(peer, Kind::Peer, 399_000), |frame| frame);
    }
    eve.sync(&mut ada, |frame| frame);
    assert!(ada.receive(id(1), &fetch).iter().any(|frame| is_kind(FrameKind::Part, frame)));
}
