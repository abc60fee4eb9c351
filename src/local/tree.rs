//! Implements [`Tree`] and [`StoredTree`], through which the owner's rules read the disk.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use cap_std::fs::{DirEntry, Metadata, ReadDir};
use voms::{UserName, VoPath};

use super::{
    At, Disk, links,
    resolve::{self, DiskEntry, DiskNode, OpenFolder, Resolver},
    staging, tracking,
    versions::Stat,
};
use crate::{
    backend::{FileIdentity, Meta, Property, Replayed},
    error::{Cause, Error, Kind, Result},
    namespace::ExposureId,
    owner::{Authorship, Children, Found, Location, Node, PathKey, StoredTree, Tree, Upload},
    platform::{self, Obstacle},
};

/// A directory entry, with its name as the shared tree shows it.
pub struct Name {
    pub shown: String,
    entry: DirEntry,
}

impl Name {
    pub fn on_disk(&self) -> std::ffi::OsString {
        self.entry.file_name()
    }

    /// `None` if the entry has been removed since it was listed.
    pub fn metadata(&self) -> io::Result<Option<Metadata>> {
        match self.entry.metadata() {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }
}

/// The names in one folder, without the temporary ones.
pub struct Names {
    folder: Arc<OpenFolder>,
    entries: ReadDir,
    path: VoPath,
}

impl Names {
    pub fn of(resolver: &Resolver, node: &DiskNode) -> Result<Self> {
        let folder = resolver.enter(node)?;
        let entries = folder.dir.entries().at(&node.path)?;
        Ok(Self { folder, entries, path: node.path.clone() })
    }

    pub fn folder(&self) -> Arc<OpenFolder> {
        self.folder.clone()
    }
}

impl Iterator for Names {
    type Item = Result<Name>;

    fn next(&mut self) -> Option<Self::Item> {
        let name =
            |entry: DirEntry| Name { shown: platform::shown_name(&entry.file_name()), entry };
        let mut names = self.entries.by_ref().map(|entry| entry.map(name).at(&self.path));
        names.find(|name| !name.as_ref().is_ok_and(|name| staging::is_temporary(&name.shown)))
    }
}

struct FolderNodes {
    resolver: Arc<Resolver>,
    names: Names,
    key: PathKey,
}

impl FolderNodes {
    /// `None` if the entry has been removed since it was listed.
    fn node(&self, name: Name) -> Result<Option<DiskNode>> {
        let unreachable = |error: Error| error.about(format_args!("{:?}", name.shown));
        let path = self.names.path.join(&name.shown).map_err(|error| unreachable(error.into()))?;
        let Some(metadata) = name.metadata().at(&path).map_err(unreachable)? else {
            return Ok(None);
        };
        let disk_name = name.on_disk();
        let found = if self.resolver.is_served(&self.key, &name.shown, Some(&metadata)) {
            Found::Present(self.resolver.versions.describe(Stat {
                folder: &self.names.folder,
                name: &disk_name,
                metadata: &metadata,
            }))
        } else {
            Found::Unservable
        };
        let entry = DiskEntry::new(self.names.folder.clone(), disk_name, Some(metadata));
        Ok(Some(Node::new(path, self.key.join(&name.shown), found, entry)))
    }
}

impl Iterator for FolderNodes {
    type Item = Result<DiskNode>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(node) = self.names.next()?.and_then(|name| self.node(name)).transpose() {
                return Some(node);
            }
        }
    }
}

impl Tree<DiskEntry> for Disk {
    fn resolve(&self, at: &Location) -> Result<DiskNode> {
        self.resolver.resolve(at)
    }

    fn children(&self, folder: &DiskNode) -> Result<Children<DiskEntry>> {
        let names = Names::of(&self.resolver, folder)?;
        Ok(Box::new(FolderNodes {
            resolver: self.resolver.clone(),
            names,
            key: folder.key.clone(),
        }))
    }

    fn properties(&self, node: &DiskNode) -> Result<Vec<Property>> {
        self.properties.get(&node.key)
    }

    fn property_quota_left(&self, user: &UserName) -> Result<usize> {
        self.properties.quota_left(user)
    }

