//! This peer's copy of what is replicated across the VO: the VO state, the exposures and the peers'
//! cards. The `gossip` module keeps it up to date, and everything else only reads it.

mod card;
mod incident;
mod replica;

pub use card::{Capability, Card, OfferCard};
pub use incident::Incident;
pub use replica::{Announcement, Replica};
