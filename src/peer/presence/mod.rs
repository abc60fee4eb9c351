//! Keeps what other peers know of this one up to date: its card, and its certificate.

mod location;
mod membership;

use std::sync::Arc;

pub use location::{Location, is_loopback};
pub use membership::Membership;

use super::{Home, Network};
use crate::{
    error::Result,
    offer::Offers,
    state::{Announcement, Capability, Card},
    store::Batch,
};

/// A smaller change in the home's free space is not worth announcing.
const MIN_FREE_SPACE_CHANGE: u64 = 64 << 20;

pub struct Presence {
    pub location: Location,
    pub(super) home: Home,
    pub(super) network: Arc<Network>,
    pub(super) offers: Arc<Offers>,
}

impl Presence {
    /// Announces a new card, unless only free space has changed, and by at most a tenth.
    pub async fn refresh_card(&self) -> Result<()> {
        let card = Card {
            addresses: self.location.addresses(),
            version: crate::VERSION.into(),
            free_bytes: self.home.free_bytes().await?,
            offers: self.offers.cards().await?,
            inherited: self.offers.proofs(),
            capabilities: Capability::OWN.into(),
        };
        let announced = self.network.replica.card(self.network.me);
        if announced.is_some_and(|announced| is_nearly_equal(announced, &card)) {
            return Ok(());
        }
        self.network.gossip.announce(vec![Announcement::Card(card)], Batch::default()).await
    }
}

fn is_nearly_equal(mut old: Card, new: &Card) -> bool {
    let ignore_small_change = |old: &mut u64, new: u64, minimum: u64| {
        if old.abs_diff(new) <= (*old / 10).max(minimum) {
            *old = new;
        }
    };
    ignore_small_change(&mut old.free_bytes, new.free_bytes, MIN_FREE_SPACE_CHANGE);
    for (old, new) in old.offers.iter_mut().zip(&new.offers) {
        ignore_small_change(&mut old.free, new.free, 0);
    }
    old == *new
}
