//! Stores objects as files in a folder on this machine. Every function here blocks.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use voms::file;

use super::{MAX_OBJECT_BYTES, ObjectGroup, ObjectName};
use crate::error::{Error, Kind, Result};

const BLOCK_BYTES: u64 = 4096;
/// Starts the name of a file that is still being written. No object's name starts with it.
const TEMPORARY_PREFIX: &str = "~";

/// The first `put` creates the folder, but never its parent: a missing parent means that a disk is
/// unplugged.
#[derive(Clone)]
pub struct ObjectFolder(pub PathBuf);

/// The message reaches other members, so it must not contain this machine's paths. The system's
/// own words contain none.
///
/// Unless the disk is full, any failure counts as being offline: the pool works around the branch,
/// and an entry peer queues a write that the keeper's home cannot take.
fn disk_error(cause: io::Error) -> Error {
    let error = Error::of_own_io(&cause, "cannot use the disk");
    if error.kind == Kind::Full { error } else { Kind::Unavailable.because(error.message) }
}

fn none_if_missing<T>(result: io::Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(disk_error(cause)),
    }
}

fn entries(folder: &Path) -> Result<Vec<fs::DirEntry>> {
    Ok(none_if_missing(folder.read_dir().and_then(Iterator::collect))?.unwrap_or_default())
}

/// Skips plain files, which a file manager may have put there.
fn subfolders(folder: &Path) -> Result<impl Iterator<Item = fs::DirEntry> + use<>> {
    Ok(entries(folder)?.into_iter().filter(|entry| entry.path().is_dir()))
}

/// The disk space that a file of `length` bytes uses.
fn size_on_disk(length: u64) -> u64 {
    length.max(1).next_multiple_of(BLOCK_BYTES)
}

impl ObjectFolder {
    fn subfolder(&self, name: &ObjectName) -> PathBuf {
        self.0.join(name.subfolder())
    }

    fn path(&self, name: &ObjectName) -> PathBuf {
        self.subfolder(name).join(name.as_str())
    }

    /// The disk space that an object uses, or zero if it does not exist.
    pub fn space_used_by(&self, name: &ObjectName) -> u64 {
        self.path(name).metadata().map_or(0, |metadata| size_on_disk(metadata.len()))
    }

    /// The disk space that a `put` of `length` bytes needs, including any folders that it creates,
    /// while the object that it replaces still exists.
    pub fn space_needed_for(&self, name: &ObjectName, length: usize) -> u64 {
        let folders = [self.0.clone(), self.subfolder(name)];
        let missing = folders.iter().filter(|path| !path.is_dir()).count();
        size_on_disk(length as u64) + missing as u64 * BLOCK_BYTES
    }

    pub fn put(&self, name: &ObjectName, bytes: &[u8]) -> Result<()> {
        let path = self.path(name);
        let temporary =
            path.with_file_name(format!("{TEMPORARY_PREFIX}{}", voms::Serial::random()));
        let create =
            || crate::platform::private_file().write(true).create_new(true).open(&temporary);
        let write = || {
            let mut file = match create() {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                    self.create_folders_for(name)?;
                    create()?
                }
                created => created?,
            };
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&temporary, &path)?;
            file::sync_parent(&path)
        };
        write().map_err(|cause| {
            let _ = fs::remove_file(&temporary);
            disk_error(cause)
        })
    }

    fn create_folders_for(&self, name: &ObjectName) -> io::Result<()> {
        for folder in [&self.0, &self.subfolder(name)] {
            if let Err(cause) = fs::create_dir(folder)
                && !folder.is_dir()
            {
                return Err(cause);
            }
            file::sync_parent(folder)?;
        }
        Ok(())
    }

    /// An unreadable object is returned as empty, and one larger than any valid object is cut
    /// short. Neither decrypts, so the pool treats it as a damaged shard and not as a failed
    /// branch.
    pub fn get(&self, name: &ObjectName) -> Option<Bytes> {
        let read = |file: fs::File| {
            let length = file.metadata()?.len().min(MAX_OBJECT_BYTES as u64);
            crate::streams::read_at(&file, 0, length as usize)
        };
        match none_if_missing(fs::File::open(self.path(name)).and_then(read)) {
            Ok(found) => found.map(Bytes::from),
            Err(_) => Some(Bytes::new()),
        }
    }

    /// Returns the disk space that was freed.
    pub fn delete(&self, name: &ObjectName) -> Result<u64> {
        let size = self.space_used_by(name);
        let existed = none_if_missing(fs::remove_file(self.path(name)))?.is_some();
        Ok(if existed { size } else { 0 })
    }

    /// Yields one batch of names for each subfolder.
    pub fn list(
        &self,
        group: ObjectGroup,
    ) -> Result<impl Iterator<Item = Result<Vec<ObjectName>>> + use<>> {
        let is_in_group = move |folder: &fs::DirEntry| {
            (folder.file_name() == ObjectName::METADATA_PREFIX) == (group == ObjectGroup::Metadata)
        };
        let name =
            |entry: fs::DirEntry| ObjectName::try_from(entry.file_name().into_string().ok()?).ok();
        let names = move |folder: fs::DirEntry| {
            Ok(entries(&folder.path())?.into_iter().filter_map(name).collect())
        };
        Ok(subfolders(&self.0)?.filter(is_in_group).map(names))
    }

    /// Deletes the temporary files that a crash has left, and returns the disk space that all
    /// objects and folders use. No `put` may be in progress.
    pub fn clean_and_measure(&self) -> Result<u64> {
        let mut used = BLOCK_BYTES;
        for folder in subfolders(&self.0)? {
            used += BLOCK_BYTES;
            for entry in entries(&folder.path())? {
                if entry.file_name().as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()) {
                    fs::remove_file(entry.path()).map_err(disk_error)?;
                } else {
                    used += entry.metadata().map_or(0, |metadata| size_on_disk(metadata.len()));
                }
            }
        }
        Ok(used)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_disk_is_offline_or_full_and_its_path_stays_private() {
        let parent = tempfile::tempdir().unwrap();
        let folder = ObjectFolder(parent.path().join("unplugged/pool"));
        let error = folder.put(&ObjectName::new_unchecked("00.0.0".into()), b"x").unwrap_err();
        assert!(error.is_offline() && !error.message.contains("unplugged"), "{error}");
        assert!(disk_error(io::ErrorKind::PermissionDenied.into()).is_offline());
        assert_eq!(disk_error(io::ErrorKind::QuotaExceeded.into()).kind, Kind::Full);
    }
}
