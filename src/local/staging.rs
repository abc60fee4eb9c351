//! Temporary files and folders, which no reader sees and no crash leaves behind.
//!
//! Where the system supports it, a file has no name until it is complete. Every temporary name is
//! first noted in a journal in the peer's home, and the next start cleans up what is still noted.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    io,
    path::PathBuf,
    sync::Arc,
};

use cap_fs_ext::MetadataExt;
use cap_std::fs::{Dir, Metadata, OpenOptions};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::Serial;

use super::resolve::{DiskEntry, DiskNode, OpenFolder};
use crate::{
    error::{Cause, Error, Result},
    owner::{Durability, PathKey},
    platform::{self, FileSystem},
};

const PREFIX: &str = ".vofs-tmp-";

/// FUSE and NFS give such a name, followed by this many hex digits, to a file that is deleted or
/// replaced while it is open.
const DELETED_WHILE_OPEN: [(&str, usize); 2] = [(".fuse_hidden", 16), (".nfs", 24)];

/// Such a name is never served.
pub fn is_temporary(name: &str) -> bool {
    let after = |prefix: &str| {
        let (start, rest) = name.split_at_checked(prefix.len())?;
        start.eq_ignore_ascii_case(prefix).then_some(rest)
    };
    let is_deleted = |(prefix, digits): (&str, usize)| {
        after(prefix).is_some_and(|rest| {
            rest.len() == digits && rest.bytes().all(|byte| byte.is_ascii_hexdigit())
        })
    };
    name.starts_with('.')
        && (after(PREFIX).is_some() || DELETED_WHILE_OPEN.into_iter().any(is_deleted))
}

/// A local path that can be stored as JSON, with each name as [`platform::shown_name`] gives it.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredPath(Vec<String>);

impl StoredPath {
    pub fn of(path: &std::path::Path) -> Self {
        Self(path.iter().map(platform::shown_name).collect())
    }

    pub fn to_path(&self) -> PathBuf {
        self.0.iter().map(|name| on_disk(name)).collect()
    }
}

fn on_disk(shown: &str) -> OsString {
    platform::disk_name(shown).unwrap_or_else(|| shown.into())
}

#[derive(Serialize, Deserialize)]
struct Note {
    folder: StoredPath,
    /// Distinguishes the folder from the empty mount point left while its disk is unmounted.
    inode: u64,
    name: String,
    /// The name that the temporary was moved aside from. It is restored if that name is free.
    was: Option<String>,
}

impl voms::file::Document for Note {
    const FORMAT: u32 = 1;
}

pub struct Journal {
    path: PathBuf,
    /// The temporaries that are in use.
    live: Arc<Mutex<Vec<PathKey>>>,
}

impl Journal {
    pub fn open(path: PathBuf) -> Result<Self> {
        voms::file::create_dir(&path)?;
        let notes = path.read_dir().map_err(|cause| Error::of_own_io(&cause, path.display()))?;
        let is_note =
            |entry: &fs::DirEntry| entry.file_name().to_string_lossy().parse::<Serial>().is_ok();
        for file in notes.flatten().filter(is_note).map(|entry| entry.path()) {
            // A truncated note is safe to drop: its temporary was not created yet.
            let cleared = voms::file::load::<Note>(&file)
                .ok()
                .flatten()
                .map_or(Ok(()), |note| recover(&note, &file));
            match cleared {
                Ok(()) => drop(fs::remove_file(file)),
                Err(cause) => {
                    tracing::warn!("cannot yet clear away what {} notes: {cause}", file.display())
                }
            }
        }
        Ok(Self { path, live: Arc::default() })
    }

    /// Refuses to delete or move the folder at `node` while it holds a live temporary, which would
    /// lose part of a copy or no longer be where its note says. Temporaries are created under their
    /// target's guard, and the caller holds the guard of `node`.
    pub fn check_idle(&self, node: &DiskNode) -> Result<()> {
        if self.live.lock().iter().any(|temporary| temporary.is_within(&node.key)) {
            return Err(Cause::Busy.because(format_args!(
                "something is being copied into {}: try again when that is done",
                node.path
            )));
        }
        Ok(())
    }

