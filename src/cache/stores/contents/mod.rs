//! Cached file contents: one file for each version. When the limit is reached, the least recently
//! used version is evicted first.
//!
//! A version is named by its owner and its ETag, so it never changes and survives a rename. A
//! file's suffix says how far it can be trusted after a crash: `.tmp` not at all, and `.part` as a
//! prefix of the version. A synced file also has a [`checksum`] in its name.

mod checksum;
mod index;
mod reservation;
mod writer;

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    sync::Arc,
};

use index::{ContentIndex, ContentState};
use parking_lot::Mutex;
pub use reservation::SpaceReservation;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use voms::{PeerId, file};
pub use writer::ContentWriter;

use super::disk_error;
use crate::{
    backend::{ETag, Meta},
    error::Result,
    platform,
};

const PINNED_FILE: &str = "pinned.json";

/// Names one version of a file by its owner, ETag and size.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ContentKey(String);

impl ContentKey {
    /// Returns `None` for a folder, and for a file that has no ETag.
    pub(super) fn new(owner: PeerId, meta: &Meta) -> Option<Self> {
        if meta.is_folder() {
            return None;
        }
        Some(Self(format!("{owner}-{}-{}", meta.etag?, meta.size)))
    }

    fn size(&self) -> Option<u64> {
        self.0.rsplit('-').next()?.parse().ok()
    }
}

pub struct ContentCache {
    folder: PathBuf,
    pub limit: u64,
    index: Mutex<ContentIndex>,
    flush_lock: Mutex<()>,
}

/// A version that is open for reading.
pub struct OpenContent {
    pub file: File,
    /// How many bytes the file has. The number grows while a download is under way.
    pub arrived: watch::Receiver<u64>,
}

impl OpenContent {
    /// For a file of `length` bytes that nothing is appending to.
    pub fn fixed(file: File, length: u64) -> Self {
        Self { file, arrived: watch::channel(length).1 }
    }
}

pub struct ContentUsage {
    /// Includes the space that is reserved for queued writes.
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub versions: usize,
}

/// Rounds up to whole blocks. Even an empty file takes one.
pub fn size_on_disk(size: u64) -> u64 {
    size.max(1).div_ceil(4096).saturating_mul(4096)
}

impl ContentCache {
    pub fn open(folder: PathBuf, limit: u64) -> Result<Arc<Self>> {
        file::create_dir(&folder)?;
        let mut index = ContentIndex {
            pinned: file::load(&folder.join(PINNED_FILE)).ok().flatten().unwrap_or_default(),
            ..ContentIndex::default()
        };
        let mut files: Vec<_> = folder
            .read_dir()
            .map_err(|cause| disk_error(&folder, &cause))?
            .flatten()
            .filter(|entry| entry.file_name() != PINNED_FILE)
            .filter_map(|entry| Some((entry.metadata().ok()?, entry)))
            .collect();
        files.sort_by_key(|(metadata, _)| metadata.accessed().ok().max(metadata.modified().ok()));
        for (metadata, entry) in files {
            let name = entry.file_name().to_string_lossy().into_owned();
            let mut fields = name.split('.');
            let key = ContentKey(fields.next().unwrap_or_default().into());
            let checksum = fields.next().and_then(ETag::parse);
            let state = match key.size() {
                Some(size) if metadata.len() < size => {
                    ContentState::Partial(metadata.len(), checksum)
                }
                _ => ContentState::Synced(checksum),
            };
            match key
                .size()
                .filter(|size| metadata.len() <= *size && !index.by_key.contains_key(&key))
            {
                Some(size) if name == format!("{}{}", key.0, state.file_suffix()) => {
                    index.insert(key, size, state)
                }
                _ => _ = fs::remove_file(entry.path()),
            }
        }
        let cache = Self { folder, limit, index: index.into(), flush_lock: Mutex::new(()) };
        cache.evict(&mut cache.index.lock(), limit);
        Ok(Arc::new(cache))
    }

    fn path(&self, key: &ContentKey, state: &ContentState) -> PathBuf {
        self.folder.join(format!("{}{}", key.0, state.file_suffix()))
    }

    /// A name in the cache's folder that the next start removes.
    pub fn blocks_path(&self, id: voms::Serial) -> PathBuf {
        self.folder.join(format!("{id}.blocks"))
    }

