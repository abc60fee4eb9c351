//! Chooses the branches for new shards: those with the most free space, each in a failure domain of
//! its own.

use std::{cmp::Reverse, collections::HashSet, sync::Arc};

use super::{BlobStore, Branch, BranchNo, Layout, Level};
use crate::error::{Error, Kind, Result};

/// A branch with less free space than this counts as full.
const MIN_FREE_BYTES: u64 = 16 << 10;
/// An error mentions a branch's free space when it is below this.
const LOW_SPACE_BYTES: u64 = 32 << 20;
const MAX_PROBLEMS_SHOWN: usize = 6;

impl BlobStore {
    /// Chooses the best branch for `position` in a run. It has space for `bytes`, is not
    /// `excluded`, and shares no failure domain with `others`.
    pub(super) fn choose_branch(
        &self,
        layout: &Layout,
        level: Level,
        position: usize,
        others: &[BranchNo],
        excluded: &HashSet<BranchNo>,
        bytes: u64,
    ) -> Option<Arc<Branch>> {
        let branches = self.branches();
        let used_domains: HashSet<_> = branches
            .iter()
            .filter(|branch| others.contains(&branch.number))
            .map(|branch| &branch.failure_domain)
            .collect();
        let is_parity = level.parity() > 0 && position >= level.data();
        let needed = bytes.max(MIN_FREE_BYTES);
        let rank = |branch: &Arc<Branch>| {
            let health = branch.health();
            // A bucket has no known limit. It counts as having just enough space, because it would
            // otherwise get every shard before any member's disk does.
            let free = health.capacity.free.unwrap_or(needed);
            let is_eligible = health.accepts_writes()
                && free >= needed
                && !excluded.contains(&branch.number)
                && !used_domains.contains(&branch.failure_domain);
            let is_misplaced = layout.parity_on.contains(&branch.number) != is_parity;
            is_eligible.then_some((is_misplaced, Reverse(free), fastrand::u32(..)))
        };
        branches
            .iter()
            .filter_map(|branch| Some((rank(branch)?, branch)))
            .min_by_key(|(rank, _)| *rank)
            .map(|(_, branch)| branch.clone())
    }

    /// Chooses a branch for each position in a run, each with space for `bytes`.
    pub(super) fn choose_branches(
        &self,
        layout: &Layout,
        level: Level,
        excluded: &HashSet<BranchNo>,
        bytes: u64,
    ) -> Result<Vec<BranchNo>> {
        let mut chosen = Vec::new();
        // Parity positions go first, so that the branches named for parity are still available.
        for position in (0..level.width()).rev() {
            let branch = self
                .choose_branch(layout, level, position, &chosen, excluded, bytes)
                .ok_or_else(|| self.too_few_branches(layout.level, chosen.len()))?;
            chosen.push(branch.number);
        }
        chosen.reverse();
        if layout.parity_on.is_empty() {
            fastrand::shuffle(&mut chosen);
        }
        Ok(chosen)
    }

    /// Fails, with the reason, unless a blob could be written at its full level now.
    pub fn check_level(&self, layout: &Layout) -> Result<()> {
        self.choose_branches(layout, layout.level, &HashSet::new(), 0)?;
        Ok(())
    }

    /// Says why some branches accept no writes, for the end of an error message. Each reason starts
    /// with a semicolon.
    pub fn describe_problems(&self) -> String {
        let problem = |branch: &Arc<Branch>| {
            let health = branch.health();
            let name = &branch.name;
            if let Some(failure) = health.failure {
                Some(format!("; {name}: {failure}"))
            } else if health.capacity.withdrawn {
                Some(format!("; {name} is withdrawn, or closed to this user"))
            } else if health.retired {
                Some(format!("; {name} is being emptied"))
            } else {
                let free = health.capacity.free.filter(|free| *free < LOW_SPACE_BYTES)?;
                Some(format!("; {name} has {} free", crate::units::bytes(free)))
            }
        };
        self.branches().iter().filter_map(problem).take(MAX_PROBLEMS_SHOWN).collect()
    }

    /// The error is `Full` and not `Unavailable`, so that the entry peer refuses the write instead
    /// of queueing and acknowledging it.
    pub(super) fn too_few_branches(&self, level: Level, usable: usize) -> Error {
        let problems = self.describe_problems();
        let needed = match level.width() {
            1 => "1 branch with free space".into(),
            width => format!("{width} branches with free space, each at a peer of its own"),
        };
        Kind::Full.because(format_args!("{level} needs {needed}, and has {usable}{problems}"))
    }
}
