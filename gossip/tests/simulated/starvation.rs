//! No member can keep a log from a peer that has an honest neighbour.

use bytes::Bytes;
use gossip::{Config, FrameKind, Kind};

use crate::pair::{Hand, is, offer_of};
use crate::sim::{Disk, HashKeys, START, id, set};

const REFUSE: [u8; 2] = [1, 9];
const LIMIT: u64 = 400_000;

fn member(peer: usize, kind: Kind) -> Hand {
    let config = Config { max_log_bytes: LIMIT, ..Config::default() };
    let mut hand = Hand::with(peer, config, HashKeys(0), Disk::new());
    (3..10).for_each(|other| hand.node.admit(START, id(other), Kind::Peer));
    hand.node.admit(START, id(0), kind);
    hand
}

fn with_log(peer: usize, kind: Kind, size: usize) -> Hand {
    let mut hand = member(peer, kind);
    hand.publish(vec![set("big", vec![0; size])]);
    hand
}

/// How long Bob takes to get Ada's log from her. `meddle` runs first at each tick, with the time
/// so far. What Bob sends to anyone else goes unanswered.
fn time_to_fetch(ada: &mut Hand, bob: &mut Hand, mut meddle: impl FnMut(&mut Hand, u64)) -> u64 {
    for elapsed in (0..300_000).step_by(100) {
        (ada.now, bob.now) = (START + elapsed, START + elapsed);
        meddle(bob, elapsed);
        ada.node.tick(ada.now);
        bob.node.tick(bob.now);
        loop {
            let (to_bob, mut to_ada) = (ada.sent(), bob.node.take_output().send);
            to_ada.retain(|(to, _)| *to == ada.id);
            if to_bob.is_empty() && to_ada.is_empty() {
                break;
            }
            to_bob.iter().for_each(|frame| bob.node.receive(bob.now, ada.id, frame));
            to_ada.iter().for_each(|(_, frame)| ada.node.receive(ada.now, bob.id, frame));
        }
        if bob.node.head(ada.id) == ada.node.head(ada.id) {
            return elapsed;
        }
    }
    panic!("the log never came");
}

/// Members 2 and up each renew an offer before it can time out, and send no part.
fn stall(offers: &[Bytes]) -> impl FnMut(&mut Hand, u64) {
    move |bob, elapsed| {
        for (peer, offer) in (2..).zip(offers).filter(|_| elapsed.is_multiple_of(2_000)) {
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
fn an_old_update_earns_no_new_head_start() {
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
fn members_logs_cannot_fill_the_room() {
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
    let busy = |bob: &mut Hand, _| bob.node.receive(bob.now, id(0), &offer);
    assert!(time_to_fetch(&mut ada, &mut member(1, Kind::Log), busy) < 3_000);
}

#[test]
fn false_leads_do_not_crowd_out_the_authoritys_log() {
    let mut ada = with_log(0, Kind::Log, 10);
    // News of one head of Ada's log, which she never signed.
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
fn members_logs_do_not_push_the_authoritys_off_offer() {
    let mut ada = with_log(0, Kind::Log, 100_000);
    let offer = offer_of(&mut ada);
    let fetch = member(1, Kind::Log).receive(ada.id, &offer).remove(0);
    let mut eve = member(4, Kind::Log);
    eve.sync(&mut ada, |frame| frame);
    for peer in [2, 3] {
        ada.sync(&mut with_log(peer, Kind::Peer, 399_000), |frame| frame);
    }
    eve.sync(&mut ada, |frame| frame);
    assert!(ada.receive(id(1), &fetch).iter().any(|frame| is(FrameKind::Part, frame)));
}
