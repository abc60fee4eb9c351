//! Files that were opened a moment ago. Reading one again takes one call to the system in place of
//! the walk from its exposure, and counts only if it finds the very same version.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use quick_cache::{Equivalent, sync::Cache};

use super::spot::{Key, Spot};
use crate::{backend::Meta, pep::Permit};

/// What the walk found of the folders on the way is trusted for this long.
const TRUSTED: Duration = Duration::from_secs(1);
const MAX_FILES: usize = 1024;

pub struct Recent {
    pub path: PathBuf,
    pub key: Key,
    pub meta: Meta,
    until: Instant,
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
        let recent = Recent { path: spot.folder.path.join(&spot.name), key: spot.key, meta, until };
        self.0.insert(Name(length, stamp, spelled.into()), recent.into());
    }

    pub fn get(&self, permit: &Permit) -> Option<Arc<Recent>> {
        self.0.get(&Name::of(permit)).filter(|recent| Instant::now() < recent.until)
    }
}
