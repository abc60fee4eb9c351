//! Rewrites the files that are not stored as their rules say.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};

use super::files::{find_files, process_files, replace_blob};
use crate::{
    error::{Kind, Result},
    pool::{
        Pool,
        directory::NodeId,
        maintenance::{ReferencedFile, progress::TaskKind},
    },
    shard::{Blob, RateLimiter},
};

/// The files that have not been started within `time_limit` are left for the next round.
pub async fn migrate_files(pool: &Arc<Pool>, time_limit: Duration) -> Result<()> {
    let config = pool.config()?;
    let started = Instant::now();
    let files =
        find_files(pool, move |node, blob| config.needs_migration(&node.name, blob)).await?;
    process_files(pool, TaskKind::Migration, files, |pool, id, limiter| async move {
        let repairer = &pool.maintenance.repairer;
        if started.elapsed() <= time_limit && !repairer.is_migration_interrupted() {
            let result = migrate_file(&pool, id, limiter).await;
            // An interruption makes the migration fail, which is not an obstacle to report.
            if !repairer.is_migration_interrupted() {
                return result;
            }
        }
        repairer.request();
        Ok(())
    })
    .await
}

async fn migrate_file(pool: &Arc<Pool>, id: NodeId, limiter: Arc<RateLimiter>) -> Result<()> {
    pool.log.require_keeper()?;
    let Some(ReferencedFile { node, blob, reference }) = ReferencedFile::get(&pool.log, id) else {
        return Ok(());
    };
    let layout = pool.config()?.layout_for(&node.name, blob.size).clone();
    pool.blobs.check_level(&layout)?;
    let throttle = {
        let pool = pool.clone();
        move |chunk: Bytes| {
            let limiter = limiter.clone();
            let is_interrupted = pool.maintenance.repairer.is_migration_interrupted();
            async move {
                limiter.acquire(chunk.len() as u64).await;
                if is_interrupted {
                    return Err(Kind::Throttled.because("the migration was stopped for a repair"));
                }
                Ok(chunk)
            }
        }
    };
    let bytes = pool.blobs.read(blob.clone(), reference, 0..blob.size).await?.and_then(throttle);
    let staged = pool.stage_with_layout(layout, Some(blob.size), bytes.boxed()).await?;
    if node.body.as_ref().is_none_or(|old| old.blake3 != staged.body.blake3) {
        return Err(Kind::Internal.because(
            "the file does not match its checksum, so it was not migrated: run `vofs pool audit`",
        ));
    }
    replace_blob(pool, id, blob.id, Blob::clone(&staged.body.blob), staged).await?;
    Ok(())
}
