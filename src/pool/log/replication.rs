//! Writes the log: first to the keeper's home, and then to the branches. A change is acknowledged
//! only once it, and every change before it, is in as many failure domains as any file of the pool
//! needs.
//!
//! After each write to a branch, the keeper looks there for the fence of the next epoch. A peer
//! that takes over first puts that fence on so many branches that the rest are too few for a write,
//! and only then reads them. So either the old keeper sees a fence and acknowledges nothing, or the
//! new keeper sees the change.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::{sync::Semaphore, task::JoinHandle};

use super::{
    ReplicatedLog, markers,
    segment::{LogRecord, LogSegment},
    survey::list_metadata,
};
use crate::{
    error::{Error, Kind, Result, blocking, joined},
    pool::directory::Position,
    shard::{Branch, ObjectName, PoolKey},
};

/// Limits the writes that go on in the background, to slow branches that nobody waits for any more.
static BACKGROUND_WRITES: Semaphore = Semaphore::const_new(256);
/// A number of extra copies that sends an object to every branch.
const EVERY_BRANCH: usize = usize::MAX / 2;

type SealedObjects = Arc<Vec<(ObjectName, Bytes)>>;

/// How much of the log the branches have.
#[derive(Default)]
pub(super) struct SendState {
    /// The position up to which enough branches have the log. It is `None` until this process has
    /// sent them a snapshot.
    sent: Option<Position>,
    /// The records after that position.
    unsent: VecDeque<(Position, Arc<LogRecord>)>,
    records_since_snapshot: usize,
    /// The position of the last snapshot or watermark that went to every branch.
    announced: Position,
}

/// The answer of a branch that has stored some objects.
struct BranchAck {
    branch: Arc<Branch>,
    /// The branch holds a fence against this keeper.
    is_fenced: bool,
}

/// The progress of sending the same objects to several branches.
#[derive(Default)]
struct QuorumWrite {
    stored_on: Vec<Arc<Branch>>,
    pending: FuturesUnordered<JoinHandle<Result<BranchAck>>>,
}

impl ReplicatedLog {
    /// Makes `record` durable in the home, and queues it for the branches. The caller must hold
    /// [`ReplicatedLog::lock_commits`]. This blocks.
    pub fn append(&self, position: Position, record: Arc<LogRecord>) -> Result<()> {
        let records = std::slice::from_ref(&record);
        let (_, parts) =
            LogSegment::seal(&self.blobs().key, Some(position.seq), position, records)?;
        self.local_copy.store(&parts)?;
        let mut state = self.send_state.lock();
        state.unsent.push_back((position, record));
        state.records_since_snapshot += 1;
        Ok(())
    }

    /// Returns `None` if this process has not yet sent the branches a snapshot.
    pub fn records_since_snapshot(&self) -> Option<usize> {
        let state = self.send_state.lock();
        state.sent.is_some().then_some(state.records_since_snapshot)
    }

