//! Answers `Require` and `Fetch`. A request gets a range of updates if the history reaches back far
//! enough, and a snapshot otherwise.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Node;
use crate::log::Branch;
use crate::update::SignedHeader;
use crate::wire::{LogTip, Message, Need, PART_BYTES, Repair};
use crate::{Id, Keys, codec};

/// A longer range is truncated to this size, and the receiver requests the rest.
const MAX_RANGE_BYTES: usize = 256 << 10;
const MAX_CACHED_SNAPSHOTS: usize = 64;
const SNAPSHOT_IDLE_TIMEOUT: u64 = 15_000;
/// A cached snapshot is still offered for this long after it was made, even if the log has
/// advanced.
const SNAPSHOT_REUSE_PERIOD: u64 = 5_000;

struct Snapshot {
    header: SignedHeader,
    body: Bytes,
    created_at: u64,
    used_at: u64,
}

/// The snapshots that this node has offered, least recently used first. A snapshot must stay the
/// same while its log advances, or a busy log could never be downloaded.
#[derive(Default)]
pub struct SnapshotCache(VecDeque<Snapshot>);

impl SnapshotCache {
    pub fn expire(&mut self, now: u64) {
        self.0.retain(|snapshot| now - snapshot.used_at < SNAPSHOT_IDLE_TIMEOUT);
    }

    fn find(&mut self, now: u64, filter: impl Fn(&Snapshot) -> bool) -> Option<&Snapshot> {
        let snapshot = self.0.remove(self.0.iter().position(filter)?)?;
        self.0.push_back(Snapshot { used_at: now, ..snapshot });
        self.0.back()
    }

    fn insert(&mut self, now: u64, header: SignedHeader, body: Bytes, limit: u64) {
        self.0.push_back(Snapshot { header, body, created_at: now, used_at: now });
        let bytes = |all: &VecDeque<Snapshot>| all.iter().map(|s| s.body.len() as u64).sum::<u64>();
        while self.0.len() > MAX_CACHED_SNAPSHOTS || self.0.len() > 1 && bytes(&self.0) > limit {
            self.0.pop_front();
        }
    }
}

impl<K: Keys> Node<K> {
    pub(super) fn on_require(&mut self, from: Id, hops: u8, needs: Vec<Need>) {
        let mut repairs = Vec::new();
        let mut bytes = 0;
        let mut lacking = Vec::new();
        for need in needs {
            if !self.may_reply(from) {
                break;
            }
            if self.lacks(need.origin, need.want) {
                lacking.push(need);
            } else if let Some(repair) = self.repair_for(from, &need) {
                let length = codec::length(&repair);
                if bytes + length > PART_BYTES && !repairs.is_empty() {
                    self.reply(from, &Message::Repair(std::mem::take(&mut repairs)));
                    bytes = 0;
                }
                bytes += length;
                repairs.push(repair);
            }
        }
        if !repairs.is_empty() {
            self.reply(from, &Message::Repair(repairs));
        }
        if !lacking.is_empty() {
            self.forward_require(from, hops, lacking);
        }
    }

    pub(super) fn on_fetch(&mut self, from: Id, log_tip: LogTip, parts: &[u32]) {
        let is_requested =
            |s: &Snapshot| s.header.origin == log_tip.origin && s.header.tip() == log_tip.tip;
        let cache = if self.authorities.contains(&log_tip.origin) {
            &mut self.authority_snapshots
        } else {
            &mut self.member_snapshots
        };
        let Some(body) = cache.find(self.now, is_requested).map(|s| s.body.clone()) else { return };
        for &index in parts {
            if let Some(part) = body.chunks(PART_BYTES).nth(index as usize)
                && self.may_reply(from)
            {
                self.reply(from, &Message::Part { log_tip, index, bytes: body.slice_ref(part) });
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
        let is_usable = |Snapshot { header, created_at, .. }: &Snapshot| {
            let is_recent = now - created_at < SNAPSHOT_REUSE_PERIOD && header.tip() >= need.want;
            header.origin == need.origin
                && (header.tip() == branch.tip() || is_recent && branch.includes(header.tip()))
                && !need.have.contains(&header.tip())
        };
        let cache = if self.authorities.contains(&need.origin) {
            &mut self.authority_snapshots
        } else {
            &mut self.member_snapshots
        };
        if let Some(Snapshot { header, body, .. }) = cache.find(now, is_usable) {
            return Some(Repair::Offer {
                header: header.clone().into(),
                length: body.len() as u64,
            });
        }
        let header = branch.header.clone();
        let body = branch.state.to_snapshot();
        let length = body.len();
        if length <= PART_BYTES {
            return Some(Repair::Snapshot { header: header.into(), body });
        }
        cache.insert(now, header.clone(), body, self.config.max_log_bytes.saturating_mul(2));
        // Charge for encoding the snapshot too, at a lower rate than for sending it.
        self.charge_reply(from, length / 8);
        Some(Repair::Offer { header: header.into(), length: length as u64 })
    }
}

fn range(branch: &Branch, need: &Need) -> Option<Repair> {
    let mut updates = Vec::new();
    let mut bytes = 0;
    for update in branch.since(&need.have)? {
        bytes += update.weight();
        if bytes > MAX_RANGE_BYTES && !updates.is_empty() {
            break;
        }
        updates.push(update.clone());
    }
    Some(Repair::Range(updates))
}
