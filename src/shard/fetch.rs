//! Gets enough of one stripe's shards, from the branches that are likely to be quickest. One that is
//! late or fails is made up for by others.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{
    Array, Blob, Branch, Damage, Level, Stripe,
    branch::{LAST_RESORT, Turn},
};
use crate::error::{Kind, Result, blocking};

/// Working a piece out from others is chosen only if its own shard would take this many times as long.
const DECODING_PENALTY: f64 = 3.0;
/// A shard is late after this many times its expected wait, and [`GRACE`].
const LATENESS: f64 = 3.0;
const GRACE: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, PartialEq)]
enum Slot {
    /// With its cost.
    Untried(f64),
    Coming,
    /// It may still come, but is not counted on.
    Late,
    Done,
}

/// The slots to ask next, so that `wanted` can be had once they and those that are coming are in.
fn choose(level: Level, slots: &[Slot], got: &Stripe, wanted: &Range<usize>) -> Vec<usize> {
    let holders = |piece| (0..slots.len()).filter(move |slot| level.piece_in(*slot) == piece);
    let is_covered =
        |piece: &usize| got.has(*piece) || holders(*piece).any(|slot| slots[slot] == Slot::Coming);
    let cheapest = |piece| {
        let offers = holders(piece).filter_map(|slot| {
            if let Slot::Untried(cost) = slots[slot] { Some((cost, slot)) } else { None }
        });
        offers.min_by(|a, b| a.0.total_cmp(&b.0))
    };
    let dearest = |some: &[(f64, usize)]| some.iter().map(|(cost, _)| *cost).fold(0.0, f64::max);
    let direct: Vec<_> = wanted.clone().filter(|piece| !is_covered(piece)).map(cheapest).collect();
    let (is_possible, direct) =
        (direct.iter().all(Option::is_some), direct.into_iter().flatten().collect::<Vec<_>>());

    let short = level.data().saturating_sub((0..level.pieces()).filter(is_covered).count());
    let mut coded: Vec<_> =
        (0..level.pieces()).filter(|piece| !is_covered(piece)).filter_map(cheapest).collect();
    let weight = |(cost, slot): &(f64, usize)| {
        cost * if wanted.contains(&level.piece_in(*slot)) { 1.0 } else { DECODING_PENALTY }
    };
    coded.sort_by(|a, b| weight(a).total_cmp(&weight(b)));
    coded.truncate(short);
    let can_decode = level.parity() > 0 && coded.len() == short;
    let decodes =
        can_decode && (!is_possible || DECODING_PENALTY * dearest(&coded) < dearest(&direct));
    if decodes { coded } else { direct }.into_iter().map(|(_, slot)| slot).collect()
}

impl Array {
    /// The shard, opened. What is missing or does not open is noted as damage.
    pub(super) async fn shard(
        self: &Arc<Self>,
        turn: Turn,
        at: Damage,
        piece: usize,
    ) -> Result<Bytes> {
        let (name, array) = (at.blob.shard(at.stripe, piece), self.clone());
        let opened = match turn.get(&name).await? {
            Some(sealed) => blocking(move || array.key.open(&name, sealed)).await,
            None => Err(Kind::Conflict.because("it is missing")),
        };
        match &opened {
            Ok(_) => self.note_sound(&at),
            Err(error) if error.kind == Kind::Conflict => self.note_damage(at),
            Err(_) => {}
        }
        let branch =
            || self.branch(at.branch).map(|branch| branch.name.clone()).unwrap_or_default();
        opened.map_err(|error| error.about(format_args!("a shard at {}", branch())))
    }

    /// Returns the `wanted` pieces, or enough others to work them out.
    pub(super) async fn fetch(
        self: &Arc<Self>,
        blob: &Blob,
        stripe: u64,
        wanted: Range<usize>,
    ) -> Result<Stripe> {
        let (level, span) = (blob.level(), blob.span(stripe));
        let bytes = (span.end - span.start) as usize / level.data();
        let branches: Vec<Option<Arc<Branch>>> =
            blob.branches_of(stripe).into_iter().map(|number| self.branch(number)).collect();
        let at = |branch: &Branch| Damage { blob: blob.id, stripe, branch: branch.number };
        let cost = |branch: &Branch| {
            branch.cost(bytes) + if self.is_damaged(&at(branch)) { LAST_RESORT } else { 0.0 }
        };
        let mut slots: Vec<_> = branches
            .iter()
            .map(|branch| branch.as_ref().map_or(Slot::Done, |_| Slot::Untried(0.0)))
            .collect();
        let (mut got, mut coming, mut causes) =
            (Stripe::empty(level), FuturesUnordered::new(), Vec::new());
        let mut late_at = tokio::time::Instant::now();

        while !wanted.clone().all(|piece| got.has(piece))
            && (level.parity() == 0 || got.count() < level.data())
        {
            for (slot, branch) in slots.iter_mut().zip(&branches) {
                if let (Slot::Untried(known), Some(branch)) = (slot, branch) {
                    *known = cost(branch);
                }
            }
            for slot in choose(level, &slots, &got, &wanted) {
                let (Slot::Untried(cost), Some(branch)) = (slots[slot], &branches[slot]) else {
                    continue;
                };
                let wait = Duration::from_secs_f64(LATENESS * (cost % LAST_RESORT)) + GRACE;
                (slots[slot], late_at) =
                    (Slot::Coming, late_at.max(tokio::time::Instant::now() + wait));
                let shard = self.shard(branch.take_turn(bytes), at(branch), level.piece_in(slot));
                coming.push(async move { (slot, shard.await) });
            }
            let next = tokio::select! {
                next = coming.next() => next,
                () = tokio::time::sleep_until(late_at), if slots.contains(&Slot::Coming) => {
                    slots.iter_mut().filter(|slot| **slot == Slot::Coming).for_each(|slot| *slot = Slot::Late);
                    continue;
                }
            };
            let Some((slot, shard)) = next else {
                causes.truncate(4);
                return Err(Kind::Unavailable.because(format_args!(
                    "too few of its shards can be read ({})",
                    causes.join("; ")
                )));
            };
            slots[slot] = Slot::Done;
            match shard {
                Ok(shard) => got.add(level.piece_in(slot), shard)?,
                Err(error) => causes.push(error.message),
            }
        }
        Ok(got)
    }
}
