//! Sends one queued write to its owner, and records the result.

use std::{fs::File, sync::Arc};

use jiff::Timestamp;
use voms::PeerId;

use super::{destination::Destinations, revocation::revocation_of};
use crate::{
    backend::{ETag, Replay, Replayed, Step},
    cache::{
        owners::OwnerAccess,
        read::read_local,
        recorder::Recorder,
        stores::{AppliedWrite, OpenContent, QueuedWrite, Stores, disk_error, receipt_id},
    },
    error::{Error, Kind, Result},
    pep::{Limit, Pep, Permit, Subject, Subjects},
    streams::{ByteStream, stream_of},
};

/// The owner is asked whether it would take larger contents before they are sent.
const UNCHECKED_BYTES: u64 = 256 << 10;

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
        let Ok(layer) = self.destinations.layer_for(write) else { return Ok(()) };
        self.owners.if_online()?.ping(layer.exposure.peer).await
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

    pub(super) async fn send(
        &self,
        subjects: &dyn Subjects,
        write: &Arc<QueuedWrite>,
    ) -> SendOutcome {
        let subject = match subjects.subject_of(&write.user).await {
            Ok(subject) => subject,
            Err(error) if error.kind == Kind::Denied => return SendOutcome::Refused(error),
            Err(error) => return SendOutcome::RetryLater(error),
        };
        let permit = self.permit_for(&subject, write);
        let answer = async { self.replay(permit.as_ref().map_err(Error::clone)?, write).await };
        let Err(error) = self.destinations.allow_for_takeover(write, answer.await) else {
            return SendOutcome::Applied;
        };
        let has_time_window =
            |permit: &Permit| write.paths().any(|path| permit.at(path).depends_on_time());
        match error.kind {
            Kind::Unavailable if self.ping(write).await.is_err() => SendOutcome::Unreachable(error),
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
        let subject = Arc::new(Subject { limit, ..subject.clone() });
        Ok(self.pep.permit(subject, layer, write.place.path.clone()))
    }

    async fn replay(&self, permit: &Permit, write: &Arc<QueuedWrite>) -> Result<()> {
        let to = write.to.as_ref().map(|to| permit.at(to));
        let replayed = self.send_parts(permit, to.as_ref(), write).await?;
        let recorder = self.recorder.clone();
        let permit = permit.clone();
        let write = write.clone();
        let _queue = self.stores.lock_queue().await;
        self.stores
            .run_blocking(move |stores| {
                record_result(stores, &recorder, &permit, to.as_ref(), &write, replayed);
                Ok(())
            })
            .await
    }

    async fn send_parts(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        write: &QueuedWrite,
    ) -> Result<Replayed> {
        let owners = self.owners.if_online()?;
        let request = |part: usize, step| Replay {
            id: receipt_id(write.id, part),
            made: write.made,
            tokens: write.lock_tokens.clone(),
            is_conditional: write.is_conditional,
            step,
        };
        let mut own_part = 0;
        // The first attempt has one receipt for the whole folder, so the descendants may be sent
        // only once it is certain that the attempt has failed.
        if write.was_sent && !write.descendants.is_empty() {
            let cancel = owners.replay(permit, None, request(0, Step::CANCEL), stream_of([]));
            match cancel.await {
                Ok(first_attempt) if first_attempt.applied => return Ok(first_attempt),
                Ok(_) => own_part = write.descendants.len() + 1,
                // A user may have the right to delete, and none to cancel.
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
        let (step, body) = self.step_and_body(write)?;
        // An owner checks its receipts, the rules and its free space before it reads the contents.
        // If it then complains that they are missing, nothing else stands in the way.
        if matches!(step, Step::Write { size, .. } if size > UNCHECKED_BYTES) {
            match owners.replay(permit, to, request(own_part, step.clone()), stream_of([])).await {
                Err(error) if error.kind == Kind::Invalid => {}
                answer => return answer,
            }
        }
        owners.replay(permit, to, request(own_part, step), body).await
    }

    fn owner_etag(&self, base: Option<ETag>) -> Option<ETag> {
        base.map(|etag| self.stores.aliases.resolve(etag))
    }

    /// The write's step with the owner's ETags in it, and the write's contents.
    fn step_and_body(&self, write: &QueuedWrite) -> Result<(Step, ByteStream)> {
        let mut step = write.step.clone();
        let mut body = stream_of([]);
        match &mut step {
            Step::Write { base, size, .. } => {
                let path = self.stores.queue.data_file(write.id);
                let file = File::open(&path).map_err(|cause| disk_error(&path, &cause))?;
                *base = self.owner_etag(*base);
                body = read_local(OpenContent::fixed(file, *size), 0..*size);
            }
            Step::Delete { base } | Step::Patch { base, .. } => *base = self.owner_etag(*base),
            Step::Move { base, replaces, steps_aside, .. } => {
                *base = self.owner_etag(*base);
                *replaces = self.owner_etag(*replaces);
                *steps_aside = base.is_some() && self.stores.queue.is_replaced_later(write);
            }
            _ => {}
        }
        Ok((step, body))
    }
}

/// Updates the cached metadata before the write leaves the queue, so that clients never see the
/// state from before the write. This blocks.
fn record_result(
    stores: &Stores,
    recorder: &Recorder,
    permit: &Permit,
    to: Option<&Permit>,
    write: &QueuedWrite,
    Replayed { applied, created, before, after, conflict }: Replayed,
) {
    let client_etag = match write.step {
        Step::Patch { .. } => before,
        _ => write.provisional_entry.as_ref().and_then(|entry| entry.meta.etag),
    };
    let alias = client_etag.zip(after.and_then(|meta| meta.etag));
    match (&write.step, to) {
        _ if !applied || write.step.is_cancel() => {
            for path in write.paths() {
                recorder.record_change(&permit.at(path), None);
            }
        }
        (Step::MakeFolder, _) if created => recorder.record_new_folder(permit, after),
        (Step::Delete { .. }, _) => recorder.record_delete(permit),
        (Step::Move { .. }, Some(to)) => recorder.record_move(permit, to, after),
        (Step::Patch { patch, .. }, _) => recorder.record_patch(permit, patch, before, after),
        _ if write.writes_a_file() => recorder.record_written_version(permit, after),
        _ => recorder.record_change(permit, after),
    }
    // Removing the write releases its space, which the cached version can then take.
    stores.finish_write(write, AppliedWrite { made: write.made, alias, conflict });
    if applied && write.writes_a_file() {
        recorder.cache_upload(permit, after, &stores.queue.data_file(write.id));
    }
}
