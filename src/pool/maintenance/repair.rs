//! The slow part of a pool's upkeep: making lost shards anew, emptying branches, and bringing files
//! to their rules. What is to be done is read off the directory, so after a crash it simply goes on.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::pool::{
    directory::config::BranchState,
    directory::{Body, Node, NodeId},
    keeper::Pool,
    maintenance::chore::{Chore, Every},
    status::{Job, JobKind},
};
use crate::{
    error::{Kind, Result, blocking},
    shard::{Blob, BlobRef, BranchNo, RateLimiter},
};

const RETRY: Duration = Duration::from_secs(10);
/// Migration stops after this, to let any repair go first.
const MIGRATION_SLICE: Duration = Duration::from_secs(10);
const FILES_AT_ONCE: usize = 4;

#[derive(Default)]
pub struct Replicator {
    pub chore: Chore,
    /// Held by whatever puts shards of existing blobs on branches, or takes strays off them.
    pub working: tokio::sync::Mutex<()>,
    pub job: Mutex<Option<Job>>,
    /// Why the last round left something undone.
    pub obstacle: Mutex<Option<String>>,
    pub next_sweep: Mutex<Option<Instant>>,
    pub has_strays: AtomicBool,
    /// A branch has been given up since the round began, so even a migration under way has to stop.
    pub repair_waits: AtomicBool,
    is_due: AtomicBool,
    retry: Every,
}

impl Replicator {
    pub fn urge(&self) {
        self.is_due.store(true, SeqCst);
    }

    pub fn expect_strays(&self) {
        self.has_strays.store(true, SeqCst);
    }
}

impl Pool {
    pub(in crate::pool) async fn replicate_if_due(self: &Arc<Self>) -> Result<()> {
        let replicator = &self.replicator;
        if !self.is_kept() || self.journal.records_since_snapshot().is_none() {
            return Ok(());
        }
        let is_stuck = replicator.obstacle.lock().is_some();
        let has_work =
            if is_stuck { replicator.retry.is_due(RETRY) } else { !self.array.damaged.is_empty() };
        if replicator.is_due.swap(false, SeqCst) || has_work {
            self.replicate(MIGRATION_SLICE).await;
        }
        let is_rested = replicator.next_sweep.lock().is_none_or(|at| at <= Instant::now());
        if is_rested && replicator.has_strays.load(SeqCst) {
            self.sweep().await?;
        }
        replicator
            .obstacle
            .lock()
            .as_ref()
            .map_or(Ok(()), |cause| Err(Kind::Unavailable.because(cause)))
    }

    /// One round. What it cannot do is left in `obstacle`. Returns whether there is damage that it has not been told of.
    pub(in crate::pool) async fn replicate(self: &Arc<Self>, migration_time: Duration) -> bool {
        let _working = self.replicator.working.lock().await;
        self.replicator.repair_waits.store(false, SeqCst);
        let repaired = self.repair_all().await;
        let done = repaired.and(self.finish_drains().await).and(self.migrate(migration_time).await);
        *self.replicator.job.lock() = None;
        *self.replicator.obstacle.lock() = done.err().map(|error| error.message);
        let has_more = self.array.damaged.take_overflow();
        if has_more {
            self.auditor.urge();
        }
        has_more
    }

    async fn files_where(
        self: &Arc<Self>,
        wanted: impl Fn(&Self, &Node, &Blob) -> bool + Send + 'static,
    ) -> Result<Vec<NodeId>> {
        let pool = self.clone();
        blocking(move || {
            let files: Vec<_> = pool
                .read()?
                .files_from(0)
                .map(|(id, node, blob)| (id, node.clone(), blob.clone()))
                .collect();
            Ok(files
                .into_iter()
                .filter(|(_, node, blob)| wanted(&pool, node, blob))
                .map(|(id, ..)| id)
                .collect())
        })
        .await
    }

    /// The file as it is now, if it is still there.
    pub(in crate::pool) fn hold(&self, id: NodeId) -> Option<(Arc<Node>, Arc<Blob>, BlobRef)> {
        let directory = self.read().ok()?;
        let node = directory.node(id)?;
        let blob = &node.body.as_ref()?.blob;
        Some((node.clone(), blob.clone(), self.array.reference(blob.id)))
    }

