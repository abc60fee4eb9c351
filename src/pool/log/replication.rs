//! Writing the directory down: first in the keeper's home, then on the branches. A change is
//! acknowledged only once it, and all before it, are at as many sites as any file of the pool needs.
//!
//! After each write the keeper looks on that branch for the fence of the next epoch. Whoever takes over
//! first puts that fence on all but too few branches, and then reads them. So either the old keeper
//! sees a fence and acknowledges nothing, or the new one sees the change.

use std::{
    collections::{HashSet, VecDeque},
    sync::{Arc, atomic::Ordering},
};

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    future::{join_all, ready},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::JoinHandle};

use crate::pool::{
    directory::Position,
    keeper::Pool,
    log::segment::{Record, Scroll, fence, mark, position_of, sealed},
};
use crate::{
    error::{Error, Kind, Result, blocking, joined},
    shard::{Branch, ObjectFolder, ObjectGroup, ObjectName, PoolKey},
};

const MAX_NOTES: usize = 200_000;
/// Sends to slow branches that nobody waits for any more.
static STRAGGLERS: Semaphore = Semaphore::const_new(256);

type Objects = Arc<Vec<(ObjectName, Bytes)>>;
/// Ends with whether the branch has a fence against this keeper.
type Sending = JoinHandle<Result<(Arc<Branch>, bool)>>;

/// The branches that have taken a scroll, and the sends that go on.
#[derive(Default)]
struct Spread {
    holders: Vec<Arc<Branch>>,
    sends: FuturesUnordered<Sending>,
}

pub struct Journal {
    pub own: ObjectFolder,
    /// Held from the checks of a change until it is in the directory.
    pub turn: Mutex<()>,
    tail: Mutex<Tail>,
    sending: tokio::sync::Mutex<()>,
    snapshotting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Tail {
    /// How far the branches have the directory; none until this process has sent them a snapshot.
    sent: Option<Position>,
    /// The records after that.
    unsent: VecDeque<(Position, Arc<Record>)>,
    since_snapshot: usize,
    /// How far the last snapshot or mark says that the directory has come.
    marked: Position,
}

impl Journal {
    pub fn new(own: ObjectFolder) -> Self {
        Self {
            own,
            turn: Mutex::default(),
            tail: Mutex::default(),
            sending: Default::default(),
            snapshotting: Default::default(),
        }
    }

    /// Waits until nothing is being sent, and keeps it so.
    pub async fn pause(&self) -> impl Send + '_ {
        (self.snapshotting.lock().await, self.sending.lock().await)
    }

    /// For a directory that has been read anew.
    pub fn reset(&self) {
        *self.tail.lock() = Tail::default();
    }

    /// None if the branches have had no snapshot yet.
    pub fn records_since_snapshot(&self) -> Option<usize> {
        let tail = self.tail.lock();
        tail.sent.map(|_| tail.since_snapshot)
    }

    /// This blocks.
    fn keep(&self, objects: &[(ObjectName, Bytes)]) -> Result<()> {
        let kept = objects.iter().try_for_each(|(name, bytes)| self.own.put(name, bytes));
        kept.map_err(|error| {
            objects.iter().for_each(|(name, _)| drop(self.own.delete(name)));
            error.about("the keeper cannot write in its home")
        })
    }
}

/// Of a scroll or a mark that `snapshot` makes needless.
fn is_outdated(name: &ObjectName, snapshot: &Scroll) -> bool {
    Scroll::of(name).is_some_and(|scroll| scroll != *snapshot && scroll.end <= snapshot.end)
        || position_of(name).is_some_and(|at| at <= snapshot.end)
}

pub async fn notes_on(branch: &Branch) -> Result<Vec<ObjectName>> {
    let gather = |mut all: Vec<ObjectName>, some| {
        all.extend(some);
        ready(if all.len() > MAX_NOTES {
            Err(Kind::Unavailable.because("it lists more than a pool has"))
        } else {
            Ok(all)
        })
    };
    branch
        .monitored(async {
            branch.storage.list(ObjectGroup::Metadata).await?.try_fold(Vec::new(), gather).await
        })
        .await
}

async fn send_to(
    branch: Arc<Branch>,
    objects: Objects,
    key: PoolKey,
    epoch: u32,
) -> Result<(Arc<Branch>, bool)> {
    for (at, (name, bytes)) in objects.iter().enumerate() {
        if let Err(error) = branch.put(name, bytes.clone()).await {
            let parts = objects[..at]
                .iter()
                .map(|(name, _)| name.clone())
                .filter(|name| Scroll::of(name).is_some());
            if error.kind == Kind::Full {
                branch.delete(parts.collect()).await?;
            }
            return Err(error);
        }
    }
    let next = fence(epoch + 1);
    let is_fenced = branch.get(&next).await?.is_some_and(|found| key.open(&next, found).is_ok());
    Ok((branch, is_fenced))
}

