//! The steps that rebuilding and migration share: finding files, working through them, and giving
//! a file its new blob.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};

use crate::{
    error::{Result, blocking},
    pool::{
        Pool,
        directory::{Body, Node, NodeId},
        maintenance::{
            progress::{TaskKind, TaskProgress},
            rate_limiter,
        },
    },
    shard::{Blob, BlobId, RateLimiter},
};

const CONCURRENT_FILES: usize = 4;
const PROGRESS_PERIOD: Duration = Duration::from_millis(500);

/// Lists the files that `is_wanted` selects. It is called without the directory's lock.
pub async fn find_files(
    pool: &Pool,
    is_wanted: impl Fn(&Node, &Blob) -> bool + Send + 'static,
) -> Result<Vec<NodeId>> {
    let log = pool.log.clone();
    blocking(move || {
        let files = log.directory()?.all_files();
        let wanted = files.into_iter().filter(|(_, node, blob)| is_wanted(node, blob));
        Ok(wanted.map(|(id, ..)| id).collect())
    })
    .await
}

/// Runs `work` on each file, a few at a time, and publishes the progress. It continues past a file
/// that fails, and returns the first failure.
pub async fn process_files<F>(
    pool: &Arc<Pool>,
    kind: TaskKind,
    files: Vec<NodeId>,
    work: impl Fn(Arc<Pool>, NodeId, Arc<RateLimiter>) -> F + Send,
) -> Result<()>
where
    F: Future<Output = Result<()>> + Send,
{
    let limiter = Arc::new(rate_limiter(&pool.log));
    let mut progress = TaskProgress { kind, files: 0, files_total: files.len(), bytes: 0 };
    let tasks: Vec<_> =
        files.into_iter().map(|id| (id, work(pool.clone(), id, limiter.clone()))).collect();
    let mut results = stream::iter(tasks)
        .map(|(id, task)| async move { (id, task.await) })
        .buffer_unordered(CONCURRENT_FILES)
        .boxed();
    let mut first_failure = None;
    while progress.files < progress.files_total {
        progress.bytes = limiter.total_bytes();
        *pool.maintenance.repairer.progress.lock() = Some(progress);
        let Ok(Some((id, result))) = tokio::time::timeout(PROGRESS_PERIOD, results.next()).await
        else {
            continue;
        };
        progress.files += 1;
        if let Err(error) = result {
            let path = pool.log.path_of(id).unwrap_or_else(|| pool.path.clone());
            first_failure.get_or_insert(error.about(path));
        }
    }
    first_failure.map_or(Ok(()), Err)
}

/// Replaces the file's blob `old` with `new`. Returns false, and changes nothing, if the file has
/// been overwritten or deleted in the meantime. `guard` lives until the outcome is settled.
pub async fn replace_blob(
    pool: &Arc<Pool>,
    id: NodeId,
    old: BlobId,
    new: Blob,
    guard: impl Send + 'static,
) -> Result<bool> {
    let replace = pool.change(move |change| {
        let Some(node) = change.directory().node(id).cloned() else {
            return Ok((false, guard));
        };
        let Some(body) = node.body.clone().filter(|body| body.blob.id == old) else {
            return Ok((false, guard));
        };
        let body = Body { blob: new.into(), ..body };
        change.set(id, Node { body: Some(body), ..Node::clone(&node) })?;
        Ok((true, guard))
    });
    let (is_replaced, _guard) = replace.await?;
    Ok(is_replaced)
}
