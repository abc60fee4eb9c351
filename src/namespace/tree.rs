//! The index of all announced exposures, by whole path segments.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;
use smallvec::SmallVec;
use voms::{PeerId, VoPath};

use super::{Exposure, ExposureId};

/// Its contents depend only on which exposures are in it, never on the order in which they came.
#[derive(Debug, Default)]
pub struct Tree {
    pub(super) root: Node,
    /// The depths of each peer's exposures, added up. Every level can cost a node.
    levels: HashMap<PeerId, usize>,
}

/// Enough for 100,000 exposures five levels down. A peer never announces more unless it was
/// modified, and only then can the order of arrival matter.
const MAX_LEVELS_PER_PEER: usize = 600_000;

/// Every node has an exposure at or below it, except an empty root. Names and a lone exposure are
/// held inline, since a lookup in a large tree costs what its cache misses do.
#[derive(Debug, Default)]
pub(super) struct Node {
    /// Ordered by peer and stamp.
    pub exposures: SmallVec<[Arc<Exposure>; 1]>,
    /// By name in normal form.
    pub children: HashMap<CompactString, Node>,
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
        let at = node
            .exposures
            .partition_point(|other| (other.peer, other.stamp) < (exposure.peer, exposure.stamp));
        node.exposures.insert(at, exposure.into());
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
        self.node(path).into_iter().flat_map(Node::all)
    }

    pub(super) fn node(&self, path: &VoPath) -> Option<&Node> {
        path.key_segments().try_fold(&self.root, |node, name| node.children.get(name))
    }
}

impl Node {
    fn remove(&mut self, which: (PeerId, u64), names: &mut dyn Iterator<Item = &str>) {
        let Some(name) = names.next() else {
            return self.exposures.retain(|exposure| (exposure.peer, exposure.stamp) != which);
        };
        if let Some(child) = self.children.get_mut(name) {
            child.remove(which, names);
            if child.exposures.is_empty() && child.children.is_empty() {
                self.children.remove(name);
            }
        }
    }

    /// Lazy, so that finding one exposure below a node costs its depth and not its size.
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