impl Pool {
    /// Makes `record` durable in the home. The caller holds the turn. This blocks.
    pub(in crate::pool) fn write_down(&self, at: Position, record: Arc<Record>) -> Result<()> {
        self.journal.keep(
            &Scroll::seal(&self.array.key, Some(at.seq), at, std::slice::from_ref(&record))?.1,
        )?;
        let mut tail = self.journal.tail.lock();
        tail.unsent.push_back((at, record));
        tail.since_snapshot += 1;
        Ok(())
    }

    /// Those that can take a scroll, the quickest first.
    fn log_branches(&self) -> Vec<Arc<Branch>> {
        let mut branches = self.array.branches();
        branches.retain(|branch| branch.health().accepts_writes());
        branches.sort_by_cached_key(|branch| branch.health().latency());
        branches
    }

    /// So that a change which could not be acknowledged is not made.
    pub(in crate::pool) fn check_log_sites(&self, needed: usize) -> Result<()> {
        let sites =
            self.array.count_domains(self.log_branches().iter().map(|branch| branch.number));
        if sites < needed { Err(self.too_few(needed, sites, String::new())) } else { Ok(()) }
    }

    pub(in crate::pool) fn too_few(
        &self,
        needed: usize,
        sites: usize,
        mut causes: String,
    ) -> Error {
        if causes.is_empty() {
            causes = self.array.describe_problems();
        }
        Kind::Full.because(format_args!(
            "a change to {} has to be recorded on {needed} branches at different peers, and {sites} can take it{causes}",
            self.path
        ))
    }

    /// Returns once the branches have the directory up to `position`. Changes that wait go together.
    pub(in crate::pool) async fn send_up_to(self: &Arc<Self>, position: Position) -> Result<()> {
        match self.send_records(position).await {
            Ok(true) => return Ok(()),
            // A snapshot may use room that records may not, and frees theirs.
            Err(error) if error.kind == Kind::Full => {
                self.check_log_sites(self.config()?.log_copies()).or(Err(error))?
            }
            Err(error) => return Err(error),
            Ok(false) => {}
        }
        self.send_snapshot().await?;
        // Otherwise the directory was read anew meanwhile, without this change.
        let is_there = self.read()?.position.epoch == position.epoch;
        if is_there { Ok(()) } else { Err(self.superseded()) }
    }

    /// False if the branches have no snapshot for them to follow.
    async fn send_records(self: &Arc<Self>, position: Position) -> Result<bool> {
        let _sending = self.journal.sending.lock().await;
        let (sent, unsent) = {
            let tail = self.journal.tail.lock();
            (tail.sent, tail.unsent.clone())
        };
        if sent.is_none_or(|sent| sent.epoch == position.epoch && sent >= position) {
            return Ok(sent.is_some());
        }
        let ends = unsent.front().zip(unsent.back()).map(|(first, last)| (first.0, last.0));
        let (first, end) =
            ends.filter(|(_, end)| end.epoch == position.epoch).ok_or_else(|| self.superseded())?;
        let (pool, records): (_, Vec<_>) =
            (self.clone(), unsent.into_iter().map(|(_, record)| record).collect());
        let (_, objects) =
            blocking(move || Scroll::seal(&pool.array.key, Some(first.seq), end, &records)).await?;
        let mut spread = Spread::default();
        // One more than is needed, so that a slow one holds nothing up.
        self.spread(objects.into(), end.epoch, 1, &mut spread).await?;
        self.note_sent(end);
        match STRAGGLERS.try_acquire() {
            Ok(place) => drop(tokio::spawn(async move { (spread.sends.count().await, place) })),
            Err(_) => drop(spread.sends.count().await),
        }
        Ok(true)
    }

    /// Succeeds only if no other peer had taken over when it began.
    pub(in crate::pool) async fn look_for_fences(&self) -> Result<()> {
        let _sending = self.journal.sending.lock().await;
        let epoch = self.read()?.position.epoch;
        self.spread(Objects::default(), epoch, 0, &mut Spread::default()).await
    }

    /// Tells every branch how far the directory has come, so that any one of them shows up an old copy of it.
    pub(in crate::pool) async fn send_mark(&self) {
        let (old, new) = {
            let tail = &mut *self.journal.tail.lock();
            let Some(sent) = tail.sent.filter(|sent| *sent > tail.marked) else { return };
            (mark(std::mem::replace(&mut tail.marked, sent)), sealed(&self.array.key, mark(sent)))
        };
        let send = async |branch: &Arc<Branch>| {
            branch.put(&new.0, new.1.clone()).await?;
            branch.delete(vec![old.clone()]).await
        };
        join_all(self.log_branches().iter().map(send)).await;
    }

