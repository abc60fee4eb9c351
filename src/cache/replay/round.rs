//! One round of replay for one exposure. Several writes are sent at once, but none while an earlier
//! one at, above or below its paths is in flight or waiting.

use std::{collections::VecDeque, sync::Arc};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use jiff::SignedDuration;

use super::{
    Replayer,
    batch::Batch,
    ordering::{PathSet, RefusedPaths},
    sender::SendOutcome,
};
use crate::{
    backend::Step,
    cache::stores::QueuedWrite,
    error::{Error, Result},
    pep::Subjects,
};

const MAX_IN_FLIGHT: usize = 16;
/// The files of applied writes are deleted after this many, and at the end of each round.
const CHECKPOINT_WRITES: usize = 2048;
/// An editor that saves by moving the old version aside creates the new one within this time.
const SAVE_BEGINS_WITHIN: SignedDuration = SignedDuration::from_millis(250);
const SAVE_ENDS_WITHIN: SignedDuration = SignedDuration::from_secs(30);
/// How many other writes may lie between the two halves of such a save.
const SAVE_LOOKAHEAD: usize = 16;

/// Which of the writes of files that are still open on a mount are sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Nobody waits, so a move that may be the start of a save also stays for a moment.
    Routine,
    /// A program waits in `fsync`.
    Sync,
    /// The user has asked for everything.
    Everything,
}

/// What a round has left in the queue.
#[derive(Default)]
pub struct Left {
    /// Writes whose files are still being saved.
    pub is_held: bool,
    /// Writes that the owner could not take.
    pub is_stalled: bool,
}

type InFlight<'a> = FuturesUnordered<BoxFuture<'a, (Arc<QueuedWrite>, SendOutcome)>>;

pub struct Round<'a> {
    replayer: &'a Replayer,
    subjects: &'a dyn Subjects,
    urgency: Urgency,
    unsent: VecDeque<Arc<QueuedWrite>>,
    offline_error: Option<Error>,
    in_flight_paths: PathSet,
    waiting_paths: PathSet,
    refused_paths: RefusedPaths,
    applied: Vec<Arc<QueuedWrite>>,
    left: Left,
}

impl<'a> Round<'a> {
    pub fn new(
        replayer: &'a Replayer,
        subjects: &'a dyn Subjects,
        writes: Vec<Arc<QueuedWrite>>,
        urgency: Urgency,
    ) -> Self {
        Self {
            replayer,
            subjects,
            urgency,
            unsent: writes.into(),
            offline_error: None,
            in_flight_paths: PathSet::ordering_times(),
            waiting_paths: PathSet::ordering_times(),
            refused_paths: RefusedPaths::default(),
            applied: Vec::new(),
            left: Left::default(),
        }
    }

    pub async fn run(mut self) -> Result<Left> {
        let Replayer { sender, stores, .. } = self.replayer;
        let subjects = self.subjects;
        let Some(first) = self.unsent.front().cloned() else { return Ok(self.left) };
        // The ping brings news of revocations, which the fresh writes of a mount do not need.
        if !self.unsent.iter().all(|write| stores.queue.is_logged(write.id))
            && let Err(error) = sender.ping(&first).await
        {
            self.note_unreachable(&first, error);
        }
        let takes_batches = sender.takes_batches(&first);
        let mut in_flight = InFlight::new();
        loop {
            while let Some(next) = self.unsent.front()
                && in_flight.len() < MAX_IN_FLIGHT
                && !self.in_flight_paths.overlaps(next)
            {
                if takes_batches && Batch::can_hold(next) {
                    if !in_flight.is_empty() {
                        break;
                    }
                    self.send_batch().await?;
                } else if let Some(write) = self.take_next().await? {
                    self.in_flight_paths.add(&write);
                    let send = async move { (write.clone(), sender.send(subjects, &write).await) };
                    in_flight.push(send.boxed());
                }
            }
            let Some((write, outcome)) = in_flight.next().await else { break };
            self.in_flight_paths.remove(&write);
            self.record(write, outcome).await?;
        }
        self.replayer.checkpoint(self.applied).await?;
        Ok(self.left)
    }

    /// Sends the next writes, as far as they fit in one batch.
    async fn send_batch(&mut self) -> Result<()> {
        let sender = &self.replayer.sender;
        let mut batch = Batch::default();
        while let Some(next) = self.unsent.front()
            && Batch::can_hold(next)
            && batch.admits(next)
        {
            let second_half = self.second_half_of_save();
            if second_half.is_some() && !batch.writes.is_empty() {
                break;
            }
            let Some(write) = self.take_next().await? else { continue };
            if let Some(position) = second_half
                && self.send_save(&write, position - 1).await?
            {
                return Ok(());
            }
            batch.push(write);
        }
        let outcomes = sender.send_batch(self.subjects, &batch.writes).await;
        for (write, outcome) in batch.writes.into_iter().zip(outcomes) {
            self.record(write, outcome).await?;
        }
        Ok(())
    }

    /// If the next write moves a file aside, the position of the write that takes its name.
    fn second_half_of_save(&self) -> Option<usize> {
        let first = self.unsent.front().filter(|write| write.moves_a_file_aside())?;
        let mut paths = PathSet::default();
        paths.add(first);
        let mut later = self.unsent.iter().enumerate().skip(1).take(SAVE_LOOKAHEAD);
        let (position, second) = later.find(|(_, write)| paths.overlaps(write))?;
        let is_new_file = matches!(second.step, Step::Write { base: None, delta: None, .. });
        (is_new_file && second.is_from_mount && second.place == first.place).then_some(position)
    }

