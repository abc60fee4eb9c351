//! Cached contents: one file for each version, within a limit, least recently used out first.
//!
//! A version is named by its owner and its ETag, so it never changes and follows a rename. A file's
//! own name says how far it can be trusted after a crash: `.tmp` not at all, `.part` as a prefix.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs::{self, File},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use voms::file;

use super::{disk_error, owner};
use crate::{
    backend::Meta,
    error::{Kind, Result},
    pep::Permit,
    platform,
    streams::write_chunks,
};

/// Caching leaves this much of the disk to the database and the queue.
const KEEP_FREE: u64 = 64 << 20;
const PINNED: &str = "pinned.json";

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key(String);

impl Key {
    pub fn of(permit: &Permit, meta: &Meta) -> Option<Self> {
        Some(Self(format!(
            "{}-{}-{}",
            owner(permit),
            meta.etag.filter(|_| !meta.is_folder())?,
            meta.size
        )))
    }

    fn size(&self) -> Option<u64> {
        self.0.rsplit('-').next()?.parse().ok()
    }
}

#[derive(Clone)]
enum Stage {
    /// How many bytes have arrived.
    Growing(watch::Receiver<u64>),
    Paused(u64),
    Unsynced,
    Whole,
}

impl Stage {
    fn suffix(&self) -> &'static str {
        match self {
            Self::Growing(_) | Self::Unsynced => ".tmp",
            Self::Paused(_) => ".part",
            Self::Whole => "",
        }
    }
}

struct Slot {
    size: u64,
    used: u64,
    stage: Stage,
}

#[derive(Default, Serialize, Deserialize)]
struct Pinned {
    keys: HashSet<Key>,
}

impl file::Document for Pinned {
    const FORMAT: u32 = 1;
}

#[derive(Default)]
struct Index {
    slots: HashMap<Key, Slot>,
    by_use: BTreeMap<u64, Key>,
    unsynced: Vec<Key>,
    /// Of the slots, at their full sizes, and of the [`Room`]s.
    bytes: u64,
    clock: u64,
    pinned: Pinned,
    pinned_changed: bool,
    /// What was pinned since [`Blobs::begin_repinning`].
    repinned: HashSet<Key>,
}

pub struct Blobs {
    folder: PathBuf,
    pub limit: u64,
    index: Mutex<Index>,
    flushing: Mutex<()>,
}

/// An open version, and how much of it there is. If that is not all, it may still be growing.
pub struct Source {
    pub file: File,
    pub arrived: watch::Receiver<u64>,
}

/// A share of the limit that eviction cannot take: a queued write's.
pub struct Room {
    blobs: Arc<Blobs>,
    bytes: u64,
}

/// The one writer of a version.
pub struct Filling {
    blobs: Arc<Blobs>,
    key: Key,
    file: File,
    pub arrived: watch::Sender<u64>,
    /// The index has it as such.
    is_whole: bool,
}

/// Even an empty file takes a block.
pub fn weight(size: u64) -> u64 {
    size.max(1).div_ceil(4096).saturating_mul(4096)
}

impl Index {
    fn insert(&mut self, key: Key, size: u64, stage: Stage) {
        self.remove(&key);
        self.clock += 1;
        self.bytes += weight(size);
        self.by_use.insert(self.clock, key.clone());
        self.unsynced.extend(matches!(stage, Stage::Unsynced).then(|| key.clone()));
        self.slots.insert(key, Slot { size, used: self.clock, stage });
    }

    fn remove(&mut self, key: &Key) -> Option<Slot> {
        let slot = self.slots.remove(key)?;
        self.bytes -= weight(slot.size);
        self.by_use.remove(&slot.used);
        Some(slot)
    }

    fn may_go(&self, key: &Key) -> bool {
        !self.pinned.keys.contains(key)
            && self.slots.get(key).is_some_and(|slot| !matches!(slot.stage, Stage::Growing(_)))
    }
}

