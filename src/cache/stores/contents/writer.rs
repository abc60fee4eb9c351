//! Writes a download into the cache while readers follow it.

use std::{
    fs::{self, File},
    io,
    sync::Arc,
};

use bytes::Bytes;
use tokio::sync::watch;

use super::{ContentCache, ContentKey, checksum, index::ContentState, size_on_disk};
use crate::{platform, streams::write_chunks};

/// Caching leaves this much of the disk to the database and the queue.
const MIN_FREE_BYTES: u64 = 64 << 20;

/// The only writer of one version. Dropping it keeps what has arrived, so that a later download
/// can resume. The drop blocks.
pub struct ContentWriter {
    cache: Arc<ContentCache>,
    key: ContentKey,
    file: File,
    arrived: watch::Sender<u64>,
    /// The index already lists the version as complete.
    is_complete: bool,
}

impl ContentWriter {
    /// Starts or resumes a version of which exactly `offset` bytes are cached. Returns `None` if
    /// that is not so, or if there is no space. This blocks.
    pub fn open(cache: &Arc<ContentCache>, key: &ContentKey, offset: u64) -> Option<Self> {
        let size = key.size()?;
        let fits_disk = size < 1 << 20
            || fs4::available_space(&cache.folder)
                .is_ok_and(|free| free.saturating_sub(MIN_FREE_BYTES) > size - offset);
        let index = &mut *cache.index.lock();
        let (arrived, receiver) = watch::channel(offset);
        let state = ContentState::Downloading(receiver);
        let path = cache.path(key, &state);
        match index.by_key.get(key).map(|content| content.state.clone()) {
            Some(partial @ ContentState::Partial(length, _)) if length == offset && fits_disk => {
                fs::rename(cache.path(key, &partial), &path).ok()?;
            }
            None if offset == 0 && fits_disk && cache.make_space(index, size_on_disk(size)) => {
                let _ = fs::remove_file(&path);
            }
            _ => return None,
        }
        let file = platform::private_file().append(true).create(true).open(&path).ok()?;
        index.insert(key.clone(), size, state);
        Some(Self { cache: cache.clone(), key: key.clone(), file, arrived, is_complete: false })
    }

    pub fn arrived_bytes(&self) -> u64 {
        *self.arrived.borrow()
    }

    pub fn append(&mut self, chunks: &[Bytes]) -> io::Result<()> {
        let arrived = self.arrived_bytes() + write_chunks(&self.file, chunks)?;
        // The index is updated before a reader gets the last byte, so that a flush after the read
        // makes the version durable.
        if !self.is_complete && Some(arrived) == self.key.size() {
            self.cache.index.lock().insert(self.key.clone(), arrived, ContentState::Unsynced);
            self.is_complete = true;
        }
        self.arrived.send_replace(arrived);
        Ok(())
    }

    pub fn has_readers(&self) -> bool {
        // The index holds one receiver itself.
        self.arrived.receiver_count() > 1
    }
}

impl Drop for ContentWriter {
    fn drop(&mut self) {
        if self.is_complete {
            return;
        }
        let arrived = self.arrived_bytes();
        let size = self.key.size().unwrap_or(0);
        let is_usable = arrived == size
            || (arrived > 0
                && self.file.set_len(arrived).and_then(|()| self.file.sync_data()).is_ok());
        let from = self.cache.path(&self.key, &ContentState::Unsynced);
        let state = if arrived == size {
            ContentState::Unsynced
        } else {
            ContentState::Partial(arrived, checksum::of(&from).ok().flatten())
        };
        let to = self.cache.path(&self.key, &state);
        let index = &mut *self.cache.index.lock();
        if is_usable && fs::rename(from, to).is_ok() {
            index.insert(self.key.clone(), size, state);
        } else {
            self.cache.delete(index, &self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_that_a_reader_has_whole_outlives_a_crash_after_a_flush() {
        let folder = tempfile::tempdir().unwrap();
        let key = ContentKey("owner-etag-5".into());
        let cache = ContentCache::open(folder.path().into(), 1 << 20).unwrap();
        let mut writer = ContentWriter::open(&cache, &key, 0).unwrap();
        writer.append(&["whole".into()]).unwrap();
        cache.flush().unwrap();
        assert!(ContentCache::open(folder.path().into(), 1 << 20).unwrap().is_complete(&key));
    }
}
