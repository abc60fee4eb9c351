//! Tests what a node stores and how much, and that the stored and wire formats do not change.

use std::cell::Cell;

use gossip::{Config, LoadError, MAX_FRAME, MAX_KEY, MAX_UPDATE, MAX_VALUE, Node, PublishError};

use crate::manual::{CountingKeys, ManualPeer};
use crate::sim::{Disk, HashKeys, START, delete, id, set};

fn load(peer: usize, disk: Disk) -> Result<Node<HashKeys>, LoadError> {
    Node::new(id(peer), &[id(peer)], Config::default(), HashKeys(0), 0, disk, START)
}

#[test]
fn a_log_stays_small_through_100_000_cycles_of_set_and_delete() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    bob.receive(ada.id, &ada.publish((0..10).map(|n| set(&format!("kept/{n}"), "x")).collect()));
    let mut largest = (0, 0);
    for n in 0..100_000 {
        bob.now += 1;
        let key = format!("/data/{n}");
        for change in [set(&key, [0; 64]), delete(&key)] {
            bob.receive(ada.id, &ada.publish(vec![change]));
        }
        if n % 1000 == 999 {
            largest = largest.max((ada.disk_bytes().max(bob.disk_bytes()), bob.disk.len()));
        }
    }
    println!("at most {} bytes in {} rows", largest.0, largest.1);
    assert!(largest.0 < 10_000 && largest.1 < 40);
    assert_eq!((bob.node.head(ada.id), bob.keys(ada.id).len()), (ada.node.head(ada.id), 10));
}

#[test]
fn a_large_log_loads_without_signature_checks_and_an_update_writes_three_rows() {
    let mut ada = ManualPeer::new(0);
    for batch in 0..10 {
        ada.publish((0..10_000).map(|n| set(&format!("{batch}/{n}"), [0; 20])).collect());
    }
    let verified = Cell::new(0);
    let keys = CountingKeys(&verified);
    let mut node =
        Node::new(ada.id, &[ada.id], Config::default(), keys, 1, ada.disk, START).unwrap();
    assert_eq!((node.entries(ada.id).count(), verified.get()), (100_000, 0));
    node.publish(START, ada.id, vec![set("one", "more")]).unwrap();
    let output = node.take_output();
    assert!(output.sync && output.store.len() == 3);
}

#[test]
fn the_largest_update_fits_a_frame_and_small_rows() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    let keys = ["a", "b"].map(|key| key.repeat(MAX_KEY));
    let mut changes: Vec<_> = keys.iter().map(|key| set(key, vec![1; MAX_VALUE])).collect();
    let room = MAX_UPDATE - changes.iter().map(|change| change.weight()).sum::<usize>();
    changes.push(set("c", vec![1; room - set("c", []).weight()]));
    let frame = ada.publish(changes);
    assert!(frame.len() <= MAX_FRAME);
    bob.receive(ada.id, &frame);
    assert!(bob.disk.iter().all(|(key, value)| key.len() + value.len() < 32 << 10));
    assert!(load(1, bob.disk.clone()).unwrap().entries(ada.id).eq(ada.node.entries(ada.id)));
    bob.receive(ada.id, &ada.publish(vec![set(&keys[0], "short"), delete(&keys[1]), delete("c")]));
    assert!(bob.disk_bytes() < 10_000, "no chunk is left behind");
    assert!(load(1, bob.disk).unwrap().entries(ada.id).eq(ada.node.entries(ada.id)));
}

#[test]
fn publishing_over_a_limit_changes_nothing() {
    let config = Config { max_log_bytes: 1000, ..Config::default() };
    let mut ada = ManualPeer::with(0, config, HashKeys(0), Disk::new());
    let mut refusal = |origin, changes| ada.node.publish(START, origin, changes).unwrap_err();
    let big = |key| set(key, vec![0; MAX_VALUE]);
    use PublishError::*;
    assert_eq!(refusal(id(1), vec![set("a", "x")]), NotOwn(id(1)));
    assert_eq!(refusal(id(0), vec![delete(&"k".repeat(MAX_KEY + 1))]), KeyTooLong(MAX_KEY + 1));
    assert!(matches!(refusal(id(0), vec![set("a", vec![0; MAX_VALUE + 1])]), ValueTooLong(_)));
    assert!(matches!(refusal(id(0), vec![big("a"), big("b"), big("c")]), UpdateTooLarge(_)));
    assert_eq!(refusal(id(0), vec![big("a")]), LogFull(1000));
    assert!(ada.node.take_output().store.is_empty() && ada.node.head(id(0)) == 0);
}

#[test]
fn newer_rows_are_refused() {
    let mut ada = ManualPeer::new(0);
    ada.publish(vec![set("file", "x")]);
    for key in ada.disk.keys() {
        let mut disk = ada.disk.clone();
        disk.get_mut(key).unwrap()[0] = 2;
        assert_eq!(load(0, disk).err(), Some(LoadError::NewerVersion { found: 2, known: 1 }));
    }
}

#[test]
fn a_damaged_log_is_an_error_if_own_and_dropped_if_not() {
    let mut ada = ManualPeer::new(0);
    ada.publish(vec![set("file", "x"), set("other", "y")]);
    let entry = ada.disk.keys().next().unwrap().clone();
    *ada.disk.get_mut(&entry).unwrap().last_mut().unwrap() ^= 1;
    assert_eq!(load(0, ada.disk.clone()).err(), Some(LoadError::DamagedLog(ada.id)));
    let bob = ManualPeer::with(1, Config::default(), HashKeys(0), ada.disk);
    assert_eq!((bob.node.origins(), bob.node.counters().damaged), (vec![], 1));
    assert!(bob.disk.keys().all(|key| key[0] == b'n'));
}

/// If this fails, peers of different builds can no longer talk to each other or load their old
/// homes. The expected hashes may change without a new format version only if the node now draws
/// its random numbers differently.
#[test]
fn formats_are_frozen() {
    let mut ada = ManualPeer::new(0);
    let mut bob = ManualPeer::new(1);
    let mut frames = vec![ada.publish(vec![set("big", [1; 70_000]), delete("gone")])];
    bob.sync(&mut ada, |frame| frames.push_mut(frame).clone());
    ada.publish(vec![set("small", "x")]);
    ada.sync(&mut bob, |frame| frames.push_mut(frame).clone());
    ada.publish(vec![delete("big"), set("medium", [1; 9_000])]);
    ada.publish(vec![delete("medium")]);
    bob.sync(&mut ada, |frame| frames.push_mut(frame).clone());
    ada.node.tick(START);
    ada.node.remove_neighbour(START, bob.id);
    frames.extend(ada.take_frames());
    let kinds: std::collections::BTreeSet<_> =
        frames.iter().map(|frame| gossip::FrameKind::of(frame)).collect();
    assert_eq!(kinds.len(), 10);
    let hash = |bytes: Vec<u8>| blake3::hash(&bytes).to_hex()[..16].to_owned();
    let rows = bob.disk.into_iter().flat_map(|(key, value)| [key, value].concat());
    assert_eq!(
        [hash(frames.concat()), hash(rows.collect())],
        ["41182bc43687317f", "18a25286c343a9c1"]
    );
}

#[test]
fn a_node_can_move_between_threads() {
    std::thread::spawn({
        let node = ManualPeer::new(0).node;
        move || node.head(id(0))
    })
    .join()
    .unwrap();
}
