//! The reconciliation monitor: replays the queue to the owners, in order where order matters.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs::File,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use voms::{KeysBelow, PeerId, Serial, VoPath};

use super::{Cache, blobs::Source, disk_error, download::Reader, queue::Queued};
use crate::{
    backend::{ETag, Replay, Replayed, Step},
    error::{Error, Kind, Result},
    namespace::Standing,
    pep::{Limit, Permit, Subject, Subjects},
    streams::stream_of,
};

const AT_ONCE: usize = 16;
/// After so many, the applied writes' files are deleted.
const CHECKPOINT: usize = 2048;
const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(8);
/// How long a new write waits for the earlier ones at its path, before it is queued behind them.
const HURRY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Monitor {
    /// Held while writes are being replayed.
    pub round: tokio::sync::Mutex<()>,
    queued: Notify,
    urged: Notify,
    /// How many rounds have begun, and how many have ended.
    rounds: watch::Sender<(u64, u64)>,
    /// When each owner was last found to be away.
    away: Mutex<HashMap<PeerId, Instant>>,
}

impl Monitor {
    /// There is something to replay.
    pub fn wake(&self) {
        self.queued.notify_one();
    }

    /// An owner may be back, so the back-off is over.
    pub fn urge(&self) {
        self.wake();
        self.urged.notify_one();
    }

    /// Gives the waiting writes a short chance now, unless `owner` was away a moment ago.
    pub async fn hurry(&self, owner: PeerId) {
        if self.away.lock().get(&owner).is_some_and(|since| since.elapsed() < FIRST_WAIT) {
            return;
        }
        let (begun, _) = *self.rounds.borrow();
        self.urge();
        let _ = timeout(HURRY, self.rounds.subscribe().wait_for(|(_, ended)| *ended > begun)).await;
    }
}

/// The paths of some writes, for finding those that must not overtake them.
#[derive(Default)]
struct Paths(BTreeSet<String>);

impl Paths {
    fn overlap(&self, write: &Queued) -> bool {
        write.keys().any(|key| {
            let mut above = key.match_indices('/').map(|(at, _)| &key[..at]).chain([key.as_str()]);
            above.any(|key| self.0.contains(key))
                || self.0.range::<str, _>(KeysBelow::new(&key)).next().is_some()
        })
    }
}

/// The paths of the writes that a round has refused. What builds on one is refused too, so that they
/// are kept together and retried in order.
#[derive(Default)]
struct Refusals {
    new: Paths,
    /// Those refused before. They had stopped showing, so no write that still waits builds on them.
    repeated: Paths,
}

impl Refusals {
    fn add(&mut self, write: &Queued) {
        let paths = if write.refused.is_some() { &mut self.repeated } else { &mut self.new };
        paths.0.extend(write.keys());
    }

    fn underlie(&self, write: &Queued) -> bool {
        self.new.overlap(write) || (write.refused.is_some() && self.repeated.overlap(write))
    }
}

enum Outcome {
    Applied,
    /// Its owner is away, so the others to that exposure need not be tried.
    Away(Error),
    Waits(Error),
    Refused(Error),
}

impl Cache {
    /// Waits until there is reason for a round. `failures` counts the rounds in a row that left writes.
    pub async fn wait_for_work(&self, failures: u32) {
        match failures {
            0 if self.queue.writes(false).is_empty() => self.monitor.queued.notified().await,
            _ => {
                _ = timeout(
                    (FIRST_WAIT * 2u32.pow(failures.min(8))).min(LONGEST_WAIT),
                    self.monitor.urged.notified(),
                )
                .await
            }
        }
    }

    /// Tries each waiting write once, and with `refused_too`, those that were refused. Says whether
    /// any is still waiting.
    pub async fn replay(&self, subjects: &dyn Subjects, refused_too: bool) -> Result<bool> {
        let _round = self.monitor.round.lock().await;
        self.monitor.rounds.send_modify(|(begun, _)| *begun += 1);
        let mut by_exposure = BTreeMap::<_, Vec<_>>::new();
        for write in self.queue.writes(refused_too) {
            by_exposure
                .entry((write.owner, write.place.exposure.stamp, write.place.exposure.path.clone()))
                .or_default()
                .push(write);
        }
        let rounds = join_all(
            by_exposure.into_values().map(|writes| self.replay_in_order(subjects, writes)),
        )
        .await;
        self.monitor.rounds.send_modify(|(begun, ended)| *ended = *begun);
        rounds.into_iter().collect::<Result<()>>().map(|()| !self.queue.writes(false).is_empty())
    }

