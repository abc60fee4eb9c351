//! Marks the queued writes that their owners have applied.
//!
//! The files of such writes are deleted in batches, because that takes several syncs. A peer that is
//! killed before then must not show the writes again, on top of metadata that already has them and
//! any later change. A mark is not synced: if a power cut loses it, the write is replayed once more,
//! and the owner repeats its answer.

use std::{fs, io::Write, path::Path};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::file;

use crate::{
    backend::{Conflict, ETag},
    platform,
};

pub const EXTENSION: &str = "applied";

/// What the peer has learnt from the owner's answer, and may not have stored elsewhere yet.
#[derive(Clone, Serialize, Deserialize)]
pub struct AppliedWrite {
    pub made: Timestamp,
    /// The ETag that clients were given, and the owner's ETag for the same version.
    pub alias: Option<(ETag, ETag)>,
    pub conflict: Option<Conflict>,
}

impl file::Document for AppliedWrite {
    const FORMAT: u32 = 1;
}

impl AppliedWrite {
    /// A failure is ignored, since it has the same effect as a power cut.
    pub(super) fn save(&self, path: &Path) {
        let created = platform::private_file().write(true).create(true).truncate(true).open(path);
        let _ = created.and_then(|mut mark| mark.write_all(&file::encode(self)));
    }

    /// Takes the marked writes out of the queue in `folder`, before that is opened. `store` is given
    /// their marks first, in order.
    pub fn recover(folder: &Path, store: impl FnOnce(Vec<Self>)) {
        let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let (mut marks, paths): (Vec<Self>, Vec<_>) = paths
            .filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION))
            .filter_map(|path| Some((file::load(&path).ok()??, path)))
            .unzip();
        let Some(first) = paths.first() else { return };
        marks.sort_by_key(|mark| mark.made);
        store(marks);
        for path in &paths {
            let _ = fs::remove_file(path.with_extension("json"));
        }
        let _ = file::sync_parent(first);
    }
}
