//! Shares of this node's time. Work is estimated, in nanoseconds, since there is no clock to read.
//!
//! What an origin really signed is charged to the origin, whoever brings it, so a flood does not
//! count against those who forward it. A check that proves nothing is charged to the sender, so a
//! forgery does not count against the origin that it names. There is no total, which a few members
//! could use up for all.

use std::collections::BTreeMap;

use super::Node;
use crate::budget::Budget;
use crate::log::{Log, State};
use crate::wire::Rejected;
use crate::{Change, Id, Keys};

pub const SIGNATURE: usize = 100_000;
/// Hashing one entry into a state or out of it, apart from one for each of its bytes.
const ENTRY: usize = 2_000;
const MILLISECOND: u64 = 1_000_000;

pub fn sender_share() -> Budget {
    Budget::new(50 * MILLISECOND, 250 * MILLISECOND)
}

fn origin_share() -> Budget {
    Budget::new(250 * MILLISECOND, 1_000 * MILLISECOND)
}

/// A tiny change may replace a large value, which is hashed again.
pub fn of_step(base: &State, changes: &[Change]) -> usize {
    let replaced = changes.iter().filter_map(|change| base.entries.get(&change.key));
    let new: usize = changes.iter().map(|change| ENTRY + change.weight()).sum();
    new + replaced.map(|entry| entry.value.len()).sum::<usize>()
}

pub fn of_state(state: &State) -> usize {
    state.entries.len().saturating_mul(ENTRY).saturating_add(state.size as usize)
}

/// A body that failed its check may have been all tiny entries.
pub fn of_false_snapshot(body: &[u8]) -> usize {
    body.len().saturating_mul(ENTRY / 16)
}

/// Merging the branches and comparing the outcome, as each change to a forked log does.
pub fn of_merge(log: &Log) -> usize {
    log.forked_states().map(of_state).fold(0, usize::saturating_add)
}

/// The origins that have caused work lately.
#[derive(Default)]
pub struct Shares(BTreeMap<Id, Budget>);

impl Shares {
    pub fn has_room(&mut self, now: u64, origin: Id) -> bool {
        self.0.get_mut(&origin).is_none_or(|share| share.has_room(now))
    }

    pub fn expire(&mut self, now: u64) {
        self.0.retain(|_, share| !share.is_unspent(now));
    }
}

impl<K: Keys> Node<K> {
    /// Whether to look into what `from` sent of `origin`'s log.
    pub(super) fn may_work(&mut self, from: Id, origin: Id) -> Result<(), Rejected> {
        let now = self.now;
        let may = self.overlay.contact(from).is_none_or(|contact| contact.work.has_room(now))
            && self.shares.has_room(now, origin);
        may.then_some(()).ok_or(Rejected::Throttled)
    }

    pub(super) fn charge_sender(&mut self, from: Id, work: usize) {
        if let Some(contact) = self.overlay.contact(from) {
            contact.work.spend_at(self.now, work);
        }
    }

    /// The authority's log and own logs are never held back.
    pub(super) fn charge_origin(&mut self, origin: Id, work: usize) {
        if !self.authorities.contains(&origin) && !self.own.contains_key(&origin) {
            self.shares.0.entry(origin).or_insert_with(origin_share).spend_at(self.now, work);
        }
    }
}
