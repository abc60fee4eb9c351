//! The writes that wait for their owners.
//!
//! Each write is described by a JSON file, and has its contents in a data file. The JSON file is
//! written last and deleted first, so a write that exists always has its contents. The latest
//! changes of mounts are described in a [`log`] instead.

mod applied;
mod early_upload;
mod holds;
mod index;
mod log;
mod logged;
mod scratch;
mod spool;
mod write;

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    ops::Bound,
    path::PathBuf,
    sync::Arc,
};

pub use applied::AppliedWrite;
pub use early_upload::{EarlyUpload, UploadCall};
pub use holds::Hold;
use holds::Holds;
use index::{IndexedWrite, QueueIndex};
use jiff::{SignedDuration, Timestamp};
pub use log::Recovered;
use log::WriteBackLog;
use parking_lot::Mutex;
pub use scratch::ScratchFile;
pub use spool::Spool;
use voms::{KeysBelow, Serial, VoPath, file};
use write::ATTRIBUTES_SUFFIX;
pub use write::{QueuedInfo, QueuedWrite, SignIn, receipt_id};

use super::{
    contents::{ContentCache, SpaceReservation, size_on_disk},
    disk_error,
};
use crate::{
    backend::ETag,
    cache::damage,
    clock::Clock,
    error::{Kind, Result},
    namespace::ExposureId,
    pep::Permit,
};

/// The number is limited because each queued write is also in memory.
const MAX_WRITES: usize = 100_000;

pub struct WriteQueue {
    folder: PathBuf,
    /// Queued writes count towards its limit.
    contents: Arc<ContentCache>,
    clock: Clock,
    index: Mutex<QueueIndex>,
    /// Never lock this while `index` is locked.
    log: Mutex<WriteBackLog>,
    pub holds: Holds,
    /// The writes whose contents were found damaged at start-up.
    damaged: HashSet<Serial>,
}

impl WriteQueue {
    /// `logged` are the writes that the log has from an earlier run.
    pub fn open(
        folder: PathBuf,
        mut logged: HashMap<Serial, QueuedWrite>,
        contents: Arc<ContentCache>,
        clock: Clock,
    ) -> Result<Self> {
        file::create_dir(&folder)?;
        let (json_files, other_files): (Vec<_>, Vec<_>) = folder
            .read_dir()
            .map_err(|cause| disk_error(&folder, &cause))?
            .flatten()
            .map(|entry| entry.path())
            .partition(|path| path.extension().is_some_and(|extension| extension == "json"));
        let mut writes = Vec::new();
        for path in json_files {
            writes.extend(file::load::<QueuedWrite>(&path).map_err(|cause| {
                Kind::Internal.because(format_args!(
                    "{cause}; it is a queued write: to start without it, run `vofs repair`"
                ))
            })?);
        }
        for write in &writes {
            logged.remove(&write.id);
        }
        let log = WriteBackLog::new(&folder, logged.keys().copied()).into();
        let mut index = QueueIndex::default();
        let mut data_files = HashSet::from([folder.join(log::FILE)]);
        let mut damaged = HashSet::new();
        for write in writes.into_iter().chain(logged.into_values()) {
            let data_file = folder.join(format!("{}.data", write.id));
            if damage::has_damaged_contents(&write, &data_file) {
                damaged.insert(write.id);
            }
            let space = SpaceReservation::new(&contents, size_on_disk(write.size()));
            index.insert(IndexedWrite::new(write, space));
            data_files.insert(data_file);
        }
        // Any other file belongs to a write that was never acknowledged, or has been applied.
        for path in other_files.iter().filter(|path| !data_files.contains(*path)) {
            let _ = fs::remove_file(path);
        }
        Ok(Self {
            folder,
            contents,
            clock,
            index: index.into(),
            log,
            holds: Holds::default(),
            damaged,
        })
    }

    /// Fails if the data file of the write must be neither read nor sent.
    pub fn check_contents(&self, id: Serial) -> Result<()> {
        if self.damaged.contains(&id) {
            Err(Kind::Conflict.because(damage::LOST_CONTENTS))
        } else {
            Ok(())
        }
    }

