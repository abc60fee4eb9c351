//! Tests that bad input from a member is dropped and counted, and that its cost is bounded.

use bytes::Bytes;
use gossip::{Config, FrameKind, MAX_FRAME, Node};

use crate::manual::{ManualPeer, is_kind};
use crate::sim::{self, Cluster, Disk, HashKeys, START, delete, id, set};

#[test]
fn bad_frames_are_dropped_and_counted() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    let old = ada.publish(vec![set("file", "x")]);
    bob.receive(ada.id, &old);
    bob.receive(ada.id, &ada.publish(vec![delete("file")]));
    let genuine = ada.publish(vec![set("next", "x")]);
    let mut altered = genuine.to_vec();
    *altered.last_mut().unwrap() = b'y';
    let mut forger = ManualPeer::with(2, Config::default(), HashKeys(1), Disk::new());
    let bad = [
        old.to_vec(),
        altered,
        forger.publish(vec![set("file", "x")]).to_vec(),
        vec![1; MAX_FRAME + 1],
        Vec::new(),
        genuine[..genuine.len() - 1].to_vec(),
        [&genuine[..], &[0]].concat(),
        [&[2], &genuine[1..]].concat(),
    ];
    for frame in bad {
        bob.node.receive(START, id(2), &frame);
        let output = bob.node.take_output();
        assert!(output.delivered.is_empty() && output.store.is_empty() && output.send.is_empty());
    }
    let c = bob.node.counters();
    assert_eq!([c.replayed, c.forged, c.oversized, c.malformed, c.newer_version], [1, 2, 1, 3, 1]);
    bob.receive(ada.id, &genuine);
    assert_eq!(bob.keys(ada.id), ["next"]);
}

#[test]
fn no_flipped_bit_in_an_update_goes_unnoticed() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    let frame = ada.publish(vec![set("file", "x"), delete("other")]);
    for bit in 0..frame.len() * 8 {
        let mut frame = frame.to_vec();
        frame[bit / 8] ^= 1 << (bit % 8);
        bob.receive(ada.id, &frame);
    }
    assert_eq!(bob.node.origins(), []);
}

#[test]
fn a_log_over_the_limit_is_refused_as_update_and_as_snapshot() {
    let config = Config { max_log_bytes: 50_000, ..Config::default() };
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::with(1, config, HashKeys(0), Disk::new());
    bob.receive(ada.id, &ada.publish(vec![set("big", [0; 100_000])]));
    bob.sync(&mut ada, |frame| frame);
    assert_eq!((bob.node.origins(), bob.node.counters().oversized), (vec![], 2));
}

#[test]
fn a_tampered_snapshot_is_not_applied_and_another_source_serves() {
    for (size, kind) in [(20_000, FrameKind::Repair), (200_000, FrameKind::Part)] {
        let mut ada = ManualPeer::new(0);
        let mut bob = ManualPeer::new(1);
        let mut eve = ManualPeer::new(2);
        eve.receive(ada.id, &ada.publish(vec![set("big", vec![0; size])]));
        bob.sync(&mut eve, |frame| {
            let mut bytes = frame.to_vec();
            if is_kind(kind, &frame) {
                *bytes.last_mut().unwrap() ^= 1;
            }
            bytes.into()
        });
        assert_eq!((bob.node.origins(), bob.node.counters().forged), (vec![], 1));
        bob.sync(&mut ada, |frame| frame);
        for second in 1..5 {
            bob.node.tick(START + second * 1000);
            let mut frames = bob.take_frames();
            while !frames.is_empty() {
                let answers: Vec<_> = frames.iter().flat_map(|f| ada.receive(bob.id, f)).collect();
                frames = answers.iter().flat_map(|frame| bob.receive(ada.id, frame)).collect();
            }
        }
        assert_eq!(bob.keys(ada.id), ["big"]);
    }
}

#[test]
fn updates_behind_a_gap_are_buffered_only_up_to_a_limit() {
    for (count, size, buffered) in [(1000, 1, 256), (20, 500_000, 4)] {
        let mut ada = ManualPeer::new(0);
        let mut bob = ManualPeer::new(1);
        let first = ada.publish(vec![set("file", "x")]);
        for _ in 0..count {
            bob.receive(ada.id, &ada.publish(vec![set("file", vec![0; size])]));
        }
        bob.receive(ada.id, &first);
        let counters = bob.node.counters();
        assert_eq!((counters.applied, counters.overflowed), (1 + buffered, count - buffered));
    }
}