impl Blobs {
    pub fn open(folder: PathBuf, limit: u64) -> Result<Arc<Self>> {
        file::create_dir(&folder)?;
        let mut index = Index {
            pinned: file::load(&folder.join(PINNED)).ok().flatten().unwrap_or_default(),
            ..Index::default()
        };
        let found = folder
            .read_dir()
            .map_err(|cause| disk_error(&folder, &cause))?
            .flatten()
            .filter(|entry| entry.file_name() != PINNED);
        let mut found: Vec<_> =
            found.filter_map(|entry| Some((entry.metadata().ok()?, entry))).collect();
        found.sort_by_key(|(metadata, _)| metadata.accessed().ok().max(metadata.modified().ok()));
        for (metadata, entry) in found {
            let name = entry.file_name().to_string_lossy().into_owned();
            let key = Key(name.trim_end_matches(".part").into());
            match key.size() {
                Some(size) if name.ends_with(".part") && metadata.len() < size => {
                    index.insert(key, size, Stage::Paused(metadata.len()))
                }
                Some(size) if name == key.0 && metadata.len() == size => {
                    index.insert(key, size, Stage::Whole)
                }
                _ => _ = fs::remove_file(entry.path()),
            }
        }
        let blobs = Arc::new(Self { folder, limit, index: index.into(), flushing: Mutex::new(()) });
        blobs.evict(&mut blobs.index.lock(), limit);
        Ok(blobs)
    }

    fn path(&self, key: &Key, stage: &Stage) -> PathBuf {
        self.folder.join(format!("{}{}", key.0, stage.suffix()))
    }

    fn delete(&self, index: &mut Index, key: &Key) {
        if let Some(slot) = index.remove(key) {
            let _ = fs::remove_file(self.path(key, &slot.stage));
        }
    }

    fn evict(&self, index: &mut Index, down_to: u64) {
        let mut after = 0;
        while index.bytes > down_to
            && let Some((used, key)) =
                index.by_use.range(after..).find(|(_, key)| index.may_go(key))
        {
            after = *used;
            self.delete(index, &key.clone());
        }
    }

    /// Evicts only if that makes enough room.
    fn make_room(&self, index: &mut Index, bytes: u64) -> bool {
        let Some(down_to) = self.limit.checked_sub(bytes) else { return false };
        let mut spare = index
            .by_use
            .values()
            .filter(|key| index.may_go(key))
            .map(|key| weight(index.slots[key].size));
        let mut left = index.bytes;
        while left > down_to {
            let Some(freed) = spare.next() else { return false };
            left -= freed;
        }
        self.evict(index, down_to);
        true
    }

    pub fn room(self: &Arc<Self>, bytes: u64) -> Room {
        self.index.lock().bytes += bytes;
        Room { blobs: self.clone(), bytes }
    }

    /// Whether some or all of the version is here.
    pub fn has(&self, key: &Key) -> bool {
        self.index.lock().slots.contains_key(key)
    }

    pub fn is_whole(&self, key: &Key) -> bool {
        self.index.lock().slots.get(key).is_some_and(|slot| match &slot.stage {
            Stage::Growing(arrived) => *arrived.borrow() == slot.size,
            Stage::Paused(_) => false,
            Stage::Unsynced | Stage::Whole => true,
        })
    }

    pub fn source(&self, key: &Key) -> Option<Source> {
        let index = &mut *self.index.lock();
        let slot = index.slots.get_mut(key)?;
        let Ok(file) = File::open(self.path(key, &slot.stage)) else {
            // Someone has cleaned the folder out.
            index.remove(key);
            return None;
        };
        index.clock += 1;
        index.by_use.remove(&std::mem::replace(&mut slot.used, index.clock));
        index.by_use.insert(index.clock, key.clone());
        let arrived = match &slot.stage {
            Stage::Growing(arrived) => arrived.clone(),
            Stage::Paused(length) => watch::channel(*length).1,
            Stage::Unsynced | Stage::Whole => watch::channel(slot.size).1,
        };
        Some(Source { file, arrived })
    }