    /// Sends both halves of a save as one step, and returns whether the owner has answered.
    async fn send_save(&mut self, first: &Arc<QueuedWrite>, position: usize) -> Result<bool> {
        let Replayer { stores, sender, .. } = self.replayer;
        if self.is_held(&self.unsent[position]) {
            return Ok(false);
        }
        let queue_lock = stores.lock_queue().await;
        let second = stores.queue.claim(&self.unsent[position]);
        drop(queue_lock);
        let Some(second) = second.filter(|one| sender.refusal_of(self.subjects, one).is_none())
        else {
            return Ok(false);
        };
        match sender.send_save(self.subjects, first, &second).await {
            SendOutcome::Applied => {
                self.unsent.remove(position);
                self.record(first.clone(), SendOutcome::Applied).await?;
                self.record(second, SendOutcome::Applied).await?;
            }
            SendOutcome::Refused(_) => return Ok(false),
            outcome => self.record(first.clone(), outcome).await?,
        }
        Ok(true)
    }

    /// Takes the next write, and returns it if it is to be sent now.
    async fn take_next(&mut self) -> Result<Option<Arc<QueuedWrite>>> {
        let Replayer { stores, sender, .. } = self.replayer;
        let Some(write) = self.unsent.pop_front() else { return Ok(None) };
        let refusal = sender.refusal_of(self.subjects, &write).or_else(|| {
            let reason = "it comes after another that was refused";
            self.refused_paths.has_dependency_of(&write).then(|| reason.into())
        });
        let wait_reason = if refusal.is_some() {
            None
        } else if let Some(error) = &self.offline_error {
            Some(error.message.as_str())
        } else if self.waiting_paths.overlaps(&write) {
            Some("it comes after another that is waiting")
        } else if self.is_held(&write) {
            self.left.is_held = true;
            Some("its file is still open")
        } else {
            None
        };
        if let Some(reason) = wait_reason {
            stores.queue.set_wait_reason(&write, reason);
            self.waiting_paths.add(&write);
            return Ok(None);
        }
        let queue_lock = stores.lock_queue().await;
        let claimed = stores.queue.claim(&write);
        drop(queue_lock);
        match (claimed, refusal) {
            (Some(write), Some(reason)) => {
                self.refuse(write, crate::error::Kind::Denied.because(reason)).await?;
                Ok(None)
            }
            (Some(write), None) => Ok(Some(write)),
            // It was merged into a write of a later round, which what follows must not overtake.
            (None, _) => {
                self.waiting_paths.add(&write);
                self.left.is_held = true;
                Ok(None)
            }
        }
    }

    fn is_held(&self, write: &QueuedWrite) -> bool {
        if self.urgency == Urgency::Everything || !write.is_from_mount {
            return false;
        }
        let queue = &self.replayer.stores.queue;
        let held_since = queue.holds.since(&write.place.path);
        if !write.moves_a_file_aside() {
            return queue.holds.covers(write);
        }
        // The owner must not be left without the file, so the move waits for its replacement. One
        // that was queued after this round began goes with it in the next.
        let age = queue.now().duration_since(write.made).abs();
        let is_in_round = |next: &QueuedWrite| self.unsent.iter().any(|one| one.made == next.made);
        match (queue.next_at_same_path(write), held_since) {
            _ if age > SAVE_ENDS_WITHIN => false,
            (Some(next), since) => {
                since.is_some_and(|since| next.made > since) || !is_in_round(&next)
            }
            (None, Some(_)) => true,
            (None, None) => self.urgency == Urgency::Routine && age < SAVE_BEGINS_WITHIN,
        }
    }

    async fn record(&mut self, write: Arc<QueuedWrite>, outcome: SendOutcome) -> Result<()> {
        let queue = &self.replayer.stores.queue;
        match outcome {
            SendOutcome::Applied if queue.has_json_file(&write) => self.applied.push(write),
            SendOutcome::Applied => {}
            SendOutcome::Refused(error) => self.refuse(write, error).await?,
            SendOutcome::RetryLater(error) => {
                queue.set_wait_reason(&write, &error.message);
                self.waiting_paths.add(&write);
                self.left.is_stalled = true;
            }
            SendOutcome::Unreachable(error) => {
                queue.set_wait_reason(&write, &error.message);
                self.note_unreachable(&write, error);
            }
        }
        if self.applied.len() >= CHECKPOINT_WRITES {
            self.replayer.checkpoint(std::mem::take(&mut self.applied)).await?;
        }
        Ok(())
    }

    fn note_unreachable(&mut self, write: &QueuedWrite, error: Error) {
        self.replayer.schedule.record_unreachable(self.replayer.sender.owner_of(write));
        self.offline_error = Some(error);
        self.left.is_stalled = true;
    }

    /// A cancellation holds nothing that its user could want back, and so is dropped.
    async fn refuse(&mut self, write: Arc<QueuedWrite>, error: Error) -> Result<()> {
        let stores = &self.replayer.stores;
        self.refused_paths.add(&write);
        stores.failures.note(&write, &error);
        let _queue = stores.lock_queue().await;
        if write.step.is_cancel() {
            return stores.run_blocking(move |stores| stores.queue.discard(write.id)).await;
        }
        stores.run_blocking(move |stores| stores.queue.mark_refused(&write, &error.message)).await
    }
}
