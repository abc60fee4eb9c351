use crate::Millis;

/// How a node behaves. Peers may differ in everything but `max_log_bytes`.
#[derive(Clone, Debug)]
pub struct Config {
    /// Whether to choose neighbours. If not, there are only those added by hand and those that
    /// dial in.
    pub automatic: bool,
    /// How many neighbours to choose. On average, as many again choose this node.
    pub neighbours: usize,
    /// How many of the chosen neighbours, at random, an update is forwarded to. Those that chose
    /// this node and those added by hand always get it.
    pub fanout: usize,
    /// Whether to ask for missing updates. Digests only find out what to ask for.
    pub require: bool,
    /// How often a `require` may be forwarded.
    pub require_hops: u8,
    /// Whether to compare views. Digests are still sent if not, since they are the heartbeat.
    pub digests: bool,
    /// The time between two digests to one neighbour.
    pub digest_period: Millis,
    /// A neighbour silent for this long is dead. Allow for several lost digests.
    pub neighbour_timeout: Millis,
    /// The time between two attempts to reach some member that seems to be away.
    pub probe_period: Millis,
    /// How often one chosen neighbour is swapped, which evens out the load as a VO grows.
    pub rotate_period: Millis,
    /// The most that the live entries of one log may weigh.
    pub max_log_bytes: u64,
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
        }
    }
}
