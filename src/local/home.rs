//! Recognizes the peer's home under any spelling, so that it is never served.

use std::{io, path::Path};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Dir;

use crate::{
    owner::{PathKey, fold_case},
    platform,
};

pub(super) struct HomeFolder {
    key: PathKey,
    /// The home's device and inode, which stay the same on any disk while `_open` is held.
    pub id: (u64, u64),
    _open: Dir,
    /// The case-folded key, if the home's disk may be case-insensitive.
    folded: Option<String>,
}

impl HomeFolder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let dir = platform::open_root(path)?;
        let metadata = dir.dir_metadata()?;
        let key = PathKey::of(path);
        let is_exact = platform::folder_traits(&dir, &metadata)?.is_case_sensitive;
        let folded = (!is_exact).then(|| fold_case(key.as_str()) + "/");
        Ok(Self { key, id: (metadata.dev(), metadata.ino()), _open: dir, folded })
    }

    pub fn has_other_spellings(&self) -> bool {
        self.folded.is_some()
    }

    pub fn contains(&self, key: &PathKey) -> bool {
        key.is_within(&self.key)
            || self
                .folded
                .as_ref()
                .is_some_and(|home| (fold_case(key.as_str()) + "/").starts_with(home))
    }

    pub fn is_within(&self, key: &PathKey) -> bool {
        self.key.is_within(key)
            || self
                .folded
                .as_ref()
                .is_some_and(|home| home.starts_with(&(fold_case(key.as_str()) + "/")))
    }
}
