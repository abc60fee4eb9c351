//! One running peer.
//!
//! [`Peer`] only holds the parts, so that the fronts can reach them. Each part owns its state and
//! its methods, and is given the parts that it needs when [`open`] wires them together.

mod audit_access;
mod background;
pub mod credentials;
pub mod diagnostics;
pub mod home;
mod network;
pub mod pools;
mod presence;
mod sharing;
mod startup;

use std::sync::Arc;

pub use home::Home;
pub use network::{current_peers, find_peer};
pub use presence::is_loopback;
pub use startup::{FirstRun, InitialPassword, OpenPeer, StartOptions, open};

use self::{
    audit_access::AuditAccess,
    diagnostics::Diagnostics,
    home::{backup::Backups, policy_files::PolicyFiles},
    network::Network,
    pools::PoolAdmin,
    presence::{Membership, Presence},
    sharing::{Exposures, Lending},
};
use crate::{
    auth::{Auth, Revocations},
    authority::AuthorityClient,
    cache::Cache,
    clock::Clock,
    error::{Result, blocking},
    files::Files,
    jobs::Jobs,
    local::DiskStorage,
    owner::{Owner, OwnerState},
    pep::Pep,
    pool::Pools,
    store::Store,
};

pub struct Peer {
    pub clock: Clock,
    pub jobs: Jobs,
    pub home: Home,

    pub network: Arc<Network>,
    pub presence: Arc<Presence>,
    pub membership: Arc<Membership>,
    pub authority: Arc<AuthorityClient>,
    pub auth: Auth,
    pub revocations: Revocations,
    pub pep: Arc<Pep>,

    pub files: Arc<Files>,
    pub stores: Stores,
    pub exposures: Arc<Exposures>,
    pub lending: Arc<Lending>,
    pub pool_admin: PoolAdmin,

    pub audit: AuditAccess,
    pub diagnostics: Diagnostics,
    pub backups: Backups,
    pub policy_files: Arc<PolicyFiles>,
}

impl Peer {
    async fn update_spare_files(&self) -> Result<()> {
        let home = self.home.clone();
        blocking(move || home::spares::update(&home).and(home::reserve::keep(&home))).await
    }
}

/// The stores behind [`Files`], for the calls and jobs that concern one of them.
pub struct Stores {
    pub local: Arc<DiskStorage>,
    pub pools: Arc<Pools>,
    pub cache: Arc<Cache>,
    pub owner_state: Arc<OwnerState>,
    on_disk: Arc<Owner<DiskStorage>>,
    database: Arc<Store>,
}

impl Stores {
    /// Looks at each name on a disk that a link names, unless it is known not to have changed.
    async fn settle_tracked(&self) {
        self.on_disk.settle_tracked(self.owner_state.tracker.unsettled()).await;
    }

    /// As [`Stores::settle_tracked`], until the next start would recognize every name.
    async fn settle_tracked_for_restart(&self) {
        self.on_disk.settle_tracked(self.owner_state.tracker.changeable_folders()).await;
        self.settle_tracked().await;
        while self.owner_state.tracker.has_ambiguous() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            self.settle_tracked().await;
        }
    }
}
