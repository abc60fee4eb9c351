//! Objects as files in a folder of this machine. Everything here blocks.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use voms::file;

use super::{Group, MAX_OBJECT_BYTES, Name};
use crate::error::{Error, Kind, Result};

const BLOCK_BYTES: u64 = 4096;

/// It is made at its first object, but the folder that it is in is never made: that one's absence
/// means that a disk is away.
#[derive(Clone)]
pub struct Folder(pub PathBuf);

/// These words reach other members, who are not to learn this machine's paths.
fn failed(cause: io::Error) -> Error {
    let is_full = matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
    if is_full { Kind::Full } else { Kind::Unavailable }
        .because(format_args!("its disk says: {}", cause.kind()))
}

fn unless_missing<T>(result: io::Result<T>) -> Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some).map_err(failed),
    }
}

fn entries(folder: &Path) -> Result<Vec<fs::DirEntry>> {
    Ok(unless_missing(folder.read_dir().and_then(Iterator::collect))?.unwrap_or_default())
}

/// Whatever else a file manager has put there is passed over.
fn folders_in(folder: &Path) -> Result<impl Iterator<Item = fs::DirEntry> + use<>> {
    Ok(entries(folder)?.into_iter().filter(|entry| entry.path().is_dir()))
}

impl Folder {
    /// What an object of `length` bytes takes on a disk.
    fn weight(length: u64) -> u64 {
        length.max(1).next_multiple_of(BLOCK_BYTES)
    }

    fn path(&self, name: &Name) -> PathBuf {
        self.0.join(name.folder()).join(name.as_str())
    }

    /// Zero if there is no such object.
    pub fn weight_of(&self, name: &Name) -> u64 {
        self.path(name).metadata().map_or(0, |found| Self::weight(found.len()))
    }

    /// What a put of `length` bytes takes beside the object that it replaces, with any folders that it makes.
    pub fn weight_of_new(&self, name: &Name, length: usize) -> u64 {
        let missing =
            [self.0.clone(), self.0.join(name.folder())].into_iter().filter(|path| !path.is_dir());
        Self::weight(length as u64) + missing.count() as u64 * BLOCK_BYTES
    }

    pub fn put(&self, name: &Name, bytes: &[u8]) -> Result<()> {
        let (path, hidden) = (
            self.path(name),
            self.0.join(name.folder()).join(format!("~{}", voms::Serial::random())),
        );
        let write = || {
            let mut file =
                match crate::platform::private_file().write(true).create_new(true).open(&hidden) {
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                        for folder in [&self.0, &self.0.join(name.folder())] {
                            fs::create_dir(folder).or_else(|cause| {
                                if folder.is_dir() { Ok(()) } else { Err(cause) }
                            })?;
                            file::sync_parent(folder)?;
                        }
                        crate::platform::private_file().write(true).create_new(true).open(&hidden)
                    }
                    opened => opened,
                }?;
            io::Write::write_all(&mut file, bytes)?;
            file.sync_all()?;
            fs::rename(&hidden, &path)?;
            file::sync_parent(&path)
        };
        write().inspect_err(|_| drop(fs::remove_file(&hidden))).map_err(failed)
    }

    /// One that cannot be read comes empty, and one that has grown past any that was put is cut short.
    /// Neither will open, so both are taken for damage and not for an absent branch.
    pub fn get(&self, name: &Name) -> Option<Bytes> {
        let read = |file: fs::File| {
            let length = file.metadata()?.len().min(MAX_OBJECT_BYTES as u64);
            crate::streams::read_at(&file, 0, length as usize)
        };
        let found = unless_missing(fs::File::open(self.path(name)).and_then(read));
        found.map_or(Some(Bytes::new()), |found| found.map(Bytes::from))
    }

    /// Returns the weight that it had.
    pub fn delete(&self, name: &Name) -> Result<u64> {
        let weight = self.weight_of(name);
        Ok(unless_missing(fs::remove_file(self.path(name)))?.map_or(0, |()| weight))
    }

    /// A batch for each inner folder.
    pub fn list(&self, group: Group) -> Result<impl Iterator<Item = Result<Vec<Name>>> + use<>> {
        let is_wanted = move |folder: &fs::DirEntry| {
            (folder.file_name() == Group::NOTES) == (group == Group::Notes)
        };
        let name = |entry: fs::DirEntry| Name::try_from(entry.file_name().into_string().ok()?).ok();
        let names = move |folder: fs::DirEntry| {
            Ok(entries(&folder.path())?.into_iter().filter_map(name).collect())
        };
        Ok(folders_in(&self.0)?.filter(is_wanted).map(names))
    }

    /// The weight of all objects and folders. It clears away what a crash has left, so no put may be under way.
    pub fn take_stock(&self) -> Result<u64> {
        let mut weight = BLOCK_BYTES;
        for folder in folders_in(&self.0)? {
            weight += BLOCK_BYTES;
            for entry in entries(&folder.path())? {
                match entry.file_name().as_encoded_bytes().starts_with(b"~") {
                    true => fs::remove_file(entry.path()).map_err(failed)?,
                    false => {
                        weight += entry.metadata().map_or(0, |found| Self::weight(found.len()))
                    }
                }
            }
        }
        Ok(weight)
    }
}
