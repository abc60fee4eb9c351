//! Access to the owners, which `vofs offline` switches off.

use std::sync::Arc;

use voms::PeerId;

use super::stores::Stores;
use crate::{
    backend::Owners,
    error::{Error, Kind, Result},
    pep::Permit,
};

/// Every call from the cache to an owner goes through this, so that none is made in offline mode.
#[derive(Clone)]
pub struct OwnerAccess {
    owners: Arc<dyn Owners>,
    stores: Arc<Stores>,
}

impl OwnerAccess {
    pub fn new(owners: Arc<dyn Owners>, stores: Arc<Stores>) -> Self {
        Self { owners, stores }
    }

    /// In offline mode, this fails as a call to an unreachable owner does.
    pub fn if_online(&self) -> Result<&dyn Owners> {
        if self.stores.state.is_offline() {
            return Err(Kind::Unavailable.because("this peer was taken offline: run `vofs online`"));
        }
        Ok(&*self.owners)
    }

    pub fn serves_mounts(&self, owner: PeerId) -> bool {
        self.owners.serves_mounts(owner)
    }

    /// The owners, if this peer is online and no queued write affects the permit's path.
    pub fn if_up_to_date(&self, permit: &Permit) -> Option<&dyn Owners> {
        let owners = self.if_online().ok()?;
        if self.stores.queue.affects(permit) { None } else { Some(owners) }
    }
}

pub fn owner_of(permit: &Permit) -> PeerId {
    permit.layer().exposure.peer
}

pub fn is_unreachable<T>(answer: &Result<T>) -> bool {
    answer.as_ref().is_err_and(Error::is_offline)
}

/// Why the owner is not asked about a path that queued writes affect.
pub fn earlier_writes_waiting(permit: &Permit) -> Error {
    Kind::Unavailable
        .because(format_args!("earlier writes to {} are waiting: see `vofs status`", permit.path()))
}

/// The error for an `operation` that cannot be queued.
pub fn needs_owner(offline_error: Error, operation: &str) -> Error {
    offline_error.about(format_args!("{operation} needs the owner"))
}
