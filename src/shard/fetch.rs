//! Fetches enough shards of one stripe, from the branches that are likely to be fastest. If a
//! branch fails or is slow to answer, the fetch also requests shards from other branches.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::Instant;

use super::{
    Blob, BlobStore, Branch, Level, OpenError, ShardLocation, Stripe,
    branch::{LAST_RESORT_COST, PendingRead},
};
use crate::error::{Error, Kind, Result, blocking};

/// A piece is reconstructed from others only if its own shard would take this many times as long.
const DECODING_PENALTY: f64 = 3.0;
/// A shard is late after this many times its expected wait, plus [`LATE_MARGIN`].
const LATE_FACTOR: f64 = 3.0;
const LATE_MARGIN: Duration = Duration::from_millis(150);
const MAX_FAILURES_SHOWN: usize = 4;

/// Why a shard could not be read.
#[derive(Debug, thiserror::Error)]
pub(super) enum ShardError {
    /// The branch answered, and the shard is missing or corrupt. It needs a repair.
    #[error("{0}")]
    Damaged(String),
    /// Nothing was learned about the shard, for example because its branch did not answer.
    #[error(transparent)]
    Unchecked(#[from] Error),
}

#[derive(Clone, Copy, PartialEq)]
enum SlotState {
    Untried {
        cost: f64,
    },
    Requested,
    /// The shard may still arrive, but the fetch no longer relies on it.
    Late,
    Finished,
}

#[derive(Clone, Copy)]
struct SlotCost {
    slot: usize,
    cost: f64,
}

/// Chooses the slots to request next, so that the `wanted` pieces are available once these and the
/// slots already requested have arrived.
fn choose_slots(
    level: Level,
    slots: &[SlotState],
    received: &Stripe,
    wanted: &Range<usize>,
) -> Vec<usize> {
    let slots_of = |piece| (0..slots.len()).filter(move |slot| level.piece_in(*slot) == piece);
    let is_covered = |piece: &usize| {
        received.has(*piece) || slots_of(*piece).any(|slot| slots[slot] == SlotState::Requested)
    };
    let cheapest_slot = |piece| {
        let untried = slots_of(piece).filter_map(|slot| match slots[slot] {
            SlotState::Untried { cost } => Some(SlotCost { slot, cost }),
            _ => None,
        });
        untried.min_by(|a, b| a.cost.total_cmp(&b.cost))
    };
    let max_cost = |plan: &[SlotCost]| plan.iter().map(|slot| slot.cost).fold(0.0, f64::max);

    // The first plan reads the wanted pieces themselves.
    let direct: Vec<_> =
        wanted.clone().filter(|piece| !is_covered(piece)).map(cheapest_slot).collect();
    let can_read_directly = direct.iter().all(Option::is_some);
    let direct: Vec<_> = direct.into_iter().flatten().collect();

    // The second plan reads any pieces that are enough to decode the stripe.
    let missing = level.data().saturating_sub((0..level.pieces()).filter(is_covered).count());
    let mut decoding: Vec<_> =
        (0..level.pieces()).filter(|piece| !is_covered(piece)).filter_map(cheapest_slot).collect();
    let penalized = |&SlotCost { slot, cost }: &SlotCost| {
        if wanted.contains(&level.piece_in(slot)) { cost } else { cost * DECODING_PENALTY }
    };
    decoding.sort_by(|a, b| penalized(a).total_cmp(&penalized(b)));
    decoding.truncate(missing);
    let can_decode = level.parity() > 0 && decoding.len() == missing;

    let should_decode = can_decode
        && (!can_read_directly || DECODING_PENALTY * max_cost(&decoding) < max_cost(&direct));
    let plan = if should_decode { decoding } else { direct };
    plan.into_iter().map(|chosen| chosen.slot).collect()
}

impl BlobStore {
    /// Reads and decrypts one shard. A shard that is missing or corrupt is recorded as damaged.
    pub(super) async fn fetch_shard(
        self: &Arc<Self>,
        read: PendingRead,
        location: ShardLocation,
        piece: usize,
    ) -> Result<Bytes, ShardError> {
        let name = location.blob.shard_name(location.stripe, piece);
        let subject = || {
            let branch = self.branch(location.branch).map(|branch| branch.name.clone());
            format!("a shard at {}", branch.unwrap_or_default())
        };
        let record_damage = |problem: &str| {
            self.damaged.insert(location);
            ShardError::Damaged(format!("{} is {problem}", subject()))
        };
        let Some(sealed) = read.get(&name).await? else { return Err(record_damage("missing")) };
        let store = self.clone();
        match blocking(move || Ok(store.key.open(&name, sealed))).await? {
            Ok(shard) => {
                self.damaged.remove(&location);
                Ok(shard)
            }
            Err(OpenError::Damaged) => Err(record_damage("damaged")),
            Err(OpenError::NewerFormat(error)) => Err(error.about(subject()).into()),
        }
    }

