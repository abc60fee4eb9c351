//! The only way from a VO path to the disk.
//!
//! A path is resolved one component at a time from the exposure's root. Each step is relative to
//! the folder that was opened before, and never follows a symbolic link. So no path, link or race
//! can lead out of the exposed folder.

use std::{
    collections::HashSet,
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
use parking_lot::RwLock;

use super::{
    At, Root, Roots,
    home::HomeFolder,
    names, staging,
    versions::{Stat, Versions, birth_time},
};
use crate::{
    backend::Meta,
    error::{Error, Kind, Result},
    namespace::NodeKind,
    owner::{Found, Location, Node, PathKey},
    platform::{self, FileSystem, FolderTraits},
};

const CACHED_FOLDERS: usize = 16_384;

/// An open folder and its local path.
pub struct OpenFolder {
    pub dir: Dir,
    pub path: PathBuf,
    pub traits: FolderTraits,
    /// This process has been found to have permission to add and remove entries here.
    pub is_known_writable: AtomicBool,
}

impl OpenFolder {
    pub fn new(dir: Dir, path: PathBuf, traits: FolderTraits) -> Arc<Self> {
        Arc::new(Self { dir, path, traits, is_known_writable: false.into() })
    }

    /// Opens a subfolder that this peer has just created, and so has the same traits.
    pub fn open(&self, name: &OsStr) -> io::Result<Arc<Self>> {
        Ok(Self::new(self.dir.open_dir_nofollow(name)?, self.path.join(name), self.traits))
    }
}

/// A name in an open folder. An exposed folder itself is `.` in that folder.
#[derive(Clone)]
pub struct DiskEntry {
    pub folder: Arc<OpenFolder>,
    /// The folders between `folder` and `name` that did not exist when the path was resolved.
    pub missing: Vec<OsString>,
    pub name: OsString,
    /// The metadata of whatever had the name, even if that is not served.
    pub metadata: Option<Metadata>,
}

pub type DiskNode = Node<DiskEntry>;

impl DiskEntry {
    pub fn new(folder: Arc<OpenFolder>, name: OsString, metadata: Option<Metadata>) -> Self {
        Self { folder, missing: Vec::new(), name, metadata }
    }

    pub fn stat<'a>(&'a self, metadata: &'a Metadata) -> Stat<'a> {
        Stat { folder: &self.folder, name: &self.name, metadata }
    }

    fn open(&self) -> io::Result<cap_std::fs::File> {
        let mut options = OpenOptions::new();
        // Without `nonblock`, a FIFO put in the file's place would hang the thread.
        options.read(true).follow(FollowSymlinks::No).nonblock(true).maybe_dir(true);
        self.folder.dir.open_with(&self.name, &options)
    }

    /// Reads the metadata again. The name may now belong to another file.
    pub fn current_metadata(&self) -> io::Result<Metadata> {
        self.folder.dir.symlink_metadata(&self.name)
    }
}

/// Opens the file or folder for reading, and returns the metadata of the opened handle.
pub fn open(node: &DiskNode) -> Result<(File, Metadata)> {
    node.existing()?;
    let file = node.handle.open().at(&node.path)?;
    let metadata = file.metadata().at(&node.path)?;
    if metadata.is_file() || (metadata.is_dir() && node.is_folder()) {
        return Ok((file.into_std(), metadata));
    }
    Err(Error::not_found(&node.path))
}

pub struct Resolver {
    pub versions: Versions,
    roots: Arc<Roots>,
    home: HomeFolder,
    /// The exposed paths that have been found on FAT.
    on_fat: RwLock<HashSet<PathBuf>>,
    /// Folder traits, cached by device, inode and birth or change time, since inodes are reused.
    traits: quick_cache::sync::Cache<(u64, u64, Option<i128>), FolderTraits>,
}

/// Why a name is not served although the disk may have it.
#[derive(Clone, Copy)]
enum Hidden {
    Unservable,
    OtherSpelling,
}

impl Resolver {
    pub fn new(home: &Path, roots: Arc<Roots>, versions: Versions) -> Result<Self> {
        let home =
            HomeFolder::open(home).map_err(|cause| Error::of_own_io(&cause, home.display()))?;
        let traits = quick_cache::sync::Cache::new(CACHED_FOLDERS);
        Ok(Self { versions, roots, home, on_fat: RwLock::default(), traits })
    }

    fn root(&self, at: &Location) -> Result<Arc<Root>> {
        self.roots.get(&at.exposure.id()).ok_or_else(|| {
            Kind::Unavailable
                .because(format_args!("the exposure {} is being withdrawn", at.exposure.path))
        })
    }

    pub fn roots(&self) -> &Roots {
        &self.roots
    }

    pub fn key(&self, at: &Location) -> Result<PathKey> {
        Ok(at.names().fold(PathKey::of(&self.root(at)?.path), |key, name| key.join(name)))
    }

    /// Whether [`Resolver::resolve`] and [`open`] can run without waiting for a disk.
    pub fn is_cached(&self, at: &Location) -> bool {
        let Ok(root) = self.root(at) else { return false };
        let mut path = root.path.clone();
        path.extend(at.names());
        !self.on_fat.read().contains(&root.path) && platform::is_cached(&path)
    }

    pub fn is_on_fat(&self, at: &Location) -> bool {
        let on_fat = self.on_fat.read();
        !on_fat.is_empty() && self.root(at).is_ok_and(|root| on_fat.contains(&root.path))
    }

    pub fn resolve(&self, at: &Location) -> Result<DiskNode> {
        let root = self.root(at)?;
        let mut key = PathKey::of(&root.path);
        let mut entry = self.open_root(&root, &key).map_err(|cause| {
            let exposure = &at.exposure.path;
            Kind::Unavailable
                .because(format_args!("the owner of {exposure} cannot reach it on disk: {cause}"))
        })?;
        let mut hidden = None;
        for shown in at.names() {
            let is_folder =
                hidden.is_none() && entry.metadata.as_ref().is_some_and(Metadata::is_dir);
            entry = self.step(entry, is_folder, shown).at(&at.path)?;
            hidden = self.why_hidden(&entry, &key, shown).at(&at.path)?;
            key = key.join(shown);
        }
        let found = match (hidden, &entry.metadata) {
            (Some(Hidden::Unservable), _) => Found::Unservable,
            (Some(Hidden::OtherSpelling), _) => Found::OtherSpelling,
            (None, Some(metadata)) => Found::Present(self.describe(&entry, metadata)),
            (None, None) if entry.missing.is_empty() => Found::Free,
            (None, None) => Found::NoParent,
        };
        Ok(Node::new(at.path.clone(), key, found, entry))
    }

    /// Like [`Versions::describe`], but first samples the contents if the timestamps are coarse.
    pub fn describe(&self, entry: &DiskEntry, metadata: &Metadata) -> Meta {
        self.versions.verify(entry.stat(metadata), || Ok(entry.open()?.into_std()));
        self.versions.describe(entry.stat(metadata))
    }

    /// Resolves one path component: the entry called `shown` in `parent`.
    fn step(&self, mut parent: DiskEntry, is_folder: bool, shown: &str) -> io::Result<DiskEntry> {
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
                return Ok(DiskEntry { name, metadata: None, ..parent });
            }
            opened => opened?,
        };
        let (name, metadata) = names::look_up(&folder.dir, shown)?;
        Ok(DiskEntry::new(folder, name, metadata))
    }

    fn why_hidden(
        &self,
        entry: &DiskEntry,
        folder: &PathKey,
        shown: &str,
    ) -> io::Result<Option<Hidden>> {
        if !self.is_served(folder, shown, entry.metadata.as_ref()) {
            return Ok(Some(Hidden::Unservable));
        }
        let is_other_spelling = entry.metadata.is_some()
            && !entry.folder.traits.is_case_sensitive
            && names::is_other_spelling(&entry.folder.dir, &entry.name)?;
        Ok(is_other_spelling.then_some(Hidden::OtherSpelling))
    }

    fn open_root(&self, root: &Root, key: &PathKey) -> io::Result<DiskEntry> {
        if root.mounted && !platform::is_mount_point(&root.path) {
            return Err(io::Error::other("its disk is not mounted"));
        }
        let (path, name) = match (root.kind, root.path.parent(), root.path.file_name()) {
            (NodeKind::File, Some(parent), Some(name)) => (parent, name),
            _ => (root.path.as_path(), ".".as_ref()),
        };
        let (folder, mut metadata) = self.adopt(platform::open_root(path)?, path.into())?;
        if folder.traits.file_system == FileSystem::Fat {
            self.on_fat.write().insert(root.path.clone());
        }
        if name != "." {
            metadata = folder.dir.symlink_metadata(name)?;
        }
        let is_same_kind =
            if root.kind == NodeKind::Folder { metadata.is_dir() } else { metadata.is_file() };
        if !is_same_kind || self.is_home(&metadata) || self.home.contains(key) {
            return Err(io::Error::other("something else is in its place"));
        }
        Ok(DiskEntry::new(folder, name.into(), Some(metadata)))
    }

    /// Opens a folder by a local path that this peer has stored.
    pub fn open_local(&self, path: &Path) -> io::Result<Arc<OpenFolder>> {
        Ok(self.adopt(platform::open_root(path)?, path.into())?.0)
    }

    fn adopt(&self, dir: Dir, path: PathBuf) -> io::Result<(Arc<OpenFolder>, Metadata)> {
        let metadata = dir.dir_metadata()?;
        let id = (
            metadata.dev(),
            metadata.ino(),
            birth_time(&metadata).or(platform::change_time(&metadata)),
        );
        let traits =
            self.traits.get_or_insert_with(&id, || platform::folder_traits(&dir, &metadata))?;
        Ok((OpenFolder::new(dir, path, traits), metadata))
    }

    /// Opens the folder at `node`.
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

    /// Opens a subfolder, unless it is the home. The check uses the opened handle, because the name
    /// may refer to another folder by now.
    fn open_folder(&self, parent: &OpenFolder, name: &OsStr) -> io::Result<Arc<OpenFolder>> {
        let (opened, metadata) =
            self.adopt(parent.dir.open_dir_nofollow(name)?, parent.path.join(name))?;
        if self.is_home(&metadata) {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(opened)
    }

    pub fn is_home(&self, metadata: &Metadata) -> bool {
        metadata.is_dir() && (metadata.dev(), metadata.ino()) == self.home.id
    }

    pub fn holds_home(&self, key: &PathKey) -> bool {
        self.home.is_within(key)
    }

    /// Whether `name` in `folder` is part of the shared tree. `metadata` is `None` if it does not
    /// exist.
    pub fn is_served(&self, folder: &PathKey, name: &str, metadata: Option<&Metadata>) -> bool {
        let is_home = |found| {
            self.is_home(found)
                || (self.home.has_other_spellings() && self.home.contains(&folder.join(name)))
        };
        !staging::is_temporary(name)
            && metadata.is_none_or(|found| {
                found.is_file() || found.is_symlink() || (found.is_dir() && !is_home(found))
            })
    }
}
