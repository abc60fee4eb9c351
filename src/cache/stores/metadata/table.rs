//! Loads folder records on demand, writes the changed ones back, and keeps both the memory and the
//! disk that they use within limits.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use voms::{VoPath, file};

use super::{
    record::{FolderRecord, RecordChange},
    record_file::{self, Replacement},
};
use crate::{cache::stores::disk_error, error::Result};

const MAX_MEMORY_BYTES: usize = 32 << 20;
/// Loading a record of this size takes long. While such records are in use they have a limit of
/// their own, so that not every request has to load them again.
const LARGE_RECORD_BYTES: usize = MAX_MEMORY_BYTES / 8;
const MAX_LARGE_MEMORY_BYTES: usize = 192 << 20;
const IN_USE_FOR: Duration = Duration::from_secs(60);
/// A file is rewritten once it has this many more appended changes than its record has entries.
const SPARE_CHANGES: usize = 64;
/// On disk, the records may take the cache's limit divided by this, in addition to that limit.
const DISK_SHARE_DIVISOR: u64 = 20;
const MIN_DISK_BYTES: u64 = 16 << 20;

pub type RecordId = u128;

/// How a change to a record gets into its file.
pub enum Save {
    Nothing,
    /// A kill may lose the change, which the owner can repeat.
    AtNextFlush,
    Now(RecordChange),
}