    fn delete(&self, index: &mut ContentIndex, key: &ContentKey) {
        if let Some(content) = index.remove(key) {
            let _ = fs::remove_file(self.path(key, &content.state));
        }
    }

    fn evict(&self, index: &mut ContentIndex, target_bytes: u64) {
        let mut position = 0;
        while index.used_bytes > target_bytes
            && let Some((last_used, key)) =
                index.by_last_use.range(position..).find(|(_, key)| index.is_evictable(key))
        {
            position = *last_used;
            self.delete(index, &key.clone());
        }
    }

    /// Frees `bytes` within the limit. If that is impossible, evicts nothing and returns `false`.
    fn make_space(&self, index: &mut ContentIndex, bytes: u64) -> bool {
        let Some(target_bytes) = self.limit.checked_sub(bytes) else { return false };
        let mut evictable_sizes = index
            .by_last_use
            .values()
            .filter(|key| index.is_evictable(key))
            .map(|key| size_on_disk(index.by_key[key].size));
        let mut remaining = index.used_bytes;
        while remaining > target_bytes {
            let Some(freed) = evictable_sizes.next() else { return false };
            remaining -= freed;
        }
        self.evict(index, target_bytes);
        true
    }

    /// Whether some or all of the version is cached.
    pub fn contains(&self, key: &ContentKey) -> bool {
        self.index.lock().by_key.contains_key(key)
    }

    pub fn is_complete(&self, key: &ContentKey) -> bool {
        self.index.lock().by_key.get(key).is_some_and(|content| match &content.state {
            ContentState::Downloading(arrived) => *arrived.borrow() == content.size,
            ContentState::Partial(..) => false,
            ContentState::Unsynced | ContentState::Synced(_) => true,
        })
    }

    /// Deletes the version if its file does not match its checksum.
    fn verify(&self, key: &ContentKey) -> Option<()> {
        let index = self.index.lock();
        let content = index.by_key.get(key)?;
        let (length, checksum) = match content.state {
            ContentState::Partial(length, checksum) => (length, checksum),
            ContentState::Synced(checksum) => (content.size, checksum),
            _ => return None,
        };
        let path = self.path(key, &content.state);
        let verified = content.verified;
        drop(index);
        let file = File::open(&path).ok()?;
        let stamp = checksum::stamp(&file);
        let is_sound = stamp == verified || checksum::matches(&file, length, checksum);
        let index = &mut *self.index.lock();
        // A download may have resumed the file meanwhile.
        let content = index.by_key.get_mut(key).filter(|now| self.path(key, &now.state) == path)?;
        content.verified = stamp;
        if !is_sound {
            tracing::warn!("{} is damaged, and will be fetched again", path.display());
            self.delete(index, key);
        }
        Some(())
    }

    /// Deletes the pinned versions that are damaged, so that they are fetched before they are needed.
    /// Only the first call does anything. This blocks.
    pub fn verify_pinned(&self) {
        let mut index = self.index.lock();
        if !std::mem::replace(&mut index.are_pinned_verified, true) {
            let pinned = index.pinned.keys.clone();
            drop(index);
            for key in &pinned {
                self.verify(key);
            }
        }
    }

    /// Opens as much of the version as is cached, and counts that as a use.
    pub fn open_version(&self, key: &ContentKey) -> Option<OpenContent> {
        self.verify(key);
        let index = &mut *self.index.lock();
        let content = index.by_key.get_mut(key)?;
        let Ok(file) = File::open(self.path(key, &content.state)) else {
            // Someone has deleted the file from the cache's folder.
            index.remove(key);
            return None;
        };
        index.use_counter += 1;
        index.by_last_use.remove(&content.last_used);
        content.last_used = index.use_counter;
        index.by_last_use.insert(index.use_counter, key.clone());
        Some(match &content.state {
            ContentState::Downloading(arrived) => OpenContent { file, arrived: arrived.clone() },
            ContentState::Partial(length, _) => OpenContent::fixed(file, *length),
            ContentState::Unsynced | ContentState::Synced(_) => {
                OpenContent::fixed(file, content.size)
            }
        })
    }

