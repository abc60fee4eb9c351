//! Finds the cache's damaged files whose loss a user would notice. Everything here blocks.
//!
//! Cached contents and listings are not among them, since they are simply fetched again.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use voms::file;

use super::stores::QueuedWrite;
use crate::{
    backend::Step,
    error::{Error, Result},
    streams::hash_ranges,
};

const ASIDE: &str = "damaged";
/// Each file of the cache's state, and what is lost with it.
const DOCUMENTS: [(&str, &str); 2] = [
    (
        "state.json",
        "the pins, the list of conflicts and offline mode are lost: run `vofs pin` again",
    ),
    ("etags.json", "a queued write may be kept as a conflict copy: see `vofs conflicts`"),
];
const LOST_WRITE: &str = "it described a queued write, which is not sent: any contents are in the \
                          .data file beside it, so copy them to their place";
pub const LOST_CONTENTS: &str = "the contents of this queued write are damaged on the entry peer's \
                                 disk: run `vofs conflicts discard` with its id, and save the file again";

/// A damaged file, with what was lost and what to do about that.
pub struct Damage {
    pub path: PathBuf,
    pub consequence: &'static str,
}

/// The folders of [`Options`](super::Options).
pub struct CacheFolders {
    pub folder: PathBuf,
    pub queue_folder: PathBuf,
}

fn descriptions_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "json"))
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).map_err(|cause| Error::of_own_io(&cause, from.display()))
}

/// Whether `write` has contents, and the file at `data` does not hold them.
pub fn has_damaged_contents(write: &QueuedWrite, data: &Path) -> bool {
    let Step::Write { hash, size: 1.., .. } = &write.step else { return false };
    let found = File::open(data).and_then(|file| hash_ranges(&file, &write.step.body_ranges()));
    match found {
        Ok(found) => found.to_string() != *hash,
        Err(cause) => cause.kind() == std::io::ErrorKind::NotFound,
    }
}

/// Moves the damaged files of the state in `folder` out of the way, and returns them.
pub fn set_state_aside(folder: &Path) -> Result<Vec<Damage>> {
    let damaged: Vec<_> = damaged_state(folder).collect();
    for Damage { path, .. } in &damaged {
        rename(path, &path.with_added_extension(ASIDE))?;
    }
    Ok(damaged)
}

fn damaged_state(folder: &Path) -> impl Iterator<Item = Damage> {
    let all = DOCUMENTS
        .into_iter()
        .map(|(name, consequence)| Damage { path: folder.join(name), consequence });
    all.filter(|damage| file::is_damaged(&damage.path))
}

impl CacheFolders {
    /// The damaged files that [`CacheFolders::set_aside`] would move.
    pub fn damaged(&self) -> Vec<PathBuf> {
        let writes = descriptions_in(&self.queue_folder).filter(|path| file::is_damaged(path));
        damaged_state(&self.folder).map(|damage| damage.path).chain(writes).collect()
    }

    /// This reads the whole queue.
    pub fn damaged_contents(&self) -> Vec<Damage> {
        let damage = |path: PathBuf| {
            let write = file::load::<QueuedWrite>(&path).ok()??;
            let path = path.with_extension("data");
            has_damaged_contents(&write, &path)
                .then_some(Damage { path, consequence: LOST_CONTENTS })
        };
        descriptions_in(&self.queue_folder).filter_map(damage).collect()
    }

    /// Moves the damaged files out of the way, and returns them. The peer must be stopped.
    pub fn set_aside(&self) -> Result<Vec<Damage>> {
        let mut moved = set_state_aside(&self.folder)?;
        let aside = self.queue_folder.join(ASIDE);
        for path in descriptions_in(&self.queue_folder).filter(|path| file::is_damaged(path)) {
            file::create_dir(&aside)?;
            let kept = aside.join(path.file_name().unwrap_or_default());
            // The contents go first, because a start deletes any that have no description.
            if path.with_extension("data").exists() {
                rename(&path.with_extension("data"), &kept.with_extension("data"))?;
            }
            rename(&path, &kept)?;
            moved.push(Damage { path: kept, consequence: LOST_WRITE });
        }
        Ok(moved)
    }

    /// The files that were set aside, and that the user has not deleted yet.
    pub fn kept_aside(&self) -> Vec<Damage> {
        let state = DOCUMENTS.into_iter().map(|(name, consequence)| Damage {
            path: self.folder.join(name).with_added_extension(ASIDE),
            consequence,
        });
        let writes = descriptions_in(&self.queue_folder.join(ASIDE));
        let writes = writes.map(|path| Damage { path, consequence: LOST_WRITE });
        state.filter(|damage| damage.path.exists()).chain(writes).collect()
    }
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is damaged; {}", self.path.display(), self.consequence)
    }
}
