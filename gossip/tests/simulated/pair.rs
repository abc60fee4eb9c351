//! Nodes whose frames a test carries by hand.

use std::cell::Cell;

use bytes::Bytes;
use gossip::{Change, Config, FrameKind, Id, Keys, Kind, Millis, Node};

use crate::sim::{self, Disk, HashKeys, START, id};

pub struct Hand {
    pub id: Id,
    pub node: Node<HashKeys>,
    pub disk: Disk,
    /// Stands still unless a test moves it.
    pub now: Millis,
}

impl Hand {
    pub fn new(peer: usize) -> Self {
        Self::with(peer, Config::default(), HashKeys(0), Disk::new())
    }

    /// Admits peers 0 to 2, and has a link to the other of 0 and 1, as its only neighbour.
    pub fn with(peer: usize, config: Config, keys: HashKeys, disk: Disk) -> Self {
        let (me, config) = (id(peer), Config { automatic: false, ..config });
        let mut node = Node::new(me, &[me], config, keys, 0, disk.clone(), START).expect("rows");
        (0..3).for_each(|other| node.admit(START, id(other), Kind::Peer));
        let other = id(usize::from(peer == 0));
        node.add_neighbour(START, other);
        node.link_up(START, other);
        let mut hand = Self { id: me, node, disk, now: START };
        hand.sent();
        hand
    }

    /// Returns the frame that pushes the update.
    pub fn publish(&mut self, changes: Vec<Change>) -> Bytes {
        self.node.publish(self.now, self.id, changes).expect("an update within the limits");
        self.sent().pop().expect("a push")
    }

    pub fn receive(&mut self, from: Id, frame: &[u8]) -> Vec<Bytes> {
        self.node.receive(self.now, from, frame);
        self.sent()
    }

    /// Stores the node's rows, and returns its frames.
    pub fn sent(&mut self) -> Vec<Bytes> {
        let output = self.node.take_output();
        sim::write(&mut self.disk, output.store);
        output.send.into_iter().map(|(_, frame)| frame).collect()
    }

    /// Swaps views, as on a new link, passing every frame through `tamper`.
    pub fn sync(&mut self, other: &mut Self, mut tamper: impl FnMut(Bytes) -> Bytes) {
        self.node.link_up(self.now, other.id);
        let mut frames = self.sent();
        let (mut from, mut to) = (self, other);
        while !frames.is_empty() {
            frames = frames.into_iter().flat_map(|f| to.receive(from.id, &tamper(f))).collect();
            std::mem::swap(&mut from, &mut to);
        }
    }

    pub fn keys(&self, origin: Id) -> Vec<&str> {
        self.node.entries(origin).map(|(key, _)| key).collect()
    }

    pub fn disk_bytes(&self) -> usize {
        self.disk.iter().map(|(key, value)| key.len() + value.len()).sum()
    }
}

/// Counts signature checks.
pub struct Counting<'a>(pub &'a Cell<u32>);

impl Keys for Counting<'_> {
    fn sign(&self, origin: Id, bytes: &[u8]) -> Vec<u8> {
        HashKeys(0).sign(origin, bytes)
    }

    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool {
        self.0.update(|count| count + 1);
        HashKeys(0).verify(origin, bytes, signature)
    }
}

/// The frame in which `source` offers its log, which must be large, to a peer that has none of it.
pub fn offer_of(source: &mut Hand) -> Bytes {
    let (mut asker, mut frames) = (Hand::new(9), Vec::new());
    asker.node.admit(START, source.id, Kind::Peer);
    asker.sync(source, |frame| frames.push_mut(frame).clone());
    frames.into_iter().find(|frame| is(FrameKind::Repair, frame)).expect("an offer")
}

pub fn is(kind: FrameKind, frame: &[u8]) -> bool {
    FrameKind::of(frame) == Some(kind)
}