#[derive(Default)]
struct TableState {
    loaded: HashMap<RecordId, FolderRecord>,
    on_disk: HashSet<RecordId>,
    /// The records whose files have to be rewritten.
    dirty: HashSet<RecordId>,
    /// The records whose files have changes appended that are not yet durable.
    unsynced: HashSet<RecordId>,
    has_unsynced_names: bool,
    /// The file that was last appended to, since changes come in runs within one folder.
    appending: Option<(RecordId, File)>,
    /// The record whose file is being rewritten, with the lines appended to the old one meanwhile.
    rewriting: Option<(RecordId, Vec<u8>)>,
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
            let Some(record) = record_file::decode(&fs::read(self.path(id)).ok()?) else {
                state.on_disk.remove(&id);
                let _ = fs::remove_file(self.path(id));
                return None;
            };
            state.loaded.insert(id, record);
        }
        state.ticks += 1;
        let record = state.loaded.get_mut(&id)?;
        record.used_at = state.ticks;
        record.last_used = Instant::now();
        Some(visit(record))
    }

    /// Runs `change` on a record, which is created if need be. `change` is also given the tick at
    /// which all records were last invalidated.
    pub fn change(
        &self,
        id: RecordId,
        path: &VoPath,
        change: impl FnOnce(&mut FolderRecord, u64) -> Save,
    ) {
        // This loads the record, if it is on disk.
        self.with(id, |_| ());
        let state = &mut *self.state.lock();
        let empty = || FolderRecord::empty(path.clone(), state.ticks);
        let record = state.loaded.entry(id).or_insert_with(empty);
        let needs_rewrite = match change(record, state.all_invalidated_at) {
            Save::Nothing => false,
            Save::AtNextFlush => true,
            Save::Now(change) => {
                record.appended_changes += 1;
                let is_wasteful = record.is_blank()
                    || record.appended_changes > record.entries.len() + SPARE_CHANGES
                    || matches!(change, RecordChange::AllEntries { .. });
                self.append(state, id, path, &change).is_err() || is_wasteful
            }
        };
        if needs_rewrite {
            state.dirty.insert(id);
        }
    }

    fn append(
        &self,
        state: &mut TableState,
        id: RecordId,
        path: &VoPath,
        change: &RecordChange,
    ) -> io::Result<()> {
        let line = record_file::encode_change(change);
        if let Some((_, lines)) = state.rewriting.as_mut().filter(|(other, _)| *other == id) {
            lines.extend(&line);
        }
        if !state.on_disk.contains(&id) {
            let blank = file::encode(&FolderRecord::empty(path.clone(), 0));
            record_file::create(&self.path(id), &blank)?;
            state.on_disk.insert(id);
            state.has_unsynced_names = true;
            state.appending = None;
        }
        state.unsynced.insert(id);
        let file = match state.appending.take() {
            Some((open, file)) if open == id => file,
            _ => record_file::open_to_append(&self.path(id))?,
        };
        state.appending.insert((id, file)).1.write_all(&line)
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

    /// Makes every change durable, and then frees memory. This blocks.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flush_lock.lock();
        self.state.lock().appending = None;
        let saved = self.save_changes();
        self.unload_least_recently_used();
        saved.map_err(|cause| disk_error(&self.path(0), &cause))
    }

    fn save_changes(&self) -> io::Result<()> {
        let dirty: Vec<_> = self.state.lock().dirty.iter().copied().collect();
        for id in dirty {
            self.rewrite(id).inspect_err(|_| self.mark_dirty(id))?;
        }
        let unsynced: Vec<_> = self.state.lock().unsynced.iter().copied().collect();
        for id in unsynced {
            self.state.lock().unsynced.remove(&id);
            record_file::sync(&self.path(id)).inspect_err(|_| self.mark_dirty(id))?;
        }
        if std::mem::take(&mut self.state.lock().has_unsynced_names) {
            file::sync_parent(&self.path(0))
                .inspect_err(|_| self.state.lock().has_unsynced_names = true)?;
        }
        Ok(())
    }

    fn mark_dirty(&self, id: RecordId) {
        self.state.lock().dirty.insert(id);
    }

    /// Replaces a record's file with one that has no appended changes, or deletes the file if the
    /// record says nothing. Other threads can use the record while the file is written.
    fn rewrite(&self, id: RecordId) -> io::Result<()> {
        let path = self.path(id);
        let mut state = self.state.lock();
        state.dirty.remove(&id);
        state.unsynced.remove(&id);
        let Some(record) = state.loaded.get_mut(&id) else { return Ok(()) };
        record.appended_changes = 0;
        if record.is_blank() {
            if state.on_disk.remove(&id) {
                let _ = fs::remove_file(&path);
                state.has_unsynced_names = true;
            }
            return Ok(());
        }
        let encoded = file::encode(record);
        state.rewriting = Some((id, Vec::new()));
        drop(state);

        let replacement = Replacement::write(&path, &encoded);
        let mut state = self.state.lock();
        let (_, later_lines) = state.rewriting.take().unwrap_or_default();
        state.appending = None;
        replacement?.install(&path, &later_lines)?;
        state.on_disk.insert(id);
        state.has_unsynced_names = true;
        Ok(())
    }

    fn unload_least_recently_used(&self) {
        let state = &mut *self.state.lock();
        let total: usize = state.loaded.values().map(FolderRecord::size_in_memory).sum();
        if total <= MAX_MEMORY_BYTES {
            return;
        }
        let mut records: Vec<_> = state.loaded.iter().collect();
        records.sort_unstable_by_key(|(_, record)| Reverse(record.used_at));
        let mut ordinary_bytes = 0;
        let mut large_bytes = 0;
        let mut unloaded = Vec::new();
        for (id, record) in records {
            let size = record.size_in_memory();
            let is_large_and_in_use =
                size >= LARGE_RECORD_BYTES && record.last_used.elapsed() < IN_USE_FOR;
            let (kept_bytes, limit) = if is_large_and_in_use {
                (&mut large_bytes, MAX_LARGE_MEMORY_BYTES)
            } else {
                (&mut ordinary_bytes, MAX_MEMORY_BYTES)
            };
            if *kept_bytes + size <= limit || state.dirty.contains(id) {
                *kept_bytes += size;
            } else {
                unloaded.push(*id);
            }
        }
        for id in unloaded {
            state.loaded.remove(&id);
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
            state.unsynced.remove(&id);
            state.on_disk.remove(&id);
            let _ = fs::remove_file(self.path(id));
            excess = excess.saturating_sub(size);
        }
        Ok(())
    }
}
