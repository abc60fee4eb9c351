//! The only way from a VO path to the disk.
//!
//! A path is resolved one component at a time from the exposure's root. Each step is relative to
//! the folder that was opened before, and never follows a symbolic link. So no path, link or race
//! can lead out of the exposed folder.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
};

use cap_fs_ext::{
    DirExt, FollowSymlinks, MetadataExt, OpenOptionsFollowExt, OpenOptionsMaybeDirExt,
    OpenOptionsSyncExt,
};
use cap_std::fs::{Dir, Metadata, OpenOptions};

use super::{At, Root, Roots, names, staging, versions::Versions};
use crate::{
    error::{Error, Kind, Result},
    namespace::NodeKind,
    owner::{Found, Location, Node, PathKey},
    platform,
};

/// An open folder, and where it was found.
pub struct OpenFolder {
    pub dir: Dir,
    pub path: PathBuf,
    /// This process was found to be allowed to add and remove names in it.
    pub is_known_writable: AtomicBool,
}

impl OpenFolder {
    pub fn new(dir: Dir, path: PathBuf) -> Arc<Self> {
        Arc::new(Self { dir, path, is_known_writable: false.into() })
    }

    pub fn open(&self, name: &OsStr) -> io::Result<Arc<Self>> {
        Ok(Self::new(self.dir.open_dir_nofollow(name)?, self.path.join(name)))
    }
}

/// A name in an open folder. An exposed folder itself is `.` in that folder.
#[derive(Clone)]
pub struct DiskEntry {
    pub folder: Arc<OpenFolder>,
    /// The folders between `folder` and `name` that did not exist when the path was resolved.
    pub missing: Vec<OsString>,
    pub name: OsString,
    /// Of whatever had the name, even if that is not served.
    pub metadata: Option<Metadata>,
}

pub type DiskNode = Node<DiskEntry>;

impl DiskEntry {
    pub fn new(folder: Arc<OpenFolder>, name: OsString, metadata: Option<Metadata>) -> Self {
        Self { folder, missing: Vec::new(), name, metadata }
    }

    /// What has the name now, which may not be what was found.
    pub fn stat(&self) -> io::Result<Metadata> {
        self.folder.dir.symlink_metadata(&self.name)
    }
}

/// Opens the file or folder for reading, and describes the very one that was opened.
pub fn open(node: &DiskNode) -> Result<(File, Metadata)> {
    node.existing()?;
    let mut options = OpenOptions::new();
    // Without `nonblock`, a pipe put in the file's place would hang the thread.
    options.read(true).follow(FollowSymlinks::No).nonblock(true).maybe_dir(true);
    let file = node.handle.folder.dir.open_with(&node.handle.name, &options).at(&node.path)?;
    let metadata = file.metadata().at(&node.path)?;
    if metadata.is_file() || (metadata.is_dir() && node.is_folder()) {
        return Ok((file.into_std(), metadata));
    }
    Err(Error::not_found(&node.path))
}

pub struct Resolver {
    pub versions: Versions,
    roots: Arc<Roots>,
    home: PathKey,
    /// The device and inode of the peer's home.
    home_id: (u64, u64),
}

impl Resolver {
    pub fn new(home: &Path, roots: Arc<Roots>, versions: Versions) -> Result<Self> {
        let metadata = platform::open_root(home).and_then(|dir| dir.dir_metadata());
        let metadata = metadata.map_err(|cause| Error::of_own_io(&cause, home.display()))?;
        Ok(Self {
            versions,
            roots,
            home: PathKey::of(home),
            home_id: (metadata.dev(), metadata.ino()),
        })
    }

    fn root(&self, at: &Location) -> Result<Arc<Root>> {
        self.roots.get(&at.exposure.id()).ok_or_else(|| {
            Kind::Unavailable
                .because(format_args!("the exposure {} is being withdrawn", at.exposure.path))
        })
    }

    pub fn key(&self, at: &Location) -> Result<PathKey> {
        Ok(at.names().fold(PathKey::of(&self.root(at)?.path), |key, name| key.join(name)))
    }

    /// Whether [`Resolver::resolve`] and [`open`] can run without waiting for a disk.
    pub fn is_cached(&self, at: &Location) -> bool {
        let Ok(root) = self.root(at) else { return false };
        let mut path = root.path.clone();
        path.extend(at.names());
        // Checking the spelling looks a name up in the other case, which may not be cached.
        !at.needs_exact_spelling && platform::is_cached(&path)
    }