    /// Caches a complete version by hard-linking the file at `path`, which stays. This blocks.
    pub fn link_from(&self, key: &ContentKey, path: &Path) {
        let index = &mut *self.index.lock();
        if let Some(size) = key.size()
            && path.metadata().is_ok_and(|metadata| metadata.len() == size)
            && !index.by_key.contains_key(key)
            && self.make_space(index, size_on_disk(size))
            && fs::hard_link(path, self.path(key, &ContentState::Unsynced)).is_ok()
        {
            index.insert(key.clone(), size, ContentState::Unsynced);
        }
    }

    /// Moves contents to the key of another version, as when a file's time is set. This blocks.
    pub fn rename(&self, old: &ContentKey, new: &ContentKey) {
        self.verify(old);
        let state = self.index.lock().by_key.get(old).map(|content| content.state.clone());
        if let Some(state @ (ContentState::Unsynced | ContentState::Synced(_))) = state
            && old != new
        {
            self.link_from(new, &self.path(old, &state));
            self.remove(old);
        }
    }

    /// Unpins the version, and deletes it unless it is being downloaded.
    pub fn remove(&self, key: &ContentKey) {
        let index = &mut *self.index.lock();
        index.is_pinned_dirty |= index.pinned.keys.remove(key);
        index.repinned.remove(key);
        if index.is_evictable(key) {
            self.delete(index, key);
        }
    }

    /// Evicts every version that is neither pinned nor being downloaded.
    pub fn clear(&self) {
        self.evict(&mut self.index.lock(), 0);
    }

    pub fn pin(&self, key: &ContentKey) {
        let mut index = self.index.lock();
        index.is_pinned_dirty |= index.pinned.keys.insert(key.clone());
        index.repinned.insert(key.clone());
    }

    pub fn begin_repinning(&self) {
        self.index.lock().repinned.clear();
    }

    /// Unpins every version that was not pinned again since [`ContentCache::begin_repinning`].
    pub fn end_repinning(&self) {
        let index = &mut *self.index.lock();
        index.is_pinned_dirty |= index.pinned.keys != index.repinned;
        index.pinned.keys.clone_from(&index.repinned);
    }

    pub fn usage(&self) -> ContentUsage {
        let index = self.index.lock();
        let pinned = index.pinned.keys.iter().filter_map(|key| index.by_key.get(key));
        ContentUsage {
            used_bytes: index.used_bytes,
            pinned_bytes: pinned.map(|content| size_on_disk(content.size)).sum(),
            versions: index.by_key.len(),
        }
    }

    /// Makes the completed versions and the set of pinned keys durable. This blocks.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flush_lock.lock();
        let unsynced = std::mem::take(&mut self.index.lock().unsynced);
        let paths: Vec<_> =
            unsynced.iter().map(|key| self.path(key, &ContentState::Unsynced)).collect();
        let is_synced = platform::sync_files(&self.folder, &paths).is_ok();
        for key in &unsynced {
            self.mark_synced(key, is_synced);
        }
        let pinned_file = self.folder.join(PINNED_FILE);
        let mut index = self.index.lock();
        let encoded =
            std::mem::take(&mut index.is_pinned_dirty).then(|| file::encode(&index.pinned));
        drop(index);
        match encoded {
            Some(bytes) => Ok(file::write(&pinned_file, &bytes)
                .inspect_err(|_| self.index.lock().is_pinned_dirty = true)?),
            None if unsynced.is_empty() => Ok(()),
            None => {
                file::sync_parent(&pinned_file).map_err(|cause| disk_error(&pinned_file, &cause))
            }
        }
    }

    /// The file loses its `.tmp` suffix only after it is synced, and is deleted if that failed.
    fn mark_synced(&self, key: &ContentKey, is_synced: bool) {
        let from = self.path(key, &ContentState::Unsynced);
        let synced = if is_synced { Ok(()) } else { Err(std::io::ErrorKind::Other.into()) };
        let synced = synced.and_then(|()| checksum::of(&from)).map(ContentState::Synced);
        let index = &mut *self.index.lock();
        if let Some(content) = index.by_key.get_mut(key)
            && matches!(content.state, ContentState::Unsynced)
        {
            match synced.and_then(|state| fs::rename(from, self.path(key, &state)).map(|()| state))
            {
                Ok(state) => content.state = state,
                Err(_) => self.delete(index, key),
            }
        }
    }
}
