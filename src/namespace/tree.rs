//! The index of all announced exposures, by whole path segments.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;
use smallvec::SmallVec;
use voms::{PeerId, VoPath};

use super::{Exposure, ExposureId};

/// The tree's contents depend only on which exposures are in it, never on the order of their
/// arrival.
#[derive(Debug, Default)]
pub struct Tree {
    pub(super) root: PathNode,
    /// The depths of each peer's exposures, added up. Every level can cost a node.
    levels: HashMap<PeerId, usize>,
}

/// This is enough for 100,000 exposures five levels down. A peer never announces more unless it was
/// modified, and only then can the order of arrival matter.
const MAX_LEVELS_PER_PEER: usize = 600_000;

/// Every node has an exposure at or below it, except an empty root. Names and a lone exposure are
/// held inline, because cache misses dominate the cost of a lookup in a large tree.
#[derive(Debug, Default)]
pub(super) struct PathNode {
    /// These are ordered by peer and stamp.
    pub exposures: SmallVec<[Arc<Exposure>; 1]>,
    /// The keys are normalized names.
    pub children: HashMap<CompactString, PathNode>,
}

impl Tree {
    /// Adds `exposure`, in place of its peer's earlier one with that id.
    pub fn insert(&mut self, exposure: Exposure) {
        self.remove(exposure.peer, &exposure.id());
        if !self.has_room(exposure.peer, &exposure.path) {
            return;
        }
        *self.levels.entry(exposure.peer).or_default() += 1 + exposure.path.depth();
        let mut node = &mut self.root;
        for name in exposure.path.key_segments() {
            node = node.children.entry(name.into()).or_default();
        }
        let position = node
            .exposures
            .partition_point(|other| (other.peer, other.stamp) < (exposure.peer, exposure.stamp));
        node.exposures.insert(position, exposure.into());
    }

    pub fn has_room(&self, peer: PeerId, path: &VoPath) -> bool {
        self.levels.get(&peer).unwrap_or(&0) + path.depth() < MAX_LEVELS_PER_PEER
    }

    pub fn remove(&mut self, peer: PeerId, id: &ExposureId) {
        if self.get(peer, id).is_some() {
            self.levels.entry(peer).and_modify(|levels| *levels -= 1 + id.path.depth());
            self.root.remove((peer, id.stamp), &mut id.path.key_segments());
        }
    }

    pub fn get(&self, peer: PeerId, id: &ExposureId) -> Option<&Arc<Exposure>> {
        let here = self.at(&id.path);
        here.get(
            here.binary_search_by_key(&(peer, id.stamp), |other| (other.peer, other.stamp)).ok()?,
        )
    }

    /// The exposures at exactly `path`, admitted to the view or not.
    pub fn at(&self, path: &VoPath) -> &[Arc<Exposure>] {
        self.node(path).map_or(&[], |node| &node.exposures)
    }

    /// The exposures at and below `path`, admitted to the view or not, in no order.
    pub fn under(&self, path: &VoPath) -> impl Iterator<Item = &Arc<Exposure>> + use<'_> {
        self.node(path).into_iter().flat_map(PathNode::all)
    }

    pub(super) fn node(&self, path: &VoPath) -> Option<&PathNode> {
        path.key_segments().try_fold(&self.root, |node, name| node.children.get(name))
    }
}

impl PathNode {
    fn remove(&mut self, peer_and_stamp: (PeerId, u64), names: &mut dyn Iterator<Item = &str>) {
        let Some(name) = names.next() else {
            return self
                .exposures
                .retain(|exposure| (exposure.peer, exposure.stamp) != peer_and_stamp);
        };
        if let Some(child) = self.children.get_mut(name) {
            child.remove(peer_and_stamp, names);
            if child.exposures.is_empty() && child.children.is_empty() {
                self.children.remove(name);
            }
        }
    }

    /// The iterator is lazy, so the cost of finding one exposure depends on the subtree's depth and
    /// not on its size.
    pub fn below(&self) -> impl Iterator<Item = &Arc<Exposure>> {
        let mut stack = Vec::from_iter((!self.children.is_empty()).then(|| self.children.values()));
        let nodes = std::iter::from_fn(move || {
            loop {
                if let Some(node) = stack.last_mut()?.next() {
                    stack.push(node.children.values());
                    return Some(node);
                }
                stack.pop();
            }
        });
        nodes.flat_map(|node| &node.exposures)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Exposure>> {
        self.exposures.iter().chain(self.below())
    }
}