    pub fn resolve(&self, at: &Location) -> Result<DiskNode> {
        let root = self.root(at)?;
        let mut key = PathKey::of(&root.path);
        let mut entry = self.open_root(&root, &key).map_err(|cause| {
            let exposure = &at.exposure.path;
            Kind::Unavailable
                .because(format_args!("the owner of {exposure} cannot reach it on disk: {cause}"))
        })?;
        let mut is_served = true;
        for shown in at.names() {
            key = key.join(shown);
            let is_folder = is_served && entry.metadata.as_ref().is_some_and(Metadata::is_dir);
            (entry, is_served) = self.step(entry, is_folder, shown, at).at(&at.path)?;
        }
        let found = match &entry.metadata {
            _ if !is_served => Found::Unservable,
            Some(metadata) => Found::Present(self.versions.describe(metadata)),
            None if entry.missing.is_empty() => Found::Free,
            None => Found::NoParent,
        };
        Ok(Node::new(at.path.clone(), key, found, entry))
    }

    /// The entry called `shown` in `parent`, and whether that name may be served.
    fn step(
        &self,
        mut parent: DiskEntry,
        is_folder: bool,
        shown: &str,
        at: &Location,
    ) -> io::Result<(DiskEntry, bool)> {
        let opened = match (is_folder, parent.name == ".") {
            (false, _) => Err(io::ErrorKind::NotFound.into()),
            (true, true) => Ok(parent.folder.clone()),
            (true, false) => self.open_folder(&parent.folder, &parent.name),
        };
        let folder = match opened {
            Err(cause)
                if matches!(
                    cause.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
            {
                let name = platform::disk_name(shown).ok_or(io::ErrorKind::InvalidFilename)?;
                parent.missing.push(parent.name);
                let entry = DiskEntry { name, metadata: None, ..parent };
                return Ok((entry, self.is_served(shown, None)));
            }
            opened => opened?,
        };
        let (name, metadata) = names::look_up(&folder.dir, shown)?;
        let is_alias = match &metadata {
            Some(metadata) if at.needs_exact_spelling => {
                names::is_alias(&folder.dir, &name, metadata)?
            }
            _ => false,
        };
        let is_served = !is_alias && self.is_served(shown, metadata.as_ref());
        Ok((DiskEntry::new(folder, name, metadata), is_served))
    }

    fn open_root(&self, root: &Root, key: &PathKey) -> io::Result<DiskEntry> {
        if root.mounted && !platform::is_mount_point(&root.path) {
            return Err(io::Error::other("its disk is not mounted"));
        }
        let (path, name) = match (root.kind, root.path.parent(), root.path.file_name()) {
            (NodeKind::File, Some(parent), Some(name)) => (parent, name),
            _ => (root.path.as_path(), ".".as_ref()),
        };
        let dir = platform::open_root(path)?;
        let metadata = if name == "." { dir.dir_metadata() } else { dir.symlink_metadata(name) }?;
        let is_same_kind = metadata.is_dir() == (root.kind == NodeKind::Folder);
        if !is_same_kind || !self.is_served("", Some(&metadata)) || key.is_within(&self.home) {
            return Err(io::Error::other("something else is in its place"));
        }
        Ok(DiskEntry::new(OpenFolder::new(dir, path.into()), name.into(), Some(metadata)))
    }

    /// Opens the folder that `node` is.
    pub fn enter(&self, node: &DiskNode) -> Result<Arc<OpenFolder>> {
        self.open_folder(&node.handle.folder, &node.handle.name).at(&node.path)
    }

    /// Opens the folders above `node` that have been made since it was resolved.
    pub fn open_missing(&self, node: &mut DiskNode) -> Result<()> {
        for name in std::mem::take(&mut node.handle.missing) {
            node.handle.folder = self.open_folder(&node.handle.folder, &name).at(&node.path)?;
        }
        Ok(())
    }

    /// It checks the folder that it has opened, since the name may have changed hands.
    fn open_folder(&self, parent: &OpenFolder, name: &OsStr) -> io::Result<Arc<OpenFolder>> {
        let opened = parent.open(name)?;
        if self.is_home(&opened.dir.dir_metadata()?) {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(opened)
    }

    pub fn is_home(&self, metadata: &Metadata) -> bool {
        metadata.is_dir() && (metadata.dev(), metadata.ino()) == self.home_id
    }

    pub fn holds_home(&self, key: &PathKey) -> bool {
        self.home.is_within(key)
    }

    /// Whether a name, and what has it if anything does, is part of the shared tree.
    pub fn is_served(&self, name: &str, metadata: Option<&Metadata>) -> bool {
        !staging::is_temporary(name)
            && metadata
                .is_none_or(|found| found.is_file() || (found.is_dir() && !self.is_home(found)))
    }
}