    /// Waits until nothing is being sent, and prevents sending while the guard lives.
    pub(super) async fn pause_sending(&self) -> impl Send + '_ {
        let snapshots = self.snapshot_lock.lock().await;
        let sends = self.send_lock.lock().await;
        (snapshots, sends)
    }

    /// Forgets what was sent and what was not, because the directory has been replaced or has
    /// entered a new epoch.
    pub(super) fn reset_send_state(&self) {
        *self.send_state.lock() = SendState::default();
    }

    /// Returns once enough branches have the log up to `position`. Records that are waiting at the
    /// same time are sent together.
    pub async fn replicate_up_to(self: &Arc<Self>, position: Position) -> Result<()> {
        match self.send_records(position).await {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            // A snapshot may use space that is denied to records, and it frees the space of theirs.
            Err(error) if error.kind == Kind::Full => {
                if self.branches.check_log_domains(self.config()?.log_copies()).is_err() {
                    return Err(error);
                }
            }
            Err(error) => return Err(error),
        }
        self.checkpoint().await?;
        // In another epoch, the directory was read again in the meantime, without this change.
        if self.position()?.epoch != position.epoch {
            return Err(self.replaced_error());
        }
        Ok(())
    }

    /// Returns false, and sends nothing, if the branches have no snapshot for the records to
    /// follow.
    async fn send_records(self: &Arc<Self>, position: Position) -> Result<bool> {
        let _sending = self.send_lock.lock().await;
        let unsent = {
            let state = self.send_state.lock();
            match state.sent {
                None => return Ok(false),
                Some(sent) if sent.epoch == position.epoch && sent >= position => return Ok(true),
                Some(_) => state.unsent.clone(),
            }
        };
        let (first, end) = match (unsent.front(), unsent.back()) {
            (Some((first, _)), Some((end, _))) if end.epoch == position.epoch => (*first, *end),
            _ => return Err(self.replaced_error()),
        };
        let records: Vec<_> = unsent.into_iter().map(|(_, record)| record).collect();
        let key = self.blobs().key.clone();
        let (_, parts) =
            blocking(move || LogSegment::seal(&key, Some(first.seq), end, &records)).await?;
        let mut write = QuorumWrite::default();
        // One extra copy is sent, so that one slow branch does not delay the change.
        self.write_to_quorum(parts.into(), end.epoch, 1, &mut write).await?;
        self.record_sent(end);
        let remaining = write.pending.count();
        if let Ok(permit) = BACKGROUND_WRITES.try_acquire() {
            tokio::spawn(async move {
                remaining.await;
                drop(permit);
            });
        } else {
            remaining.await;
        }
        Ok(true)
    }

    /// Succeeds only if no other peer had taken over when the call began.
    pub async fn check_not_fenced(&self) -> Result<()> {
        let _sending = self.send_lock.lock().await;
        let epoch = self.position()?.epoch;
        self.write_to_quorum(SealedObjects::default(), epoch, 0, &mut QuorumWrite::default()).await
    }

    /// Tells every branch how far the log has come, so that any one of them can reveal that a copy
    /// of the directory is old.
    pub async fn send_watermark(&self) {
        let (previous, current) = {
            let mut state = self.send_state.lock();
            let Some(sent) = state.sent.filter(|sent| *sent > state.announced) else { return };
            (std::mem::replace(&mut state.announced, sent), sent)
        };
        let (name, object) = markers::seal(&self.blobs().key, markers::watermark(current));
        let send = async |branch: &Arc<Branch>| {
            branch.put(&name, object.clone()).await?;
            branch.delete(vec![markers::watermark(previous)]).await
        };
        join_all(self.branches.writable().iter().map(send)).await;
    }

    fn record_sent(&self, end: Position) {
        let mut state = self.send_state.lock();
        state.sent = Some(end);
        state.unsent.retain(|(position, _)| *position > end);
    }

    /// Writes a snapshot of the whole directory to the home and to every branch, and deletes what
    /// that makes obsolete. Success also shows that no other peer had taken over when the call
    /// began.
    ///
    /// The work runs to its end even if the caller is cancelled. Cancelling it would release its
    /// locks while a blocking thread still writes and prunes the local copy.
    pub async fn checkpoint(self: &Arc<Self>) -> Result<()> {
        let log = self.clone();
        joined(tokio::spawn(async move { log.write_snapshot().await })).await
    }

    async fn write_snapshot(self: &Arc<Self>) -> Result<()> {
        // Without this lock, two snapshots for the same position would delete each other.
        let _snapshotting = self.snapshot_lock.lock().await;
        let sending = self.send_lock.lock().await;
        let log = self.clone();
        let (snapshot, mut objects) = blocking(move || log.write_local_snapshot()).await?;
        let epoch = snapshot.end.epoch;
        objects.insert(0, markers::seal(&self.blobs().key, markers::fence(epoch)));
        let mut write = QuorumWrite::default();
        let result = self.write_to_quorum(objects.into(), epoch, EVERY_BRANCH, &mut write).await;
        if result.is_ok() {
            self.record_sent(snapshot.end);
            self.send_state.lock().announced = snapshot.end;
        }
        drop(sending);

        // The branches that took the snapshot are pruned even if they are too few. Otherwise each
        // attempt would leave one more snapshot on them.
        let QuorumWrite { mut stored_on, pending } = write;
        let late_answers: Vec<_> = pending.collect().await;
        for ack in late_answers.into_iter().flatten().flatten() {
            if ack.is_fenced {
                self.step_down();
            }
            stored_on.push(ack.branch);
        }
        if !self.role().is_keeper() {
            return Err(self.replaced_error());
        }
        let prune = |branch: Arc<Branch>| async move {
            let mut names = list_metadata(&branch).await?;
            names.retain(|name| snapshot.supersedes(name));
            branch.delete(names).await
        };
        join_all(stored_on.into_iter().map(prune)).await;
        result
    }

    /// Replaces the local copy with a snapshot, and returns that with its parts. This blocks.
    fn write_local_snapshot(&self) -> Result<(LogSegment, Vec<(ObjectName, Bytes)>)> {
        let commits = self.lock_commits();
        self.require_keeper()?;
        if !self.role().is_confirmed_keeper() {
            return Err(Kind::Unavailable.because(format_args!(
                "the keeper of {} has not yet heard from enough branches: see `vofs pool status`",
                self.path
            )));
        }
        let directory = self.directory()?;
        let position = directory.position;
        let ops = Arc::new(directory.snapshot());
        drop(directory);
        self.send_state.lock().records_since_snapshot = 0;
        drop(commits);
        let (snapshot, parts) = LogSegment::seal(&self.blobs().key, None, position, &[ops])?;
        self.local_copy.store(&parts)?;
        self.local_copy.prune(&snapshot)?;
        Ok((snapshot, parts))
    }

    /// Returns once `objects` are in enough failure domains, and steps down if it meets a fence
    /// before then. The writes to `extra_copies` more branches may still be pending in `write`.
    async fn write_to_quorum(
        &self,
        objects: SealedObjects,
        epoch: u32,
        extra_copies: usize,
        write: &mut QuorumWrite,
    ) -> Result<()> {
        let needed = self.config()?.log_copies();
        // The first branch of every failure domain is tried before the second branch of any.
        let mut seen = HashSet::new();
        let (firsts, others): (Vec<_>, Vec<_>) = self
            .branches
            .writable()
            .into_iter()
            .partition(|branch| seen.insert(branch.failure_domain.clone()));
        let mut untried = firsts.into_iter().chain(others);
        let start = |branch: Arc<Branch>| {
            tokio::spawn(write_to_branch(branch, objects.clone(), self.blobs().key.clone(), epoch))
        };
        write.pending.extend(untried.by_ref().take(needed + extra_copies).map(start));
        let mut domains = HashSet::new();
        let mut problems = String::new();
        while domains.len() < needed {
            let Some(answer) = write.pending.next().await else {
                if problems.is_empty() {
                    problems = self.blobs().describe_problems();
                }
                return Err(self.branches.too_few_for_log(needed, domains.len(), &problems));
            };
            match answer.map_err(|cause| Kind::Internal.because(cause))? {
                Ok(BranchAck { is_fenced: true, .. }) => {
                    self.step_down();
                    return Err(self.replaced_error());
                }
                Ok(BranchAck { branch, .. }) => {
                    if !domains.insert(branch.failure_domain.clone()) {
                        write.pending.extend(untried.next().map(start));
                    }
                    write.stored_on.push(branch);
                }
                Err(error) => {
                    problems += &format!("; {error}");
                    write.pending.extend(untried.next().map(start));
                }
            }
        }
        Ok(())
    }

    fn replaced_error(&self) -> Error {
        Kind::Unavailable
            .because(format_args!("another peer has taken over as the keeper of {}", self.path))
    }
}

/// Stores `objects` on a branch, and only then looks there for a fence against `epoch`.
async fn write_to_branch(
    branch: Arc<Branch>,
    objects: SealedObjects,
    key: PoolKey,
    epoch: u32,
) -> Result<BranchAck> {
    for (index, (name, bytes)) in objects.iter().enumerate() {
        if let Err(error) = branch.put(name, bytes.clone()).await {
            // An incomplete segment is useless, and takes space that a full branch needs.
            if error.kind == Kind::Full {
                let stored_parts = objects[..index]
                    .iter()
                    .map(|(name, _)| name.clone())
                    .filter(|name| LogSegment::of_part(name).is_some())
                    .collect();
                branch.delete(stored_parts).await?;
            }
            return Err(error);
        }
    }
    let is_fenced = markers::is_fenced(&branch, &key, epoch).await?;
    Ok(BranchAck { branch, is_fenced })
}
