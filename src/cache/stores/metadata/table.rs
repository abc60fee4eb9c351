//! Loads folder records on demand, writes the changed ones back, and keeps both the memory and the
//! disk that they use within limits.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs,
    path::PathBuf,
};

use parking_lot::Mutex;
use voms::{VoPath, file};

use super::record::FolderRecord;
use crate::{cache::stores::disk_error, error::Result};

const MAX_MEMORY_BYTES: usize = 32 << 20;
/// On disk, the records may take the cache's limit divided by this, in addition to that limit.
const DISK_SHARE_DIVISOR: u64 = 20;
const MIN_DISK_BYTES: u64 = 16 << 20;

pub type RecordId = u128;

#[derive(Default)]
struct TableState {
    loaded: HashMap<RecordId, FolderRecord>,
    on_disk: HashSet<RecordId>,
    dirty: HashSet<RecordId>,
    ticks: u64,
    /// The tick of the last expiry that was not recorded in one particular record. No listing that
    /// was requested before it is fresh.
    all_invalidated_at: u64,
}

pub struct RecordTable {
    folder: PathBuf,
    state: Mutex<TableState>,
    flush_lock: Mutex<()>,
}

impl RecordTable {
    pub fn open(folder: PathBuf) -> Result<Self> {
        file::create_dir(&folder)?;
        let mut state = TableState::default();
        for entry in folder.read_dir().map_err(|cause| disk_error(&folder, &cause))?.flatten() {
            match RecordId::from_str_radix(&entry.file_name().to_string_lossy(), 16) {
                Ok(id) => _ = state.on_disk.insert(id),
                Err(_) => _ = fs::remove_file(entry.path()),
            }
        }
        Ok(Self { folder, state: state.into(), flush_lock: Mutex::new(()) })
    }

    fn path(&self, id: RecordId) -> PathBuf {
        self.folder.join(format!("{id:032x}"))
    }

    /// Advances the logical clock that orders requests, invalidations and uses.
    pub fn tick(&self) -> u64 {
        let mut state = self.state.lock();
        state.ticks += 1;
        state.ticks
    }

    pub fn ids(&self) -> HashSet<RecordId> {
        let state = self.state.lock();
        state.on_disk.iter().chain(state.loaded.keys()).copied().collect()
    }

    /// Runs `visit` on a record, if there is one, and does not mark it dirty. A file that cannot be
    /// read counts as no record.
    pub fn with<T>(&self, id: RecordId, visit: impl FnOnce(&mut FolderRecord) -> T) -> Option<T> {
        let state = &mut *self.state.lock();
        if !state.loaded.contains_key(&id) && state.on_disk.contains(&id) {
            let bytes = fs::read(self.path(id)).ok()?;
            state.loaded.insert(id, file::decode_large(&bytes, "a listing").ok()?);
        }
        state.ticks += 1;
        let record = state.loaded.get_mut(&id)?;
        record.used_at = state.ticks;
        Some(visit(record))
    }

    /// Runs `change` on a record, which is created if need be. `change` is also given the tick at
    /// which all records were last invalidated, and returns whether it changed anything.
    pub fn change(
        &self,
        id: RecordId,
        path: &VoPath,
        change: impl FnOnce(&mut FolderRecord, u64) -> bool,
    ) {
        // This loads the record, if it is on disk.
        self.with(id, |_| ());
        let state = &mut *self.state.lock();
        let empty = || FolderRecord::empty(path.clone(), state.ticks);
        if change(state.loaded.entry(id).or_insert_with(empty), state.all_invalidated_at) {
            state.dirty.insert(id);
        }
    }

    /// Expires a record that this peer has changed. Answers that were requested earlier no longer
    /// overwrite it.
    pub fn invalidate(&self, id: RecordId) {
        let state = &mut *self.state.lock();
        state.ticks += 1;
        match state.loaded.get_mut(&id) {
            Some(record) => {
                record.fresh_until = None;
                record.invalidated_at = state.ticks;
            }
            None => state.all_invalidated_at = state.ticks,
        }
    }

