//! Files that were opened a moment ago. Reading a little of one again needs no walk from its
//! exposure, and counts only if its path still has the very same version afterwards.

use std::{
    fs::File,
    ops::Range,
    path::PathBuf,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use cap_std::fs::Metadata;
use parking_lot::Mutex;
use quick_cache::{Equivalent, sync::Cache};

use super::spot::{Spot, meta_of, meta_of_file};
use crate::{backend::Meta, owner::Key, pep::Permit, platform, streams::CHUNK_BYTES};

/// What the walk found of the folders on the way is trusted for this long.
const TRUSTED: Duration = Duration::from_secs(1);
/// A file that is read again stays open for this long. More would keep its disk from being unmounted.
const KEPT_OPEN: Duration = Duration::from_millis(10);
const MAX_FILES: usize = 1024;

pub struct Recent {
    path: PathBuf,
    pub key: Key,
    pub meta: Meta,
    until: Instant,
    open: Mutex<Weak<File>>,
}

impl Recent {
    /// None if that would take a wait, or if the path has another version now.
    pub fn read(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let length = usize::try_from(range.end - range.start).ok().filter(|n| *n <= CHUNK_BYTES)?;
        let file = self.file()?;
        let bytes =
            if length == 0 { vec![] } else { platform::read_nowait(&file, range.start, length)? };
        let now = Metadata::from_just_metadata(self.path.symlink_metadata().ok()?);
        (bytes.len() == length && meta_of(&now) == self.meta).then_some(bytes)
    }

    fn file(&self) -> Option<Arc<File>> {
        if let Some(file) = self.open.lock().upgrade() {
            return Some(file);
        }
        let file = Arc::new(platform::open_nowait(&self.path)?);
        meta_of_file(&file).ok().filter(|meta| *meta == self.meta)?;
        *self.open.lock() = Arc::downgrade(&file);
        let kept = file.clone();
        tokio::spawn(async move {
            tokio::time::sleep(KEPT_OPEN).await;
            drop(kept);
        });
        Some(file)
    }
}

/// The exposure, by the length of its path and its stamp, and the path as it was spelled.
#[derive(PartialEq, Eq, Hash)]
struct Name<S>(usize, u64, S);

impl<'a> Name<&'a str> {
    fn of(permit: &'a Permit) -> Self {
        let exposure = &permit.layer().exposure;
        Self(exposure.path.key().len(), exposure.stamp, permit.path().as_str())
    }
}

impl Equivalent<Name<String>> for Name<&str> {
    fn equivalent(&self, kept: &Name<String>) -> bool {
        *self == Name(kept.0, kept.1, &kept.2)
    }
}

pub struct Recents(Cache<Name<String>, Arc<Recent>>);

impl Default for Recents {
    fn default() -> Self {
        Self(Cache::new(MAX_FILES))
    }
}

impl Recents {
    /// `spot` must be a file on a disk of this machine.
    pub fn note(&self, spot: Spot, meta: Meta) {
        let (Name(length, stamp, spelled), until) =
            (Name::of(&spot.permit), Instant::now() + TRUSTED);
        let recent = Recent {
            path: spot.folder.path.join(&spot.name),
            key: spot.key,
            meta,
            until,
            open: Mutex::default(),
        };
        self.0.insert(Name(length, stamp, spelled.into()), recent.into());
    }

    pub fn get(&self, permit: &Permit) -> Option<Arc<Recent>> {
        self.0.get(&Name::of(permit)).filter(|recent| Instant::now() < recent.until)
    }
}
