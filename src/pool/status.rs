//! A pool's health, as `pool status` and the web page show it.

use std::{collections::HashMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial, VoPath};

use super::{
    directory::config::{BranchState, Care, Config, Rule, Site},
    directory::{NodeId, ROOT},
    keeper::Pool,
};
use crate::{
    error::{Result, blocking},
    shard::{BranchNo, VerifyCounts},
};

const FILES_NAMED: usize = 20;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobKind {
    Audit,
    Repair,
    Migration,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Job {
    pub kind: JobKind,
    pub files: usize,
    pub files_total: usize,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Audited {
    pub files: usize,
    pub bytes: u64,
    #[serde(flatten)]
    pub faults: VerifyCounts,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Keeper {
    pub peer: PeerId,
    pub user: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BranchStatus {
    pub number: BranchNo,
    pub name: String,
    /// The offer's id, unless it is a bucket.
    pub offer: Option<Serial>,
    pub state: BranchState,
    /// Why it does not answer.
    pub problem: Option<String>,
    /// Before compression.
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
    /// For a mebibyte, by the moving average.
    pub latency_ms: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub path: VoPath,
    pub keeper: Keeper,
    pub standbys: Vec<Keeper>,
    /// Those whose users have not yet agreed to be standbys.
    pub invited: Vec<Keeper>,
    /// False if a standby answers, which knows of no repairs.
    pub from_keeper: bool,
    pub files: usize,
    pub bytes: u64,
    /// About how much more fits under the last rule.
    pub free_bytes: u64,
    /// Files that have a shard out of reach or damaged, and those of them that have too few left.
    pub at_risk: usize,
    pub unreadable: usize,
    /// Some of them, the unreadable first.
    pub at_risk_paths: Vec<VoPath>,
    /// Files that are not stored as their rule says.
    pub to_migrate: usize,
    pub jobs: Vec<Job>,
    /// What keeps the replicator from finishing.
    pub obstacle: Option<String>,
    pub last_audit: Option<Timestamp>,
    #[serde(flatten)]
    pub care: Care,
    pub rules: Vec<Rule>,
    pub branches: Vec<BranchStatus>,
}

impl PoolStatus {
    /// Takes out what only the keeper's user is to see: where the buckets are, and words that may name any file.
    pub fn mask(&mut self) {
        let hint = |_| "see `vofs pool status` at the keeper".into();
        self.obstacle = self.obstacle.take().map(hint);
        for bucket in self.branches.iter_mut().filter(|branch| branch.offer.is_none()) {
            (bucket.name, bucket.problem) =
                ("an S3 bucket".into(), bucket.problem.take().map(hint));
        }
    }
}

impl Pool {
    pub(super) fn path_of(&self, id: NodeId) -> Option<VoPath> {
        VoPath::from_segments(self.path.segments().chain(self.read().ok()?.way(ROOT, id)?)).ok()
    }

    /// A stripe takes an equal share at each of as many sites as it is wide, so one large site adds little.
    pub(super) fn room_for_files(&self, config: &Config) -> u64 {
        /// What a bucket is taken to hold.
        const BOUNDLESS: u64 = 1 << 50;
        let Some(level) = config.rules.last().map(|rule| rule.layout.level) else { return 0 };
        let mut sites = HashMap::<_, u64>::new();
        for branch in self.array.branches().iter().filter(|branch| branch.health().accepts_writes())
        {
            *sites.entry(branch.failure_domain.clone()).or_default() +=
                branch.health().capacity.free.map_or(BOUNDLESS, |free| free.min(BOUNDLESS));
        }
        let mut free: Vec<_> = sites.into_values().collect();
        free.sort_by(|a, b| b.cmp(a));
        let share =
            |full: usize| free.iter().skip(full).sum::<u64>() / (level.width() - full) as u64;
        (0..level.width()).map(share).min().unwrap_or(0) * level.data() as u64
    }

    pub async fn status(self: &Arc<Self>) -> Result<PoolStatus> {
        self.array.probe().await;
        if !self.is_kept() {
            self.catch_up().await?;
        }
        let pool = self.clone();
        blocking(move || pool.describe()).await
    }

    fn obstacle(&self) -> Option<String> {
        let trouble = self.tending.chore.failure().filter(|_| self.is_own());
        trouble.map(|error| error.message).or_else(|| self.replicator.obstacle.lock().clone())
    }

    fn describe(&self) -> Result<PoolStatus> {
        let (config, bytes, files) = self.read().map(|directory| {
            let files: Vec<_> = directory
                .files_from(0)
                .map(|(id, node, blob)| (id, node.clone(), blob.clone()))
                .collect();
            (directory.config.clone(), directory.bytes, files)
        })?;
        let (mut stored, mut at_risk, mut to_migrate) = (HashMap::<_, u64>::new(), Vec::new(), 0);
        for (id, node, blob) in files.iter().filter(|(.., blob)| blob.size > 0) {
            for run in &blob.runs {
                let share = (blob.byte_range(run.stripes.end - 1).end
                    - blob.byte_range(run.stripes.start).start)
                    / blob.level().data() as u64;
                run.branches.iter().for_each(|number| *stored.entry(*number).or_default() += share);
            }
            if !self.array.degraded_stripes(blob).is_empty() {
                at_risk.push((self.array.unreadable_stripes(blob).is_empty(), *id));
            }
            to_migrate += usize::from(*config.layout_for(&node.name, blob.size) != blob.layout);
        }
        at_risk.sort();
        let branch = |(number, record): (BranchNo, &super::directory::config::BranchRecord)| {
            let (name, health) =
                self.array.branch(number).map(|branch| (branch.name.clone(), branch.health()))?;
            Some(BranchStatus {
                number,
                name,
                offer: if let Site::Offer { offer, .. } = record.site { Some(offer) } else { None },
                state: record.state,
                stored_bytes: stored.get(&number).copied().unwrap_or(0),
                free_bytes: health.capacity.free.filter(|_| health.failure.is_none()),
                latency_ms: health.latency().map(|latency| latency.as_millis() as u64),
                problem: health.failure,
            })
        };
        let keeper = |peer: PeerId| Keeper { peer, user: self.context.user_of(peer) };
        Ok(PoolStatus {
            path: self.path.clone(),
            keeper: keeper(config.keeper),
            standbys: config.standbys.iter().copied().map(keeper).collect(),
            invited: config.invited.iter().copied().map(keeper).collect(),
            from_keeper: config.keeper == self.context.rpc.me,
            files: files.len(),
            bytes,
            free_bytes: self.room_for_files(&config),
            at_risk: at_risk.len(),
            unreadable: at_risk.iter().filter(|(is_readable, _)| !is_readable).count(),
            at_risk_paths: at_risk
                .iter()
                .take(FILES_NAMED)
                .filter_map(|(_, id)| self.path_of(*id))
                .collect(),
            to_migrate,
            jobs: [&self.replicator.job, &self.auditor.job]
                .iter()
                .filter_map(|job| *job.lock())
                .collect(),
            obstacle: self.obstacle(),
            last_audit: self.auditor.ended(),
            care: config.care,
            rules: config.rules.clone(),
            branches: config.numbered().filter_map(branch).collect(),
        })
    }
}