    /// Starts or resumes writing a version of which exactly `from` bytes are here. `None` if that
    /// is not so, or if there is no room. This blocks.
    pub fn fill(self: &Arc<Self>, key: &Key, from: u64) -> Option<Filling> {
        let size = key.size()?;
        let fits_disk = size < 1 << 20
            || fs4::available_space(&self.folder)
                .is_ok_and(|free| free.saturating_sub(KEEP_FREE) > size - from);
        let (index, (arrived, receiver)) = (&mut *self.index.lock(), watch::channel(from));
        let stage = Stage::Growing(receiver);
        match index.slots.get(key).map(|slot| slot.stage.clone()) {
            Some(paused @ Stage::Paused(length)) if length == from && fits_disk => {
                fs::rename(self.path(key, &paused), self.path(key, &stage)).ok()?
            }
            None if from == 0 && fits_disk && self.make_room(index, weight(size)) => {
                _ = fs::remove_file(self.path(key, &stage))
            }
            _ => return None,
        }
        let file =
            platform::private_file().append(true).create(true).open(self.path(key, &stage)).ok()?;
        index.insert(key.clone(), size, stage);
        Some(Filling { blobs: self.clone(), key: key.clone(), file, arrived, is_whole: false })
    }

    /// Takes the whole version from the file at `path`, which stays. This blocks.
    pub fn adopt(&self, key: &Key, path: &Path) {
        let index = &mut *self.index.lock();
        if let Some(size) =
            key.size().filter(|size| path.metadata().is_ok_and(|found| found.len() == *size))
            && !index.slots.contains_key(key)
            && self.make_room(index, weight(size))
            && fs::hard_link(path, self.path(key, &Stage::Unsynced)).is_ok()
        {
            index.insert(key.clone(), size, Stage::Unsynced);
        }
    }

    /// The same contents have become another version, as when a file's time is set. This blocks.
    pub fn rename(&self, old: &Key, new: &Key) {
        let stage = self.index.lock().slots.get(old).map(|slot| slot.stage.clone());
        if let Some(stage @ (Stage::Unsynced | Stage::Whole)) = stage.filter(|_| old != new) {
            self.adopt(new, &self.path(old, &stage));
            self.forget(old);
        }
    }

    pub fn forget(&self, key: &Key) {
        let index = &mut *self.index.lock();
        index.pinned_changed |= index.pinned.keys.remove(key);
        index.repinned.remove(key);
        if index.may_go(key) {
            self.delete(index, key);
        }
    }

    pub fn clear(&self) {
        self.evict(&mut self.index.lock(), 0);
    }

    pub fn pin(&self, key: &Key) {
        let mut index = self.index.lock();
        index.pinned_changed |= index.pinned.keys.insert(key.clone());
        index.repinned.insert(key.clone());
    }

    pub fn begin_repinning(&self) {
        self.index.lock().repinned.clear();
    }

    /// Lets go of all that was not pinned again since [`Blobs::begin_repinning`].
    pub fn end_repinning(&self) {
        let index = &mut *self.index.lock();
        index.pinned_changed |= index.pinned.keys != index.repinned;
        index.pinned.keys.clone_from(&index.repinned);
    }

    /// The bytes in use, those of them that are pinned, and the number of versions.
    pub fn usage(&self) -> (u64, u64, usize) {
        let index = self.index.lock();
        let pinned = index
            .pinned
            .keys
            .iter()
            .filter_map(|key| index.slots.get(key))
            .map(|slot| weight(slot.size))
            .sum();
        (index.bytes, pinned, index.slots.len())
    }

