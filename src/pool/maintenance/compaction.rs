//! Decides when the log's records are replaced with a snapshot.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{
    error::Result,
    owner::Receipt,
    pool::{BranchState, Pool, directory::Op},
    shard::BranchNo,
};

/// A snapshot is due after this many records, plus one for every [`NODES_PER_RECORD`] nodes.
const MIN_RECORDS_PER_SNAPSHOT: usize = 200;
const NODES_PER_RECORD: usize = 8;

#[derive(Default)]
pub struct Compactor {
    /// The branches that were active and up when the last snapshot was written.
    last_branches: Mutex<Vec<BranchNo>>,
}

impl Compactor {
    /// Writes a snapshot if the log has grown long. It also does so if the usable branches have
    /// changed, so that all of them have the directory again. Expired receipts are dropped first.
    pub async fn snapshot_if_due(&self, pool: &Arc<Pool>) -> Result<()> {
        let config = pool.config()?;
        let nodes = pool.log.directory()?.len();
        let usable: Vec<_> = config
            .in_state(&[BranchState::Active])
            .filter(|number| pool.blobs.is_up(*number))
            .collect();
        let max_records = MIN_RECORDS_PER_SNAPSHOT + nodes / NODES_PER_RECORD;
        let is_long = pool.log.records_since_snapshot().is_none_or(|count| count > max_records);
        let branches_changed = *self.last_branches.lock() != usable;
        if !is_long && !branches_changed {
            return Ok(());
        }
        pool.branches.check_log_domains(config.log_copies())?;
        let cutoff = pool.context.clock.now() - Receipt::LIFETIME;
        let expired = pool.log.directory()?.receipts_before(cutoff);
        pool.change(move |change| {
            for key in expired {
                change.apply(Op::Receipt(key, None));
            }
            Ok(())
        })
        .await?;
        pool.log.checkpoint().await?;
        *self.last_branches.lock() = usable;
        // A branch that has returned may hold shards of files that were deleted in its absence.
        if branches_changed {
            pool.maintenance.sweeper.request();
        }
        pool.maintenance.repairer.request();
        Ok(())
    }
}
