//! A pool's health, as `vofs pool status` and the web page show it.

use std::{collections::HashMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Serial, VoPath};

use super::{
    BranchState, MaintenanceConfig, Pool, Rule, TaskProgress, directory::config::BranchRecord,
};
use crate::{
    error::{Result, blocking},
    shard::BranchNo,
};

const MAX_PATHS_SHOWN: usize = 20;

/// A keeper or a standby.
#[derive(Debug, Serialize, Deserialize)]
pub struct KeeperInfo {
    pub peer: PeerId,
    pub user: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BranchStatus {
    pub number: BranchNo,
    pub name: String,
    /// The offer's id, or `None` for a bucket.
    pub offer: Option<Serial>,
    pub state: BranchState,
    /// Why the branch does not answer.
    pub problem: Option<String>,
    /// The bytes of the shards on the branch, before compression.
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
    /// The moving average of the time to read a mebibyte.
    pub latency_ms: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub path: VoPath,
    pub keeper: KeeperInfo,
    pub standbys: Vec<KeeperInfo>,
    /// The peers whose users have not yet agreed to be standbys.
    pub invited: Vec<KeeperInfo>,
    /// This is false if a standby answers, which knows nothing about repairs.
    pub from_keeper: bool,
    pub files: usize,
    pub bytes: u64,
    /// An estimate of how much more fits, under the last rule.
    pub free_bytes: u64,
    /// The number of files that have an unreachable or damaged shard.
    pub at_risk: usize,
    /// The number of those files that have too few shards left to be read.
    pub unreadable: usize,
    /// Some of the files at risk, with the unreadable ones first.
    pub at_risk_paths: Vec<VoPath>,
    /// The number of files that are not stored as their rule says.
    pub to_migrate: usize,
    pub jobs: Vec<TaskProgress>,
    /// Why maintenance cannot finish.
    pub obstacle: Option<String>,
    pub last_audit: Option<Timestamp>,
    #[serde(flatten)]
    pub maintenance: MaintenanceConfig,
    pub rules: Vec<Rule>,
    pub branches: Vec<BranchStatus>,
}

impl PoolStatus {
    /// Removes what only the keeper's user may see: the addresses of buckets, and messages that
    /// could name any file.
    pub fn redact(&mut self) {
        let hint = |_| "see `vofs pool status` at the keeper".into();
        self.obstacle = self.obstacle.take().map(hint);
        for bucket in self.branches.iter_mut().filter(|branch| branch.offer.is_none()) {
            bucket.name = "an S3 bucket".into();
            bucket.problem = bucket.problem.take().map(hint);
        }
    }
}

impl Pool {
    pub async fn status(self: &Arc<Self>) -> Result<PoolStatus> {
        self.blobs.probe().await;
        if !self.is_keeper() {
            self.follower.catch_up().await?;
        }
        let pool = self.clone();
        blocking(move || pool.compute_status()).await
    }

    /// This examines every file, so it blocks.
    fn compute_status(&self) -> Result<PoolStatus> {
        let directory = self.log.directory()?;
        let config = directory.config.clone();
        let bytes = directory.bytes;
        let files = directory.all_files();
        drop(directory);

        let mut stored = HashMap::<BranchNo, u64>::new();
        let mut at_risk = Vec::new();
        let mut to_migrate = 0;
        for (id, node, blob) in files.iter().filter(|(.., blob)| blob.size > 0) {
            for run in &blob.runs {
                for number in &run.branches {
                    *stored.entry(*number).or_default() += blob.bytes_per_branch(run);
                }
            }
            if !self.blobs.degraded_stripes(blob).is_empty() {
                let is_readable = self.blobs.unreadable_stripes(blob).is_empty();
                at_risk.push((is_readable, *id));
            }
            if config.needs_migration(&node.name, blob) {
                to_migrate += 1;
            }
        }
        at_risk.sort();

        let info = |peer: PeerId| KeeperInfo { peer, user: self.context.user_of(peer) };
        let branches = config.numbered().filter_map(|(number, record)| {
            self.branch_status(number, record, stored.get(&number).copied().unwrap_or(0))
        });
        Ok(PoolStatus {
            path: self.path.clone(),
            keeper: info(config.keeper),
            standbys: config.standbys.iter().copied().map(info).collect(),
            invited: config.invited.iter().copied().map(info).collect(),
            from_keeper: config.keeper == self.context.rpc.me,
            files: files.len(),
            bytes,
            free_bytes: self.branches.free_space(&config),
            at_risk: at_risk.len(),
            unreadable: at_risk.iter().filter(|(is_readable, _)| !is_readable).count(),
            at_risk_paths: at_risk
                .iter()
                .take(MAX_PATHS_SHOWN)
                .filter_map(|(_, id)| self.log.path_of(*id))
                .collect(),
            to_migrate,
            jobs: self.maintenance.running_tasks(),
            obstacle: self.maintenance.obstacle(self.is_own()),
            last_audit: self.maintenance.auditor.last_finished(),
            maintenance: config.maintenance,
            rules: config.rules.clone(),
            branches: branches.collect(),
        })
    }

    /// Returns `None` for a branch that has left the pool.
    fn branch_status(
        &self,
        number: BranchNo,
        record: &BranchRecord,
        stored_bytes: u64,
    ) -> Option<BranchStatus> {
        let branch = self.blobs.branch(number)?;
        let health = branch.health();
        Some(BranchStatus {
            number,
            name: branch.name.clone(),
            offer: self.branches.offer_of(number),
            state: record.state,
            stored_bytes,
            free_bytes: if health.is_up() { health.capacity.free } else { None },
            latency_ms: health.latency().map(|latency| latency.as_millis() as u64),
            problem: health.failure,
        })
    }
}
