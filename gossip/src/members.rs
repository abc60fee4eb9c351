//! The admitted peers: when each was last seen, and when it may next be dialled.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::Id;

const HEARSAY_PER_DIGEST: usize = 8;
const FIRST_RETRY: u64 = 500;

#[derive(Default)]
pub struct Member {
    admitted: u64,
    seen: Option<u64>,
    /// When this node last failed to reach it, or lost it.
    failed: Option<u64>,
    failures: u8,
    retry_at: u64,
    /// It has answered this node before, so it can probably be dialled.
    pub reached: bool,
}

impl Member {
    pub fn has_failed(&self) -> bool {
        self.failures > 0
    }
}

#[derive(Default)]
pub struct Members {
    by_id: BTreeMap<Id, Member>,
    /// The same ids, to draw from at random.
    ids: Vec<Id>,
}

impl Members {
    pub fn admit(&mut self, now: u64, id: Id, seen: Option<u64>) {
        self.by_id.entry(id).or_insert_with(|| {
            self.ids.push(id);
            // A joiner has talked to the peer it dialled before admitting it, and may have no other address.
            Member { admitted: now, seen, reached: seen.is_some(), ..Member::default() }
        });
    }

    pub fn remove(&mut self, id: Id) {
        if self.by_id.remove(&id).is_some() {
            self.ids.retain(|other| *other != id);
        }
    }

    pub fn seen(&self, id: Id) -> Option<u64> {
        self.by_id.get(&id)?.seen
    }

    pub fn saw(&mut self, id: Id, at: u64) {
        if let Some(member) = self.by_id.get_mut(&id) {
            member.seen = member.seen.max(Some(at));
        }
    }

    pub fn reached(&mut self, id: Id) {
        if let Some(member) = self.by_id.get_mut(&id) {
            member.reached = true;
            member.failures = 0;
        }
    }

    /// The longest wait grows with the VO, so that an absent member is dialled only some ten
    /// times a second by everyone together.
    pub fn failed(&mut self, now: u64, id: Id) {
        let longest = (self.ids.len() as u64 * 100).max(4_000);
        if let Some(member) = self.by_id.get_mut(&id) {
            member.failed = Some(now);
            member.retry_at = now + (FIRST_RETRY << member.failures).min(longest);
            member.failures = (member.failures + 1).min(16);
        }
    }

    pub fn retry_at(&mut self, id: Id, at: u64) {
        if let Some(member) = self.by_id.get_mut(&id) {
            member.retry_at = at;
        }
    }

    /// Ages are rounded up by at least a second. Otherwise each hop's delay would make a dead
    /// peer look a little fresher, for ever.
    pub fn hearsay(&self, now: u64, rng: &mut Rng) -> Vec<(Id, u32)> {
        let Some(start) = rng.choice(&self.ids) else { return Vec::new() };
        let age = |seen: u64| u32::try_from(now.saturating_sub(seen).div_ceil(1000) + 1).ok();
        let all = self.by_id.range(start..).chain(self.by_id.range(..start));
        all.filter_map(|(id, m)| Some((*id, age(m.seen?)?))).take(HEARSAY_PER_DIGEST).collect()
    }

    /// A random member that may be dialled now and passes `filter`.
    pub fn pick(
        &self,
        now: u64,
        rng: &mut Rng,
        filter: impl Fn(Id, &Member) -> bool,
    ) -> Option<Id> {
        let fit = self.by_id.iter().filter(|(id, m)| m.retry_at <= now && filter(**id, m));
        rng.choice(fit.map(|(id, _)| *id).collect::<Vec<_>>())
    }

    /// Whether `member` is dead or beyond a partition, as far as this node can tell. Hearsay
    /// travels more slowly in a larger VO.
    pub fn seems_away(&self, now: u64, member: &Member) -> bool {
        let silence = now.saturating_sub(member.seen.unwrap_or(0).max(member.admitted));
        member.failed.is_some_and(|failed| member.seen.is_none_or(|seen| seen <= failed))
            || silence > 10_000 + 400 * self.ids.len() as u64
    }
}