#[test]
fn a_forged_range_does_not_evict_a_buffered_update() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    let first = ada.publish(vec![set("first", "x")]);
    let second = ada.publish(vec![set("second", "x")]);
    bob.receive(ada.id, &second);
    // Build a `Repair` with a range of one update: `second`, with its `prev` changed to the empty
    // state. The origin and the sequence number take 25 bytes, and so did the original `prev`.
    let forged = [&[1, 6, 1, 0, 1], &second[2..27], &[0; 17], &second[52..]].concat();
    bob.receive(id(2), &forged);
    assert_eq!(bob.node.counters().forged, 1);
    bob.receive(ada.id, &first);
    assert_eq!(bob.keys(ada.id), ["first", "second"]);
}

#[test]
fn repeated_requests_are_throttled() {
    for (size, kind) in [(50_000, FrameKind::Require), (500_000, FrameKind::Fetch)] {
        let mut ada = ManualPeer::new(0);
        let mut bob = ManualPeer::new(1);
        ada.publish(vec![set("big", vec![0; size])]);
        let mut frames = Vec::new();
        bob.sync(&mut ada, |frame| frames.push_mut(frame).clone());
        let request = frames.iter().find(|frame| is_kind(kind, frame)).unwrap();
        let answers = (0..2_000).flat_map(|_| ada.receive(bob.id, request));
        assert!(answers.map(|frame| frame.len()).sum::<usize>() < 9 << 20);
        assert!(ada.node.counters().throttled > 0);
        assert!(!ada.receive(id(2), request).is_empty(), "others are still served");
    }
}

fn corrupt(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.u8(1..4) {
        let at = rng.usize(..=bytes.len().min(200));
        match rng.u8(..5) {
            0 => bytes.truncate(at),
            1 => {
                bytes.splice(at..at, vec![0xFF; rng.usize(1..10)]);
            }
            2 => bytes.insert(at, rng.u8(..)),
            _ => {
                if let Some(byte) = bytes.get_mut(at) {
                    *byte = rng.u8(..);
                }
            }
        }
    }
}

#[test]
fn garbage_frames_harm_nobody() {
    sim::for_seeds(10, |seed| {
        let mut cluster = Cluster::new(seed, Config::default());
        cluster.start_vo(4);
        let mut ada = ManualPeer::new(2);
        let mut bob = ManualPeer::new(1);
        let mut samples: Vec<Bytes> = vec![ada.publish(vec![set("big", [0; 70_000])])];
        bob.sync(&mut ada, |frame| samples.push_mut(frame).clone());
        // The samples have valid signatures, so remove their origin from the cluster. The model
        // does not know those updates.
        cluster.leave(2);
        cluster.run(1_000);
        for round in 0..5_000 {
            if round % 100 == 0 {
                cluster.publish(1, vec![set("file", vec![0; round * 20])]);
                cluster.run(100);
            }
            let all = cluster.net.recent_frames.iter().chain(&samples).collect::<Vec<_>>();
            let mut frame = cluster.rng.choice(all).unwrap().to_vec();
            corrupt(&mut cluster.rng, &mut frame);
            let to = cluster.rng.usize(..4);
            let from = id(cluster.rng.usize(..4));
            cluster.call(to, |node, now| node.receive(now, from, &frame));
            bob.receive(from, &frame);
        }
        assert!(cluster.run_until(70_000, Cluster::has_converged));
        assert!(cluster.node(0).counters().malformed > 100);
    });
}

#[test]
fn garbage_rows_do_not_panic() {
    let mut ada = ManualPeer::new(0);
    ada.publish(vec![set("big", [0; 40_000]), set("small", "x")]);
    ada.publish(vec![delete("small")]);
    sim::for_seeds(500, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rows: Vec<_> = ada.disk.clone().into_iter().collect();
        let (key, value) = rng.choice(&mut rows).unwrap();
        let target = if rng.bool() { key } else { value };
        corrupt(&mut rng, target);
        if let Ok(node) = Node::new(ada.id, &[ada.id], Config::default(), HashKeys(0), 0, rows, 0) {
            assert!(node.entries(ada.id).eq(ada.node.entries(ada.id)));
        }
    });
}

#[test]
fn extreme_clock_values_do_no_lasting_harm() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    for now in [u64::MAX, 0, u64::MAX, START] {
        ada.node.tick(now);
        ada.node.publish(now, ada.id, vec![set(&now.to_string(), "x")]).unwrap();
        ada.take_frames();
        ada = ManualPeer::with(0, Config::default(), HashKeys(0), ada.disk);
    }
    bob.sync(&mut ada, |frame| frame);
    assert_eq!(bob.keys(ada.id).len(), 3);
}
