//! Tests the limits on the CPU time that one member can make a peer spend.

use std::cell::Cell;

use gossip::{Config, FrameKind, Keys, Kind, Node};

use crate::manual::{CountingKeys, ManualPeer, is_kind, offer_of};
use crate::sim::{Disk, HashKeys, START, delete, id, set};

fn counting_node(checks: &Cell<u32>) -> Node<CountingKeys<'_>> {
    let me = id(1);
    let keys = CountingKeys(checks);
    let mut node =
        Node::new(me, &[me], Config::default(), keys, 0, Disk::new(), START).expect("no rows");
    for peer in 0..3 {
        node.admit(START, id(peer), Kind::Peer);
    }
    node
}

#[test]
fn offers_that_are_not_accepted_cost_no_signature_check() {
    let mut ada = ManualPeer::new(0);
    ada.publish(vec![set("big", [0; 100_000])]);
    let frame = offer_of(&mut ada);
    // The frame's header and the offer's length are three bytes each.
    let genuine = &frame[3..];
    let empty = [&genuine[..genuine.len() - 3], &[0]].concat();
    for (offer, expected) in [(&empty[..], (0, 1024)), (genuine, (1, 0))] {
        let checks = Cell::new(0);
        let mut bob = counting_node(&checks);
        bob.receive(START, id(2), &[vec![1, 6, 0x80, 8], offer.repeat(1024)].concat());
        assert_eq!((checks.get(), bob.counters().malformed), expected);
    }
}

#[test]
fn updates_that_cannot_be_buffered_cost_no_signature_check() {
    let mut ada = ManualPeer::new(0);
    let checks = Cell::new(0);
    let mut bob = counting_node(&checks);
    ada.publish(vec![set("file", "lost")]);
    for _ in 0..1000 {
        bob.receive(START, id(2), &ada.publish(vec![set("file", "x")]));
    }
    assert_eq!(checks.get(), 256);
}

#[test]
fn forgeries_count_only_against_their_sender() {
    let forged = ManualPeer::with(0, Config::default(), HashKeys(1), Disk::new())
        .publish(vec![set("file", "x")]);
    let checks = Cell::new(0);
    let mut bob = counting_node(&checks);
    for _ in 0..10_000 {
        bob.receive(START, id(2), &forged);
        bob.link_down(START, id(2));
    }
    assert_eq!(checks.get(), 2_500);
    bob.receive(START, id(0), &ManualPeer::new(0).publish(vec![set("file", "y")]));
    assert_eq!(bob.get(id(0), "file").unwrap(), "y");
}

#[test]
fn a_flood_counts_only_against_its_origin_and_the_authority_has_no_limit() {
    for kind in [Kind::Peer, Kind::Log] {
        let mut eve = ManualPeer::new(2);
        let checks = Cell::new(0);
        let mut bob = counting_node(&checks);
        bob.admit(START, eve.id, kind);
        for _ in 0..12_000 {
            bob.receive(START, id(0), &eve.publish(vec![set("file", "x")]));
        }
        if kind == Kind::Log {
            assert_eq!(checks.get(), 12_000);
        } else {
            assert!(checks.get() <= 10_000);
        }
        bob.receive(START, id(0), &ManualPeer::new(0).publish(vec![set("file", "y")]));
        assert_eq!(bob.get(id(0), "file").unwrap(), "y");
    }
}

#[test]
fn a_forked_log_is_slowed_down_and_catches_up() {
    for is_reversed in [false, true] {
        let mut eve = ManualPeer::new(0);
        let mut twin = ManualPeer::new(0);
        let mut bob = ManualPeer::new(1);
        let large = eve.publish((0..20_000).map(|n| set(&n.to_string(), "x")).collect());
        twin.now += 1;
        bob.receive(eve.id, &large);
        bob.receive(eve.id, &twin.publish(vec![set("twin", "x")]));
        let mut pushes: Vec<_> =
            (0..100).map(|n| eve.publish(vec![set("n", n.to_string())])).collect();
        if is_reversed {
            pushes.reverse();
        }
        for push in &pushes {
            bob.receive(eve.id, push);
        }
        assert!(bob.node.counters().applied < 30);
        for _ in 0..300 {
            bob.now += 100;
            bob.node.tick(bob.now);
            // Eve answers requests for her own branch, and never fetches the other branch.
            for frame in bob.take_frames().iter().filter(|frame| is_kind(FrameKind::Require, frame))
            {
                for reply in eve.receive(bob.id, frame) {
                    bob.node.receive(bob.now, eve.id, &reply);
                }
            }
        }
        assert_eq!(bob.node.get(eve.id, "n").unwrap(), "99");
    }
}

#[test]
fn replays_of_an_inconsistent_signed_update_are_throttled() {
    let mut eve = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    bob.receive(eve.id, &eve.publish(vec![set("big", vec![0; 500_000])]));
    let mut frame = eve.publish(vec![delete("big")]).to_vec();
    // Change the size in Eve's header to 1, and sign it again. The header ends with the size, two
    // hashes and the signature, and the one delete that follows it takes six bytes.
    let end = frame.len() - 6 - 65;
    frame[end - 65] = 1;
    let signature = HashKeys(0).sign(eve.id, &[b"vofs gossip 1 seal\0", &frame[2..end]].concat());
    frame[end + 1..end + 65].copy_from_slice(&signature);
    for _ in 0..3_000 {
        bob.receive(eve.id, &frame);
    }
    assert!((1..2_000).contains(&bob.node.counters().malformed));
}
