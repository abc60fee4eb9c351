//! Limits the CPU time that each peer can make this node spend. The crate reads no clock, so the
//! cost of each operation is an estimate, in nanoseconds.
//!
//! Work on data that an origin really signed is charged to the origin, whoever sent it, so a flood
//! does not count against the peers that forward it. A check that fails or brings no data is
//! charged to the sender, so a forgery does not count against the origin that it names. There is no
//! overall limit, because a few members could exhaust it for everyone.

use std::collections::BTreeMap;

use super::Node;
use crate::log::{Log, State};
use crate::token_bucket::TokenBucket;
use crate::wire::Rejected;
use crate::{Change, Id, Keys};

pub const SIGNATURE_COST: usize = 100_000;
/// The fixed cost of adding an entry to a state hash or removing it. Each byte costs 1 ns more.
const ENTRY_COST: usize = 2_000;
const MILLISECOND: u64 = 1_000_000;

pub fn sender_work_limit() -> TokenBucket {
    TokenBucket::new(50 * MILLISECOND, 250 * MILLISECOND)
}

fn origin_work_limit() -> TokenBucket {
    TokenBucket::new(250 * MILLISECOND, 1_000 * MILLISECOND)
}

/// The cost of applying `changes`. It includes the values that they replace, which must be hashed
/// again and may be far larger than the changes.
pub fn update_cost(base: &State, changes: &[Change]) -> usize {
    let replaced = changes.iter().filter_map(|change| base.entries.get(&change.key));
    let new: usize = changes.iter().map(|change| ENTRY_COST + change.weight()).sum();
    new + replaced.map(|entry| entry.value.len()).sum::<usize>()
}

pub fn state_cost(state: &State) -> usize {
    state.entries.len().saturating_mul(ENTRY_COST).saturating_add(state.size as usize)
}

/// The cost of a snapshot that failed verification. It assumes the worst case, a body of tiny
/// entries.
pub fn forged_snapshot_cost(body: &[u8]) -> usize {
    body.len().saturating_mul(ENTRY_COST / 16)
}

/// The cost of merging the branches and diffing the result, which each change to a forked log does.
pub fn merge_cost(log: &Log) -> usize {
    log.forked_states().map(state_cost).fold(0, usize::saturating_add)
}

/// The work limit of each origin that has caused work recently.
#[derive(Default)]
pub struct OriginLimits(BTreeMap<Id, TokenBucket>);

impl OriginLimits {
    pub fn has_tokens(&mut self, now: u64, origin: Id) -> bool {
        self.0.get_mut(&origin).is_none_or(|bucket| bucket.has_tokens(now))
    }

    pub fn expire(&mut self, now: u64) {
        self.0.retain(|_, bucket| !bucket.is_full(now));
    }
}

impl<K: Keys> Node<K> {
    /// Checks that the work limits of both the sender and the origin allow more work.
    pub(super) fn check_work_limits(&mut self, from: Id, origin: Id) -> Result<(), Rejected> {
        let now = self.now;
        let allowed =
            self.overlay.contact(from).is_none_or(|contact| contact.work_limit.has_tokens(now))
                && self.origin_limits.has_tokens(now, origin);
        if allowed { Ok(()) } else { Err(Rejected::Throttled) }
    }

    pub(super) fn charge_sender(&mut self, from: Id, cost: usize) {
        if let Some(contact) = self.overlay.contact(from) {
            contact.work_limit.spend_at(self.now, cost);
        }
    }

    /// Charges `origin` for work. The authority's log and the node's own logs have no limit.
    pub(super) fn charge_origin(&mut self, origin: Id, cost: usize) {
        if !self.authorities.contains(&origin) && !self.own.contains_key(&origin) {
            self.origin_limits
                .0
                .entry(origin)
                .or_insert_with(origin_work_limit)
                .spend_at(self.now, cost);
        }
    }
}
