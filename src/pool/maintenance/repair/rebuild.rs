//! Rebuilds damaged shards where they are, and moves shards off lost and draining branches.

use std::{collections::HashSet, sync::Arc};

use super::files::{find_files, process_files, replace_blob};
use crate::{
    error::{Kind, Result},
    pool::{
        BranchState, Pool,
        directory::{Node, NodeId},
        maintenance::{ReferencedFile, progress::TaskKind},
    },
    shard::{Blob, BranchNo, RateLimiter},
};

pub async fn rebuild_files(pool: &Arc<Pool>) -> Result<()> {
    let leaving: HashSet<_> =
        pool.config()?.in_state(&[BranchState::Lost, BranchState::Draining]).collect();
    forget_obsolete_damage(pool)?;
    let needs_repair = {
        let leaving = leaving.clone();
        let blobs = pool.blobs.clone();
        move |_: &Node, blob: &Blob| {
            blob.runs.iter().any(|run| run.uses_any(&leaving))
                || !blobs.damaged.of_blob(blob).is_empty()
        }
    };
    let files = find_files(pool, needs_repair).await?;
    let leaving = &leaving;
    process_files(pool, TaskKind::Repair, files, |pool, id, limiter| async move {
        rebuild_file(&pool, id, leaving, &limiter).await
    })
    .await
}

/// Forgets the damaged shards that the directory no longer names.
fn forget_obsolete_damage(pool: &Pool) -> Result<()> {
    let directory = pool.log.directory()?;
    pool.blobs.damaged.retain(|shard| {
        directory
            .blob(shard.blob)
            .is_some_and(|blob| blob.branches_of(shard.stripe).contains(&shard.branch))
    });
    Ok(())
}

/// Does as much for the file as it can, and returns the first failure.
async fn rebuild_file(
    pool: &Arc<Pool>,
    id: NodeId,
    leaving: &HashSet<BranchNo>,
    limiter: &RateLimiter,
) -> Result<()> {
    pool.log.require_keeper()?;
    let Some(file) = ReferencedFile::get(&pool.log, id) else { return Ok(()) };
    let blobs = &pool.blobs;
    let mut blob = Blob::clone(&file.blob);
    let mut first_failure = None;

    let mut to_vacate = leaving.clone();
    for shard in blobs.damaged.of_blob(&blob) {
        if leaving.contains(&shard.branch) {
            continue;
        }
        let was_up = blobs.is_up(shard.branch);
        let Err(error) = blobs.repair_shard(&blob, shard, limiter).await else { continue };
        if error.kind == Kind::Full || (was_up && !blobs.is_up(shard.branch)) {
            // The branch answers but cannot store the shard again, so the file moves off it.
            to_vacate.insert(shard.branch);
        } else {
            first_failure.get_or_insert(error);
        }
    }

    for index in 0..blob.runs.len() {
        // One pass moves the shards that it finds branches for. The next reports why the rest stay.
        while blob.runs[index].uses_any(&to_vacate) {
            pool.maintenance.sweeper.request();
            match blobs.move_run(&blob, index, &to_vacate, Some(limiter)).await {
                Ok(run) => blob.runs[index] = run,
                Err(error) => {
                    first_failure.get_or_insert(error);
                    break;
                }
            }
            // The change goes on if this task is cancelled, and the shard lock is then released.
            // The reference keeps a sweep from taking the new shards for orphans until it is
            // committed.
            let reference = blobs.reference(blob.id);
            if !replace_blob(pool, id, blob.id, blob.clone(), reference).await? {
                return Ok(());
            }
        }
    }
    first_failure.map_or(Ok(()), Err)
}
