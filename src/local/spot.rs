//! Confinement: the only way from a VO path to the disk.
//!
//! The way is walked one name at a time from the exposure's root, each step relative to the folder
//! opened before and never through a link. So no path, link or race leaves the exposed folder.

use std::{
    ffi::OsString,
    fs::File,
    io,
    path::PathBuf,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use cap_fs_ext::{
    DirExt, FollowSymlinks, MetadataExt, OpenOptionsFollowExt, OpenOptionsMaybeDirExt,
    OpenOptionsSyncExt,
};
use cap_std::fs::{Dir, Metadata, OpenOptions};
use voms::VoPath;

use super::{At, Disk, Root, names, staging};
use crate::{
    backend::{ETag, Meta},
    error::{Error, Kind, Result},
    namespace::NodeKind,
    owner::{Key, no_folder},
    pep::Permit,
    platform,
};

/// An open folder, and where it was found.
pub struct Folder {
    pub dir: Dir,
    pub path: PathBuf,
}

impl Folder {
    pub fn open(&self, name: &std::ffi::OsStr) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { dir: self.dir.open_dir_nofollow(name)?, path: self.path.join(name) }))
    }
}

pub enum Found {
    Free,
    Served(Metadata),
    /// A link, a device, a pipe, a socket, a temporary file or the peer's home. It is not shown,
    /// and not replaced.
    Hidden,
}

/// A name in an open folder of an exposure. An exposed folder itself is `.` in that folder.
pub struct Spot {
    pub permit: Permit,
    pub key: Key,
    pub folder: Arc<Folder>,
    pub name: OsString,
    pub found: Found,
}

impl Disk {
    pub(super) fn root(&self, permit: &Permit) -> Result<Arc<Root>> {
        let exposure = &permit.layer().exposure;
        self.roots.get(&exposure.id()).ok_or_else(|| {
            Kind::Unavailable
                .because(format_args!("the exposure {} is being withdrawn", exposure.path))
        })
    }

    pub(super) fn key(&self, permit: &Permit) -> Result<Key> {
        Ok(permit.names().fold(Key::of(&self.root(permit)?.path), |key, name| key.join(name)))
    }

    /// Fails with `NotFound` only if a folder on the way is missing.
    pub(super) fn locate(&self, permit: &Permit) -> Result<Spot> {
        let (root, path) = (self.root(permit)?, permit.path());
        let mut key = Key::of(&root.path);
        let (mut folder, mut name, mut found) = self.open_root(&root, &key).map_err(|cause| {
            let exposure = &permit.layer().exposure.path;
            Kind::Unavailable
                .because(format_args!("the owner of {exposure} cannot reach it on disk: {cause}"))
        })?;
        let exact = !permit.is_root() && !permit.root().is_uniform();
        for shown in permit.names() {
            if !matches!(&found, Found::Served(metadata) if metadata.is_dir()) {
                return Err(Error::not_found(path));
            }
            if name != "." {
                folder = self.enter(&folder, &name).at(path)?;
            }
            let metadata;
            (name, metadata) = names::look_up(&folder.dir, shown).at(path)?;
            found = match metadata {
                Some(metadata)
                    if exact && names::is_alias(&folder.dir, &name, &metadata).at(path)? =>
                {
                    Found::Hidden
                }
                metadata => self.classify(shown, metadata),
            };
            key = key.join(shown);
        }
        Ok(Spot { permit: permit.clone(), key, folder, name, found })
    }

    /// As [`Disk::locate`], for something that is to be made or replaced.
    pub(super) fn locate_target(&self, permit: &Permit) -> Result<Spot> {
        let path = permit.path();
        match self.locate(permit) {
            Err(error) if error.kind == Kind::NotFound => Err(no_folder(path)),
            Ok(Spot { found: Found::Hidden, .. }) => Err(Kind::Denied.because(format_args!(
                "{path} is a link or another thing that VOFS does not serve: choose another name"
            ))),
            spot => spot,
        }
    }