    /// Fails unless the data file holds the whole file.
    pub fn open_contents(&self, write: &QueuedWrite) -> Result<File> {
        self.check_contents(write.id)?;
        if write.step.is_partial() {
            return Err(Kind::Unavailable.because(format_args!(
                "only the changed parts of {} are here, and its owner does not have them yet",
                write.place.path
            )));
        }
        let path = self.data_file(write.id);
        File::open(&path).map_err(|cause| disk_error(&path, &cause))
    }

    pub fn data_file(&self, id: Serial) -> PathBuf {
        self.folder.join(format!("{id}.data"))
    }

    fn json_file(&self, id: Serial) -> PathBuf {
        self.folder.join(format!("{id}.json"))
    }

    fn applied_file(&self, id: Serial) -> PathBuf {
        self.json_file(id).with_extension(applied::EXTENSION)
    }

    /// Every write needs a spool, even one without contents, for its id and its space.
    pub fn new_spool(&self, id: Serial, length: Option<u64>) -> Spool {
        let space = SpaceReservation::new(&self.contents, 0);
        Spool::new(id, self.data_file(id), space, length.unwrap_or(0))
    }

    pub fn new_scratch_file(&self) -> Result<ScratchFile> {
        let id = Serial::random();
        ScratchFile::create(id, self.data_file(id))
    }

    pub fn link_scratch_file(&self, scratch: &ScratchFile) -> Result<ScratchFile> {
        let id = Serial::random();
        scratch.link(id, self.data_file(id))
    }

