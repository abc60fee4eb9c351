//! The recent writes of mounts that were refused or met a conflict, for `fsync` to report.

use quick_cache::sync::Cache;

use super::QueuedWrite;
use crate::{backend::ETag, error::Error};

pub struct Failures(Cache<ETag, Error>);

impl Default for Failures {
    fn default() -> Self {
        Self(Cache::new(4096))
    }
}

impl Failures {
    pub fn note(&self, write: &QueuedWrite, error: &Error) {
        if let Some(etag) = write.provisional_etag().filter(|_| write.is_from_mount) {
            self.0.insert(etag, error.clone());
        }
    }

    /// Each failure is reported once. `version` is the ETag that the write was given when queued.
    pub fn take(&self, version: ETag) -> Option<Error> {
        self.0.remove(&version).map(|(_, error)| error)
    }
}