    /// Goes on past a file that fails, and returns the first failure.
    async fn work_through<F>(
        self: &Arc<Self>,
        kind: JobKind,
        files: Vec<NodeId>,
        work: impl Fn(Arc<Self>, NodeId, Arc<RateLimiter>) -> F + Send,
    ) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send,
    {
        let (pace, mut first) = (Arc::new(self.pace()), Ok(()));
        let mut job = Job { kind, files: 0, files_total: files.len(), bytes: 0 };
        let tries: Vec<_> =
            files.into_iter().map(|id| (id, work(self.clone(), id, pace.clone()))).collect();
        let mut tries = stream::iter(tries)
            .map(|(id, done)| async move { (id, done.await) })
            .buffer_unordered(FILES_AT_ONCE)
            .boxed();
        while job.files < job.files_total {
            *self.replicator.job.lock() = Some(Job { bytes: pace.total_bytes(), ..job });
            if let Ok(Some((id, done))) =
                tokio::time::timeout(Duration::from_millis(500), tries.next()).await
            {
                job.files += 1;
                first = first.and(done.map_err(|error| {
                    error.about(self.path_of(id).unwrap_or_else(|| self.path.clone()))
                }));
            }
        }
        first
    }

    async fn repair_all(self: &Arc<Self>) -> Result<()> {
        let leaving: Arc<HashSet<_>> = Arc::new(
            self.config()?.in_state(&[BranchState::Lost, BranchState::Draining]).collect(),
        );
        self.look(|view| {
            let is_current = |damage: &crate::shard::ShardLocation| {
                view.directory
                    .blob(damage.blob)
                    .is_some_and(|blob| blob.branches_of(damage.stripe).contains(&damage.branch))
            };
            self.array.damaged.retain(|damage| is_current(damage));
            Ok(())
        })?;
        let gone = leaving.clone();
        let needs_it = move |pool: &Self, _: &Node, blob: &Blob| {
            blob.runs.iter().any(|run| run.branches.iter().any(|number| gone.contains(number)))
                || !pool.array.damaged.of_blob(blob).is_empty()
        };
        let files = self.files_where(needs_it).await?;
        self.work_through(JobKind::Repair, files, |pool, id, pace| {
            let leaving = leaving.clone();
            async move { pool.repair(id, &leaving, &pace).await }
        })
        .await
    }

    async fn repair(
        self: &Arc<Self>,
        id: NodeId,
        leaving: &HashSet<BranchNo>,
        pace: &RateLimiter,
    ) -> Result<()> {
        self.require_kept()?;
        let Some((_, blob, _lease)) = self.hold(id) else { return Ok(()) };
        let (mut blob, mut first, mut full) = (Arc::unwrap_or_clone(blob), Ok(()), HashSet::new());
        for damage in self
            .array
            .damaged
            .of_blob(&blob)
            .into_iter()
            .filter(|damage| !leaving.contains(&damage.branch))
        {
            let was_up = self.array.is_up(damage.branch);
            match self.array.repair_shard(&blob, damage, pace).await {
                // It answers, and does not take the shard back.
                Err(error)
                    if error.kind == Kind::Full || (was_up && !self.array.is_up(damage.branch)) =>
                {
                    full.insert(damage.branch);
                }
                mended => first = first.and(mended),
            }
        }
        let leaving = leaving | &full;
        for at in 0..blob.runs.len() {
            // A round moves what it finds branches for, and the next says why the rest stays.
            while blob.runs[at].branches.iter().any(|number| leaving.contains(number)) {
                self.replicator.expect_strays();
                match self.array.move_run(&blob, at, &leaving, Some(pace)).await {
                    Ok(run) => blob.runs[at] = run,
                    Err(error) => {
                        first = first.and(Err(error));
                        break;
                    }
                }
                if !self.replace(id, blob.clone(), blob.id, ()).await? {
                    return Ok(());
                }
            }
        }
        first
    }

