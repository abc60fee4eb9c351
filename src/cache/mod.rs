//! The backend for other peers' exposures, which keeps working while their owners are unreachable.
//!
//! While an owner answers, each read is validated with it and each write is sent to it. Otherwise,
//! reads come from the cache and writes wait in a queue. Only an *unreachable* owner causes this
//! fallback: a refusal is passed on as it is.
//!
//! Everything is stored in plain files, so a damaged database loses no queued write.
//!
//! [`Cache`] only connects the parts. [`stores`] holds what is on disk, [`view`] applies the queued
//! writes to it, and [`recorder`] updates it with the owners' answers. [`read`] and [`mod@write`]
//! serve requests, while [`replay`], [`pins`], [`listeners`] and [`cleanup`] work in the
//! background.

mod cleanup;
mod damage;
mod lifting;
mod listeners;
#[cfg(test)]
mod model;
mod mounts;
mod own_user;
mod owners;
mod pins;
mod read;
mod recorder;
mod replay;
mod status;
mod stores;
mod view;
mod write;

use std::{fs::File, ops::Range, path::PathBuf, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use cleanup::Cleanup;
pub use damage::CacheFolders;
use futures_util::{StreamExt, TryStreamExt};
use listeners::ChangeListeners;
use own_user::OwnUser;
use owners::{OwnerAccess, earlier_writes_waiting, is_unreachable};
pub use pins::Progress;
use pins::{PinChanges, PinFetcher, Pins, RenameFinder};
use read::{BlockReader, EntryReader, FileReader, LeasedReader, Opener};
use recorder::Recorder;
pub use replay::body_of;
use replay::{ReplaySchedule, ReplaySender, Replayer};
use status::FolderFlags;
pub use status::{CacheFlags, CacheStatus};
use stores::Stores;
pub use stores::{EarlyUpload, Hold, QueuedInfo, ScratchFile};
use tokio::sync::Semaphore;
use view::Overlay;
use voms::{Serial, UserName, VoPath};
use write::{OfflineCopier, OfflineWriter, WriteThrough};

use crate::{
    backend::{
        Backend, Checksum, Conditions, Conflict, Done, Edit, Entry, HoldLocks, Inspection, Lock,
        LockAnswer, Meta, Opened, Owners, Piece, Read, Search, Space, Track, Tracked, Transfer,
        Write, checksum_by_reading,
    },
    clock::Clock,
    error::{Error, Kind, Result},
    jobs::Jobs,
    pep::{Limit, Pep, Permit, Subject, Subjects},
    streams::{ByteStream, TryStream, stream_of},
};

pub struct Options {
    /// This holds everything except the queue.
    pub folder: PathBuf,
    /// This holds the only copy of offline edits, so unlike `folder` it must never be thrown away.
    pub queue_folder: PathBuf,
    /// With a limit of zero, nothing new is cached, but what was queued is still replayed.
    pub limit: u64,
    pub clock: Clock,
    /// The change listeners run on this, so that they stop with the peer.
    pub jobs: Jobs,
}

pub struct Cache {
    stores: Arc<Stores>,
    owners: OwnerAccess,
    own_user: OwnUser,
    listeners: Arc<ChangeListeners>,
    entries: Arc<EntryReader>,
    leased: Arc<LeasedReader>,
    files: Arc<FileReader>,
    opener: Opener,
    writes: WriteThrough,
    replayer: Replayer,
    pins: Pins,
    cleanup: Cleanup,
    jobs: Jobs,
    upload_slots: Arc<Semaphore>,
}

impl Cache {
    /// `own_subject` is this peer's own user.
    pub fn open(
        options: Options,
        owners: Arc<dyn Owners>,
        pep: Arc<Pep>,
        own_subject: Arc<Subject>,
    ) -> Result<Arc<Self>> {
        let Options { folder, queue_folder, limit, clock, jobs } = options;
        for damage in damage::set_state_aside(&folder)? {
            tracing::warn!("{damage}");
        }
        let stores = Arc::new(Stores::open(&folder, queue_folder, limit, clock)?);
        let owners = OwnerAccess::new(owners, stores.clone());
        let own_user = OwnUser::new(own_subject, pep.clone());
        let overlay = Arc::new(Overlay::new(stores.clone(), own_user.clone()));
        let replay_schedule = Arc::new(ReplaySchedule::default());
        let pin_changes = Arc::new(PinChanges::default());
        let recorder =
            Arc::new(Recorder::new(stores.clone(), own_user.clone(), pin_changes.clone()));
        let listeners = Arc::new(ChangeListeners::new(
            stores.clone(),
            owners.clone(),
            own_user.clone(),
            replay_schedule.clone(),
            pin_changes.clone(),
            jobs.clone(),
        ));

        let entries = Arc::new(EntryReader {
            stores: stores.clone(),
            owners: owners.clone(),
            own_user: own_user.clone(),
            overlay: overlay.clone(),
            recorder: recorder.clone(),
            listeners: listeners.clone(),
        });
        let leased = LeasedReader::new(entries.clone(), jobs.clone());
        let blocks = BlockReader {
            stores: stores.clone(),
            owners: owners.clone(),
            recorder: recorder.clone(),
            jobs: jobs.clone(),
        };
        let files = Arc::new(FileReader::new(
            stores.clone(),
            owners.clone(),
            own_user.clone(),
            overlay.clone(),
            recorder.clone(),
            listeners.clone(),
            blocks.clone(),
        ));
        let opener = Opener {
            stores: stores.clone(),
            overlay: overlay.clone(),
            files: files.clone(),
            blocks,
        };

        let offline =
            Arc::new(OfflineWriter::new(stores.clone(), overlay.clone(), replay_schedule.clone()));
        let offline_copier = OfflineCopier {
            stores: stores.clone(),
            own_user: own_user.clone(),
            overlay: overlay.clone(),
            files: files.clone(),
            writer: offline.clone(),
        };
        let writes = WriteThrough {
            stores: stores.clone(),
            owners: owners.clone(),
            own_user: own_user.clone(),
            overlay,
            entries: entries.clone(),
            recorder: recorder.clone(),
            replay_schedule: replay_schedule.clone(),
            offline,
            offline_copier,
        };

        let sender = ReplaySender::new(stores.clone(), owners.clone(), pep, recorder.clone());
        let replayer = Replayer::new(stores.clone(), replay_schedule, sender);
        let fetcher = PinFetcher::new(
            stores.clone(),
            entries.clone(),
            files.clone(),
            recorder.clone(),
            listeners.clone(),
        );
        let renames = RenameFinder {
            stores: stores.clone(),
            own_user: own_user.clone(),
            entries: entries.clone(),
        };
        let pins = Pins::new(stores.clone(), own_user.clone(), pin_changes, fetcher, renames);
        let cleanup = Cleanup { stores: stores.clone(), own_user: own_user.clone(), recorder };
        Ok(Arc::new(Self {
            stores,
            owners,
            own_user,
            listeners,
            entries,
            leased,
            files,
            opener,
            writes,
            replayer,
            pins,
            cleanup,
            jobs,
            upload_slots: Semaphore::new(mounts::MAX_EARLY_UPLOADS).into(),
        }))
    }

    pub fn status(&self) -> CacheStatus {
        CacheStatus::of(&self.stores, self.pins.progress())
    }

    /// Returns a blocking function that gives the flags of `folder` and of the entries in it. Only
    /// the writes of `user` count as waiting, or everyone's if there is no `user`.
    pub fn flags_in(
        &self,
        folder: &VoPath,
        user: Option<&UserName>,
    ) -> impl Fn(&VoPath, &Entry) -> CacheFlags + use<> {
        let flags = FolderFlags::new(self.stores.clone(), self.own_user.clone(), folder, user);
        move |path, entry| flags.of(path, entry)
    }

    /// Whether a write waits at, above or below the permit's path. Requests for that path must then
    /// go through the cache, even if this peer has become the owner or caches nothing.
    pub fn has_waiting_writes(&self, permit: &Permit) -> bool {
        // A keeper uses the cache for all of its pool or for none, so that the cache stays current.
        let is_own = self.own_user.is_exposed_here(permit);
        if is_own && permit.layer().exposure.pool.is_some() {
            return self.stores.queue.affects(&permit.root());
        }
        !is_own && self.stores.queue.affects(permit)
    }

    /// Whether any queued write, refused or not, was made with this token of `user`.
    pub fn has_writes_by(&self, user: &UserName, token: &Limit) -> bool {
        self.stores.queue.all().iter().any(|write| write.was_made_with(user, token))
    }

    /// Notes that this peer serves the permit's exposure itself, so that the cache does not see the
    /// changes to it. That matters for a pool, whose keeper may be another peer again later.
    pub fn note_served_here(&self, permit: &Permit) {
        self.stores.keys.mark_outdated(permit);
    }

    pub async fn set_offline(&self, offline: bool) -> Result<()> {
        if offline {
            self.require_enabled()?;
        }
        self.stores.state.set_offline(offline);
        self.listeners.resynchronize();
        self.flush().await
    }

    fn require_enabled(&self) -> Result<()> {
        if !self.stores.is_caching_enabled() {
            return Err(
                Kind::Conflict.because("this peer runs with --no-cache: start it with --cache")
            );
        }
        Ok(())
    }

    /// Makes everything that is cached durable.
    pub async fn flush(&self) -> Result<()> {
        self.stores.flush().await.and(self.replayer.checkpoint_log().await)
    }

    /// As [`Cache::flush`], and also makes the mounts' latest changes durable.
    pub async fn close(&self) -> Result<()> {
        self.stores.promote_logged().await.and(self.flush().await)
    }

    /// See [`Cleanup::trim_listings`].
    pub async fn trim(&self) -> Result<()> {
        self.cleanup.trim_listings().await
    }

    /// See [`Cleanup::purge_unreadable`].
    pub async fn purge(&self) -> Result<()> {
        self.cleanup.purge_unreadable().await
    }

    /// See [`Cleanup::clear`].
    pub async fn clear(&self) -> Result<()> {
        self.cleanup.clear().await
    }

    /// See [`Cleanup::remove_everything`].
    pub async fn remove_everything(&self) -> Result<()> {
        self.cleanup.remove_everything().await
    }

    /// See [`Replayer::run_round`].
    pub async fn replay(&self, subjects: &dyn Subjects, retry_refused: bool) -> Result<bool> {
        self.replayer.run_round(subjects, retry_refused).await
    }

    /// Waits until the next [`Cache::replay`] is due. `has_left_writes` is what the last one
    /// returned.
    pub async fn wait_for_work(&self, has_left_writes: bool) {
        self.replayer.wait_until_due(has_left_writes).await;
    }

    /// See [`Replayer::discard`].
    pub async fn discard(&self, id: Serial) -> Result<()> {
        self.replayer.discard(id).await
    }

    /// The conflicts that this peer's queued writes ran into.
    pub fn conflicts(&self) -> Vec<Conflict> {
        self.stores.state.conflicts()
    }

    pub async fn forget_conflicts(&self, matches: impl Fn(&Conflict) -> bool) -> Result<()> {
        self.stores.state.remove_conflicts(matches);
        self.flush().await
    }

    /// See [`Pins::pin`].
    pub async fn pin(&self, path: &VoPath) -> Result<Progress> {
        self.require_enabled()?;
        self.pins.pin(path).await
    }

    pub async fn unpin(&self, path: &VoPath) -> Result<()> {
        self.pins.unpin(path).await
    }

    /// For a folder that was moved from one owner to another.
    pub fn move_pins(&self, from: &VoPath, to: &VoPath) {
        self.writes.recorder.record_folder_move(from, to);
    }

    /// See [`Pins::refresh`].
    pub async fn refresh_pins(&self) -> Result<()> {
        self.stores
            .run_blocking(|stores| {
                stores.contents.verify_pinned();
                Ok(())
            })
            .await?;
        self.pins.refresh().await
    }

    /// Asks for a full refresh of the pins, because the exposures or the policy have changed.
    pub fn review_pins(&self) {
        self.pins.changes.add_everything();
    }

    /// Waits until [`Cache::refresh_pins`] is due.
    pub async fn wait_for_pin_changes(&self) {
        self.pins.changes.wait().await;
    }
}

/// The cache holds symbolic links for the mounts, and hides them from other clients.
fn check_visible(permit: &Permit, meta: &Meta) -> Result<()> {
    if meta.is_visible_to(permit) { Ok(()) } else { Err(Error::not_found(permit.path())) }
}

#[async_trait]
impl Backend for Cache {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        if permit.is_mount()
            && let Some(answer) = self.leased.stat(permit).await
        {
            return answer;
        }
        let entry = self.entries.stat(permit).await?;
        check_visible(permit, &entry.meta).and(Ok(entry))
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        if permit.is_mount()
            && let Some((entry, mut children)) = self.leased.list(permit).await
        {
            let may_list = permit.lister()?;
            children.retain(|child| may_list(&child.name));
            return Ok((entry, stream_of([children])));
        }
        let (entry, batches) = self.entries.list(permit).await?;
        check_visible(permit, &entry.meta)?;
        let permit = permit.clone();
        let batches = batches.map_ok(move |mut batch| {
            batch.retain(|child| child.meta.is_visible_to(&permit));
            batch
        });
        Ok((entry, batches.boxed()))
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        self.owners.if_online()?.space(permit).await
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        let (opened, bytes) = self.files.read(permit, request).await?;
        check_visible(permit, &opened.meta).and(Ok((opened, bytes)))
    }

    async fn open_local(&self, permit: &Permit) -> Result<Option<(Meta, File)>> {
        self.opener.open_local(permit).await
    }

    async fn read_range(&self, permit: &Permit, meta: Meta, range: Range<u64>) -> Result<Bytes> {
        self.opener.read_range(permit, meta, range).await
    }

    async fn hold_locks(&self, permit: &Permit, request: HoldLocks) -> Result<LockAnswer> {
        self.hold_locks_at_owner(permit, request).await
    }

    async fn checksum(&self, permit: &Permit) -> Result<Checksum> {
        if let Some(owners) = self.owners.if_up_to_date(permit) {
            let answer = owners.checksum(permit).await;
            if !is_unreachable(&answer) {
                return answer;
            }
        }
        checksum_by_reading(self, permit).await
    }

    async fn inspect(&self, permit: &Permit) -> Result<Inspection> {
        let owners = self.owners.if_online()?;
        if self.stores.queue.affects(permit) {
            return Err(earlier_writes_waiting(permit));
        }
        owners.inspect(permit).await
    }

    async fn track(&self, permit: &Permit, request: Track) -> Result<Tracked> {
        let owners = self.owners.if_online()?;
        // Writes inside a folder do not change which folder it is.
        if self
            .stores
            .queue
            .latest_at_or_above(permit, permit.path(), jiff::Timestamp::MAX)
            .is_some()
        {
            return Err(earlier_writes_waiting(permit));
        }
        owners.track(permit, request).await
    }

    async fn search(
        &self,
        permit: &Permit,
        search: &Search,
    ) -> Result<Option<TryStream<(VoPath, Meta)>>> {
        let Some(owners) = self.owners.if_up_to_date(permit) else { return Ok(None) };
        let answer = owners.search(permit, search).await;
        if is_unreachable(&answer) { Ok(None) } else { answer }
    }

    async fn locks(&self, permit: &Permit) -> Result<TryStream<Lock>> {
        Ok(self.all_locks(permit).await)
    }

    async fn lift_locks(&self, permit: &Permit) -> Result<Vec<Lock>> {
        self.lift_all_locks(permit).await
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        self.writes.write(permit, request, body).await
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        self.writes.edit(permit, conditions, edit).await
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        self.writes.transfer(from, to, request).await
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        self.writes.export(permit, request).await
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        self.writes.import(permit, request, pieces).await
    }
}
