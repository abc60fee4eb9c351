//! The file in which a mount collects what is written to an open file.

use std::{
    fs::{self, File},
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use voms::Serial;

use crate::{cache::stores::disk_error, error::Result, platform};

/// It lies in the queue's folder, and becomes the data file of the write with its id. Dropping it
/// deletes it, unless that write was queued.
pub struct ScratchFile {
    pub id: Serial,
    pub path: PathBuf,
    pub file: File,
    is_queued: AtomicBool,
}

impl ScratchFile {
    pub(super) fn create(id: Serial, path: PathBuf) -> Result<Self> {
        let file = platform::private_file().read(true).write(true).create_new(true).open(&path);
        let file = file.map_err(|cause| disk_error(&path, &cause))?;
        Ok(Self { id, path, file, is_queued: false.into() })
    }

    pub(super) fn link(&self, id: Serial, path: PathBuf) -> Result<Self> {
        let linked = self.file.try_clone().and_then(|file| {
            fs::hard_link(&self.path, &path)?;
            Ok(file)
        });
        let file = linked.map_err(|cause| disk_error(&path, &cause))?;
        Ok(Self { id, path, file, is_queued: false.into() })
    }

    pub fn mark_queued(&self) {
        self.is_queued.store(true, SeqCst);
    }
}

impl Drop for ScratchFile {
    fn drop(&mut self) {
        if !*self.is_queued.get_mut() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