    /// Several at once, but none while an earlier one at, above or below its paths is unsettled.
    async fn replay_in_order(
        &self,
        subjects: &dyn Subjects,
        writes: Vec<Arc<Queued>>,
    ) -> Result<()> {
        let (mut flying, mut in_flight, mut stuck) =
            (FuturesUnordered::new(), Paths::default(), Paths::default());
        let (mut todo, mut applied, mut away) =
            (writes.into_iter().peekable(), Vec::new(), None::<Error>);
        let mut refusals = Refusals::default();
        // One goes first alone, to find out whether the owner is there.
        let mut width = 1;
        loop {
            while let Some(write) =
                todo.next_if(|write| flying.len() < width && !in_flight.overlap(write))
            {
                if refusals.underlie(&write) {
                    refusals.add(&write);
                    let reason = "it comes after another that was refused";
                    self.on_disk(move |cache| cache.queue.refuse(&write, reason)).await?;
                    continue;
                }
                let reason = away.as_ref().map(|error| error.message.as_str());
                if let Some(reason) = reason.or_else(|| {
                    stuck.overlap(&write).then_some("it comes after another that is waiting")
                }) {
                    self.queue.set_reason(&write, reason);
                    stuck.0.extend(write.keys().filter(|_| away.is_none()));
                    continue;
                }
                in_flight.0.extend(write.keys());
                flying.push(async move { (self.attempt(subjects, &write).await, write) });
            }
            let Some((outcome, write)) = flying.next().await else { break };
            write.keys().for_each(|key| _ = in_flight.0.remove(&key));
            width = AT_ONCE;
            match outcome {
                Outcome::Applied => applied.push(write.id),
                Outcome::Refused(error) => {
                    refusals.add(&write);
                    self.on_disk(move |cache| cache.queue.refuse(&write, &error.message)).await?
                }
                Outcome::Waits(error) => {
                    self.queue.set_reason(&write, &error.message);
                    stuck.0.extend(write.keys());
                }
                Outcome::Away(error) => {
                    self.queue.set_reason(&write, &error.message);
                    self.monitor.away.lock().insert(write.owner, Instant::now());
                    away = Some(error);
                }
            }
            if applied.len() >= CHECKPOINT {
                self.checkpoint(std::mem::take(&mut applied)).await?;
            }
        }
        self.checkpoint(applied).await
    }

    /// The writes' files go only once what replaces them here is durable.
    async fn checkpoint(&self, applied: Vec<Serial>) -> Result<()> {
        if applied.is_empty() {
            return Ok(());
        }
        self.on_disk(move |cache| {
            // On a full disk, deleting them is the way out, and the owner has them all.
            let _ = cache.known.flush().and(cache.ledger.flush());
            cache.queue.delete_files(&applied)
        })
        .await
    }

    /// The write's exposure, or one that its owner has since made at the same place.
    fn permit_for(&self, subject: Arc<Subject>, write: &Queued) -> Result<Permit> {
        let path = &write.place.path;
        let mut layers = self.pep.view(|view| view.resolve(path, &subject.user).layers);
        layers.retain(|layer| {
            let is_the_pool = layer.standing == Standing::Full
                && layer.exposure.pool.as_ref().is_some_and(|mark| Some(mark.id) == write.pool);
            (layer.exposure.peer == write.owner || is_the_pool)
                && layer.exposure.path == write.place.exposure.path
        });
        let layer = layers
            .into_iter()
            .min_by_key(|layer| layer.exposure.stamp != write.place.exposure.stamp);
        let withdrawn = || {
            Kind::NotFound
                .because(format_args!("{} is no longer exposed", write.place.exposure.path))
        };
        // The write was acknowledged while the token was good, so only its path and rights still count.
        let lasting = |limit| Limit { expires: Timestamp::MAX, revoked: Arc::default(), ..limit };
        let limit = write.limit.clone().map(lasting);
        let subject = Arc::new(Subject { limit, ..Subject::clone(&subject) });
        Ok(self.pep.permit(subject, layer.ok_or_else(withdrawn)?, path.clone()))
    }