    /// Reserves a temporary name in `folder`. `was` is the name about to be moved aside to it, if
    /// any.
    pub fn temporary(
        &self,
        folder: &Arc<OpenFolder>,
        was: Option<&OsStr>,
    ) -> io::Result<Temporary> {
        let id = Serial::random();
        let note = Note {
            folder: StoredPath::of(&folder.path),
            inode: folder.dir.dir_metadata()?.ino(),
            name: format!("{PREFIX}{id}"),
            was: was.map(platform::shown_name),
        };
        let file = self.path.join(id.to_string());
        match was {
            Some(_) => voms::file::save(&file, &note).map_err(io::Error::other)?,
            None => fs::write(&file, voms::file::encode(&note))?,
        }
        let key = PathKey::of(&folder.path).join(&note.name);
        self.live.lock().push(key.clone());
        Ok(Temporary {
            folder: folder.clone(),
            name: note.name.into(),
            was: was.map(Into::into),
            note: file,
            key,
            live: self.live.clone(),
        })
    }

    pub fn draft(&self, folder: &Arc<OpenFolder>) -> io::Result<Draft> {
        if let Some(file) = platform::create_unnamed(&folder.dir) {
            return Ok(Draft { file, temporary: None });
        }
        let temporary = self.temporary(folder, None)?;
        Ok(Draft { file: create(&folder.dir, &temporary.name)?, temporary: Some(temporary) })
    }

    /// Gives `draft` the name of `target`.
    pub fn install(
        &self,
        draft: &mut Draft,
        target: &DiskNode,
        durability: Durability,
    ) -> io::Result<()> {
        let temporary = match draft.temporary.take() {
            Some(temporary) => temporary,
            None if !target.exists() => {
                return platform::name_unnamed(
                    &draft.file,
                    &target.handle.folder.dir,
                    &target.handle.name,
                )
                .and_then(|()| durability.sync_file(&draft.file));
            }
            None => {
                let temporary = self.temporary(&target.handle.folder, None)?;
                platform::name_unnamed(&draft.file, &target.handle.folder.dir, &temporary.name)?;
                // On a file system without a journal, the link count on disk may still be zero.
                durability.sync_file(&draft.file)?;
                temporary
            }
        };
        self.rename(&temporary.folder.dir, &temporary.name, false, target)
    }

    /// Deletes a folder with all that is in it.
    pub fn remove_tree(&self, DiskEntry { folder, name, .. }: &DiskEntry) -> io::Result<()> {
        match folder.dir.remove_dir_all(name) {
            // See `DELETED_WHILE_OPEN`. What cannot be deleted now goes at the next start.
            Err(cause) if cause.kind() == io::ErrorKind::DirectoryNotEmpty => {
                let aside = self.temporary(folder, None)?;
                folder.dir.rename(name, &folder.dir, &aside.name)
            }
            removed => removed,
        }
    }

    /// Renames onto `target`. A file replaces a file atomically. Otherwise the old target is moved
    /// aside, and deleted only once the new one is in place.
    pub fn rename(
        &self,
        dir: &Dir,
        name: &OsStr,
        is_folder: bool,
        target: &DiskNode,
    ) -> io::Result<()> {
        let folder = &target.handle.folder;
        if !target.exists() {
            return platform::rename_to_free_name(dir, name, &folder.dir, &target.handle.name);
        }
        if !is_folder && !target.is_folder() {
            return dir.rename(name, &folder.dir, &target.handle.name);
        }
        let mut aside = self.temporary(folder, Some(&target.handle.name))?;
        folder.dir.rename(&target.handle.name, &folder.dir, &aside.name)?;
        dir.rename(name, &folder.dir, &target.handle.name)?;
        platform::sync_dir(&folder.dir)?;
        aside.give_up_for_good();
        Ok(())
    }
}

pub fn create(dir: &Dir, name: &OsStr) -> io::Result<File> {
    Ok(dir.open_with(name, OpenOptions::new().write(true).create_new(true))?.into_std())
}

/// A temporary name. Dropping it deletes its contents, or restores them if they were moved aside
/// and their old name is free.
pub struct Temporary {
    pub folder: Arc<OpenFolder>,
    pub name: OsString,
    was: Option<OsString>,
    note: PathBuf,
    key: PathKey,
    live: Arc<Mutex<Vec<PathKey>>>,
}

