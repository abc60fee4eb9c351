//! The naive model: a list of every update ever made, replayed in the order of their numbers.
//!
//! Each update also sets a *mark*, a key of its own that is never deleted. So the marks that a
//! peer shows say exactly which updates it holds, however they reached it. After every delivery
//! the peer must show the replay of those updates and nothing else, must hold all that their
//! writer held, and must have lost no mark. A key that came back would break the first or the last.
//!
//! A log may be emptied only where its origin was expelled. What a peer held at its last sync it
//! must hold after a restart, unless its home was restored.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use bytes::Bytes;
use gossip::{Change, Delivery, Id, Node, Output};

use super::{AUTHORITY, HashKeys, id, set};

const MARK: &str = "mark/";

type Entries = BTreeMap<String, Bytes>;

struct Update {
    origin: Id,
    seq: u64,
    changes: Vec<Change>,
    /// The marks that its writer showed before it.
    after: Vec<usize>,
}

/// What the deliveries of one log to one peer add up to.
#[derive(Default)]
struct View {
    head: u64,
    entries: Entries,
}

#[derive(Default)]
pub struct Model {
    updates: Vec<Update>,
    views: BTreeMap<(usize, Id), View>,
    /// The head and the marks of each view that must survive a power cut.
    durable: BTreeMap<(usize, Id), (u64, Vec<usize>)>,
    /// Expulsions whose deletes are still to be delivered.
    expulsions: Vec<(usize, Id)>,
}

impl Model {
    pub fn next_mark(&self) -> Change {
        set(&format!("{MARK}{}", self.updates.len()), [])
    }

    pub fn record(&mut self, origin: Id, seq: u64, changes: Vec<Change>, writer: Option<usize>) {
        let is_reused = self.updates.iter().any(|old| old.origin == origin && old.seq == seq);
        assert!(!is_reused, "{origin} reused number {seq}");
        let view = writer.and_then(|writer| self.views.get(&(writer, origin)));
        let after = view.map(|view| marks(&view.entries)).unwrap_or_default();
        self.updates.push(Update { origin, seq, changes, after });
    }

    pub fn started(&mut self, peer: usize, node: &Node<HashKeys>) {
        self.views.retain(|(other, _), _| *other != peer);
        for origin in node.origins() {
            let view = View { head: node.head(origin), entries: entries(node, origin) };
            self.views.insert((peer, origin), view);
            self.check(peer, origin);
        }
        for (&(_, origin), (head, synced)) in self.durable.range(of(peer)) {
            let held = self.views.get(&(peer, origin)).map(|view| marks(&view.entries));
            let is_whole = held.is_some_and(|held| synced.iter().all(|mark| held.contains(mark)));
            assert!(
                is_whole && node.head(origin) >= *head,
                "peer {peer} lost synced updates of {origin}"
            );
        }
        self.synced(peer);
    }

    pub fn restored(&mut self, peer: usize) {
        self.durable.retain(|(other, _), _| *other != peer);
    }

    /// The driver is about to expel `origin`.
    pub fn expelling(&mut self, peer: usize, origin: Id, node: &Node<HashKeys>) {
        if origin != id(peer) && node.head(origin) > 0 {
            self.expulsions.push((peer, origin));
        }
    }

    /// Own updates and the authority's must be durable whether or not the node asks for a sync.
    pub fn carried_out(&mut self, peer: usize, output: &Output) {
        output.delivered.iter().for_each(|delivery| self.delivered(peer, delivery));
        let is_vital = |delivery: &Delivery| [id(peer), AUTHORITY].contains(&delivery.origin);
        if output.sync || output.delivered.iter().any(is_vital) {
            self.synced(peer);
        }
    }

    fn synced(&mut self, peer: usize) {
        for (key, view) in self.views.range(of(peer)) {
            self.durable.insert(*key, (view.head, marks(&view.entries)));
        }
    }

    fn delivered(&mut self, peer: usize, Delivery { origin, head, changes }: &Delivery) {
        let view = self.views.entry((peer, *origin)).or_default();
        assert!(*head >= view.head, "the head of {origin} went back at peer {peer}");
        view.head = *head;
        let mut lost_a_mark = false;
        for change in changes {
            lost_a_mark |= change.value.is_none() && change.key.starts_with(MARK);
            apply(&mut view.entries, change);
        }
        if lost_a_mark {
            // Only expelling an origin may do that, and it takes everything.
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
        let views = self.views.range(of(peer));
        let marks = views.flat_map(|(_, view)| marks(&view.entries));
        marks.map(|mark| (self.updates[mark].origin, mark)).collect()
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
        let shown = &self.views[&(peer, origin)].entries;
        let held = marks(shown);
        let mut updates: Vec<_> = held.iter().map(|&mark| &self.updates[mark]).collect();
        updates.sort_by_key(|update| update.seq);
        let mut replay = BTreeMap::new();
        for update in updates {
            assert_eq!(update.origin, origin);
            let is_in_order = update.after.iter().all(|mark| held.contains(mark));
            assert!(is_in_order, "peer {peer} got an update of {origin} out of order");
            replay.extend(update.changes.iter().map(|change| (&change.key, &change.value)));
        }
        let live = || replay.iter().filter_map(|(key, value)| Some((*key, value.as_ref()?)));
        assert!(
            live().eq(shown),
            "peer {peer} shows {:?} of {origin}, but its updates add up to {:?}",
            shown.iter().map(|(key, value)| (key, value.len())).collect::<Vec<_>>(),
            live().map(|(key, value)| (key, value.len())).collect::<Vec<_>>(),
        );
    }
}

fn of(peer: usize) -> RangeInclusive<(usize, Id)> {
    (peer, Id([0; 16]))..=(peer, Id([0xFF; 16]))
}

fn entries(node: &Node<HashKeys>, origin: Id) -> Entries {
    node.entries(origin).map(|(key, value)| (key.to_owned(), value.clone())).collect()
}

fn marks(entries: &Entries) -> Vec<usize> {
    entries.keys().filter_map(|key| key.strip_prefix(MARK)?.parse().ok()).collect()
}

fn apply(entries: &mut Entries, change: &Change) {
    match &change.value {
        Some(value) => entries.insert(change.key.clone(), value.clone()),
        None => entries.remove(&change.key),
    };
}
