//! Which branches get new shards: those with the most room, each at a site of its own.

use std::{cmp::Reverse, collections::HashSet, sync::Arc};

use super::{Array, Branch, BranchNo, Layout, Level};
use crate::error::{Error, Kind, Result};

/// A branch with less is taken for full.
const LEAST_ROOM: u64 = 16 << 10;

impl Array {
    /// The best branch for `position`, at none of the sites of `others`, with room for `bytes`.
    pub(super) fn recruit(
        &self,
        (layout, level): (&Layout, Level),
        position: usize,
        others: &[BranchNo],
        banned: &HashSet<BranchNo>,
        bytes: u64,
    ) -> Option<Arc<Branch>> {
        let all = self.branches();
        let taken: HashSet<_> =
            all.iter().filter(|b| others.contains(&b.number)).map(|b| &b.site).collect();
        let is_parity = level.parity() > 0 && position >= level.data();
        let rank = |branch: &Arc<Branch>| {
            let health = branch.health();
            // A bucket has no known end, and would otherwise take everything before any member's disk.
            let free = health.room.free.unwrap_or(bytes.max(LEAST_ROOM));
            let is_fit = health.takes_more()
                && free >= bytes.max(LEAST_ROOM)
                && !banned.contains(&branch.number);
            let is_misplaced = layout.parity_on.contains(&branch.number) != is_parity;
            (is_fit && !taken.contains(&branch.site)).then_some((
                is_misplaced,
                Reverse(free),
                fastrand::u32(..),
            ))
        };
        all.iter()
            .filter_map(|branch| Some((rank(branch)?, branch)))
            .min_by_key(|(rank, _)| *rank)
            .map(|(_, b)| b.clone())
    }

    /// A branch for each position, with room for `bytes` each.
    pub(super) fn muster(
        &self,
        (layout, level): (&Layout, Level),
        banned: &HashSet<BranchNo>,
        bytes: u64,
    ) -> Result<Vec<BranchNo>> {
        let mut crew = Vec::new();
        // Parity first, so that its named branches are still free.
        for position in (0..level.width()).rev() {
            let found = self.recruit((layout, level), position, &crew, banned, bytes);
            crew.push(found.ok_or_else(|| self.shortage(layout.level, crew.len()))?.number);
        }
        crew.reverse();
        if layout.parity_on.is_empty() {
            fastrand::shuffle(&mut crew);
        }
        Ok(crew)
    }

    /// Fails, with the reason, unless a blob could be written at its full level now.
    pub fn check_level(&self, layout: &Layout) -> Result<()> {
        self.muster((layout, layout.level), &HashSet::new(), 0).map(drop)
    }

    /// Why some branches take no more, each after a semicolon.
    pub fn hindrances(&self) -> String {
        let cause = |branch: &Arc<Branch>| {
            let (health, name) = (branch.health(), &branch.name);
            let free = health.room.free.filter(|free| *free < 32 << 20).map(crate::units::bytes);
            match health.down {
                Some((_, cause)) => Some(format!("; {name}: {cause}")),
                None if health.room.withdrawn => {
                    Some(format!("; {name} is withdrawn, or closed to this user"))
                }
                None if health.retired => Some(format!("; {name} is being emptied")),
                None => Some(format!("; {name} has {} free", free?)),
            }
        };
        self.branches().iter().filter_map(cause).take(6).collect()
    }

    /// It is a refusal and no absence: a write that got it must not be queued and acknowledged.
    pub(super) fn shortage(&self, level: Level, usable: usize) -> Error {
        let causes = self.hindrances();
        let needed = match level.width() {
            1 => "1 branch with room".into(),
            width => format!("{width} branches with room, each at a peer of its own"),
        };
        Kind::Full.because(format_args!("{level} needs {needed}, and has {usable}{causes}"))
    }
}