impl Temporary {
    /// Marks the old contents as replaced, so that they are not restored even if their name is
    /// freed.
    fn give_up_for_good(&mut self) {
        self.was = None;
        if forget_old_name(&self.note).is_err() {
            let _ = fs::remove_file(&self.note);
        }
    }
}

fn forget_old_name(file: &std::path::Path) -> voms::Result<()> {
    match voms::file::load::<Note>(file)? {
        Some(note) if note.was.is_some() => voms::file::save(file, &Note { was: None, ..note }),
        _ => Ok(()),
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        let cleared = clear(&self.folder.dir, &self.name, self.was.as_deref());
        self.live.lock().retain(|key| *key != self.key);
        match cleared {
            Ok(()) => drop(fs::remove_file(&self.note)),
            Err(cause) => {
                tracing::warn!("cannot clear away {:?}: {cause}", self.folder.path.join(&self.name))
            }
        }
    }
}

/// A file that is being written.
pub struct Draft {
    pub file: File,
    temporary: Option<Temporary>,
}

impl Draft {
    /// Returns the file's metadata once it is installed as `entry`. A file system that is not
    /// native may set the time on close, so there the file is closed and looked up again.
    pub fn metadata_once_closed(self, entry: &DiskEntry) -> io::Result<Metadata> {
        if entry.folder.traits.file_system == FileSystem::Native {
            return Metadata::from_file(&self.file);
        }
        drop(self);
        entry.current_metadata()
    }
}

fn recover(note: &Note, file: &std::path::Path) -> io::Result<()> {
    let dir = platform::open_root(&note.folder.to_path())?;
    if dir.dir_metadata()?.ino() != note.inode && !dir.exists(&note.name) {
        return Err(io::Error::other("its disk seems to be away"));
    }
    if note.was.as_ref().is_some_and(|was| dir.symlink_metadata(on_disk(was)).is_ok()) {
        // If the cleanup fails, a later start must not restore what was replaced.
        forget_old_name(file).map_err(io::Error::other)?;
    }
    clear(&dir, note.name.as_ref(), note.was.as_deref().map(on_disk).as_deref())
}

fn clear(dir: &Dir, name: &OsStr, was: Option<&OsStr>) -> io::Result<()> {
    let look = |name| match dir.symlink_metadata(name) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    };
    match (look(name)?, was) {
        (None, _) => Ok(()),
        (Some(_), Some(was)) if look(was)?.is_none() => dir.rename(name, dir, was),
        (Some(found), _) if found.is_dir() => dir.remove_dir_all(name),
        (Some(_), _) => dir.remove_file(name),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_after_a_crash_removes_drafts_and_puts_back_what_stepped_aside() {
        let scratch = tempfile::tempdir().unwrap();
        let notes = scratch.path().join("notes");
        let path = scratch.path().canonicalize().unwrap().join("shared");
        for name in ["interrupted", "replaced"] {
            fs::create_dir_all(path.join(name)).unwrap();
            fs::write(path.join(name).join("old"), "").unwrap();
        }
        let folder =
            OpenFolder::new(platform::open_root(&path).unwrap(), path.clone(), Default::default());
        let journal = Journal::open(notes.clone()).unwrap();
        let draft = journal.temporary(&folder, None).unwrap();
        create(&folder.dir, &draft.name).unwrap();
        std::mem::forget(draft);
        for name in ["interrupted", "replaced"] {
            let aside = journal.temporary(&folder, Some(name.as_ref())).unwrap();
            fs::rename(path.join(name), path.join(&aside.name)).unwrap();
            std::mem::forget(aside);
        }
        fs::write(path.join("replaced"), "new").unwrap();

        Journal::open(notes.clone()).unwrap();
        assert_eq!(path.read_dir().unwrap().count(), 2);
        assert!(path.join("interrupted/old").exists());
        assert_eq!(fs::read(path.join("replaced")).unwrap(), b"new");
        assert_eq!(notes.read_dir().unwrap().count(), 0);
    }
}
