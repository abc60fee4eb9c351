//! What each peer announces about itself.

use std::collections::{BTreeMap, BTreeSet};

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
    /// For each offer, proofs that it holds the shards that earlier offers left in its folder.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub inherited: BTreeMap<Serial, Vec<Serial>>,
    /// The first release announces none.
    #[serde(default)]
    pub capabilities: BTreeSet<Capability>,
}

impl voms::file::Document for Card {
    const FORMAT: u32 = 1;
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

/// A call that a peer answers, beyond those of the first release.
///
/// A peer ignores the fields that it does not know, so it would silently misread a field that
/// changes what a call means. Such a change is a new call, which is sent only to peers that
/// announce its capability.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Capability {
    /// It replays a queued write so that the write's preconditions still hold.
    ConditionalReplay,
    /// Its authority takes [`Change::SetClaimAcl`](voms::Change::SetClaimAcl).
    ClaimAcl,
    /// It tells the attributes of a file or folder, and takes them in a patch.
    Attributes,
    /// It lists and lifts the locks on its files.
    LockAdministration,
    /// It lists the credentials that it holds for a user, and ends them all when the VO state says so.
    Credentials,
    /// It keeps track of the files that links name.
    Tracking,
    /// It serves mounts: modes, symbolic links, partial writes, batches of writes and their locks.
    Mounts,
    /// One that a later release has added.
    #[serde(other)]
    Unknown,
}

impl Capability {
    /// Those of this build.
    pub const OWN: [Self; 7] = [
        Self::ConditionalReplay,
        Self::ClaimAcl,
        Self::Attributes,
        Self::LockAdministration,
        Self::Credentials,
        Self::Tracking,
        Self::Mounts,
    ];
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cards_of_earlier_and_later_releases_are_read() {
        let read = |rest: &str| {
            let card =
                format!(r#"{{"format":1,"addresses":[],"version":"","free_bytes":0{rest}}}"#);
            voms::file::decode::<Card>(card.as_bytes(), "the card").unwrap().capabilities
        };
        assert_eq!(read(""), [].into());
        let later = read(r#","capabilities":["time_travel","conditional_replay"]"#);
        assert_eq!(later, [Capability::ConditionalReplay, Capability::Unknown].into());
    }
}
