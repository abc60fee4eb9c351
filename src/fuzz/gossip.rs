//! Gossip frames, as a node takes them in. An input is several, each after four bytes of length.

use std::{collections::BTreeMap, sync::LazyLock};

use ::gossip::{Change, Config, FrameKind, Id, Keys, Kind, MAX_FRAME, Millis, Node};
use bytes::Bytes;

use super::Parser;

pub const FRAMES: Parser = Parser {
    check: frames,
    seeds: || STORIES.iter().map(|story| story.input.clone()).collect(),
    words: &["\x02\0\0\0\x01\x09", "\0", "\x7f"],
};

const START: Millis = 1 << 40;
/// The time between two frames, so that timers run too.
const STEP: Millis = 300;
const ME: Id = Id([1; 16]);
/// Signs only what the stories publish.
const HONEST: Id = Id([2; 16]);
/// Signs anything, so that mutated frames get past the signature.
const CARELESS: Id = Id([3; 16]);

struct HashKeys;

impl Keys for HashKeys {
    fn sign(&self, _: Id, bytes: &[u8]) -> Vec<u8> {
        blake3::hash(bytes).as_bytes()[..8].into()
    }

    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool {
        origin == CARELESS || self.sign(origin, bytes) == signature
    }
}

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// A node with one neighbour, and what it has stored and delivered.
struct Peer {
    node: Node<HashKeys>,
    neighbour: Id,
    now: Millis,
    rows: Rows,
    delivered: BTreeMap<(Id, String), Bytes>,
}

impl Peer {
    fn new(me: Id, neighbour: Id, rows: Rows) -> Self {
        let config = Config { automatic: false, ..Config::default() };
        let node = Node::new(me, &[me], config, HashKeys, 0, rows.clone(), START);
        let mut node = node.expect("a node reads its own rows");
        [ME, HONEST, CARELESS].into_iter().for_each(|id| node.admit(START, id, Kind::Peer));
        node.add_neighbour(START, neighbour);
        node.link_up(START, neighbour);
        Self { node, neighbour, now: START, rows, delivered: BTreeMap::new() }
    }

    /// The node under test, with a log of its own to serve.
    fn receiver() -> Self {
        let mut peer = Self::new(ME, HONEST, Rows::new());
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
        output.store.into_iter().for_each(|(key, value)| set(&mut self.rows, key, value));
        for delivery in output.delivered {
            for Change { key, value } in delivery.changes {
                set(&mut self.delivered, (delivery.origin, key), value);
            }
        }
        output.send.into_iter().map(|(_, frame)| frame).collect()
    }

    fn shown(&self) -> BTreeMap<(Id, String), Bytes> {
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
struct Story {
    input: Vec<u8>,
    published: Vec<Change>,
}

static STORIES: LazyLock<Vec<Story>> = LazyLock::new(|| {
    let stories = |origin| {
        [
            story(origin, 5, |source| source),
            story(origin, 5, without_pushes),
            story(origin, 20_000, without_pushes),
            story(origin, 66_000, without_pushes),
        ]
    };
    [HONEST, CARELESS].into_iter().flat_map(stories).collect()
});

fn without_pushes(mut source: Peer) -> Peer {
    source.sent();
    Peer::new(source.node.origins()[0], ME, source.rows)
}

fn story(origin: Id, length: usize, then: fn(Peer) -> Peer) -> Story {
    let mut source = Peer::new(origin, ME, Rows::new());
    let mut published = Vec::new();
    for (key, length) in [("a", Some(length)), ("b", Some(1)), ("b", None), ("c", Some(0))] {
        source.publish(origin, key, length);
        published.push(Change { key: key.into(), value: source.node.get(origin, key).cloned() });
    }
    let (mut source, mut receiver, mut input) = (then(source), Peer::receiver(), Vec::new());
    let mut frames = source.sent();
    for _ in 0..8 {
        let mut answers = Vec::new();
        for frame in frames {
            input.extend((frame.len() as u32).to_le_bytes().iter().chain(&frame));
            answers.extend(receiver.receive(&frame));
        }
        frames = answers.iter().flat_map(|frame| source.receive(frame)).collect();
    }
    Story { input, published }
}

fn frames(mut input: &[u8]) -> Option<()> {
    let (mut peer, mut witness) = (Peer::receiver(), Peer::new(HONEST, ME, Rows::new()));
    while let Some((length, rest)) = input.split_first_chunk() {
        let frame;
        (frame, input) = rest.split_at(rest.len().min(u32::from_le_bytes(*length) as usize));
        let heads = [HONEST, CARELESS].map(|origin| (origin, peer.node.head(origin)));
        for answer in peer.receive(frame) {
            assert!(answer.len() <= MAX_FRAME && FrameKind::of(&answer).is_some());
            witness.receive(&answer);
        }
        assert!(heads.iter().all(|(origin, head)| peer.node.head(*origin) >= *head));
    }
    peer.sent();
    let counters = witness.node.counters();
    assert_eq!((counters.malformed, counters.forged, counters.oversized), (0, 0, 0));

    for (key, value) in peer.node.entries(HONEST) {
        let held = Change { key: key.into(), value: Some(value.clone()) };
        assert!(STORIES.iter().any(|story| story.published.contains(&held)), "{key} is forged");
    }
    assert_eq!(peer.node.entries(ME).count(), 1);
    assert_eq!(peer.delivered, peer.shown());
    let restarted = Peer::new(ME, HONEST, peer.rows.clone());
    assert_eq!((restarted.shown(), restarted.node.counters().damaged), (peer.shown(), 0));
    (peer.node.origins().len() > 1).then_some(())
}
