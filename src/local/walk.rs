//! Going through a folder, or a whole tree.

use std::{io, sync::Arc};

use cap_fs_ext::MetadataExt;
use cap_std::fs::{DirEntry, Metadata, ReadDir};
use voms::Right;

use super::{
    At, Disk,
    spot::{Folder, Found, Spot, hash64},
    staging,
};
use crate::{
    backend::Meta,
    error::{Error, Kind, Result},
    owner::Key,
    pep::Permit,
    platform,
};

pub enum Child {
    Served(Box<Spot>),
    /// A link or the like.
    Odd(String),
    Home,
}

pub struct Name {
    pub shown: String,
    entry: DirEntry,
}

impl Name {
    /// None if it has vanished.
    pub fn metadata(&self) -> io::Result<Option<Metadata>> {
        match self.entry.metadata() {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }
}

/// The names in one folder, without the temporary ones.
pub struct Names {
    folder: Arc<Folder>,
    entries: ReadDir,
    permit: Permit,
}

impl Names {
    pub fn of(disk: &Disk, spot: &Spot) -> Result<Self> {
        let folder = disk.enter(&spot.folder, &spot.name).at(spot.path())?;
        let entries = folder.dir.entries().at(spot.path())?;
        Ok(Self { folder, entries, permit: spot.permit.clone() })
    }
}

impl Iterator for Names {
    type Item = Result<Name>;

    fn next(&mut self) -> Option<Self::Item> {
        let name =
            |entry: DirEntry| Name { shown: platform::shown_name(&entry.file_name()), entry };
        let mut names = self.entries.by_ref().map(|entry| entry.map(name).at(self.permit.path()));
        names.find(|name| !name.as_ref().is_ok_and(|name| staging::is_temporary(&name.shown)))
    }
}

/// One folder of a [`Walk`].
struct Level {
    key: Key,
    names: Names,
}

impl Level {
    fn of(disk: &Disk, spot: &Spot) -> Result<Self> {
        Ok(Self { key: spot.key.clone(), names: Names::of(disk, spot)? })
    }

    /// None for a name that has vanished.
    fn child(&self, disk: &Disk, name: Name) -> Result<Option<Child>> {
        // What cannot be looked at, or has a path over a limit, must not pass for absent.
        let unreachable = |error: Error| error.about(format_args!("{:?}", name.shown));
        let permit = self.names.permit.child(&name.shown).map_err(unreachable)?;
        let metadata = name.metadata().at(permit.path()).map_err(unreachable)?;
        if metadata.as_ref().is_some_and(|found| disk.is_home(found)) {
            return Ok(Some(Child::Home));
        }
        Ok(match disk.classify(&name.shown, metadata) {
            Found::Free => None,
            Found::Hidden => Some(Child::Odd(name.shown)),
            found => {
                let (key, folder) = (self.key.join(&name.shown), self.names.folder.clone());
                let name = name.entry.file_name();
                Some(Child::Served(Spot { permit, key, folder, name, found }.into()))
            }
        })
    }

    fn next(&mut self, disk: &Disk) -> Option<Result<Child>> {
        loop {
            let child = self.names.next()?.and_then(|name| self.child(disk, name)).transpose();
            if child.is_some() {
                return child;
            }
        }
    }
}

pub enum Step {
    Child(Child),
    /// The folder that was entered last has no more entries.
    Leave,
}

/// Everything below a folder, depth first, ending with a `Leave` for the folder itself. It fails at
/// what is unreachable, so a tree that was walked is within the limits on depth.
pub struct Walk {
    disk: Arc<Disk>,
    levels: Vec<Level>,
}

impl Walk {
    /// Empty for a file.
    pub fn below(disk: &Arc<Disk>, spot: &Spot) -> Result<Self> {
        let top = spot.is_folder().then(|| Level::of(disk, spot)).transpose()?;
        Ok(Self { disk: disk.clone(), levels: top.into_iter().collect() })
    }
}

impl Iterator for Walk {
    type Item = Result<Step>;

    fn next(&mut self) -> Option<Self::Item> {
        let Some(child) = self.levels.last_mut()?.next(&self.disk) else {
            self.levels.pop();
            return Some(Ok(Step::Leave));
        };
        Some(child.and_then(|child| {
            if let Child::Served(spot) = &child
                && spot.is_folder()
            {
                self.levels.push(Level::of(&self.disk, spot)?);
            }
            Ok(Step::Child(child))
        }))
    }
}

/// Sums up the names and versions in a tree, in any order.
#[derive(Default)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    pub fn add(&mut self, key: &str, meta: Option<&Meta>) {
        let version = meta
            .filter(|meta| !meta.is_folder())
            .and_then(|meta| meta.etag)
            .map_or(0, |etag| etag.0);
        self.0 = self.0.wrapping_add(hash64(&[key.as_bytes(), &version.to_le_bytes()].concat()));
    }
}

impl Disk {
    /// Checks that the user has `rights` on everything below `spot`. If those include deleting, it
    /// also checks that the whole tree can go. Returns the tree's fingerprint.
    pub(super) fn survey(self: &Arc<Self>, spot: &Spot, rights: &[Right]) -> Result<u64> {
        let (uniform, mut fingerprint) = (spot.permit.is_uniform(), Fingerprint::default());
        let (deleting, mut checked) = (rights.contains(&Right::Delete), spot.folder.clone());
        fingerprint.add(spot.key.as_str(), spot.meta().as_ref());
        if deleting {
            platform::check_writable(&checked.dir).at(spot.path())?;
            check_no_mount(spot)?;
        }
        for step in Walk::below(self, spot)? {
            match step? {
                Step::Child(Child::Served(child)) => {
                    rights
                        .iter()
                        .filter(|_| !uniform)
                        .try_for_each(|right| child.permit.require(*right))?;
                    if deleting && !Arc::ptr_eq(&checked, &child.folder) {
                        platform::check_writable(&child.folder.dir).at(child.path())?;
                        checked = child.folder.clone();
                    }
                    if deleting {
                        check_no_mount(&child)?;
                    }
                    fingerprint.add(child.key.as_str(), child.meta().as_ref());
                }
                Step::Child(Child::Odd(name)) => fingerprint.add(&name, None),
                Step::Child(Child::Home) if deleting => return Err(holds_home(spot)),
                Step::Child(Child::Home) | Step::Leave => {}
            }
        }
        Ok(fingerprint.0)
    }
}

/// A deletion would empty the other disk, and only then find that its folder cannot go.
fn check_no_mount(spot: &Spot) -> Result<()> {
    let Some(inside) = spot.metadata().filter(|found| found.is_dir()) else { return Ok(()) };
    if inside.dev() != spot.folder.dir.dir_metadata().at(spot.path())?.dev() {
        return Err(Kind::Conflict.because(format_args!(
            "another disk is mounted at {}: its owner has to unmount it first",
            spot.path()
        )));
    }
    Ok(())
}

pub fn holds_home(spot: &Spot) -> Error {
    Kind::Denied.because(format_args!(
        "{} holds its owner's VOFS home, and must stay where it is",
        spot.path()
    ))
}
