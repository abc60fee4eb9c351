//! The tunable settings of a node.

use crate::{Millis, Resolver};

/// The settings of one node. All peers must use the same `max_log_bytes`; the rest may differ.
#[derive(Clone, Debug)]
pub struct Config {
    /// Whether the node chooses its own neighbours. If not, its only neighbours are those added by
    /// hand and those that dial it.
    pub automatic: bool,
    /// How many neighbours to choose. On average, the same number of peers also choose this node.
    pub neighbours: usize,
    /// How many of the chosen neighbours, picked at random, each update is forwarded to. Peers that
    /// chose this node and neighbours added by hand always get the update.
    pub fanout: usize,
    /// Whether to request missing updates. Digests only detect what is missing; they fetch nothing.
    pub require: bool,
    /// How many times a `require` may be forwarded.
    pub require_hops: u8,
    /// Whether to compare logs with a neighbour whose digest differs. Digests are sent either way,
    /// because they are also the heartbeat.
    pub digests: bool,
    /// The time between two digests to one neighbour.
    pub digest_period: Millis,
    /// A neighbour that is silent for this long counts as dead. Allow for several lost digests.
    pub neighbour_timeout: Millis,
    /// The time between two attempts to reach a member that seems to be down or partitioned off.
    pub probe_period: Millis,
    /// The time between two replacements of a chosen neighbour. Rotating neighbours evens out the
    /// load as a VO grows.
    pub rotate_period: Millis,
    /// The limit on the total [weight](crate::Change::weight) of the live entries of one log.
    pub max_log_bytes: u64,
    /// Corrects the merge of a forked log that was admitted as [`Kind::Log`](crate::Kind::Log).
    pub resolver: Option<Resolver>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            automatic: true,
            neighbours: 4,
            fanout: 3,
            require: true,
            require_hops: 2,
            digests: true,
            digest_period: 2_000,
            neighbour_timeout: 9_000,
            probe_period: 1_000,
            rotate_period: 120_000,
            max_log_bytes: 128 << 20,
            resolver: None,
        }
    }
}
