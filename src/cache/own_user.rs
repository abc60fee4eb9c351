//! The rights of this peer's own user, which limit what the cache may store.
//!
//! Other users can work through this peer, but its own user can read its disk. So nothing is stored
//! here that this user may not read.

use std::sync::Arc;

use voms::{PeerId, Right, VoPath};

use super::owners::owner_of;
use crate::{
    backend::Place,
    pep::{Pep, Permit, Subject},
};

#[derive(Clone)]
pub struct OwnUser {
    subject: Arc<Subject>,
    pep: Arc<Pep>,
}

/// The parts of the tree at and below a path.
pub struct SubtreeRoots {
    /// The own user's permit for each layer of the path, and for each exposure below it.
    pub permits: Vec<Permit>,
    /// The path is the root, or has exposures below it.
    pub leads_to_exposures: bool,
}

impl OwnUser {
    pub fn new(subject: Arc<Subject>, pep: Arc<Pep>) -> Self {
        Self { subject, pep }
    }

    /// Whether the own user has `right` at the permit's path, whoever the permit is for.
    pub fn has(&self, permit: &Permit, right: Right) -> bool {
        permit.for_subject(&self.subject).has(right)
    }

    /// Whether the permit's path is in one of this peer's own exposures.
    pub fn is_exposed_here(&self, permit: &Permit) -> bool {
        owner_of(permit) == self.subject.peer
    }

    /// Whether this peer is the keeper or a standby of the permit's pool.
    pub fn has_pool_key(&self, permit: &Permit) -> bool {
        permit.layer().exposure.pool.as_ref().is_some_and(|pool| {
            self.is_exposed_here(permit) || pool.standbys.contains(&self.subject.peer)
        })
    }

    /// Whether a write by the permit's user may be stored on this peer's disk.
    pub fn allows_queueing(&self, permit: &Permit) -> bool {
        *permit.user() == self.subject.user || self.has(permit, Right::Read)
    }

    /// Whether the permit's user sees the same entries in `folder` as the own user. Only such
    /// listings are cached, and only such users get a cached listing while the owner is reachable.
    pub fn sees_same_listing(&self, folder: &Permit) -> bool {
        folder.has(Right::List)
            && (*folder.user() == self.subject.user
                || (folder.is_uniform() && self.has(folder, Right::List)))
    }

    /// Whether `folder` may have entries that the own user's listing leaves out.
    pub fn may_miss_entries(&self, folder: &Permit) -> bool {
        folder.for_subject(&self.subject).may_hide_entries()
    }

    /// The own user's permit for each layer of `path`.
    pub fn permits_at(&self, path: &VoPath) -> impl Iterator<Item = Permit> {
        let layers = self.pep.view(|view| view.resolve(path, &self.subject.user).layers);
        layers.into_iter().map(|layer| self.pep.permit(self.subject.clone(), layer, path.clone()))
    }

    /// The own user's permit for a place that `owner` has named.
    pub fn permit_at(&self, owner: PeerId, place: &Place) -> Option<Permit> {
        let mut permits = self.permits_at(&place.path);
        permits.find(|permit| owner_of(permit) == owner && Place::of(permit) == *place)
    }

    pub fn roots_under(&self, path: &VoPath) -> SubtreeRoots {
        let (at, below): (Vec<_>, Vec<_>) = self.pep.view(|view| {
            let at = view.resolve(path, &self.subject.user).layers;
            let below = view.tree.under(path).filter(|exposure| exposure.path != *path);
            (at, below.filter_map(|exposure| view.admit(exposure)).collect())
        });
        let leads_to_exposures = !below.is_empty() || path.is_root();
        let at = at.into_iter().map(|layer| (path.clone(), layer));
        let below = below.into_iter().map(|layer| (layer.exposure.path.clone(), layer));
        let permit = |(path, layer)| self.pep.permit(self.subject.clone(), layer, path);
        SubtreeRoots { permits: at.chain(below).map(permit).collect(), leads_to_exposures }
    }
}
