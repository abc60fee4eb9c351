//! One running peer: its home, its settings, the wiring of its parts, and its background work.

mod audience;
mod auditing;
pub mod backup;
pub mod doctor;
mod exposures;
mod home;
mod lending;
mod membership;
mod metrics;
mod policy_files;
mod pooling;
mod presence;
mod settings;
mod standbys;
mod start;
mod workers;

use std::sync::Arc;

pub use exposures::Exposures;
pub use home::{Control, Home, Identity};
pub use membership::{Login, Welcome};
pub use presence::is_loopback;
pub use settings::{LogFormat, Overrides, Settings};
pub use start::{OpenPeer, Options, open};
pub use workers::WorkerStatus;

use crate::{
    audit::Audit,
    auth::Auth,
    authority::AuthorityClient,
    cache::Cache,
    clock::Clock,
    files::Files,
    gossip::{Gossip, Links},
    jobs::Jobs,
    local::DiskStorage,
    net::tls::Tls,
    offer::Offers,
    owner::OwnerState,
    pep::Pep,
    pool::Pools,
    rpc::RpcClient,
    state::Replica,
    store::Store,
};

pub struct Peer {
    pub home: Home,
    pub clock: Clock,
    pub jobs: Jobs,
    pub presence: presence::Presence,
    pub store: Arc<Store>,
    pub audit: Arc<Audit>,
    pub tls: Arc<Tls>,
    pub replica: Arc<Replica>,
    pub gossip: Gossip,
    pub links: Arc<Links>,
    pub rpc: Arc<RpcClient>,
    pub authority_client: Arc<AuthorityClient>,
    pub auth: Auth,
    pub pep: Arc<Pep>,
    pub cache: Arc<Cache>,
    pub owner_state: Arc<OwnerState>,
    pub local: Arc<DiskStorage>,
    pub offers: Arc<Offers>,
    pub pools: Arc<Pools>,
    pub files: Arc<Files>,
    pub exposures: Exposures,
    pub policy_files: Arc<policy_files::PolicyFiles>,
    pub metrics: metrics::Metrics,
    pub workers: workers::Workers,
}