    /// Holds the writes to `path` that are made from now on.
    pub fn hold(&self, path: &VoPath) -> Hold {
        self.holds.hold(path.clone(), self.next_time(None))
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Fails unless the cache's limit has room for `bytes` more.
    pub fn check_space(&self, bytes: u64) -> Result<()> {
        SpaceReservation::new(&self.contents, 0).grow_to(bytes)
    }

    fn check_room(&self) -> Result<()> {
        if self.index.lock().by_time.len() >= MAX_WRITES {
            return Err(Kind::Full.because(format_args!(
                "{MAX_WRITES} writes are waiting already: see `vofs status`"
            )));
        }
        Ok(())
    }

    /// A hybrid logical clock. It gives the current time, but always a time after every queued
    /// write and after `replaced`, the modification time of what the new write replaces.
    pub fn next_time(&self, replaced: Option<Timestamp>) -> Timestamp {
        let now = self.clock.now();
        let mut index = self.index.lock();
        // A file that is dated far in the future must not move every later write there.
        let replaced =
            replaced.filter(|time| time.duration_since(now) < SignedDuration::from_hours(24));
        let latest = index.last_time.max(replaced.unwrap_or_default());
        index.last_time = now.max(latest + SignedDuration::from_micros(1));
        index.last_time
    }

    /// The write is durable when this returns. The caller has synced any contents. This blocks.
    pub fn push(&self, write: QueuedWrite, mut spool: Spool) -> Result<()> {
        spool.check()?;
        self.check_room()?;
        // The write may build on those in the log.
        self.promote_logged()?;
        // This also syncs the folder, and so the name of the data file.
        file::save(&self.json_file(write.id), &write)?;
        spool.is_queued = true;
        let space = std::mem::replace(&mut spool.space, SpaceReservation::new(&self.contents, 0));
        self.index.lock().insert(IndexedWrite::new(write, space));
        Ok(())
    }

    /// See [`QueueIndex::exposure_for`].
    pub fn exposure_for(&self, permit: &Permit) -> ExposureId {
        self.index.lock().exposure_for(permit)
    }

    /// See [`QueueIndex::exposure_key_for`].
    pub fn exposure_key_for(&self, permit: &Permit) -> String {
        self.index.lock().exposure_key_for(permit)
    }

    /// The number and the size of the writes that are not refused.
    pub fn backlog(&self) -> (usize, u64) {
        self.index.lock().backlog
    }

    pub fn is_base(&self, version: ETag) -> bool {
        self.index.lock().bases.contains_key(&version)
    }

    pub fn has_logged_before(&self, time: Timestamp) -> bool {
        let earlier: Vec<_> =
            self.index.lock().by_time.range(..time).map(|(_, indexed)| indexed.write.id).collect();
        earlier.into_iter().any(|id| self.is_logged(id))
    }

    /// The next waiting write at the path of `write`.
    pub fn next_at_same_path(&self, write: &QueuedWrite) -> Option<Arc<QueuedWrite>> {
        let index = self.index.lock();
        let after = (Bound::Excluded(write.made), Bound::Unbounded);
        index.get(index.by_path.get(&write.keys().next()?)?.range(after).next()?).cloned()
    }

    /// Every write in order, including those that were refused.
    pub fn all(&self) -> Vec<Arc<QueuedWrite>> {
        self.index.lock().by_time.values().map(|indexed| indexed.write.clone()).collect()
    }

    /// The writes that are not refused, in order.
    pub fn waiting(&self) -> Vec<Arc<QueuedWrite>> {
        self.all().into_iter().filter(|write| !write.is_refused()).collect()
    }

    pub fn contains(&self, id: Serial) -> bool {
        self.is_logged(id) || self.json_file(id).exists()
    }

    pub fn has_json_file(&self, write: &QueuedWrite) -> bool {
        !write.is_from_mount || self.json_file(write.id).exists()
    }

    pub fn has_waiting(&self) -> bool {
        self.backlog().0 > 0
    }

    /// Whether any write, refused or not, has a path that `matches`.
    pub fn any_path(&self, matches: impl Fn(&VoPath) -> bool) -> bool {
        self.index.lock().by_time.values().any(|indexed| indexed.write.paths().any(&matches))
    }

    /// The latest waiting write that is at or above `path`, and earlier than `before`.
    pub fn latest_at_or_above(
        &self,
        permit: &Permit,
        path: &VoPath,
        before: Timestamp,
    ) -> Option<Arc<QueuedWrite>> {
        let index = self.index.lock();
        if index.by_path.is_empty() {
            return None;
        }
        // The key of each ancestor is a prefix of this one.
        let own_key = index.keys_in(permit)(path.key()) + ATTRIBUTES_SUFFIX;
        let top = own_key.find('\0')?;
        let made = own_key
            .rmatch_indices('/')
            .take_while(|(end, _)| *end > top)
            .map(|(end, _)| &own_key[..end])
            .chain([own_key.as_str()])
            .filter_map(|key| index.by_path.get(key)?.range(..before).next_back())
            .max()?;
        index.get(made).cloned()
    }

    /// The latest waiting write that changes a name directly in `folder`.
    pub fn latest_in(&self, permit: &Permit, folder: &VoPath) -> Option<Arc<QueuedWrite>> {
        let index = self.index.lock();
        if index.by_folder.is_empty() {
            return None;
        }
        let made = index.by_folder.get(&index.keys_in(permit)(folder.key()))?.last()?;
        index.get(made).cloned()
    }

    /// Whether a write waits at, above or below the permit's path.
    pub fn affects(&self, permit: &Permit) -> bool {
        if self.latest_at_or_above(permit, permit.path(), Timestamp::MAX).is_some() {
            return true;
        }
        let index = self.index.lock();
        let below = || KeysBelow::new(&index.keys_in(permit)(permit.path().key()));
        !index.by_path.is_empty() && index.by_path.range::<str, _>(below()).next().is_some()
    }

    /// The names directly in `folder` at which writes wait, as the latest write spells each.
    pub fn names_in(&self, permit: &Permit, folder: &VoPath) -> Vec<String> {
        let index = self.index.lock();
        let folder_key = index.keys_in(permit)(folder.key());
        let is_child = |key: &str| {
            key[folder_key.len()..].trim_end_matches(ATTRIBUTES_SUFFIX).matches('/').count() == 1
        };
        let below = index.by_path.range::<str, _>(KeysBelow::new(&folder_key));
        below
            .filter(|(key, _)| is_child(key))
            .filter_map(|(key, times)| {
                let write = index.get(times.last()?)?;
                let (path, _) = write.paths().zip(write.keys()).find(|(_, other)| other == key)?;
                path.name().map(Into::into)
            })
            .collect()
    }

    /// Whether a later write puts a new file at the source of the move `write`.
    pub fn is_replaced_later(&self, write: &QueuedWrite) -> bool {
        let index = self.index.lock();
        let source = write.keys().next().unwrap_or_default();
        let after = (Bound::Excluded(write.made), Bound::Unbounded);
        let creates = |later: &QueuedWrite| {
            later.writes_a_file() || later.to.as_ref() == Some(&write.place.path)
        };
        // Refused writes are not indexed by path.
        if write.is_refused() {
            let mut later = index.by_time.range(after).map(|(_, indexed)| &*indexed.write);
            return later.any(|later| later.keys().any(|key| key == source) && creates(later));
        }
        let times = index.by_path.get(&source).into_iter().flat_map(|times| times.range(after));
        times.filter_map(|made| index.get(made)).any(|later| creates(later))
    }

    pub fn set_wait_reason(&self, write: &QueuedWrite, reason: &str) {
        if let Some(indexed) = self.index.lock().by_time.get_mut(&write.made) {
            indexed.wait_reason = Some(reason.into());
        }
    }

    /// The refusal is durable when this returns, unless the disk is full. The writes behind it must
    /// then still be sent, to free space, and this one is tried again after a restart. This blocks.
    pub fn mark_refused(&self, write: &QueuedWrite, reason: &str) -> Result<()> {
        let write = QueuedWrite { refusal: Some(reason.into()), ..write.clone() };
        let save = || {
            self.promote_logged()?;
            Result::<_>::Ok(file::save(&self.json_file(write.id), &write)?)
        };
        match save() {
            Err(error) if error.kind != Kind::Full => return Err(error),
            _ => {}
        }
        let mut index = self.index.lock();
        if let Some(mut indexed) = index.remove(write.made) {
            indexed.write = write.into();
            index.insert(indexed);
        }
        Ok(())
    }

    /// Takes a write out of the queue. Its files stay until [`WriteQueue::delete_files`]. This
    /// blocks.
    pub fn mark_applied(&self, write: &QueuedWrite, applied: &AppliedWrite) {
        if self.is_logged(write.id) {
            self.mark_logged_applied(write, applied);
        } else {
            applied.save(&self.applied_file(write.id));
        }
        self.remove(write);
    }

    fn remove(&self, write: &QueuedWrite) {
        // Releasing the write's space takes another lock, so it happens after the index is
        // unlocked.
        let removed = self.index.lock().remove(write.made);
        drop(removed);
    }

    /// The data files go only after the deletion of the JSON files is durable. This blocks.
    pub fn delete_files(&self, ids: &[Serial]) -> Result<()> {
        let Some(first) = ids.first().map(|id| self.json_file(*id)) else { return Ok(()) };
        let failed = |cause| disk_error(&first, &cause);
        for id in ids {
            fs::remove_file(self.json_file(*id)).map_err(failed)?;
        }
        file::sync_parent(&first).map_err(failed)?;
        for id in ids {
            let _ = fs::remove_file(self.data_file(*id));
            let _ = fs::remove_file(self.applied_file(*id));
        }
        Ok(())
    }

    /// Deletes a write without applying it. This blocks.
    pub fn discard(&self, id: Serial) -> Result<()> {
        let write = self.all().into_iter().find(|write| write.id == id).ok_or_else(|| {
            Kind::NotFound.because(format_args!("no write {id} is queued: see `vofs status`"))
        })?;
        if self.is_logged(id) {
            return self.cancel_logged(&write);
        }
        self.delete_files(&[id])?;
        self.remove(&write);
        Ok(())
    }

    pub fn describe(&self) -> Vec<QueuedInfo> {
        let describe = |IndexedWrite { write, wait_reason, .. }: &IndexedWrite| {
            let reason = write.refusal.as_deref().or(wait_reason.as_deref());
            QueuedInfo {
                id: write.id,
                made: write.made,
                user: write.user.clone(),
                action: write.action_name().into(),
                path: write.place.path.clone(),
                to: write.to.clone(),
                refused: write.is_refused(),
                reason: reason.unwrap_or("it has not been tried yet").into(),
                contents: write.has_contents().then(|| self.data_file(write.id)),
            }
        };
        self.index.lock().by_time.values().map(describe).collect()
    }
}
