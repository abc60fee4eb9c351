//! Going through a folder, or a whole tree.

use std::{ffi::OsString, io, sync::Arc};

use cap_fs_ext::MetadataExt;
use cap_std::fs::{Metadata, ReadDir};
use voms::Right;

use super::{
    At, Disk,
    spot::{Folder, Found, Key, Spot, hash64},
    staging,
};
use crate::{
    backend::Meta,
    error::{Error, Kind, Result},
    pep::Permit,
    platform,
};

pub enum Child {
    Served(Box<Spot>),
    /// A link or the like.
    Odd(String),
    Home,
}

/// The entries of one folder: each name on disk, as it is shown, and what it is. Those that vanish
/// meanwhile, and temporary ones, are left out.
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
    type Item = Result<(OsString, String, io::Result<Metadata>)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let entry = match self.entries.next()?.at(self.permit.path()) {
                Ok(entry) => entry,
                Err(error) => return Some(Err(error)),
            };
            let name = entry.file_name();
            let shown = platform::shown_name(&name);
            match entry.metadata() {
                _ if staging::is_temporary(&shown) => {}
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                metadata => return Some(Ok((name, shown, metadata))),
            }
        }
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

    fn next(&mut self, disk: &Disk) -> Option<Result<Child>> {
        Some(self.names.next()?.and_then(|(name, shown, metadata)| {
            // What cannot be looked at, or has a path over a limit, must not pass for absent.
            let unreachable = |error: Error| error.about(format_args!("{shown:?}"));
            let permit = self.names.permit.child(&shown).map_err(unreachable)?;
            let metadata = metadata.at(permit.path()).map_err(unreachable)?;
            if disk.is_home(&metadata) {
                return Ok(Child::Home);
            }
            let found @ Found::Served(_) = disk.classify(&shown, Some(metadata)) else {
                return Ok(Child::Odd(shown));
            };
            let (key, folder) = (self.key.join(&shown), self.names.folder.clone());
            Ok(Child::Served(Spot { permit, key, folder, name, found }.into()))
        }))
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
