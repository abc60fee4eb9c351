//! Answering requires, with a range of updates where history allows and a snapshot where not.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Node;
use crate::log::Branch;
use crate::seal::Seal;
use crate::wire::{Head, Message, Need, PART, Repair};
use crate::{Id, Keys, codec};

/// A longer range is cut here, and its rest is asked for again.
const RANGE_BYTES: usize = 256 << 10;
const MAX_FROZEN: usize = 64;
const FROZEN_IDLE: u64 = 15_000;
/// A frozen snapshot is offered for this long, even if the log has moved on.
const FROZEN_FRESH: u64 = 5_000;

struct Snapshot {
    seal: Seal,
    body: Bytes,
    made: u64,
    used: u64,
}

/// Snapshots on offer, least recently used first. They hold still while their logs move on, or a
/// busy log could never be fetched.
#[derive(Default)]
pub struct Frozen(VecDeque<Snapshot>);

impl Frozen {
    pub fn expire(&mut self, now: u64) {
        self.0.retain(|snapshot| now - snapshot.used < FROZEN_IDLE);
    }

    fn find(&mut self, now: u64, filter: impl Fn(&Snapshot) -> bool) -> Option<&Snapshot> {
        let snapshot = self.0.remove(self.0.iter().position(filter)?)?;
        self.0.push_back(Snapshot { used: now, ..snapshot });
        self.0.back()
    }

    fn insert(&mut self, now: u64, seal: Seal, body: Bytes, limit: u64) {
        self.0.push_back(Snapshot { seal, body, made: now, used: now });
        let bytes = |all: &VecDeque<Snapshot>| all.iter().map(|s| s.body.len() as u64).sum::<u64>();
        while self.0.len() > MAX_FROZEN || self.0.len() > 1 && bytes(&self.0) > limit {
            self.0.pop_front();
        }
    }
}

impl<K: Keys> Node<K> {
    pub(super) fn on_require(&mut self, from: Id, hops: u8, needs: Vec<Need>) {
        let (mut repairs, mut bytes) = (Vec::new(), 0);
        let mut lacking = Vec::new();
        for need in needs {
            if !self.may_answer(from) {
                break;
            }
            if self.lacks(need.origin, need.want) {
                lacking.push(need);
            } else if let Some(repair) = self.repair_for(from, &need) {
                let length = codec::length(&repair);
                if bytes + length > PART && !repairs.is_empty() {
                    self.answer(from, &Message::Repair(std::mem::take(&mut repairs)));
                    bytes = 0;
                }
                bytes += length;
                repairs.push(repair);
            }
        }
        if !repairs.is_empty() {
            self.answer(from, &Message::Repair(repairs));
        }
        if !lacking.is_empty() {
            self.relay(from, hops, lacking);
        }
    }

    pub(super) fn on_fetch(&mut self, from: Id, head: Head, parts: &[u32]) {
        let is_it = |s: &Snapshot| s.seal.origin == head.origin && s.seal.tip() == head.tip;
        let frozen = &mut self.frozen[usize::from(self.authorities.contains(&head.origin))];
        let Some(body) = frozen.find(self.now, is_it).map(|s| s.body.clone()) else { return };
        for &index in parts {
            if let Some(part) = body.chunks(PART).nth(index as usize)
                && self.may_answer(from)
            {
                self.answer(from, &Message::Part { head, index, bytes: body.slice_ref(part) });
            }
        }
    }

    fn repair_for(&mut self, from: Id, need: &Need) -> Option<Repair> {
        let branch = self.logs.get(&need.origin)?.branch_with(need.want)?;
        if need.have.contains(&branch.tip()) {
            return None;
        }
        if let Some(range) = range(branch, need) {
            return Some(range);
        }
        let now = self.now;
        let will_do = |Snapshot { seal, made, .. }: &Snapshot| {
            let is_recent = now - made < FROZEN_FRESH && seal.tip() >= need.want;
            seal.origin == need.origin
                && (seal.tip() == branch.tip() || is_recent && branch.includes(seal.tip()))
                && !need.have.contains(&seal.tip())
        };
        let frozen = &mut self.frozen[usize::from(self.authorities.contains(&need.origin))];
        if let Some(Snapshot { seal, body, .. }) = frozen.find(now, will_do) {
            return Some(Repair::Offer { seal: seal.clone().into(), length: body.len() as u64 });
        }
        let (seal, body) = (branch.seal.clone(), branch.state.to_snapshot());
        let length = body.len();
        if length <= PART {
            return Some(Repair::Snapshot { seal: seal.into(), body });
        }
        frozen.insert(now, seal.clone(), body, self.config.max_log_bytes.saturating_mul(2));
        // Encoding is work too, though less than sending.
        self.charge(from, length / 8);
        Some(Repair::Offer { seal: seal.into(), length: length as u64 })
    }
}

fn range(branch: &Branch, need: &Need) -> Option<Repair> {
    let (mut updates, mut bytes) = (Vec::new(), 0);
    for update in branch.since(&need.have)? {
        bytes += update.weight();
        if bytes > RANGE_BYTES && !updates.is_empty() {
            break;
        }
        updates.push(update.clone());
    }
    Some(Repair::Range(updates))
}