    fn open_root(&self, root: &Root, key: &Key) -> io::Result<(Arc<Folder>, OsString, Found)> {
        if root.mounted && !platform::is_mount_point(&root.path) {
            return Err(io::Error::other("its disk is not mounted"));
        }
        let (path, name) = match (root.kind, root.path.parent(), root.path.file_name()) {
            (NodeKind::File, Some(parent), Some(name)) => (parent, name),
            _ => (root.path.as_path(), ".".as_ref()),
        };
        let dir = platform::open_root(path)?;
        let metadata = if name == "." { dir.dir_metadata() } else { dir.symlink_metadata(name) }?;
        let same_kind = metadata.is_dir() == (root.kind == NodeKind::Folder);
        match self.classify("", Some(metadata)) {
            found @ Found::Served(_) if same_kind && !key.is_within(&self.home) => {
                Ok((Arc::new(Folder { dir, path: path.into() }), name.into(), found))
            }
            _ => Err(io::Error::other("something else is in its place")),
        }
    }

    /// Opens a folder, and checks the open one, since the name may have changed hands.
    pub(super) fn enter(&self, folder: &Folder, name: &std::ffi::OsStr) -> io::Result<Arc<Folder>> {
        let entered = folder.open(name)?;
        if self.is_home(&entered.dir.dir_metadata()?) {
            Err(io::ErrorKind::NotFound.into())
        } else {
            Ok(entered)
        }
    }

    pub(super) fn is_home(&self, metadata: &Metadata) -> bool {
        metadata.is_dir() && (metadata.dev(), metadata.ino()) == self.home_id
    }

    pub(super) fn classify(&self, name: &str, metadata: Option<Metadata>) -> Found {
        match metadata {
            _ if staging::is_temporary(name) => Found::Hidden,
            None => Found::Free,
            Some(found) if found.is_file() || (found.is_dir() && !self.is_home(&found)) => {
                Found::Served(found)
            }
            Some(_) => Found::Hidden,
        }
    }
}

impl Spot {
    pub fn path(&self) -> &VoPath {
        self.permit.path()
    }

    pub fn metadata(&self) -> Option<&Metadata> {
        match &self.found {
            Found::Served(metadata) => Some(metadata),
            _ => None,
        }
    }

    pub fn meta(&self) -> Option<Meta> {
        self.metadata().map(meta_of)
    }

    /// What is there now, which may not be what was found.
    pub fn look(&self) -> Option<Meta> {
        self.folder.dir.symlink_metadata(&self.name).ok().as_ref().map(meta_of)
    }

    pub fn existing(&self) -> Result<Meta> {
        self.meta().ok_or_else(|| Error::not_found(self.path()))
    }

    pub fn is_folder(&self) -> bool {
        self.metadata().is_some_and(Metadata::is_dir)
    }

    /// Opens the file or folder for reading, and describes the very one that was opened.
    pub fn open(&self) -> Result<(File, Meta)> {
        let mut options = OpenOptions::new();
        // Without `nonblock`, a pipe put in the file's place would hang the thread.
        options.read(true).follow(FollowSymlinks::No).nonblock(true).maybe_dir(true);
        let file = self.folder.dir.open_with(&self.name, &options).at(self.path())?;
        let metadata = file.metadata().at(self.path())?;
        if metadata.is_file() || (metadata.is_dir() && self.is_folder()) {
            return Ok((file.into_std(), meta_of(&metadata)));
        }
        Err(Error::not_found(self.path()))
    }
}

pub fn meta_of_file(file: &File) -> io::Result<Meta> {
    Ok(meta_of(&Metadata::from_file(file)?))
}

/// The tag survives a rename and a change of mode, as mount clients expect. The time of birth is
/// in it because file systems reuse inode numbers at once, and clients can set the modified time.
pub fn meta_of(metadata: &Metadata) -> Meta {
    let nanos = |time: cap_std::time::SystemTime| match time.into_std().duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let modified = metadata.modified().map_or(0, nanos);
    let created = metadata.created().ok().map(nanos);
    let size = if metadata.is_dir() { 0 } else { metadata.len() };
    let parts = [metadata.ino().into(), size.into(), modified, created.unwrap_or(0)];
    let seconds = |nanos: i128| nanos.div_euclid(1_000_000_000) as i64;
    Meta {
        kind: if metadata.is_dir() { NodeKind::Folder } else { NodeKind::File },
        size,
        modified: seconds(modified),
        created: seconds(created.unwrap_or(modified)),
        etag: Some(ETag(hash64(parts.map(i128::to_le_bytes).as_flattened()))),
        executable: platform::is_executable(metadata),
    }
}

pub fn hash64(bytes: &[u8]) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(bytes).as_bytes();
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}

/// The time that a client gave in seconds since 1970, or now.
pub fn system_time(seconds: Option<i64>) -> SystemTime {
    let given = seconds.and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    given.and_then(|time| time.try_into().ok()).unwrap_or_else(SystemTime::now)
}
