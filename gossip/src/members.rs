//! Tracks the admitted peers: when each was last seen, and when it may next be dialled.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::Id;

const AGES_PER_DIGEST: usize = 8;
const FIRST_RETRY_DELAY: u64 = 500;

#[derive(Default)]
pub struct Member {
    admitted_at: u64,
    seen_at: Option<u64>,
    /// When this node last failed to reach the member, or lost its link to it.
    failed_at: Option<u64>,
    failures: u8,
    retry_at: u64,
    /// Whether the member has ever answered this node. If so, it can probably be dialled.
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
    /// The keys of `by_id`, for picking one at random.
    ids: Vec<Id>,
}

impl Members {
    pub fn admit(&mut self, now: u64, id: Id, seen_at: Option<u64>) {
        self.by_id.entry(id).or_insert_with(|| {
            self.ids.push(id);
            // A joining peer talks to the peer that it dialled before admitting it, and may know no
            // other address. So a member that was already seen counts as reached.
            Member { admitted_at: now, seen_at, reached: seen_at.is_some(), ..Member::default() }
        });
    }

    pub fn remove(&mut self, id: Id) {
        if self.by_id.remove(&id).is_some() {
            self.ids.retain(|other| *other != id);
        }
    }

    pub fn last_seen(&self, id: Id) -> Option<u64> {
        self.by_id.get(&id)?.seen_at
    }

    pub fn record_seen(&mut self, id: Id, at: u64) {
        if let Some(member) = self.by_id.get_mut(&id) {
            member.seen_at = member.seen_at.max(Some(at));
        }
    }

    pub fn record_success(&mut self, id: Id) {
        if let Some(member) = self.by_id.get_mut(&id) {
            member.reached = true;
            member.failures = 0;
        }
    }

    /// Records a failure and backs off exponentially. The longest delay grows with the VO, so that
    /// all peers together dial an absent member only about ten times a second.
    pub fn record_failure(&mut self, now: u64, id: Id) {
        let max_delay = (self.ids.len() as u64 * 100).max(4_000);
        if let Some(member) = self.by_id.get_mut(&id) {
            member.failed_at = Some(now);
            member.retry_at = now + (FIRST_RETRY_DELAY << member.failures).min(max_delay);
            member.failures = (member.failures + 1).min(16);
        }
    }

    pub fn set_retry_at(&mut self, id: Id, at: u64) {
        if let Some(member) = self.by_id.get_mut(&id) {
            member.retry_at = at;
        }
    }

    /// Returns a few members for a digest, each with the seconds since it was last seen.
    ///
    /// Ages are rounded up by at least a second. Otherwise the delay of each hop would make a dead
    /// peer look a little more recent, and it would never age.
    pub fn last_seen_ages(&self, now: u64, rng: &mut Rng) -> Vec<(Id, u32)> {
        let Some(start) = rng.choice(&self.ids) else { return Vec::new() };
        let age = |seen_at: u64| u32::try_from(now.saturating_sub(seen_at).div_ceil(1000) + 1).ok();
        let all = self.by_id.range(start..).chain(self.by_id.range(..start));
        all.filter_map(|(id, m)| Some((*id, age(m.seen_at?)?))).take(AGES_PER_DIGEST).collect()
    }

    /// Picks a random member that may be dialled now and passes `filter`.
    pub fn pick(
        &self,
        now: u64,
        rng: &mut Rng,
        filter: impl Fn(Id, &Member) -> bool,
    ) -> Option<Id> {
        let eligible = self.by_id.iter().filter(|(id, m)| m.retry_at <= now && filter(**id, m));
        rng.choice(eligible.map(|(id, _)| *id).collect::<Vec<_>>())
    }

    /// Whether `member` seems to be down or on the other side of a partition. The timeout grows
    /// with the VO, because last-seen times spread more slowly in a larger one.
    pub fn seems_unreachable(&self, now: u64, member: &Member) -> bool {
        let silent_for = now.saturating_sub(member.seen_at.unwrap_or(0).max(member.admitted_at));
        member
            .failed_at
            .is_some_and(|failed_at| member.seen_at.is_none_or(|seen_at| seen_at <= failed_at))
            || silent_for > 10_000 + 400 * self.ids.len() as u64
    }
}
