//! Sends queued writes to their owner, and says what became of each.

use std::{fs::File, path::Path, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use voms::PeerId;

use super::{
    destination::Destinations,
    results::{self, Answered},
    revocation::revocation_of,
};
use crate::{
    backend::{BatchedWrite, ETag, Patch, Place, Replay, Replayed, Step},
    cache::{
        owners::OwnerAccess,
        read::read_local,
        recorder::Recorder,
        stores::{OpenContent, QueuedWrite, Stores, disk_error, receipt_id},
    },
    error::{Cause, Error, Kind, Result, blocking},
    pep::{Limit, Pep, Permit, Subject, Subjects},
    platform,
    streams::{ByteStream, hash_ranges, stream_of},
};

/// The owner is asked whether it would take larger contents before they are sent.
const UNCHECKED_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub enum SendOutcome {
    Applied,
    /// The owner is unreachable, so the other writes to that exposure need not be tried.
    Unreachable(Error),
    RetryLater(Error),
    Refused(Error),
}

pub struct ReplaySender {
    stores: Arc<Stores>,
    owners: OwnerAccess,
    pep: Arc<Pep>,
    recorder: Arc<Recorder>,
    destinations: Destinations,
}

impl ReplaySender {
    pub fn new(
        stores: Arc<Stores>,
        owners: OwnerAccess,
        pep: Arc<Pep>,
        recorder: Arc<Recorder>,
    ) -> Self {
        Self { stores, owners, destinations: Destinations::new(pep.clone()), pep, recorder }
    }

    /// The peer to which the write would be sent now.
    pub(super) fn owner_of(&self, write: &QueuedWrite) -> PeerId {
        self.destinations.layer_for(write).map_or(write.owner, |layer| layer.exposure.peer)
    }

    /// Checks that the write's owner answers, if it still has one. This peer then knows of every
    /// revocation that the owner knows of.
    pub(super) async fn ping(&self, write: &QueuedWrite) -> Result<()> {
        let owners = self.owners.if_online()?;
        let Ok(layer) = self.destinations.layer_for(write) else { return Ok(()) };
        owners.ping(layer.exposure.peer).await
    }

    /// Why `write` must not be sent at all, which is known without asking its owner.
    pub(super) fn refusal_of(
        &self,
        subjects: &dyn Subjects,
        write: &QueuedWrite,
    ) -> Option<String> {
        if let Err(error) = self.stores.queue.check_contents(write.id) {
            return Some(error.message);
        }
        // A cancellation only keeps the credential's own change from being applied.
        revocation_of(write, &self.pep, subjects).filter(|_| !write.step.is_cancel())
    }

    pub(super) fn takes_batches(&self, write: &QueuedWrite) -> bool {
        self.owners.serves_mounts(self.owner_of(write))
    }

    pub(super) async fn send(
        &self,
        subjects: &dyn Subjects,
        write: &Arc<QueuedWrite>,
    ) -> SendOutcome {
        let subject = match subject_of(subjects, write).await {
            Ok(subject) => subject,
            Err(outcome) => return outcome,
        };
        let permit = self.permit_for(&subject, write);
        let answer = async {
            let permit = permit.clone()?;
            let replayed = self.send_parts(&permit, write).await?;
            self.record(vec![Answered { permit, write: write.clone(), replayed }]).await
        };
        self.outcome_of(write, &permit, answer.await, None).await
    }

    /// Sends a move and the write that takes the moved file's name as one step.
    pub(super) async fn send_save(
        &self,
        subjects: &dyn Subjects,
        first: &Arc<QueuedWrite>,
        second: &Arc<QueuedWrite>,
    ) -> SendOutcome {
        let subject = match subject_of(subjects, second).await {
            Ok(subject) => subject,
            Err(outcome) => return outcome,
        };
        if let Some(upload) = &second.early_upload {
            upload.abandon();
        }
        let permit = self.permit_for(&subject, second);
        let answer = async {
            let permit = permit.clone()?;
            let mut step = second.step.clone();
            if let Step::Write { base, details, .. } = &mut step {
                *base = self.owner_etag(first.step.bases().next());
                details.moves_base_aside = true;
            }
            let body = body_of(&step, &self.stores.queue.data_file(second.id))?;
            let aside = first.to.as_ref().map(|to| permit.at(to));
            let request = self.request(second, 0, step);
            let replayed = self.owners.if_online()?.replay(&permit, aside.as_ref(), request, body);
            let replayed = replayed.await?;
            let moved = Replayed { applied: true, ..Replayed::default() };
            self.record(vec![
                Answered { permit: permit.clone(), write: first.clone(), replayed: moved },
                Answered { permit, write: second.clone(), replayed },
            ])
            .await
        };
        self.outcome_of(second, &permit, answer.await, None).await
    }

    /// Returns an outcome for each of `writes`, which are all by this peer's own user.
    pub(super) async fn send_batch(
        &self,
        subjects: &dyn Subjects,
        writes: &[Arc<QueuedWrite>],
    ) -> Vec<SendOutcome> {
        let Some(first) = writes.first() else { return Vec::new() };
        let subject = match subject_of(subjects, first).await {
            Ok(subject) => subject,
            Err(outcome) => return vec![outcome; writes.len()],
        };
        let permit = self.permit_for(&subject, first);
        let answers =
            async { self.replay_batch(permit.as_ref().map_err(Error::clone)?, writes).await };
        let (answers, is_reachable) = match answers.await {
            Ok(answers) => (answers, true),
            Err(error) => (vec![Err(error); writes.len()], self.ping(first).await.is_ok()),
        };
        let mut outcomes = Vec::new();
        for (write, answer) in writes.iter().zip(answers) {
            outcomes.push(self.outcome_of(write, &permit, answer, Some(is_reachable)).await);
        }
        outcomes
    }

    async fn replay_batch(
        &self,
        permit: &Permit,
        writes: &[Arc<QueuedWrite>],
    ) -> Result<Vec<Result<()>>> {
        let owners = self.owners.if_online()?;
        let queued = writes.to_vec();
        let read = move |stores: &Stores| {
            let read = |write: &Arc<QueuedWrite>| {
                let path = stores.queue.data_file(write.id);
                let length = write.step.body_length() as usize;
                let mut bytes = vec![0; length];
                // Contents that cannot be read fail their hash, which refuses only their own write.
                let file = (length > 0).then(|| File::open(path).ok()).flatten();
                file.map(|file| platform::read_up_to_end_at(&file, &mut bytes, 0));
                Bytes::from(bytes)
            };
            Ok(queued.iter().map(read).collect::<Vec<_>>())
        };
        let bodies = self.stores.run_blocking(read).await?;
        let batch = writes.iter().zip(bodies).map(|(write, body)| BatchedWrite {
            permit: permit.at(&write.place.path),
            to: write.to.as_ref().map(|to| permit.at(to)),
            replay: self.request(write, 0, self.step_for_owner(write)),
            body,
        });
        let answers = owners.replay_batch(batch.collect()).await?;
        let mut answered = Vec::new();
        let answers = writes.iter().zip(answers).map(|(write, answer)| {
            let permit = permit.at(&write.place.path);
            answered.push(Answered { permit, write: write.clone(), replayed: answer? });
            Ok(())
        });
        let answers = answers.collect();
        self.record(answered).await?;
        Ok(answers)
    }

    /// Unless `is_reachable` is given, an owner that is unavailable is pinged to find out.
    async fn outcome_of(
        &self,
        write: &QueuedWrite,
        permit: &Result<Permit>,
        answer: Result<()>,
        is_reachable: Option<bool>,
    ) -> SendOutcome {
        let Err(error) = self.destinations.allow_for_takeover(write, answer) else {
            return SendOutcome::Applied;
        };
        let is_reachable = async || match is_reachable {
            Some(known) => known,
            None => self.ping(write).await.is_ok(),
        };
        let has_time_window =
            |permit: &Permit| write.paths().any(|path| permit.at(path).depends_on_time());
        match error.kind {
            Kind::Unavailable if !is_reachable().await => SendOutcome::Unreachable(error),
            Kind::Denied if permit.as_ref().is_ok_and(has_time_window) => {
                SendOutcome::RetryLater(error)
            }
            Kind::Unavailable
            | Kind::Locked
            | Kind::Full
            | Kind::Throttled
            | Kind::Unauthenticated
            | Kind::Internal => SendOutcome::RetryLater(error),
            _ => SendOutcome::Refused(error),
        }
    }

    fn permit_for(&self, subject: &Subject, write: &QueuedWrite) -> Result<Permit> {
        let layer = self.destinations.layer_for(write)?;
        // The write was acknowledged while its token was valid, so the token's expiry does not
        // apply.
        let never_ending =
            |limit| Limit { expires: Timestamp::MAX, revoked: Arc::default(), ..limit };
        let limit = write.limit.clone().map(never_ending);
        let subject = Arc::new(Subject { limit, is_mount: write.is_from_mount, ..subject.clone() });
        Ok(self.pep.permit(subject, layer, write.place.path.clone()))
    }

    async fn record(&self, answers: Vec<Answered>) -> Result<()> {
        let recorder = self.recorder.clone();
        self.stores
            .run_blocking(move |stores| {
                results::record_all(stores, &recorder, answers);
                Ok(())
            })
            .await
    }

    fn request(&self, write: &QueuedWrite, part: usize, step: Step) -> Replay {
        Replay {
            id: receipt_id(write.cancels.unwrap_or(write.id), part),
            made: write.made,
            tokens: write.lock_tokens.clone(),
            is_conditional: write.is_conditional,
            settled: self.stores.attempts.take_settled(write),
            step,
        }
    }

    async fn send_parts(&self, permit: &Permit, write: &QueuedWrite) -> Result<Replayed> {
        let owners = self.owners.if_online()?;
        let request = |part, step| self.request(write, part, step);
        let mut own_part = 0;
        // The first attempt has one receipt for the whole folder, so the descendants may be sent
        // only once it is certain that the attempt has failed.
        if write.was_sent && !write.descendants.is_empty() {
            let cancel = owners.replay(permit, None, request(0, Step::CANCEL), stream_of([]));
            match cancel.await {
                Ok(first_attempt) if first_attempt.applied => return Ok(first_attempt),
                Ok(_) => own_part = write.descendants.len() + 1,
                // An owner of the first release takes no cancellation from a user who may only
                // delete.
                Err(error) if error.kind == Kind::Denied => {}
                Err(error) => return Err(error),
            }
        }
        for (part, (path, base)) in (1..).zip(&write.descendants) {
            let delete = request(part, Step::Delete { base: self.owner_etag(*base) });
            let replayed = owners.replay(&permit.at(path), None, delete, stream_of([])).await?;
            if base.is_some()
                && let Some(conflict) = replayed.conflict
            {
                self.stores.state.add_conflict(conflict);
            }
        }
        let step = self.step_for_owner(write);
        let has_whole_file =
            matches!(&step, Step::Write { delta: Some(delta), .. } if !delta.is_partial);
        let replayed = match self.send_step(permit, write, request(own_part, step.clone())).await {
            Err(error)
                if has_whole_file
                    && (error.is(Cause::BaseReplaced) || error.is(Cause::Protocol)) =>
            {
                let step = self.without_delta(write, step).await?;
                self.send_step(permit, write, request(own_part, step)).await?
            }
            replayed => replayed?,
        };
        self.keep_executable(permit, write, replayed).await
    }

    async fn send_step(
        &self,
        permit: &Permit,
        write: &QueuedWrite,
        request: Replay,
    ) -> Result<Replayed> {
        let owners = self.owners.if_online()?;
        if let Some(upload) = &write.early_upload
            && let Some(replayed) = upload.finish(&Place::of(permit), &request).await
        {
            return Ok(replayed);
        }
        let to = write.to.as_ref().map(|to| permit.at(to));
        let body = body_of(&request.step, &self.stores.queue.data_file(write.id))?;
        // An owner checks its receipts, the rules and its free space before it reads the contents.
        // If it then complains that they are missing, nothing else stands in the way. A write that
        // is sent for the first time has no reason to expect a refusal.
        if request.step.body_length() > UNCHECKED_BYTES && !self.stores.queue.is_logged(write.id) {
            match owners.replay(permit, to.as_ref(), request.clone(), stream_of([])).await {
                Err(error) if error.kind == Kind::Invalid => {}
                answer => return answer,
            }
        }
        owners.replay(permit, to.as_ref(), request, body).await
    }

    /// Turns a step that sends only the changed parts of a file into one that sends all of it.
    async fn without_delta(&self, write: &QueuedWrite, mut step: Step) -> Result<Step> {
        let path = self.stores.queue.data_file(write.id);
        blocking(move || {
            if let Step::Write { size, hash, delta, .. } = &mut step {
                let whole = 0..*size;
                let hashed = File::open(&path).and_then(|file| hash_ranges(&file, &[whole]));
                *hash = hashed.map_err(|cause| disk_error(&path, &cause))?.to_string();
                *delta = None;
            }
            Ok(step)
        })
        .await
    }

    /// An owner of the first release ignores the mode in a write, but takes the executable bit in a
    /// patch.
    async fn keep_executable(
        &self,
        permit: &Permit,
        write: &QueuedWrite,
        replayed: Replayed,
    ) -> Result<Replayed> {
        let (Step::Write { details, .. }, Some(after)) = (&write.step, replayed.after) else {
            return Ok(replayed);
        };
        let executable = details.mode.map(|mode| mode & 0o100 != 0);
        if executable.is_none_or(|wanted| wanted == after.executable) || self.takes_batches(write) {
            return Ok(replayed);
        }
        let step =
            Step::Patch { patch: Patch { executable, ..Patch::default() }, base: after.etag };
        let request = self.request(write, 1, step);
        let patched = self.owners.if_online()?.replay(permit, None, request, stream_of([])).await?;
        Ok(Replayed { after: patched.after.or(replayed.after), ..replayed })
    }

    fn owner_etag(&self, base: Option<ETag>) -> Option<ETag> {
        base.map(|etag| self.stores.aliases.resolve(etag))
    }

    /// The write's step with the owner's ETags in it.
    fn step_for_owner(&self, write: &QueuedWrite) -> Step {
        let mut step = write.step.clone();
        match &mut step {
            Step::Write { base, .. } | Step::Delete { base } | Step::Patch { base, .. } => {
                *base = self.owner_etag(*base)
            }
            Step::Move { base, replaces, steps_aside, .. } => {
                *base = self.owner_etag(*base);
                *replaces = self.owner_etag(*replaces);
                *steps_aside = base.is_some() && self.stores.queue.is_replaced_later(write);
            }
            _ => {}
        }
        step
    }
}

async fn subject_of(
    subjects: &dyn Subjects,
    write: &QueuedWrite,
) -> Result<Arc<Subject>, SendOutcome> {
    subjects.subject_of(&write.user).await.map_err(|error| match error.kind {
        Kind::Denied => SendOutcome::Refused(error),
        _ => SendOutcome::RetryLater(error),
    })
}

/// Streams what `step` sends of the data file at `path`.
pub fn body_of(step: &Step, path: &Path) -> Result<ByteStream> {
    let Step::Write { size, .. } = *step else { return Ok(stream_of([])) };
    let file = File::open(path).map_err(|cause| disk_error(path, &cause))?;
    let path = path.to_owned();
    let read = move |range| {
        let file = file.try_clone().map_err(|cause| disk_error(&path, &cause))?;
        Result::<_>::Ok(read_local(OpenContent::fixed(file, size), range))
    };
    Ok(stream::iter(step.body_ranges()).map(read).try_flatten().boxed())
}