    fn upload(&self, file: &DiskNode) -> Result<Option<Upload>> {
        self.records.upload(file)
    }

    fn check_overwritable(&self, file: &DiskNode, sets_mode: bool) -> Result<()> {
        let DiskEntry { folder, name, metadata, .. } = &file.handle;
        let is_writable = |found| {
            (sets_mode && platform::is_own(found))
                || platform::is_writable(&folder.dir, name, found)
        };
        if !metadata.as_ref().is_none_or(is_writable) {
            return Err(Kind::Denied.because(format_args!(
                "{} is read-only on its owner's disk: ask them to make it writable",
                file.path
            )));
        }
        Ok(())
    }

    fn paths_of(&self, nodes: [&DiskNode; 2]) -> Vec<(ExposureId, [VoPath; 2])> {
        self.resolver.roots().paths_of(nodes.map(|node| &node.key))
    }

    fn check_movable(&self, node: &DiskNode) -> Result<()> {
        if self.resolver.holds_home(&node.key) {
            return Err(holds_home(&node.path));
        }
        self.journal.check_idle(node)
    }

    fn check_deletable(&self, node: &DiskNode) -> Result<()> {
        let DiskEntry { folder, name, metadata: Some(metadata), .. } = &node.handle else {
            return Ok(());
        };
        let path = &node.path;
        if self.resolver.is_home(metadata) {
            return Err(holds_home(&path.parent().unwrap_or_else(VoPath::root)));
        }
        if !folder.is_known_writable.load(Relaxed) {
            platform::check_writable(&folder.dir).at(path)?;
            folder.is_known_writable.store(true, Relaxed);
        }
        let obstacle = folder
            .dir
            .dir_metadata()
            .and_then(|parent| platform::obstacle(&folder.dir, &parent, name, metadata));
        match obstacle {
            Ok(None) => Ok(()),
            // A deletion would empty the mounted disk, and only then fail on the mount point.
            Ok(Some(Obstacle::MountPoint)) => Err(Cause::Busy.because(format_args!(
                "another disk is mounted at {path}: its owner has to unmount it first"
            ))),
            Ok(Some(Obstacle::Immutable)) => Err(Kind::Denied.because(format_args!(
                "{path} is marked immutable or append-only on its owner's disk"
            ))),
            Ok(Some(Obstacle::Sticky)) => Err(Kind::Denied.because(format_args!(
                "{path} belongs to another user of its owner's machine, in a folder where only they can delete it"
            ))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(cause) => Err(cause).at(path),
        }
    }
}

impl StoredTree<DiskEntry> for Disk {
    fn content_hash(&self, file: &DiskNode) -> Result<blake3::Hash> {
        if file.is_link() {
            return Ok(blake3::hash(&links::target(file)?));
        }
        let (opened, _) = resolve::open(file)?;
        Ok(blake3::Hasher::new().update_reader(opened).at(&file.path)?.finalize())
    }

    fn open_local(&self, file: &DiskNode) -> Result<Option<(Meta, std::fs::File)>> {
        let (opened, metadata) = resolve::open(file)?;
        Ok(Some((self.resolver.describe(&file.handle, &metadata), opened)))
    }

    fn authorship(&self, file: &DiskNode) -> Result<Authorship> {
        self.records.authorship(file, &self.resolver.versions, self.clock.now())
    }

    fn identity(&self, node: &DiskNode) -> Result<FileIdentity> {
        tracking::identity(node)
    }

    fn is_identity_ambiguous(&self, node: &DiskNode) -> bool {
        let versions = &self.resolver.versions;
        node.handle.metadata.as_ref().is_some_and(|metadata| {
            tracking::rests_on_modified_time(metadata) && versions.is_in_current_tick(metadata)
        })
    }

    fn await_events(&self, node: &DiskNode) {
        self.name_watcher.await_events(node);
    }

    fn receipt(&self, key: &str) -> Result<Option<Replayed>> {
        self.receipts.get(key)
    }
}

fn holds_home(path: &VoPath) -> Error {
    Kind::Denied
        .because(format_args!("{path} holds its owner's VOFS home, and must stay where it is"))
}