    /// Returns the `wanted` pieces of a stripe, or enough other pieces to reconstruct them.
    pub(super) async fn fetch_pieces(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        wanted: Range<usize>,
    ) -> Result<Stripe> {
        let level = blob.level();
        let shard_bytes = blob.stripe_length(stripe) / level.data();
        let branches: Vec<Option<Arc<Branch>>> =
            blob.branches_of(stripe).into_iter().map(|number| self.branch(number)).collect();
        let location =
            |branch: &Branch| ShardLocation { blob: blob.id, stripe, branch: branch.number };
        let current_cost = |branch: &Branch| {
            let is_damaged = self.damaged.contains(&location(branch));
            branch.read_cost(shard_bytes) + if is_damaged { LAST_RESORT_COST } else { 0.0 }
        };
        let mut slots: Vec<_> = branches
            .iter()
            .map(|branch| match branch {
                Some(_) => SlotState::Untried { cost: 0.0 },
                None => SlotState::Finished,
            })
            .collect();
        let mut received = Stripe::empty(level);
        let mut requests = FuturesUnordered::new();
        let mut failures = Vec::new();
        let mut late_at = Instant::now();

        while !received.can_provide(wanted.clone()) {
            for (slot, branch) in slots.iter_mut().zip(&branches) {
                if let (SlotState::Untried { cost }, Some(branch)) = (slot, branch) {
                    *cost = current_cost(branch);
                }
            }
            for slot in choose_slots(level, &slots, &received, &wanted) {
                let SlotState::Untried { cost } = slots[slot] else { continue };
                let Some(branch) = &branches[slot] else { continue };
                let wait = Duration::from_secs_f64(LATE_FACTOR * (cost % LAST_RESORT_COST));
                slots[slot] = SlotState::Requested;
                late_at = late_at.max(Instant::now() + wait + LATE_MARGIN);
                let read = branch.begin_read(shard_bytes);
                let shard = self.fetch_shard(read, location(branch), level.piece_in(slot));
                requests.push(async move { (slot, shard.await) });
            }
            let is_waiting = slots.contains(&SlotState::Requested);
            let next = tokio::select! {
                next = requests.next() => next,
                () = tokio::time::sleep_until(late_at), if is_waiting => {
                    for slot in &mut slots {
                        if *slot == SlotState::Requested {
                            *slot = SlotState::Late;
                        }
                    }
                    continue;
                }
            };
            let Some((slot, shard)) = next else {
                failures.truncate(MAX_FAILURES_SHOWN);
                return Err(Kind::Unavailable.because(format_args!(
                    "too few of its shards can be read ({})",
                    failures.join("; ")
                )));
            };
            slots[slot] = SlotState::Finished;
            match shard {
                Ok(shard) => received.add(level.piece_in(slot), shard)?,
                Err(error) => failures.push(error.to_string()),
            }
        }
        Ok(received)
    }
}
