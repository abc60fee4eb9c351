//! A member gets only a share of a peer's time.

use std::cell::Cell;

use gossip::{Config, FrameKind, Keys, Kind, Node};

use crate::pair::{Counting, Hand, is, offer_of};
use crate::sim::{Disk, HashKeys, START, delete, id, set};

fn counting(checks: &Cell<u32>) -> Node<Counting<'_>> {
    let (me, keys) = (id(1), Counting(checks));
    let mut node =
        Node::new(me, &[me], Config::default(), keys, 0, Disk::new(), START).expect("no rows");
    (0..3).for_each(|peer| node.admit(START, id(peer), Kind::Peer));
    node
}

#[test]
fn offers_that_are_not_taken_up_cost_no_signature_check() {
    let mut ada = Hand::new(0);
    ada.publish(vec![set("big", [0; 100_000])]);
    let frame = offer_of(&mut ada);
    // The frame's header and the offer's length are three bytes each.
    let genuine = &frame[3..];
    let empty = [&genuine[..genuine.len() - 3], &[0]].concat();
    for (offer, expected) in [(&empty[..], (0, 1024)), (genuine, (1, 0))] {
        let checks = Cell::new(0);
        let mut bob = counting(&checks);
        bob.receive(START, id(2), &[vec![1, 6, 0x80, 8], offer.repeat(1024)].concat());
        assert_eq!((checks.get(), bob.counters().malformed), expected);
    }
}

#[test]
fn updates_that_cannot_be_held_cost_no_signature_check() {
    let (mut ada, checks) = (Hand::new(0), Cell::new(0));
    let mut bob = counting(&checks);
    ada.publish(vec![set("file", "lost")]);
    (0..1000).for_each(|_| bob.receive(START, id(2), &ada.publish(vec![set("file", "x")])));
    assert_eq!(checks.get(), 256);
}

#[test]
fn forgeries_use_up_only_their_senders_share() {
    let forged =
        Hand::with(0, Config::default(), HashKeys(1), Disk::new()).publish(vec![set("file", "x")]);
    let checks = Cell::new(0);
    let mut bob = counting(&checks);
    for _ in 0..10_000 {
        bob.receive(START, id(2), &forged);
        bob.link_down(START, id(2));
    }
    assert_eq!(checks.get(), 2_500);
    bob.receive(START, id(0), &Hand::new(0).publish(vec![set("file", "y")]));
    assert_eq!(bob.get(id(0), "file").unwrap(), "y");
}

#[test]
fn a_flood_uses_up_only_its_origins_share_and_the_authority_has_no_limit() {
    for kind in [Kind::Peer, Kind::Log] {
        let (mut eve, checks) = (Hand::new(2), Cell::new(0));
        let mut bob = counting(&checks);
        bob.admit(START, eve.id, kind);
        (0..12_000).for_each(|_| bob.receive(START, id(0), &eve.publish(vec![set("file", "x")])));
        assert!(if kind == Kind::Log { checks.get() == 12_000 } else { checks.get() <= 10_000 });
        bob.receive(START, id(0), &Hand::new(0).publish(vec![set("file", "y")]));
        assert_eq!(bob.get(id(0), "file").unwrap(), "y");
    }
}

#[test]
fn a_forked_log_is_slowed_down_and_catches_up() {
    for is_reversed in [false, true] {
        let (mut eve, mut twin, mut bob) = (Hand::new(0), Hand::new(0), Hand::new(1));
        let large = eve.publish((0..20_000).map(|n| set(&n.to_string(), "x")).collect());
        twin.now += 1;
        bob.receive(eve.id, &large);
        bob.receive(eve.id, &twin.publish(vec![set("twin", "x")]));
        let mut pushes: Vec<_> =
            (0..100).map(|n| eve.publish(vec![set("n", n.to_string())])).collect();
        if is_reversed {
            pushes.reverse();
        }
        pushes.iter().for_each(|push| drop(bob.receive(eve.id, push)));
        assert!(bob.node.counters().applied < 30);
        for _ in 0..300 {
            bob.now += 100;
            bob.node.tick(bob.now);
            // Eve answers for her own branch, and never fetches the other.
            for frame in bob.sent().iter().filter(|frame| is(FrameKind::Require, frame)) {
                eve.receive(bob.id, frame)
                    .iter()
                    .for_each(|f| bob.node.receive(bob.now, eve.id, f));
            }
        }
        assert_eq!(bob.node.get(eve.id, "n").unwrap(), "99");
    }
}

#[test]
fn a_signed_contradiction_cannot_be_replayed_for_free() {
    let (mut eve, mut bob) = (Hand::new(0), Hand::new(1));
    bob.receive(eve.id, &eve.publish(vec![set("big", vec![0; 500_000])]));
    let mut frame = eve.publish(vec![delete("big")]).to_vec();
    // Her seal, signed again with a size of 1. It ends in the size, two hashes and the signature,
    // and the one delete after it takes six bytes.
    let end = frame.len() - 6 - 65;
    frame[end - 65] = 1;
    let signature = HashKeys(0).sign(eve.id, &[b"vofs gossip 1 seal\0", &frame[2..end]].concat());
    frame[end + 1..end + 65].copy_from_slice(&signature);
    (0..3_000).for_each(|_| drop(bob.receive(eve.id, &frame)));
    assert!((1..2_000).contains(&bob.node.counters().malformed));
}
