//! The queue's operations on the writes in its [`log`](super::log). The caller of each holds the
//! queue lock, and all of them may block.

use std::{fs, io::Write, sync::Arc};

use voms::{Serial, file};

use super::{AppliedWrite, IndexedWrite, QueuedWrite, WriteQueue, log::LogRecord};
use crate::{
    cache::stores::{
        contents::{SpaceReservation, size_on_disk},
        disk_error,
    },
    error::Result,
    platform,
};

impl WriteQueue {
    /// Adds a write to the log, in place of the logged write that it `replaces`. Its contents are in
    /// its data file already. The caller has waited for room, so they may exceed the cache's limit.
    pub fn push_logged(&self, write: QueuedWrite, replaces: Option<&QueuedWrite>) -> Result<()> {
        self.check_room()?;
        let removes = replaces.map(|old| old.id);
        let record = LogRecord { removes, adds: Some(write), applied: None };
        self.log.lock().append(&record)?;
        let Some(write) = record.adds else { return Ok(()) };
        let id = write.id;
        self.log.lock().is_mergeable.insert(id, true);
        let space = SpaceReservation::new(&self.contents, size_on_disk(write.size()));
        // A reader that takes no queue lock must find one of the two.
        let mut index = self.index.lock();
        let replaced = replaces.map(|old| index.remove(old.made));
        index.insert(IndexedWrite::new(write, space));
        drop((index, replaced));
        if let Some(old) = replaces.filter(|old| old.id != id) {
            self.forget_logged(old);
        }
        Ok(())
    }

    /// Removes a logged write that no longer needs to be sent.
    pub fn cancel_logged(&self, write: &QueuedWrite) -> Result<()> {
        self.log.lock().append(&LogRecord { removes: Some(write.id), ..LogRecord::default() })?;
        self.remove(write);
        self.forget_logged(write);
        Ok(())
    }

    fn forget_logged(&self, write: &QueuedWrite) {
        self.log.lock().is_mergeable.remove(&write.id);
        let _ = fs::remove_file(self.data_file(write.id));
    }

    pub fn is_logged(&self, id: Serial) -> bool {
        self.log.lock().is_mergeable.contains_key(&id)
    }

    pub fn is_mergeable(&self, write: &QueuedWrite) -> bool {
        self.log.lock().is_mergeable.get(&write.id) == Some(&true)
    }

    /// Returns the present form of a write that is about to be sent, unless it is gone.
    pub fn claim(&self, write: &QueuedWrite) -> Option<Arc<QueuedWrite>> {
        let present = self.index.lock().get(&write.made).cloned()?;
        if let Some(is_mergeable) = self.log.lock().is_mergeable.get_mut(&present.id) {
            *is_mergeable = false;
        }
        Some(present)
    }

    /// Keeps every finished write so far from being replaced by a later one.
    pub fn end_merging(&self) {
        for write in self.finished_in_log() {
            self.claim(&write);
        }
    }

    pub(super) fn mark_logged_applied(&self, write: &QueuedWrite, applied: &AppliedWrite) {
        let record =
            LogRecord { removes: Some(write.id), applied: Some(applied.clone()), adds: None };
        let mut log = self.log.lock();
        // A failure has the same effect as a power cut: the owner repeats its answer.
        let _ = log.append(&record);
        log.is_mergeable.remove(&write.id);
        log.applied.push((write.clone(), applied.clone()));
    }

    /// A write whose file is still open is left out, so that the last `close` can replace it.
    fn finished_in_log(&self) -> Vec<Arc<QueuedWrite>> {
        let mut writes = self.all();
        let log = self.log.lock();
        writes
            .retain(|write| log.is_mergeable.contains_key(&write.id) && !self.holds.covers(write));
        writes
    }

    /// Moves the logged writes to JSON files, and so makes them durable.
    pub fn promote_logged(&self) -> Result<()> {
        if self.log.lock().is_mergeable.is_empty() {
            return Ok(());
        }
        let writes = self.finished_in_log();
        if writes.is_empty() {
            return Ok(());
        }
        let failed = |cause| disk_error(&self.json_file(Serial([0; 8])), &cause);
        let draft = |write: &QueuedWrite| self.json_file(write.id).with_extension("new");
        let mut unsynced = Vec::new();
        for write in &writes {
            let mut options = platform::private_file();
            let created = options.write(true).create(true).truncate(true).open(draft(write));
            created.and_then(|mut new| new.write_all(&file::encode(&**write))).map_err(failed)?;
            unsynced.push(draft(write));
            unsynced.extend(write.has_contents().then(|| self.data_file(write.id)));
        }
        platform::sync_files(&self.folder, &unsynced).map_err(failed)?;
        for write in &writes {
            fs::rename(draft(write), self.json_file(write.id)).map_err(failed)?;
        }
        file::sync_parent(&self.folder.join(super::log::FILE)).map_err(failed)?;
        for write in &writes {
            self.leave_log(write.id)?;
        }
        self.compact_log()
    }

    /// For a write that has a JSON file now.
    fn leave_log(&self, id: Serial) -> Result<()> {
        let mut log = self.log.lock();
        if log.is_mergeable.remove(&id).is_some() {
            log.append(&LogRecord { removes: Some(id), ..LogRecord::default() })?;
        }
        Ok(())
    }

    /// How many applied writes a checkpoint would cover, or `None` if it has nothing to do. This
    /// needs no lock.
    pub fn due_for_checkpoint(&self) -> Option<usize> {
        let log = self.log.lock();
        let is_due = !log.applied.is_empty()
            || log.is_bloated()
            || (!log.is_idle() && log.is_mergeable.is_empty());
        is_due.then_some(log.applied.len())
    }

    /// Forgets the first `count` applied writes, whose results are durable elsewhere by now, and
    /// returns them. Their data files can then be deleted.
    pub fn checkpoint_log(&self, count: usize) -> Result<Vec<QueuedWrite>> {
        let mut log = self.log.lock();
        let count = count.min(log.applied.len());
        let applied = log.applied.drain(..count).map(|(write, _)| write).collect();
        drop(log);
        self.compact_log()?;
        Ok(applied)
    }

    fn compact_log(&self) -> Result<()> {
        self.log.lock().compact(|log| {
            let live = self.all().into_iter().filter(|one| log.is_mergeable.contains_key(&one.id));
            live.map(Arc::unwrap_or_clone).collect()
        })
    }
}
