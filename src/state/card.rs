//! What each peer announces about itself.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use voms::{Role, Serial};

/// What a peer says of itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// `HOST:PORT` each.
    pub addresses: Vec<String>,
    pub version: String,
    /// On the disk of its home.
    pub free_bytes: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub offers: Vec<OfferCard>,
}

impl voms::file::Document for Card {
    const FORMAT: u32 = 1;
}

/// An offer as the catalog shows it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferCard {
    pub id: Serial,
    pub size: u64,
    pub free: u64,
    /// Besides its own user. With none, it is a folder that a keeper has named for a pool of its own.
    pub to: BTreeSet<Role>,
    pub withdrawn: bool,
}
