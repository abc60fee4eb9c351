//! Peers that run outside the simulator. The test itself passes their frames and sets their clocks.

use std::cell::Cell;

use bytes::Bytes;
use gossip::{Change, Config, FrameKind, Id, Keys, Kind, Millis, Node};

use crate::sim::{self, Disk, HashKeys, START, id};

pub struct ManualPeer {
    pub id: Id,
    pub node: Node<HashKeys>,
    pub disk: Disk,
    /// The peer's wall clock. It advances only when a test changes it.
    pub now: Millis,
}

impl ManualPeer {
    pub fn new(peer: usize) -> Self {
        Self::with(peer, Config::default(), HashKeys(0), Disk::new())
    }

    /// Creates a peer that admits peers 0 to 2 and has one linked neighbour: peer 1 if it is peer
    /// 0, and otherwise peer 0.
    pub fn with(peer: usize, config: Config, keys: HashKeys, disk: Disk) -> Self {
        let me = id(peer);
        let config = Config { automatic: false, ..config };
        let mut node = Node::new(me, &[me], config, keys, 0, disk.clone(), START).expect("rows");
        for other in 0..3 {
            node.admit(START, id(other), Kind::Peer);
        }
        let other = if peer == 0 { id(1) } else { id(0) };
        node.add_neighbour(START, other);
        node.link_up(START, other);
        let mut created = Self { id: me, node, disk, now: START };
        created.take_frames();
        created
    }

    /// Publishes an update, and returns the frame that pushes it.
    pub fn publish(&mut self, changes: Vec<Change>) -> Bytes {
        self.node.publish(self.now, self.id, changes).expect("an update within the limits");
        self.take_frames().pop().expect("a push")
    }

    pub fn receive(&mut self, from: Id, frame: &[u8]) -> Vec<Bytes> {
        self.node.receive(self.now, from, frame);
        self.take_frames()
    }

    /// Stores the node's rows, and returns its frames.
    pub fn take_frames(&mut self) -> Vec<Bytes> {
        let output = self.node.take_output();
        sim::write(&mut self.disk, output.store);
        output.send.into_iter().map(|(_, frame)| frame).collect()
    }

    /// Exchanges frames with `other` as on a new link, until neither has more to send. Every frame
    /// passes through `tamper`.
    pub fn sync(&mut self, other: &mut Self, mut tamper: impl FnMut(Bytes) -> Bytes) {
        self.node.link_up(self.now, other.id);
        let mut frames = self.take_frames();
        let mut from = self;
        let mut to = other;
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
pub struct CountingKeys<'a>(pub &'a Cell<u32>);

impl Keys for CountingKeys<'_> {
    fn sign(&self, origin: Id, bytes: &[u8]) -> Vec<u8> {
        HashKeys(0).sign(origin, bytes)
    }

    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool {
        self.0.update(|count| count + 1);
        HashKeys(0).verify(origin, bytes, signature)
    }
}

/// Returns the frame in which `source` offers a snapshot of its log to a peer that has none of it.
/// The log must be too large for one part.
pub fn offer_of(source: &mut ManualPeer) -> Bytes {
    let mut requester = ManualPeer::new(9);
    let mut frames = Vec::new();
    requester.node.admit(START, source.id, Kind::Peer);
    requester.sync(source, |frame| frames.push_mut(frame).clone());
    frames.into_iter().find(|frame| is_kind(FrameKind::Repair, frame)).expect("an offer")
}

pub fn is_kind(kind: FrameKind, frame: &[u8]) -> bool {
    FrameKind::of(frame) == Some(kind)
}
