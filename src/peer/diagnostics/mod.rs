//! Reports on the state of the peer: its health check, its metrics and `vofs doctor`.

mod denials;
mod doctor;
mod metrics;
mod probes;

use std::sync::Arc;

pub use denials::Denials;
pub use doctor::{Finding, Verdict, check_files};
pub use metrics::RequestMetrics;

use super::{Membership, Network, presence::Location, sharing::SharedFolders};
use crate::{cache::Cache, clock::Clock, jobs::Jobs, pool::Pools, store::Store};

/// The name of the job that syncs the database. The peer is unhealthy while that job fails.
pub(super) const DATABASE_JOB: &str = "database";

pub struct Diagnostics {
    pub requests: RequestMetrics,
    pub denials: Denials,
    pub(super) clock: Clock,
    pub(super) jobs: Jobs,
    pub(super) location: Location,
    pub(super) network: Arc<Network>,
    pub(super) membership: Arc<Membership>,
    pub(super) folders: SharedFolders,
    pub(super) cache: Arc<Cache>,
    pub(super) pools: Arc<Pools>,
    pub(super) database: Arc<Store>,
}

impl Diagnostics {
    /// Names what keeps this peer from serving requests, if anything does. Other peers being
    /// unreachable does not count.
    pub fn health_fault(&self) -> Option<&'static str> {
        let jobs = self.jobs.status();
        if self.membership.check_not_removed().is_err() {
            Some("removed")
        } else if self.network.state().fault().is_some() {
            Some("policy")
        } else if self.clock.now() >= self.membership.identity().certificate.expires {
            Some("certificate")
        } else if jobs.iter().any(|job| job.name == DATABASE_JOB && job.error.is_some()) {
            Some("database")
        } else {
            None
        }
    }
}
