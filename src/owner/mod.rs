//! What a peer keeps about the files that it answers for, whether they lie in its folders or in a pool.

mod key;
pub mod locks;
pub mod reconcile;
mod watchers;

use std::sync::Arc;

use async_trait::async_trait;
pub use key::Key;
use voms::{Right, UserName, VoPath};
pub use watchers::Watchers;

use crate::{
    audit::{Audit, Event},
    error::{Error, Kind, Result},
    pep::Permit,
    store::Store,
};

/// Records at the PAP which folders the reserve right made.
#[async_trait]
pub trait Reservations: Send + Sync {
    /// With no `maker`, the folder is gone.
    async fn reserve(&self, folder: &VoPath, maker: Option<&UserName>) -> Result<()>;
}

pub struct OwnerState {
    pub store: Arc<Store>,
    pub locks: locks::Locks,
    pub watchers: Arc<Watchers>,
    pub reconciler: Box<dyn reconcile::Reconciler>,
    audit: Arc<Audit>,
    reservations: Arc<dyn Reservations>,
}

impl OwnerState {
    pub fn open(
        store: Arc<Store>,
        audit: Arc<Audit>,
        reservations: Arc<dyn Reservations>,
    ) -> Result<Arc<Self>> {
        let (locks, reconciler) =
            (locks::Locks::load(&store)?, Box::new(reconcile::LastWriterWins));
        Ok(Arc::new(Self {
            store,
            locks,
            watchers: Arc::default(),
            reconciler,
            audit,
            reservations,
        }))
    }

    pub fn record(&self, action: &str, permit: &Permit, from: Option<&VoPath>) {
        let event = Event::Write { action, path: permit.path(), from };
        self.audit.record(permit.user(), permit.subject().peer, &event);
    }

    /// The right by which a folder is made at the permit's path.
    pub fn right_to_make(permit: &Permit) -> Result<Right> {
        match permit.reserves() {
            false => Ok(Right::Insert),
            true if permit.layer().alone => Ok(Right::Reserve),
            // The new entry would also open a folder of that name at another owner.
            true => {
                let allowed = permit.require(Right::Insert).map(|()| Right::Insert);
                allowed.map_err(|error| error.about("v cannot reserve a name in a merged folder"))
            }
        }
    }

    /// Called once the reserve right has made the folder, which has to go again if this fails.
    pub async fn reserve(&self, permit: &Permit) -> Result<()> {
        let reserved = self.reservations.reserve(permit.path(), Some(permit.user())).await;
        reserved.map_err(|error| error.about(format_args!("cannot reserve {}", permit.path())))
    }

    /// Called once the folder at the permit's path is gone.
    pub async fn end_reservations(&self, permit: &Permit) {
        if permit.holds_reservations()
            && let Err(error) = self.reservations.reserve(permit.path(), None).await
        {
            tracing::warn!("the ACL of the deleted folder {:?} remains: {error}", permit.path());
        }
    }
}

pub fn no_folder(path: &VoPath) -> Error {
    Kind::Conflict.because(format_args!("the folder for {path} does not exist: make it first"))
}
