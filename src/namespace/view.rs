//! The rules that turn announced exposures and the VO state into one tree.
//!
//! A path belongs to the deepest claim over it, and only exposures that name that claim take part.
//! Of those, the ones with the longest prefix are the path's layers. An exposure whose user may
//! insert there but not write never hides anything: it lies beneath the rest.

use std::{cmp::Reverse, sync::Arc};

use voms::{Claim, Right, Rights, Serial, UserName, VoPath, VoState};

use super::{Exposure, NodeKind, Tree};

/// Each layer of a folder costs a call when it is listed. Layers past this number are left out.
const MAX_LAYERS: usize = 256;

/// Says what a user may do at a path, whoever's files lie there.
pub trait Judge {
    fn rights(&self, user: &UserName, path: &VoPath) -> Rights;
}

/// Whether an exposure may hide the others at its path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Its user holds the claim or has `w`, so it may hide others' files.
    Full,
    /// Its user has only `i`.
    Beneath,
    /// It has no claim, and is its user's alone.
    Private,
}

/// An exposure that is admitted to the tree.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layer {
    pub exposure: Arc<Exposure>,
    pub owner: UserName,
    pub claim: Option<Serial>,
    pub standing: Standing,
    /// A lower value means an earlier exposure. Unlike the stamp, nobody but the claim's holder can
    /// back-date it.
    pub seniority: u64,
    /// No other exposure has a part in the path for which this was resolved, or lies below it.
    pub alone: bool,
}

/// What lies below a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Below {
    Nothing,
    /// Exposures that make the path a folder, unless a real file has that name.
    Yielding,
    /// Exposures that make the path a folder.
    Exposures,
}

/// The exposures that make up a path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resolved {
    /// If several layers have a name, the first of them wins.
    pub layers: Vec<Layer>,
    pub below: Below,
}

/// A name in a folder that is an exposure, or leads to one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Child {
    pub path: VoPath,
    pub resolved: Resolved,
}

pub struct View<'a> {
    pub tree: &'a Tree,
    pub state: &'a VoState,
    pub judge: &'a dyn Judge,
}

