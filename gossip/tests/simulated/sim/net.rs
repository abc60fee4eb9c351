//! The simulated network: links that are dialled on demand, and the queue of events.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use fastrand::Rng;
use gossip::{FrameKind, MAX_FRAME};

use super::{Cluster, TICK, id};

/// The number of one-way trips that the TCP and TLS handshakes take together.
const HANDSHAKE_TRIPS: u64 = 4;
const DIAL_TIMEOUT: u64 = 2_000;
const IDLE_CLOSE: u64 = 60_000;

#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The one-way delay of a link.
    pub delay: u64,
    /// The most extra delay that a frame may get at random, which reorders frames.
    pub jitter: u64,
    pub loss: f64,
    pub duplication: f64,
}

/// One end of a link. The two ends of a link have the same serial.
#[derive(Copy, Clone)]
struct Link {
    serial: u64,
    ready: u64,
    heard: u64,
}

enum Event {
    Tick,
    /// A connection attempt by `from` arrives.
    Dialled {
        from: usize,
        serial: u64,
    },
    Up {
        other: usize,
        serial: u64,
    },
    Down {
        other: usize,
        serial: u64,
    },
    Frame {
        from: usize,
        serial: u64,
        frame: Bytes,
    },
}

pub struct Net {
    pub faults: Faults,
    /// All frames to this peer are lost, but its links stay up.
    pub drop_frames_to: Option<usize>,
    /// A sample of recently sent frames, from which tests make forgeries.
    pub recent_frames: VecDeque<Bytes>,
    /// The number of dials so far. `handshakes` counts those that succeeded.
    pub dials: u64,
    pub handshakes: u64,
    rng: Rng,
    links: Vec<BTreeMap<usize, Link>>,
    queue: BTreeMap<u64, VecDeque<(usize, Event)>>,
}

impl Net {
    pub(super) fn new(rng: Rng) -> Self {
        Self {
            faults: Faults { delay: 10, ..Faults::default() },
            drop_frames_to: None,
            recent_frames: VecDeque::new(),
            dials: 0,
            handshakes: 0,
            rng,
            links: Vec::new(),
            queue: BTreeMap::new(),
        }
    }

    pub(super) fn add_peer(&mut self, first_tick: u64) {
        self.schedule(first_tick, self.links.len(), Event::Tick);
        self.links.push(BTreeMap::new());
    }

    pub(super) fn forget_links(&mut self, peer: usize) {
        self.links[peer].clear();
    }

    fn schedule(&mut self, at: u64, peer: usize, event: Event) {
        self.queue.entry(at).or_default().push_back((peer, event));
    }

    fn next(&mut self, end: u64) -> Option<(u64, usize, Event)> {
        let mut first = self.queue.first_entry().filter(|first| *first.key() <= end)?;
        let at = *first.key();
        let (peer, event) = first.get_mut().pop_front()?;
        if first.get().is_empty() {
            first.remove();
        }
        Some((at, peer, event))
    }

    fn link_end(&mut self, peer: usize, other: usize, serial: u64) -> Option<&mut Link> {
        self.links[peer].get_mut(&other).filter(|link| link.serial == serial)
    }
}

impl Cluster {
    /// Dials `to`, unless there is a link already.
    pub fn link(&mut self, from: usize, to: usize) {
        if self.net.links[from].contains_key(&to) {
            return;
        }
        self.net.dials += 1;
        let serial = self.net.dials;
        let handshake = HANDSHAKE_TRIPS * self.net.faults.delay;
        let ready = self.now + handshake;
        self.net.links[from].insert(to, Link { serial, ready, heard: ready });
        if self.knows_address(from, to) {
            self.net.schedule(ready, to, Event::Dialled { from, serial });
        } else {
            self.net.schedule(self.now + 1, from, Event::Down { other: to, serial });
        }
    }

    pub(super) fn send(&mut self, from: usize, to: usize, frame: Bytes) {
        assert!(frame.len() <= MAX_FRAME);
        let kind = FrameKind::of(&frame).expect("a frame of a known kind");
        let traffic = self.traffic.entry(kind).or_default();
        traffic.frames += 1;
        traffic.bytes += frame.len() as u64;
        self.link(from, to);
        let net = &mut self.net;
        if net.rng.u8(..16) == 0 {
            net.recent_frames.push_front(frame.clone());
            net.recent_frames.truncate(256);
        }
        let Link { serial, ready, .. } = net.links[from][&to];
        let Faults { delay, jitter, loss, duplication } = net.faults;
        let copies = if net.rng.f64() < duplication { 2 } else { 1 };
        for _ in 0..copies {
            if net.rng.f64() >= loss && net.drop_frames_to != Some(to) {
                let at = self.now.max(ready) + delay + net.rng.u64(..=jitter);
                net.schedule(at, to, Event::Frame { from, serial, frame: frame.clone() });
            }
        }
    }

    /// Handles the next event up to `end`, if there is one.
    pub(super) fn step(&mut self, end: u64) -> bool {
        let Some((now, peer, event)) = self.net.next(end) else { return false };
        self.now = now;
        match event {
            Event::Tick if self.peers[peer].has_left => {}
            Event::Tick => {
                self.net.schedule(now + TICK, peer, Event::Tick);
                self.tick(peer);
                if now % 1000 < TICK {
                    self.close_idle_links(peer);
                }
            }
            Event::Dialled { from, serial } => self.dialled(peer, from, serial),
            Event::Up { other, serial } => {
                if self.net.link_end(peer, other, serial).is_some() {
                    self.call(peer, |node, now| node.link_up(now, id(other)));
                }
            }
            Event::Down { other, serial } => {
                if self.net.link_end(peer, other, serial).is_some() {
                    self.net.links[peer].remove(&other);
                    self.call(peer, |node, now| node.link_down(now, id(other)));
                }
            }
            Event::Frame { from, .. } if !self.can_reach(from, peer) => {}
            Event::Frame { from, serial, frame } => match self.net.link_end(peer, from, serial) {
                Some(link) => {
                    link.heard = now;
                    self.call(peer, |node, now| node.receive(now, id(from), &frame));
                }
                None => {
                    let reset = Event::Down { other: peer, serial };
                    self.net.schedule(now + self.net.faults.delay, from, reset);
                }
            },
        }
        true
    }

    fn dialled(&mut self, peer: usize, from: usize, serial: u64) {
        let now = self.now;
        if self.net.link_end(from, peer, serial).is_none() {
            return;
        }
        if self.can_reach(from, peer) && !self.peers[peer].dials_out_only {
            // This replaces a stale link, or a dial in the other direction.
            self.net.links[peer].insert(from, Link { serial, ready: now, heard: now });
            self.net.handshakes += 1;
            self.net.schedule(now, peer, Event::Up { other: from, serial });
            self.net.schedule(now, from, Event::Up { other: peer, serial });
        } else {
            self.net.schedule(now + DIAL_TIMEOUT, from, Event::Down { other: peer, serial });
        }
    }

    fn can_reach(&self, from: usize, to: usize) -> bool {
        self.is_up(to) && self.peers[from].partition == self.peers[to].partition
    }

    fn close_idle_links(&mut self, peer: usize) {
        let idle = self.net.links[peer].iter().filter(|(_, l)| self.now >= l.heard + IDLE_CLOSE);
        for (other, serial) in idle.map(|(other, link)| (*other, link.serial)).collect::<Vec<_>>() {
            self.net.schedule(self.now, peer, Event::Down { other, serial });
        }
    }
}
