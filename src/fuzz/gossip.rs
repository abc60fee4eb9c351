//! Gossip frames, as a node receives them. An input is several frames, each after a four-byte
//! length.

use std::{collections::BTreeMap, sync::LazyLock};

use ::gossip::{Change, Config, FrameKind, Id, Keys, Kind, MAX_FRAME, Millis, Node};
use bytes::Bytes;

use super::Parser;

pub const FRAMES: Parser = Parser {
    check: frames,
    seeds: || TRANSCRIPTS.iter().map(|transcript| transcript.input.clone()).collect(),
    words: &["\x02\0\0\0\x01\x09", "\0", "\x7f"],
};

const START: Millis = 1 << 40;
/// The time between two frames, so that timers run too.
const STEP: Millis = 300;
const ME: Id = Id([1; 16]);
/// This origin signs only what the transcripts publish.
const HONEST: Id = Id([2; 16]);
/// Any signature passes for this origin, so that mutated frames get past that check.
const UNVERIFIED: Id = Id([3; 16]);

struct HashKeys;

impl Keys for HashKeys {
    fn sign(&self, _: Id, bytes: &[u8]) -> Vec<u8> {
        blake3::hash(bytes).as_bytes()[..8].into()
    }

    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool {
        origin == UNVERIFIED || self.sign(origin, bytes) == signature
    }
}

type StoredRows = BTreeMap<Vec<u8>, Vec<u8>>;

/// A node with one neighbour, and what it has stored and delivered.
struct FuzzNode {
    node: Node<HashKeys>,
    neighbour: Id,
    now: Millis,
    rows: StoredRows,
    delivered: BTreeMap<(Id, String), Bytes>,
}

impl FuzzNode {
    fn new(me: Id, neighbour: Id, rows: StoredRows) -> Self {
        let config = Config { automatic: false, ..Config::default() };
        let node = Node::new(me, &[me], config, HashKeys, 0, rows.clone(), START);
        let mut node = node.expect("a node reads its own rows");
        for id in [ME, HONEST, UNVERIFIED] {
            node.admit(START, id, Kind::Peer);
        }
        node.add_neighbour(START, neighbour);
        node.link_up(START, neighbour);
        Self { node, neighbour, now: START, rows, delivered: BTreeMap::new() }
    }

    /// The node under test, with a log of its own to serve.
    fn receiver() -> Self {
        let mut peer = Self::new(ME, HONEST, StoredRows::new());
        peer.publish(ME, "mine", Some(3));
        peer
    }

    fn publish(&mut self, origin: Id, key: &str, length: Option<usize>) {
        let change = Change { key: key.into(), value: length.map(|length| vec![7; length].into()) };
        self.node.publish(self.now, origin, vec![change]).expect("it is within the limits");
    }

    fn receive(&mut self, frame: &[u8]) -> Vec<Bytes> {
        self.now += STEP;
        self.node.receive(self.now, self.neighbour, frame);
        self.node.tick(self.now);
        self.sent()
    }

    fn sent(&mut self) -> Vec<Bytes> {
        let output = self.node.take_output();
        for (key, value) in output.store {
            set(&mut self.rows, key, value);
        }
        for delivery in output.delivered {
            for Change { key, value } in delivery.changes {
                set(&mut self.delivered, (delivery.origin, key), value);
            }
        }
        output.send.into_iter().map(|(_, frame)| frame).collect()
    }

    fn entries(&self) -> BTreeMap<(Id, String), Bytes> {
        let of = |origin| {
            self.node.entries(origin).map(move |(key, value)| ((origin, key.into()), value.clone()))
        };
        self.node.origins().into_iter().flat_map(of).collect()
    }
}

fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

/// The frames by which the receiver learns a log, and each value that the log ever had.
struct Transcript {
    input: Vec<u8>,
    published: Vec<Change>,
}

static TRANSCRIPTS: LazyLock<Vec<Transcript>> = LazyLock::new(|| {
    let transcripts = |origin| {
        [
            transcript(origin, 5, |source| source),
            transcript(origin, 5, without_pushes),
            transcript(origin, 20_000, without_pushes),
            transcript(origin, 66_000, without_pushes),
        ]
    };
    [HONEST, UNVERIFIED].into_iter().flat_map(transcripts).collect()
});

fn without_pushes(mut source: FuzzNode) -> FuzzNode {
    source.sent();
    FuzzNode::new(source.node.origins()[0], ME, source.rows)
}

fn transcript(origin: Id, length: usize, then: fn(FuzzNode) -> FuzzNode) -> Transcript {
    let mut source = FuzzNode::new(origin, ME, StoredRows::new());
    let mut published = Vec::new();
    for (key, length) in [("a", Some(length)), ("b", Some(1)), ("b", None), ("c", Some(0))] {
        source.publish(origin, key, length);
        published.push(Change { key: key.into(), value: source.node.get(origin, key).cloned() });
    }
    let mut source = then(source);
    let mut receiver = FuzzNode::receiver();
    let mut input = Vec::new();
    let mut frames = source.sent();
    for _ in 0..8 {
        let mut answers = Vec::new();
        for frame in frames {
            input.extend((frame.len() as u32).to_le_bytes().iter().chain(&frame));
            answers.extend(receiver.receive(&frame));
        }
        frames = answers.iter().flat_map(|frame| source.receive(frame)).collect();
    }
    Transcript { input, published }
}

fn frames(mut input: &[u8]) -> Option<()> {
    let mut peer = FuzzNode::receiver();
    let mut observer = FuzzNode::new(HONEST, ME, StoredRows::new());
    while let Some((length, rest)) = input.split_first_chunk() {
        let frame;
        (frame, input) = rest.split_at(rest.len().min(u32::from_le_bytes(*length) as usize));
        let heads = [HONEST, UNVERIFIED].map(|origin| (origin, peer.node.head(origin)));
        for answer in peer.receive(frame) {
            assert!(answer.len() <= MAX_FRAME && FrameKind::of(&answer).is_some());
            observer.receive(&answer);
        }
        assert!(heads.iter().all(|(origin, head)| peer.node.head(*origin) >= *head));
    }
    peer.sent();
    let counters = observer.node.counters();
    assert_eq!((counters.malformed, counters.forged, counters.oversized), (0, 0, 0));

    for (key, value) in peer.node.entries(HONEST) {
        let change = Change { key: key.into(), value: Some(value.clone()) };
        assert!(
            TRANSCRIPTS.iter().any(|transcript| transcript.published.contains(&change)),
            "{key} is forged"
        );
    }
    assert_eq!(peer.node.entries(ME).count(), 1);
    assert_eq!(peer.delivered, peer.entries());
    let restarted = FuzzNode::new(ME, HONEST, peer.rows.clone());
    assert_eq!((restarted.entries(), restarted.node.counters().damaged), (peer.entries(), 0));
    (peer.node.origins().len() > 1).then_some(())
}
