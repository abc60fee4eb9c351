//! The last steps of draining a branch, once its shards have been moved elsewhere.

use std::{collections::HashSet, sync::Arc};

use crate::{
    error::Result,
    pool::{BranchState, Pool},
};

/// Clears the draining branches that no file uses any more, and takes them out of the pool.
pub async fn remove_drained_branches(pool: &Arc<Pool>) -> Result<()> {
    advance_unused_branches(pool, BranchState::Draining, BranchState::Emptied).await?;
    let emptied: Vec<_> = pool
        .config()?
        .in_state(&[BranchState::Emptied])
        .filter_map(|number| pool.blobs.branch(number))
        .collect();
    if emptied.is_empty() {
        return Ok(());
    }
    // These branches may hold parts of the log that are needed until the others have a snapshot.
    pool.log.checkpoint().await?;
    for branch in emptied.iter().filter(|branch| branch.is_up()) {
        branch.clear().await?;
    }
    advance_unused_branches(pool, BranchState::Emptied, BranchState::Gone).await
}

/// Moves each branch in the state `from` to the state `to`, unless a file has a shard on it. The
/// check and the move are one change, so that no write can come between them.
async fn advance_unused_branches(
    pool: &Arc<Pool>,
    from: BranchState,
    to: BranchState,
) -> Result<()> {
    pool.change(move |change| {
        let directory = change.directory();
        let mut unused: HashSet<_> = directory.config.in_state(&[from]).collect();
        if unused.is_empty() {
            return Ok(());
        }
        for run in directory.files_from(0).flat_map(|(.., blob)| &blob.runs) {
            for number in &run.branches {
                unused.remove(number);
            }
        }
        if unused.is_empty() {
            return Ok(());
        }
        change.configure(|config| {
            for number in unused {
                config.branches[usize::from(number)].state = to;
            }
            Ok(())
        })
    })
    .await
}
