//! A value that lives in memory, and is written to its file at the next flush after a change.

use std::path::PathBuf;

use parking_lot::Mutex;
use voms::file;

use crate::error::Result;

pub struct BufferedDocument<T> {
    path: PathBuf,
    buffer: Mutex<DocumentBuffer<T>>,
    flush_lock: Mutex<()>,
}

struct DocumentBuffer<T> {
    value: T,
    is_dirty: bool,
}

impl<T: Default + file::Document> BufferedDocument<T> {
    pub fn open(path: PathBuf) -> Result<Self> {
        let value = file::load(&path)?.unwrap_or_default();
        let buffer = Mutex::new(DocumentBuffer { value, is_dirty: false });
        Ok(Self { path, buffer, flush_lock: Mutex::new(()) })
    }

    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.buffer.lock().value)
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut buffer = self.buffer.lock();
        buffer.is_dirty = true;
        change(&mut buffer.value)
    }

    /// `change` returns whether the file has to be written again, and this returns the same.
    pub fn change_if(&self, change: impl FnOnce(&mut T) -> bool) -> bool {
        let mut buffer = self.buffer.lock();
        let is_changed = change(&mut buffer.value);
        buffer.is_dirty |= is_changed;
        is_changed
    }

    /// This blocks.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flush_lock.lock();
        let mut buffer = self.buffer.lock();
        if !std::mem::take(&mut buffer.is_dirty) {
            return Ok(());
        }
        let bytes = file::encode(&buffer.value);
        drop(buffer);
        Ok(file::write(&self.path, &bytes).inspect_err(|_| self.buffer.lock().is_dirty = true)?)
    }
}
