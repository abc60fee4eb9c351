//! What a peer stores about a pool in its home, and what a keeper gives to a new standby.

use std::fmt;

use serde::{Deserialize, Serialize};
use voms::{Serial, VoPath};

use super::directory::{Position, config::BranchRecord};
use crate::{namespace::PoolMark, shard::PoolKey};

/// Everything that is needed to find a pool's directory on its branches and to decrypt it.
#[derive(Clone, Serialize, Deserialize)]
pub struct PoolDescriptor {
    pub path: VoPath,
    pub key: PoolKey,
    /// The branches as they were last known. Any one that is still in the pool leads to the rest.
    pub branches: Vec<BranchRecord>,
    /// This peer created the pool or took it over at its user's command, and has not heard of a
    /// successor. Such a peer recovers the pool by itself.
    pub is_own: bool,
    /// The position of the directory when this peer was given the key.
    #[serde(rename = "since")]
    pub key_received_at: Position,
}

impl PoolDescriptor {
    pub fn id(&self) -> Serial {
        PoolMark::id_for(&self.key.signer())
    }
}

/// Leaves out the key and the buckets' credentials.
impl fmt::Debug for PoolDescriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the descriptor of the pool {}", self.path)
    }
}
