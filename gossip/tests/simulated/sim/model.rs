//! The reference model: a list of every update ever published, replayed in sequence order.
//!
//! Each update also sets a *marker*, a key of its own that is never deleted. So the markers that a
//! peer shows say exactly which updates it has, however they reached it. After every delivery:
//!
//! - the peer's entries must equal the replay of those updates;
//! - the peer must have every update that their writer had when it wrote them;
//! - the peer must not have lost a marker.
//!
//! A deleted key that came back would break the first or the last rule.
//!
//! A peer may empty a log only if it expelled the origin. After a restart it must have all that it
//! had at its last sync, unless its home was restored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use bytes::Bytes;
use gossip::{Change, Delivery, Id, Node, Output};

use super::{AUTHORITY, HashKeys, id, set};

const MARKER: &str = "mark/";

type Entries = BTreeMap<String, Bytes>;

struct Update {
    origin: Id,
    seq: u64,
    changes: Vec<Change>,
    /// The markers that the writer had when it published this update.
    after: Vec<usize>,
}

/// The result of applying all the deliveries of one log at one peer.
#[derive(Default)]
struct View {
    head: u64,
    entries: Entries,
}

#[derive(Default)]
pub struct Model {
    updates: Vec<Update>,
    views: BTreeMap<(usize, Id), View>,
    /// For each view, the head and the markers that must survive a power cut.
    durable: BTreeMap<(usize, Id), (u64, Vec<usize>)>,
    /// Expulsions whose deletes are still to be delivered.
    expulsions: Vec<(usize, Id)>,
}

impl Model {
    pub fn next_marker(&self) -> Change {
        set(&format!("{MARKER}{}", self.updates.len()), [])
    }

    pub fn record(&mut self, origin: Id, seq: u64, changes: Vec<Change>, writer: Option<usize>) {
        let is_reused = self.updates.iter().any(|old| old.origin == origin && old.seq == seq);
        assert!(!is_reused, "{origin} reused number {seq}");
        let view = writer.and_then(|writer| self.views.get(&(writer, origin)));
        let after = view.map(|view| markers(&view.entries)).unwrap_or_default();
        self.updates.push(Update { origin, seq, changes, after });
    }

    pub fn on_start(&mut self, peer: usize, node: &Node<HashKeys>) {
        self.views.retain(|(other, _), _| *other != peer);
        for origin in node.origins() {
            let view = View { head: node.head(origin), entries: entries(node, origin) };
            self.views.insert((peer, origin), view);
            self.check(peer, origin);
        }
        for (&(_, origin), (head, synced)) in self.durable.range(peer_range(peer)) {
            let held = self.views.get(&(peer, origin)).map(|view| markers(&view.entries));
            let has_all =
                held.is_some_and(|held| synced.iter().all(|marker| held.contains(marker)));
            assert!(
                has_all && node.head(origin) >= *head,
                "peer {peer} lost synced updates of {origin}"
            );
        }
        self.on_sync(peer);
    }

    pub fn on_restore(&mut self, peer: usize) {
        self.durable.retain(|(other, _), _| *other != peer);
    }

    /// Must be called just before the driver expels `origin`.
    pub fn on_expel(&mut self, peer: usize, origin: Id, node: &Node<HashKeys>) {
        if origin != id(peer) && node.head(origin) > 0 {
            self.expulsions.push((peer, origin));
        }
    }

    /// Checks one output of a node. A peer's own updates and the authority's must be durable
    /// whether or not the node asks for a sync.
    pub fn on_output(&mut self, peer: usize, output: &Output) {
        for delivery in &output.delivered {
            self.on_delivery(peer, delivery);
        }
        let must_be_durable =
            |delivery: &Delivery| [id(peer), AUTHORITY].contains(&delivery.origin);
        if output.sync || output.delivered.iter().any(must_be_durable) {
            self.on_sync(peer);
        }
    }

    fn on_sync(&mut self, peer: usize) {
        for (key, view) in self.views.range(peer_range(peer)) {
            self.durable.insert(*key, (view.head, markers(&view.entries)));
        }
    }

    fn on_delivery(&mut self, peer: usize, Delivery { origin, head, changes }: &Delivery) {
        let view = self.views.entry((peer, *origin)).or_default();
        assert!(*head >= view.head, "the head of {origin} went back at peer {peer}");
        view.head = *head;
        let mut lost_a_marker = false;
        for change in changes {
            lost_a_marker |= change.value.is_none() && change.key.starts_with(MARKER);
            apply(&mut view.entries, change);
        }
        if lost_a_marker {
            // Only expelling the origin may remove a marker, and that removes every entry.
            assert!(view.entries.is_empty(), "peer {peer} lost an update of {origin}");
            let expulsion = self.expulsions.iter().position(|due| *due == (peer, *origin));
            let Some(expulsion) = expulsion else {
                panic!("peer {peer} dropped the log of {origin}, which was not expelled");
            };
            self.expulsions.swap_remove(expulsion);
            self.views.remove(&(peer, *origin));
            self.durable.remove(&(peer, *origin));
        } else {
            self.check(peer, *origin);
        }
    }

    /// The updates that `peer` holds, each with its origin.
    pub fn held_by(&self, peer: usize) -> BTreeSet<(Id, usize)> {
        let views = self.views.range(peer_range(peer));
        let markers = views.flat_map(|(_, view)| markers(&view.entries));
        markers.map(|marker| (self.updates[marker].origin, marker)).collect()
    }

    /// Checks that what the node holds is what it has delivered.
    pub fn check_node(&self, peer: usize, node: &Node<HashKeys>) {
        for origin in node.origins() {
            let delivered = self.views[&(peer, origin)].entries.iter();
            let same = node.entries(origin).eq(delivered.map(|(key, value)| (key.as_str(), value)));
            assert!(same, "peer {peer} did not deliver what it holds of {origin}");
        }
    }

    fn check(&self, peer: usize, origin: Id) {
        let visible = &self.views[&(peer, origin)].entries;
        let held = markers(visible);
        let mut updates: Vec<_> = held.iter().map(|&marker| &self.updates[marker]).collect();
        updates.sort_by_key(|update| update.seq);
        let mut replay = BTreeMap::new();
        for update in updates {
            assert_eq!(update.origin, origin);
            let is_in_order = update.after.iter().all(|marker| held.contains(marker));
            assert!(is_in_order, "peer {peer} got an update of {origin} out of order");
            replay.extend(update.changes.iter().map(|change| (&change.key, &change.value)));
        }
        let live = || replay.iter().filter_map(|(key, value)| Some((*key, value.as_ref()?)));
        assert!(
            live().eq(visible),
            "peer {peer} shows {:?} of {origin}, but its updates add up to {:?}",
            visible.iter().map(|(key, value)| (key, value.len())).collect::<Vec<_>>(),
            live().map(|(key, value)| (key, value.len())).collect::<Vec<_>>(),
        );
    }
}

fn peer_range(peer: usize) -> RangeInclusive<(usize, Id)> {
    (peer, Id([0; 16]))..=(peer, Id([0xFF; 16]))
}

fn entries(node: &Node<HashKeys>, origin: Id) -> Entries {
    node.entries(origin).map(|(key, value)| (key.to_owned(), value.clone())).collect()
}

fn markers(entries: &Entries) -> Vec<usize> {
    entries.keys().filter_map(|key| key.strip_prefix(MARKER)?.parse().ok()).collect()
}

fn apply(entries: &mut Entries, change: &Change) {
    match &change.value {
        Some(value) => entries.insert(change.key.clone(), value.clone()),
        None => entries.remove(&change.key),
    };
}
