//! Sends one queued write to its owner, and records the result.

use std::{fs::File, sync::Arc};

use jiff::Timestamp;

use crate::{
    backend::{ETag, Replay, Replayed, Step},
    cache::{
        owners::{OwnerAccess, owner_of},
        read::read_local,
        recorder::Recorder,
        stores::{OpenContent, QueuedWrite, Stores, disk_error},
    },
    error::{Error, Kind, Result},
    namespace::Standing,
    pep::{Limit, Pep, Permit, Subject, Subjects},
    streams::{ByteStream, stream_of},
};

pub enum SendOutcome {
    Applied,
    /// The owner is unreachable, so the other writes to that exposure need not be tried.
    Unreachable(Error),
    RetryLater(Error),
    Refused(Error),
}

pub struct ReplaySender {
    pub stores: Arc<Stores>,
    pub owners: OwnerAccess,
    pub pep: Arc<Pep>,
    pub recorder: Arc<Recorder>,
}

impl ReplaySender {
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
        if let Err(error) = self.stores.queue.check_contents(write.id) {
            return SendOutcome::Refused(error);
        }
        let permit = match self.permit_for(&subject, write) {
            Ok(permit) => permit,
            Err(error) => return SendOutcome::Refused(error),
        };
        let Err(error) = self.replay(&permit, write).await else { return SendOutcome::Applied };
        let has_time_window = || write.paths().any(|path| permit.at(path).depends_on_time());
        match error.kind {
            Kind::Unavailable if self.ping(&permit).await.is_err() => {
                SendOutcome::Unreachable(error)
            }
            Kind::Denied if has_time_window() => SendOutcome::RetryLater(error),
            Kind::Unavailable
            | Kind::Locked
            | Kind::Full
            | Kind::Throttled
            | Kind::Unauthenticated
            | Kind::Internal => SendOutcome::RetryLater(error),
            _ => SendOutcome::Refused(error),
        }
    }

    async fn ping(&self, permit: &Permit) -> Result<()> {
        self.owners.if_online()?.ping(owner_of(permit)).await
    }

    /// A permit in the write's exposure, or else in one that its owner has since made at that path.
    fn permit_for(&self, subject: &Subject, write: &QueuedWrite) -> Result<Permit> {
        let path = &write.place.path;
        let exposure = &write.place.exposure;
        let mut layers = self.pep.view(|view| view.resolve(path, &subject.user).layers);
        layers.retain(|layer| {
            let is_same_pool = layer.standing == Standing::Full
                && layer.exposure.pool.as_ref().is_some_and(|pool| Some(pool.id) == write.pool);
            (layer.exposure.peer == write.owner || is_same_pool)
                && layer.exposure.path == exposure.path
        });
        let layer = layers.into_iter().min_by_key(|layer| layer.exposure.stamp != exposure.stamp);
        let layer = layer.ok_or_else(|| {
            Kind::NotFound.because(format_args!("{} is no longer exposed", exposure.path))
        })?;
        // The write was acknowledged while its token was valid, so only the token's path and rights
        // still apply.
        let never_ending =
            |limit| Limit { expires: Timestamp::MAX, revoked: Arc::default(), ..limit };
        let limit = write.limit.clone().map(never_ending);
        let subject = Arc::new(Subject { limit, ..subject.clone() });
        Ok(self.pep.permit(subject, layer, path.clone()))
    }

    async fn replay(&self, permit: &Permit, write: &Arc<QueuedWrite>) -> Result<()> {
        let owners = self.owners.if_online()?;
        let request = |part: usize, step| Replay {
            id: format!("{}-{part}", write.id),
            made: write.made,
            tokens: write.lock_tokens.clone(),
            is_conditional: write.is_conditional,
            step,
        };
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
        let to = write.to.as_ref().map(|to| permit.at(to));
        let replayed = owners.replay(permit, to.as_ref(), request(0, step), body).await?;
        let recorder = self.recorder.clone();
        let permit = permit.clone();
        let write = write.clone();
        self.stores
            .run_blocking(move |stores| {
                record_result(stores, &recorder, &permit, to.as_ref(), &write, replayed);
                Ok(())
            })
            .await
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
    if let Some(client_etag) = client_etag
        && let Some(owner_etag) = after.and_then(|meta| meta.etag)
    {
        stores.aliases.insert(client_etag, owner_etag);
    }
    if let Some(conflict) = conflict {
        stores.state.add_conflict(conflict);
    }
    match (&write.step, to) {
        _ if !applied => {
            for path in write.paths() {
                recorder.record_change(&permit.at(path), None);
            }
        }
        (Step::MakeFolder, _) if created => recorder.record_new_folder(permit, after),
        (Step::Delete { .. }, _) => recorder.record_delete(permit),
        (Step::Move { .. }, Some(to)) => recorder.record_move(permit, to, after),
        (Step::Patch { patch, .. }, _) => recorder.record_patch(permit, patch, before, after),
        _ => recorder.record_change(permit, after),
    }
    // Removing the write releases its space, which the cached version can then take.
    stores.queue.remove(write);
    if applied && write.writes_a_file() {
        recorder.record_upload(permit, after, &stores.queue.data_file(write.id));
    }
}