impl View<'_> {
    /// The longest-prefix match. `user` matters only where no claim is recorded yet.
    pub fn resolve(&self, path: &VoPath, user: &UserName) -> Resolved {
        let mut node = Some(&self.tree.root);
        let mut names = path.key_segments();
        let claim = self.state.claim_over(path);
        let mut layers = Vec::new();
        let mut below = Below::Nothing;
        while let Some(here) = node {
            layers.extend(here.exposures.iter().filter_map(|found| self.layer(found, claim, path)));
            let Some(name) = names.next() else {
                below = self.below(here.below());
                break;
            };
            node = here.children.get(name);
        }
        if claim.is_none() && layers.iter().any(|layer| layer.owner == *user) {
            layers.retain(|layer| layer.owner == *user);
        }
        if layers.len() > 1 {
            order_layers(&mut layers);
        }
        // Nothing lies inside a file, and exposures below a file hide it.
        let is_leaf = |layer: &Layer| layer.exposure.path == *path && below != Below::Exposures;
        layers.retain(|layer| layer.exposure.kind == NodeKind::Folder || is_leaf(layer));
        layers.truncate(MAX_LAYERS);
        if let ([only], Below::Nothing) = (layers.as_mut_slice(), below) {
            only.alone = true;
        }
        Resolved { layers, below }
    }

    /// The exposures, and the folders that lead to exposures, directly in `folder`, sorted by name.
    pub fn children(&self, folder: &VoPath, user: &UserName) -> Vec<Child> {
        let nodes = self.tree.node(folder).into_iter().flat_map(|node| &node.children);
        let child = |(key, node): (&str, &super::tree::PathNode)| {
            let exposure = node.all().find(|exposure| self.admit(exposure).is_some())?;
            // Exposures below may spell this name differently, and every peer must show the same.
            let is_direct_child = exposure.path.depth() == folder.depth() + 1;
            let name = if is_direct_child { exposure.path.name() } else { None };
            let path = folder.join(name.unwrap_or(key)).ok()?;
            Some(Child { resolved: self.resolve(&path, user), path })
        };
        let mut children: Vec<_> =
            nodes.filter_map(|(key, node)| child((key.as_str(), node))).collect();
        children.sort_by(|a, b| a.path.cmp(&b.path));
        children
    }

    /// The layer of `exposure` at its own path, or `None` if the tree does not admit it.
    pub fn admit(&self, exposure: &Arc<Exposure>) -> Option<Layer> {
        self.layer(exposure, self.state.claim_over(&exposure.path), &exposure.path)
    }

    /// Both the exposure and the claim lie at or above `path`, so the shorter path is the higher
    /// one.
    fn layer(
        &self,
        exposure: &Arc<Exposure>,
        claim: Option<&Claim>,
        path: &VoPath,
    ) -> Option<Layer> {
        let owner = &self.state.peer(exposure.peer)?.user;
        let (standing, seniority) = match claim {
            None if exposure.path.is_root() => return None,
            None => (Standing::Private, exposure.stamp),
            Some(claim)
                if exposure.claim != Some(claim.id)
                    || exposure.path.key().len() < claim.path.key().len() =>
            {
                return None;
            }
            Some(claim) if claim.holder == *owner => (Standing::Full, exposure.stamp),
            Some(_) => self.guest_standing(exposure, owner, path)?,
        };
        let claim = claim.map(|claim| claim.id);
        Some(Layer {
            exposure: exposure.clone(),
            owner: owner.clone(),
            claim,
            standing,
            seniority,
            alone: false,
        })
    }

    /// The standing and seniority of an exposure under someone else's claim. Its user needs the
    /// rights both at the exposure's path and at `path`, where a deeper ACL entry may deny them.
    fn guest_standing(
        &self,
        exposure: &Exposure,
        owner: &UserName,
        path: &VoPath,
    ) -> Option<(Standing, u64)> {
        let rights =
            self.judge.rights(owner, &exposure.path).within(self.judge.rights(owner, path));
        let standing = if rights.has(Right::Write) { Standing::Full } else { Standing::Beneath };
        let placement = self.state.placement(exposure.peer, &exposure.path, exposure.stamp);
        let recorded = placement.map_or(u64::MAX, |found| found.at.as_millisecond().max(0) as u64);
        rights.has(Right::Insert).then_some((standing, recorded.max(exposure.stamp)))
    }

    fn below<'e>(&self, exposures: impl Iterator<Item = &'e Arc<Exposure>>) -> Below {
        let mut below = Below::Nothing;
        for layer in exposures.filter_map(|exposure| self.admit(exposure)) {
            if layer.standing == Standing::Full {
                return Below::Exposures;
            }
            below = Below::Yielding;
        }
        below
    }
}

/// Sorts `layers` by precedence, and drops those that are completely hidden.
fn order_layers(layers: &mut Vec<Layer>) {
    let length = |layer: &Layer| layer.exposure.path.key().len();
    // Only someone who may replace a pool's files can take its keeper's place.
    let keepers = layers
        .iter()
        .filter(|layer| layer.standing == Standing::Full && layer.exposure.pool.is_some());
    let keepers: Vec<_> = keepers.map(|layer| layer.exposure.clone()).collect();
    layers.retain(|layer| !keepers.iter().any(|keeper| keeper.succeeds(&layer.exposure)));
    layers.sort_by_key(|layer| match layer.standing {
        Standing::Beneath => (Some(layer.seniority), Reverse((0, 0)), layer.exposure.peer),
        _ => (None, Reverse((length(layer), layer.exposure.stamp)), layer.exposure.peer),
    });
    let top = layers[0].clone();
    if top.standing == Standing::Beneath {
        return;
    }
    layers.retain(|layer| {
        let merges =
            top.exposure.kind == NodeKind::Folder && layer.exposure.kind == NodeKind::Folder;
        match layer.standing {
            _ if layer.exposure == top.exposure => true,
            Standing::Beneath => {
                length(layer) > length(&top) || (merges && length(layer) == length(&top))
            }
            _ => merges && length(layer) == length(&top),
        }
    });
}

impl Layer {
    pub fn is(&self, other: &Self) -> bool {
        self.exposure == other.exposure
    }

    /// New names go to the writable layer for which this value is lowest.
    pub fn place_in_line(&self) -> impl Ord + use<> {
        (self.standing == Standing::Beneath, self.seniority, self.exposure.peer)
    }
}