    async fn attempt(&self, subjects: &dyn Subjects, write: &Arc<Queued>) -> Outcome {
        let permit = match subjects
            .subject_of(&write.user)
            .await
            .map(|subject| self.permit_for(subject, write))
        {
            Ok(Ok(permit)) => permit,
            Ok(Err(error)) => return Outcome::Refused(error),
            Err(error) if error.kind == Kind::Denied => return Outcome::Refused(error),
            Err(error) => return Outcome::Waits(error),
        };
        let Err(error) = self.send(&permit, write).await else { return Outcome::Applied };
        let has_window = || write.paths().any(|path| permit.at(path).depends_on_time());
        match error.kind {
            Kind::Unavailable
                if async { self.owners()?.ping(super::owner(&permit)).await }.await.is_err() =>
            {
                Outcome::Away(error)
            }
            Kind::Denied if has_window() => Outcome::Waits(error),
            Kind::Unavailable
            | Kind::Locked
            | Kind::Full
            | Kind::Throttled
            | Kind::Unauthenticated
            | Kind::Internal => Outcome::Waits(error),
            _ => Outcome::Refused(error),
        }
    }

    async fn send(&self, permit: &Permit, write: &Arc<Queued>) -> Result<()> {
        let owners = self.owners()?;
        let current = |base: &Option<ETag>| base.map(|etag| self.ledger.resolve(etag));
        let replay = |part: usize, step| Replay {
            id: format!("{}-{part}", write.id),
            made: write.made,
            tokens: write.tokens.clone(),
            is_conditional: write.is_conditional,
            step,
        };
        for (part, (path, base)) in (1..).zip(&write.inside) {
            let replayed = owners
                .replay(
                    &permit.at(path),
                    None,
                    replay(part, Step::Delete { base: current(base) }),
                    stream_of([]),
                )
                .await?;
            replayed
                .conflict
                .filter(|_| base.is_some())
                .into_iter()
                .for_each(|conflict| self.ledger.note_conflict(conflict));
        }
        let (mut step, mut body) = (write.step.clone(), stream_of([]));
        match &mut step {
            Step::Write { base, size, .. } => {
                let path = self.queue.data_file(write.id);
                let file = File::open(&path).map_err(|cause| disk_error(&path, &cause))?;
                (*base, body) = (
                    current(base),
                    Reader::of(Source { file, arrived: watch::channel(*size).1 }, 0..*size),
                );
            }
            Step::Delete { base } | Step::Patch { base, .. } => *base = current(base),
            Step::Move { base, replaces, steps_aside, .. } => {
                (*base, *replaces) = (current(base), current(replaces));
                *steps_aside = base.is_some() && self.queue.is_replaced_later(write);
            }
            _ => {}
        }
        let to = write.to.as_ref().map(|to: &VoPath| permit.at(to));
        let replayed = owners.replay(permit, to.as_ref(), replay(0, step), body).await?;
        let (permit, write) = (permit.clone(), write.clone());
        self.on_disk(move |cache| {
            cache.absorb(&permit, to.as_ref(), &write, replayed);
            Ok(())
        })
        .await
    }

    /// What the write showed is now simply known, so it leaves the queue without a flicker. This blocks.
    fn absorb(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        write: &Queued,
        Replayed { applied, created, before, after, conflict }: Replayed,
    ) {
        let given = match write.step {
            Step::Patch { .. } => before,
            _ => write.shows.as_ref().and_then(|entry| entry.meta.etag),
        };
        given
            .zip(after.and_then(|meta| meta.etag))
            .into_iter()
            .for_each(|(old, new)| self.ledger.alias(old, new));
        conflict.into_iter().for_each(|conflict| self.ledger.note_conflict(conflict));
        match (&write.step, to) {
            _ if !applied => {
                write.paths().for_each(|path| self.note_written(&permit.at(path), None))
            }
            (Step::MakeFolder, _) if created => self.note_made(permit, after),
            (Step::Delete { .. }, _) => self.note_deleted(permit),
            (Step::Move { .. }, Some(to)) => self.note_moved(permit, to, after),
            (Step::Patch { patch, .. }, _) => self.note_patched(permit, patch, before, after),
            _ => self.note_written(permit, after),
        }
        // Its room in the cache passes to the version that it has become.
        self.queue.applied(write);
        if applied && matches!(write.step, Step::Write { .. } | Step::Touch) {
            self.adopt(permit, after, &self.queue.data_file(write.id));
        }
    }
}