    /// Gives the file `new` for its blob `old`, unless it has been written or deleted meanwhile. `hold`
    /// lives until that is settled.
    async fn replace(
        self: &Arc<Self>,
        id: NodeId,
        new: Blob,
        old: crate::shard::BlobId,
        hold: impl Send + 'static,
    ) -> Result<bool> {
        let replaced = self.change(move |change| {
            let node = change.view().directory.node(id).cloned();
            let found = node.and_then(|node| {
                Some((node.body.clone().filter(|body| body.blob.id == old)?, node))
            });
            let Some((body, node)) = found else { return Ok((false, hold)) };
            change
                .set(
                    id,
                    Node { body: Some(Body { blob: new.into(), ..body }), ..Node::clone(&node) },
                )
                .map(|_| (true, hold))
        });
        Ok(replaced.await?.0)
    }

    async fn migrate(self: &Arc<Self>, time: Duration) -> Result<()> {
        let (config, began) = (self.config()?, Instant::now());
        let files = self
            .files_where(move |_, node, blob| {
                blob.size > 0 && *config.layout_for(&node.name, blob.size) != blob.layout
            })
            .await?;
        self.work_through(JobKind::Migration, files, |pool, id, pace| async move {
            let has_to_stop = || pool.replicator.repair_waits.load(SeqCst);
            let is_late = began.elapsed() > time || has_to_stop();
            let migrated = if is_late { Ok(()) } else { pool.migrate_file(id, pace).await };
            if is_late || has_to_stop() {
                pool.replicator.urge();
                return Ok(());
            }
            migrated
        })
        .await
    }

    async fn migrate_file(self: &Arc<Self>, id: NodeId, pace: Arc<RateLimiter>) -> Result<()> {
        self.require_kept()?;
        let Some((node, blob, lease)) = self.hold(id) else { return Ok(()) };
        let (layout, pool) =
            (self.config()?.layout_for(&node.name, blob.size).clone(), self.clone());
        self.array.check_level(&layout)?;
        let paced = move |chunk: Bytes| {
            let (pace, goes_on) = (pace.clone(), !pool.replicator.repair_waits.load(SeqCst));
            async move {
                pace.acquire(chunk.len() as u64).await;
                goes_on
                    .then_some(chunk)
                    .ok_or_else(|| Kind::Throttled.because("a repair goes first"))
            }
        };
        let bytes = self.array.read(blob.clone(), lease, 0..blob.size).await?.and_then(paced);
        let fresh = self.store_as(layout, Some(blob.size), bytes.boxed()).await?;
        if node.body.as_ref().is_none_or(|old| old.blake3 != fresh.body.blake3) {
            return Err(
                Kind::Internal.because("it read back with another checksum, and is left as it was")
            );
        }
        self.replace(id, Blob::clone(&fresh.body.blob), blob.id, fresh).await.map(drop)
    }

    /// Lets go of the draining branches that no file needs any more.
    async fn finish_drains(self: &Arc<Self>) -> Result<()> {
        let set = async |from: BranchState, to: BranchState| {
            self.change(move |change| {
                let directory = change.view().directory;
                let mut done: HashSet<_> = directory.config.in_state(&[from]).collect();
                if !done.is_empty() {
                    directory
                        .files_from(0)
                        .flat_map(|(.., blob)| &blob.runs)
                        .flat_map(|run| &run.branches)
                        .for_each(|used| _ = done.remove(used));
                }
                if done.is_empty() {
                    return Ok(());
                }
                change.configure(|config| {
                    done.iter().for_each(|number| config.branches[usize::from(*number)].state = to);
                    Ok(())
                })
            })
            .await
        };
        set(BranchState::Draining, BranchState::Emptied).await?;
        let emptied: Vec<_> = self
            .config()?
            .in_state(&[BranchState::Emptied])
            .filter_map(|number| self.array.branch(number))
            .collect();
        if emptied.is_empty() {
            return Ok(());
        }
        // They may hold copies of the directory that are needed until then.
        self.send_snapshot().await?;
        for branch in emptied.iter().filter(|branch| branch.is_up()) {
            branch.clear().await?;
        }
        set(BranchState::Emptied, BranchState::Gone).await
    }
}
