//! What the cache does for mounts alone: it takes their saves, and sends them when asked.

use futures_util::{StreamExt, TryStreamExt, future::ready};
use tokio::sync::broadcast;
use voms::VoPath;

use super::{
    Cache,
    owners::{is_unreachable, owner_of},
    replay::Urgency,
    stores::{EarlyUpload, Hold, ScratchFile, UploadCall},
};
use crate::{
    backend::{ETag, HoldLocks, LockAnswer, Meta, Place, Step},
    error::{Cause, Error, Result},
    pep::{Permit, Subjects},
};

/// A program that has this many changes waiting is slowed to the pace of their owner.
const MAX_BACKLOG_WRITES: usize = 8192;
const MAX_BACKLOG_BYTES: u64 = 1 << 30;
pub(super) const MAX_EARLY_UPLOADS: usize = 4;

impl Cache {
    /// False if the peer runs with `--no-cache`.
    pub fn is_enabled(&self) -> bool {
        self.stores.is_caching_enabled()
    }

    pub fn new_scratch_file(&self) -> Result<ScratchFile> {
        self.stores.queue.new_scratch_file()
    }

    /// Another name for the contents of `scratch`.
    pub fn link_scratch_file(&self, scratch: &ScratchFile) -> Result<ScratchFile> {
        self.stores.queue.link_scratch_file(scratch)
    }

    /// Queues the contents in `scratch`, which `step` describes, and returns their new metadata.
    pub async fn save(
        &self,
        permit: &Permit,
        step: Step,
        scratch: &ScratchFile,
        early_upload: Option<EarlyUpload>,
    ) -> Result<Meta> {
        self.writes.offline.save(permit, step, scratch, early_upload).await
    }

    /// Begins to send `scratch` to the permit's path, if its owner can take that now.
    pub fn begin_upload(&self, permit: &Permit, scratch: &ScratchFile) -> Option<EarlyUpload> {
        let is_remote = !self.own_user.is_exposed_here(permit);
        if !is_remote || self.is_away(permit) || !self.owner_serves_mounts(permit) {
            return None;
        }
        let slot = self.upload_slots.clone().try_acquire_owned().ok()?;
        let (upload, UploadCall { parts, answer }) =
            EarlyUpload::new(Place::of(permit), scratch).ok()?;
        let owners = self.owners.clone();
        let permit = permit.clone();
        self.jobs.spawn(async move {
            let Ok(online) = owners.if_online() else { return };
            let access = owners.clone();
            let parts = parts.and_then(move |part| ready(access.if_online().map(|_| part)));
            let _ = answer.send(online.replay_upload(&permit, parts.boxed()).await);
            drop(slot);
        });
        Some(upload)
    }

    /// Keeps the saves to `path` from now on in the queue, until the result is dropped.
    pub fn hold(&self, path: &VoPath) -> Hold {
        self.stores.queue.hold(path)
    }

    /// Whether the permit's owner stores links and takes partial writes.
    pub fn owner_serves_mounts(&self, permit: &Permit) -> bool {
        self.own_user.is_exposed_here(permit) || self.owners.serves_mounts(owner_of(permit))
    }

    /// The owner's ETag for a version that was given `etag` when it was queued.
    pub fn resolve(&self, etag: ETag) -> ETag {
        self.stores.aliases.resolve(etag)
    }

    /// Why the save that was given `etag` did not simply become the file's next version.
    pub fn take_failure(&self, etag: ETag) -> Option<Error> {
        self.stores.failures.take(etag)
    }

    /// Returns once each change so far in the permit's exposure is durable, at its owner if that
    /// takes it, and otherwise here.
    pub async fn sync_exposure(&self, permit: &Permit, subjects: &dyn Subjects) -> Result<()> {
        let root = permit.root();
        let queue = &self.stores.queue;
        if !queue.affects(&root) {
            return Ok(());
        }
        let began = queue.next_time(None);
        if !self.replayer.schedule.was_just_unreachable(owner_of(permit)) {
            let exposure = queue.exposure_key_for(permit);
            self.replayer.replay_exposure(subjects, &exposure, Urgency::Sync).await?;
        }
        if queue.has_logged_before(began) { self.stores.promote_logged().await } else { Ok(()) }
    }

    /// Waits while the permit's owner is far behind. With the owner away, fails if `bytes` more do
    /// not fit in the cache.
    pub async fn wait_for_room(
        &self,
        permit: &Permit,
        bytes: u64,
        subjects: &dyn Subjects,
    ) -> Result<()> {
        let (writes, queued_bytes) = self.stores.queue.backlog();
        let limit = self.stores.contents.limit;
        let is_behind =
            writes > MAX_BACKLOG_WRITES || queued_bytes > MAX_BACKLOG_BYTES.min(limit / 2);
        if is_behind && !self.is_away(permit) {
            let exposure = self.stores.queue.exposure_key_for(permit);
            self.replayer.replay_exposure(subjects, &exposure, Urgency::Routine).await?;
        }
        self.check_room_if_away(permit, bytes)
    }

    pub fn check_room_if_away(&self, permit: &Permit, bytes: u64) -> Result<()> {
        if self.is_away(permit) { self.stores.queue.check_space(bytes) } else { Ok(()) }
    }

    fn is_away(&self, permit: &Permit) -> bool {
        !self.own_user.is_exposed_here(permit)
            && (self.owners.if_online().is_err()
                || self.stores.leases.is_away(owner_of(permit))
                || self.replayer.schedule.was_just_unreachable(owner_of(permit)))
    }

    /// The exposures to which a mount has made changes since the last call. It waits for one.
    pub async fn next_write_backs(&self) -> Vec<String> {
        self.replayer.schedule.next_write_backs().await
    }

    /// `exposure` is one of [`Cache::next_write_backs`].
    pub async fn write_back(&self, subjects: &dyn Subjects, exposure: &str) -> Result<()> {
        self.replayer.write_back(subjects, exposure).await
    }

    /// The folders that mounts must look at again.
    pub fn recalls(&self) -> broadcast::Receiver<VoPath> {
        self.stores.leases.recalls()
    }

    /// Makes a mount's next lookup in the folder of the permit's path ask the owner.
    pub fn end_lease_around(&self, permit: &Permit) {
        self.stores.leases.end(&permit.parent().unwrap_or_else(|| permit.clone()));
    }

    pub(super) async fn hold_locks_at_owner(
        &self,
        permit: &Permit,
        request: HoldLocks,
    ) -> Result<LockAnswer> {
        let owner = owner_of(permit);
        if self.stores.leases.was_just_away(owner) {
            return Err(Cause::NotSent.because("the owner is unreachable"));
        }
        let answer = self.owners.if_online()?.hold_locks(permit, request).await;
        if is_unreachable(&answer) {
            self.stores.leases.note_away(owner);
        }
        answer
    }

    /// Whether a change at, above or below the permit's path has yet to reach the owner.
    pub fn is_pending(&self, permit: &Permit) -> bool {
        self.stores.queue.affects(permit)
    }
}
