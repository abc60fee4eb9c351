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
pub struct FileDetails {
    pub name: String,
    /// This is `None` for a link, a pipe or a device.
    pub kind: Option<NodeKind>,
    pub is_link: bool,
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
    pub executable: bool,
    pub etag: Option<String>,
}

impl From<FileInfo> for FileDetails {
    fn from(FileInfo { name, kind, size, modified, executable, etag, .. }: FileInfo) -> Self {
        Self { name, kind: Some(kind), is_link: false, size, modified, executable, etag }
    }
}

impl FileDetails {
    pub fn on_disk(path: &Path, metadata: fs::Metadata) -> Self {
        let is = [(metadata.is_dir(), NodeKind::Folder), (metadata.is_file(), NodeKind::File)];
        Self {
            name: platform::shown_name(path.file_name().unwrap_or_default()),
            kind: is.into_iter().find_map(|(is_so, kind)| is_so.then_some(kind)),
            is_link: metadata.is_symlink(),
            size: Some(metadata.len()),
            modified: metadata.modified().ok().and_then(|time| time.try_into().ok()),
            executable: platform::is_executable(&cap_std::fs::Metadata::from_just_metadata(
                metadata,
            )),
            etag: None,
        }
    }

    /// The modification time in seconds since 1970, rounded down.
    pub fn seconds(&self) -> Option<i64> {
        self.modified.map(|time| time.as_second() - i64::from(time.subsec_nanosecond() < 0))
    }

    pub fn has_time_and_executable_bit_of(&self, source: &Self) -> bool {
        (self.seconds(), self.executable) == (source.seconds(), source.executable)
    }

    pub fn is_folder(&self) -> bool {
        self.kind == Some(NodeKind::Folder)
    }
}

/// A local refusal must not become `Denied`, which `cp` takes to mean a drop box in the tree.
pub fn local_error(path: &Path) -> impl Fn(io::Error) -> Error + use<> {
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

    /// A name from a peer must be a single path component, or it could place a file anywhere.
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
    pub async fn stat(&self, client: &FileClient) -> Result<FileDetails> {
        match self {
            Self::Shared(path) => client.stat(path).await.map(FileDetails::from),
            Self::Local(path) => fs::metadata(path)
                .map(|found| FileDetails::on_disk(path, found))
                .map_err(local_error(path)),
        }
    }

    pub async fn existing(&self, client: &FileClient) -> Result<Option<FileDetails>> {
        match self {
            Self::Shared(path) => Ok(client.existing(path).await?.map(FileDetails::from)),
            Self::Local(_) => match self.stat(client).await {
                Err(error) if error.kind == Kind::NotFound => Ok(None),
                found => found.map(Some),
            },
        }
    }

    pub async fn list(&self, client: &FileClient) -> Result<Vec<FileDetails>> {
        match self.clone() {
            Self::Shared(path) => {
                Ok(client.list(&path).await?.entries.into_iter().map(FileDetails::from).collect())
            }
            Self::Local(path) => {
                let details = |entry: io::Result<fs::DirEntry>| {
                    entry.and_then(|e| Ok(FileDetails::on_disk(&e.path(), e.metadata()?)))
                };
                blocking(move || {
                    path.read_dir()
                        .and_then(|all| all.map(details).collect())
                        .map_err(local_error(&path))
                })
                .await
            }
        }
    }

    pub async fn make_folder(&self, client: &FileClient) -> Result<()> {
        match self.clone() {
            // In a drop box the folder may already exist, although it could not be seen.
            Self::Shared(path) => client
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

    pub async fn checksum(&self, client: &FileClient) -> Result<Checksum> {
        match self.clone() {
            Self::Shared(path) => client.checksum(&path).await,
            Self::Local(path) => {
                let hash = |file| {
                    blake3::Hasher::new().update_reader(file).map(|hasher| Checksum::from(&*hasher))
                };
                blocking(move || File::open(&path).and_then(hash).map_err(local_error(&path))).await
            }
        }
    }
}
