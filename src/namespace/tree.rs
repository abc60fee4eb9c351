//! The index of all announced exposures, by whole path segments.

use std::{collections::HashMap, sync::Arc};

use voms::{PeerId, VoPath};

use super::{Exposure, ExposureId};

/// Its contents depend only on which exposures are in it, never on the order in which they came.
#[derive(Debug, Default)]
pub struct Tree {
    pub(super) root: Node,
}

/// Every node has an exposure at or below it, except an empty root.
#[derive(Debug, Default)]
pub(super) struct Node {
    /// Ordered by peer and stamp.
    pub exposures: Vec<Arc<Exposure>>,
    /// By name in normal form.
    pub children: HashMap<Box<str>, Node>,
}

impl Tree {
    /// Adds `exposure`, in place of its peer's earlier one with that id.
    pub fn insert(&mut self, exposure: Exposure) {
        let mut node = &mut self.root;
        for name in exposure.path.key_segments() {
            node = node.children.entry(name.into()).or_default();
        }
        match node.exposures.binary_search_by_key(&(exposure.peer, exposure.stamp), |other| {
            (other.peer, other.stamp)
        }) {
            Ok(at) => node.exposures[at] = exposure.into(),
            Err(at) => node.exposures.insert(at, exposure.into()),
        }
    }

    pub fn remove(&mut self, peer: PeerId, id: &ExposureId) {
        self.root.remove((peer, id.stamp), &mut id.path.key_segments());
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