    /// Syncs the versions that have become whole, and only then names them so. This blocks.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        let unsynced = std::mem::take(&mut self.index.lock().unsynced);
        for key in &unsynced {
            let (from, to) = (self.path(key, &Stage::Unsynced), self.path(key, &Stage::Whole));
            let synced = File::options().write(true).open(&from).and_then(|file| file.sync_data());
            let index = &mut *self.index.lock();
            if let Some(slot) =
                index.slots.get_mut(key).filter(|slot| matches!(slot.stage, Stage::Unsynced))
            {
                match synced.and_then(|()| fs::rename(from, to)) {
                    Ok(()) => slot.stage = Stage::Whole,
                    Err(_) => self.delete(index, key),
                }
            }
        }
        let (pinned, mut index) = (self.folder.join(PINNED), self.index.lock());
        let changed =
            std::mem::take(&mut index.pinned_changed).then(|| file::encode(&index.pinned));
        drop(index);
        match changed {
            Some(bytes) => Ok(file::write(&pinned, &bytes)
                .inspect_err(|_| self.index.lock().pinned_changed = true)?),
            None if unsynced.is_empty() => Ok(()),
            None => file::sync_parent(&pinned).map_err(|cause| disk_error(&pinned, &cause)),
        }
    }
}

impl Room {
    /// Grows to hold a file of `size` bytes.
    pub fn grow_to(&mut self, size: u64) -> Result<()> {
        let (more, index) =
            (weight(size).saturating_sub(self.bytes), &mut *self.blobs.index.lock());
        if more > 0 && !self.blobs.make_room(index, more) {
            return Err(Kind::Full.because("the entry peer's cache is full of waiting writes and pinned files: raise --cache-size"));
        }
        index.bytes += more;
        self.bytes += more;
        Ok(())
    }

    pub fn give_back(&mut self) {
        self.blobs.index.lock().bytes -= std::mem::take(&mut self.bytes);
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.give_back();
    }
}

impl Filling {
    pub fn append(&mut self, chunks: &[Bytes]) -> std::io::Result<()> {
        let arrived = *self.arrived.borrow() + write_chunks(&self.file, chunks)?;
        // Before a reader has the last byte, so that a flush after the read makes it durable.
        if !self.is_whole && Some(arrived) == self.key.size() {
            self.blobs.index.lock().insert(self.key.clone(), arrived, Stage::Unsynced);
            self.is_whole = true;
        }
        self.arrived.send_replace(arrived);
        Ok(())
    }

    /// The index holds one receiver itself.
    pub fn has_readers(&self) -> bool {
        self.arrived.receiver_count() > 1
    }
}

/// What has arrived is kept, to go on from. This blocks.
impl Drop for Filling {
    fn drop(&mut self) {
        if self.is_whole {
            return;
        }
        let (arrived, size) = (*self.arrived.borrow(), self.key.size().unwrap_or(0));
        let kept = arrived == size
            || (arrived > 0
                && self.file.set_len(arrived).and_then(|()| self.file.sync_data()).is_ok());
        let stage = if arrived == size { Stage::Unsynced } else { Stage::Paused(arrived) };
        let index = &mut *self.blobs.index.lock();
        match kept
            && fs::rename(
                self.blobs.path(&self.key, &Stage::Unsynced),
                self.blobs.path(&self.key, &stage),
            )
            .is_ok()
        {
            true => index.insert(self.key.clone(), size, stage),
            false => self.blobs.delete(index, &self.key),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_that_a_reader_has_whole_outlives_a_crash_after_a_flush() {
        let (folder, key) = (tempfile::tempdir().unwrap(), Key("owner-etag-5".into()));
        let blobs = Blobs::open(folder.path().into(), 1 << 20).unwrap();
        let mut filling = blobs.fill(&key, 0).unwrap();
        filling.append(&["whole".into()]).unwrap();
        blobs.flush().unwrap();
        assert!(Blobs::open(folder.path().into(), 1 << 20).unwrap().is_whole(&key));
    }
}
