//! What each peer announces about itself.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use voms::{Role, Serial};

/// A peer's addresses, version and free space, as published in its own log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// Each address is `HOST:PORT`.
    pub addresses: Vec<String>,
    pub version: String,
    /// The free space on the disk of the peer's home.
    pub free_bytes: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub offers: Vec<OfferCard>,
}

/// An offer as other peers see it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferCard {
    pub id: Serial,
    pub size: u64,
    pub free: u64,
    /// The roles that may use the offer, besides its own user. An offer with no roles is a local
    /// folder that a keeper has added to one of its own pools.
    pub to: BTreeSet<Role>,
    pub withdrawn: bool,
}