    /// Expires a record. Answers that were requested earlier are still stored, but are not fresh.
    pub fn expire(&self, id: RecordId) {
        let state = &mut *self.state.lock();
        state.ticks += 1;
        state.all_invalidated_at = state.ticks;
        if let Some(record) = state.loaded.get_mut(&id) {
            record.fresh_until = None;
        }
    }

    pub fn expire_all(&self) {
        let state = &mut *self.state.lock();
        state.ticks += 1;
        state.all_invalidated_at = state.ticks;
        for record in state.loaded.values_mut() {
            record.fresh_until = None;
        }
    }

    /// Writes the dirty records, and then frees memory. This blocks.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flush_lock.lock();
        let dirty: Vec<_> = self.state.lock().dirty.iter().copied().collect();
        for id in dirty {
            self.write_back(id)?;
        }
        self.unload_least_recently_used();
        Ok(())
    }

    /// Writes a record to its file, or deletes the file if the record says nothing.
    fn write_back(&self, id: RecordId) -> Result<()> {
        let mut state = self.state.lock();
        state.dirty.remove(&id);
        let encoded = state
            .loaded
            .get(&id)
            .filter(|record| record.is_complete || !record.entries.is_empty())
            .map(file::encode);
        drop(state);
        let Some(bytes) = encoded else {
            let was_on_disk = self.state.lock().on_disk.remove(&id);
            if was_on_disk {
                let _ = fs::remove_file(self.path(id));
            }
            return Ok(());
        };
        if let Err(error) = file::write(&self.path(id), &bytes) {
            self.state.lock().dirty.insert(id);
            return Err(error.into());
        }
        self.state.lock().on_disk.insert(id);
        Ok(())
    }

    fn unload_least_recently_used(&self) {
        let state = &mut *self.state.lock();
        let total: usize = state.loaded.values().map(FolderRecord::size_in_memory).sum();
        let mut excess = total.saturating_sub(MAX_MEMORY_BYTES);
        if excess == 0 {
            return;
        }
        let clean = state.loaded.iter().filter(|(id, _)| !state.dirty.contains(id));
        let by_last_use: BTreeMap<_, _> =
            clean.map(|(id, record)| ((record.used_at, *id), record.size_in_memory())).collect();
        for ((_, id), size) in by_last_use {
            if excess == 0 {
                break;
            }
            state.loaded.remove(&id);
            excess = excess.saturating_sub(size);
        }
    }

    /// Deletes the oldest records that are not needed, until the rest fit their share of
    /// `cache_limit`. This blocks.
    pub fn trim(&self, cache_limit: u64, is_needed: impl Fn(&VoPath) -> bool) -> Result<()> {
        self.flush()?;
        let _flushing = self.flush_lock.lock();
        let ids: Vec<_> = self.state.lock().on_disk.iter().copied().collect();
        let age_and_size = |id| {
            let metadata = self.path(id).metadata().ok()?;
            Some((metadata.modified().ok(), metadata.len().max(4096), id))
        };
        let mut files: Vec<_> = ids.into_iter().filter_map(age_and_size).collect();
        files.sort();
        let allowed = match cache_limit {
            0 => 0,
            limit => (limit / DISK_SHARE_DIVISOR).max(MIN_DISK_BYTES),
        };
        let mut excess = files.iter().map(|(_, size, _)| size).sum::<u64>().saturating_sub(allowed);
        for (_, size, id) in files {
            if excess == 0 {
                break;
            }
            if self.with(id, |record| record.path.clone()).is_some_and(|path| is_needed(&path)) {
                continue;
            }
            let mut state = self.state.lock();
            state.loaded.remove(&id);
            state.dirty.remove(&id);
            state.on_disk.remove(&id);
            let _ = fs::remove_file(self.path(id));
            excess = excess.saturating_sub(size);
        }
        Ok(())
    }
}
