//! A file or folder on this machine or in the shared tree, so that `cp` can treat both alike.

use std::{
    ffi::OsString,
    fmt,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use voms::VoPath;

use crate::{
    api::types::FileInfo,
    backend::Checksum,
    cli::client::FileClient,
    error::{Error, Kind, Result, blocking},
    namespace::NodeKind,
    platform,
};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum CopyEndpoint {
    Local(PathBuf),
    Shared(VoPath),
}

#[derive(Clone)]
pub struct Node {
    pub name: String,
    /// None for a link, a pipe or a device.
    pub kind: Option<NodeKind>,
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
    pub executable: bool,
    pub etag: Option<String>,
}

impl From<FileInfo> for Node {
    fn from(FileInfo { name, kind, size, modified, executable, etag, .. }: FileInfo) -> Self {
        Self { name, kind: Some(kind), size, modified, executable, etag }
    }
}

impl Node {
    pub fn on_disk(path: &Path, metadata: fs::Metadata) -> Self {
        let is = [(metadata.is_dir(), NodeKind::Folder), (metadata.is_file(), NodeKind::File)];
        Self {
            name: platform::shown_name(path.file_name().unwrap_or_default()),
            kind: is.into_iter().find_map(|(is_so, kind)| is_so.then_some(kind)),
            size: Some(metadata.len()),
            modified: metadata.modified().ok().and_then(|time| time.try_into().ok()),
            executable: platform::is_executable(&cap_std::fs::Metadata::from_just_metadata(
                metadata,
            )),
            etag: None,
        }
    }

    /// Its time, as a peer takes it.
    pub fn seconds(&self) -> Option<i64> {
        self.modified.map(|time| time.as_second()).filter(|seconds| *seconds >= 0)
    }

    pub fn is_folder(&self) -> bool {
        self.kind == Some(NodeKind::Folder)
    }
}

/// A local refusal must not become `Denied`, which `cp` takes to mean a drop box in the tree.
pub fn failed(path: &Path) -> impl Fn(io::Error) -> Error + use<> {
    let path = path.display().to_string();
    move |cause| match cause.kind() {
        io::ErrorKind::NotFound => Kind::NotFound.because(format_args!("{path} does not exist")),
        _ => Error::of_own_io(&cause, &path),
    }
}

impl fmt::Display for CopyEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Shared(path) => write!(f, "@{path}"),
        }
    }
}

impl CopyEndpoint {
    pub fn parse(word: &OsString) -> Result<Self> {
        match word.to_str().filter(|word| word.starts_with('@')) {
            Some(path) => Ok(Self::Shared(path.strip_suffix("/.").unwrap_or(path).parse()?)),
            None => Ok(Self::Local(word.into())),
        }
    }

    /// A name from a peer must be one name, or it could place a file anywhere.
    pub fn join(&self, name: &str) -> Result<Self> {
        match self {
            Self::Shared(path) => Ok(Self::Shared(path.join(name)?)),
            Self::Local(path) => {
                let is_one_name = |name: &OsString| Path::new(name).file_name() == Some(name);
                let found = platform::disk_name(name).filter(is_one_name);
                let unfit =
                    || Kind::Invalid.because(format_args!("{self} cannot hold the name {name:?}"));
                Ok(Self::Local(path.join(found.ok_or_else(unfit)?)))
            }
        }
    }

    /// A link that the user names is followed.
    pub async fn stat(&self, tree: &FileClient) -> Result<Node> {
        match self {
            Self::Shared(path) => tree.stat(path).await.map(Node::from),
            Self::Local(path) => {
                fs::metadata(path).map(|found| Node::on_disk(path, found)).map_err(failed(path))
            }
        }
    }

    pub async fn occupant(&self, tree: &FileClient) -> Result<Option<Node>> {
        match self {
            Self::Shared(path) => Ok(tree.occupant(path).await?.map(Node::from)),
            Self::Local(_) => match self.stat(tree).await {
                Err(error) if error.kind == Kind::NotFound => Ok(None),
                found => found.map(Some),
            },
        }
    }

    pub async fn list(&self, tree: &FileClient) -> Result<Vec<Node>> {
        match self.clone() {
            Self::Shared(path) => {
                Ok(tree.list(&path).await?.entries.into_iter().map(Node::from).collect())
            }
            Self::Local(path) => {
                let node = |entry: io::Result<fs::DirEntry>| {
                    entry.and_then(|e| Ok(Node::on_disk(&e.path(), e.metadata()?)))
                };
                blocking(move || {
                    path.read_dir().and_then(|all| all.map(node).collect()).map_err(failed(&path))
                })
                .await
            }
        }
    }

    pub async fn make_folder(&self, tree: &FileClient) -> Result<()> {
        match self.clone() {
            // In a drop box it may have been there unseen.
            Self::Shared(path) => tree
                .make_folder(&path)
                .await
                .or_else(|error| if error.kind == Kind::Unsuitable { Ok(()) } else { Err(error) }),
            Self::Local(path) => {
                let make = move || {
                    fs::create_dir(&path).and_then(|()| voms::file::sync_parent(&path)).map_err(
                        |cause| {
                            Error::of_own_io(&cause, format_args!("cannot make {}", path.display()))
                        },
                    )
                };
                blocking(make).await
            }
        }
    }

    pub async fn checksum(&self, tree: &FileClient) -> Result<Checksum> {
        match self.clone() {
            Self::Shared(path) => tree.checksum(&path).await,
            Self::Local(path) => {
                let hash = |file| {
                    blake3::Hasher::new().update_reader(file).map(|hasher| Checksum::from(&*hasher))
                };
                blocking(move || File::open(&path).and_then(hash).map_err(failed(&path))).await
            }
        }
    }
}