    fn note_sent(&self, end: Position) {
        let mut tail = self.journal.tail.lock();
        tail.sent = Some(end);
        tail.unsent.retain(|(at, _)| *at > end);
    }

    /// Writes the whole directory in the home and on every branch, and deletes what that outdates.
    /// When it succeeds, no other keeper had taken over at the time that it began.
    pub(in crate::pool) async fn send_snapshot(self: &Arc<Self>) -> Result<()> {
        // Of two snapshots for one position, each would otherwise delete the other.
        let _alone = self.journal.snapshotting.lock().await;
        let (sending, pool) = (self.journal.sending.lock().await, self.clone());
        let (scroll, mut objects) = blocking(move || {
            let turn = pool.journal.turn.lock();
            pool.require_kept()?;
            if !pool.is_sure.load(Ordering::SeqCst) {
                return Err(
                    Kind::Unavailable.because("the keeper has not yet heard from enough branches")
                );
            }
            let (position, ops) = pool
                .read()
                .map(|directory| (directory.position, Arc::new(directory.snapshot())))?;
            pool.journal.tail.lock().since_snapshot = 0;
            drop(turn);
            let (scroll, objects) = Scroll::seal(&pool.array.key, None, position, &[ops])?;
            pool.journal.keep(&objects)?;
            for names in pool.journal.own.list(ObjectGroup::Metadata)? {
                names?
                    .iter()
                    .filter(|name| is_outdated(name, &scroll))
                    .try_for_each(|name| pool.journal.own.delete(name).map(drop))?;
            }
            Ok((scroll, objects))
        })
        .await?;
        objects.insert(0, sealed(&self.array.key, fence(scroll.end.epoch)));
        let mut spread = Spread::default();
        let sent = self.spread(objects.into(), scroll.end.epoch, usize::MAX / 2, &mut spread).await;
        if sent.is_ok() {
            self.note_sent(scroll.end);
            self.journal.tail.lock().marked = scroll.end;
        }
        drop(sending);

        // Also if they are too few, or each try would leave one more snapshot on them.
        let Spread { mut holders, sends } = spread;
        let late = sends.collect::<Vec<_>>().await.into_iter().flatten().flatten();
        for (branch, is_fenced) in late {
            self.keeps.fetch_and(!is_fenced, Ordering::SeqCst);
            holders.push(branch);
        }
        if !self.is_kept() {
            return Err(self.superseded());
        }
        let prune = |branch: Arc<Branch>| async move {
            let mut names = notes_on(&branch).await?;
            names.retain(|name| is_outdated(name, &scroll));
            branch.delete(names).await
        };
        join_all(holders.into_iter().map(prune)).await;
        sent
    }

    /// Returns once `objects` are at enough sites.
    async fn spread(
        &self,
        objects: Objects,
        epoch: u32,
        spare: usize,
        Spread { holders, sends }: &mut Spread,
    ) -> Result<()> {
        let (needed, mut waiting) = (self.config()?.log_copies(), self.log_branches());
        // Each site's first branch goes before any site's second.
        let mut seen = HashSet::new();
        let seconds: Vec<_> =
            waiting.extract_if(.., |branch| !seen.insert(branch.failure_domain.clone())).collect();
        let mut waiting = waiting.into_iter().chain(seconds);
        let send = |branch: Arc<Branch>| -> Sending {
            tokio::spawn(send_to(branch, objects.clone(), self.array.key.clone(), epoch))
        };
        sends.extend(waiting.by_ref().take(needed + spare).map(send));
        let (mut sites, mut causes) = (HashSet::new(), String::new());
        while sites.len() < needed {
            let Some(sent) = sends.next().await else {
                return Err(self.too_few(needed, sites.len(), causes));
            };
            match sent.map_err(|cause| Kind::Internal.because(cause))? {
                Ok((_, true)) => {
                    self.keeps.store(false, Ordering::SeqCst);
                    return Err(self.superseded());
                }
                Ok((branch, false)) => {
                    if !sites.insert(branch.failure_domain.clone()) {
                        sends.extend(waiting.next().map(send));
                    }
                    holders.push(branch);
                }
                Err(error) => {
                    causes += &format!("; {error}");
                    sends.extend(waiting.next().map(send));
                }
            }
        }
        Ok(())
    }

    fn superseded(&self) -> Error {
        Kind::Unavailable
            .because(format_args!("another peer has taken over as the keeper of {}", self.path))
    }

    /// As [`Pool::send_snapshot`], and it goes on if the caller does not.
    pub async fn checkpoint(self: &Arc<Self>) -> Result<()> {
        let pool = self.clone();
        joined(tokio::spawn(async move { pool.send_snapshot().await })).await
    }
}
