//! The types of the routes for files, exposures and conflicts.

use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Rights, UserName, VoPath};

use crate::{
    backend::{Attributes, Conflict, Entry},
    cache::{CacheFlags, QueuedInfo},
    namespace::NodeKind,
};

/// A file or a folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileInfo {
    pub name: String,
    pub kind: NodeKind,
    /// This is `None` for a folder, and for a file whose owner has not reported its size.
    pub size: Option<u64>,
    /// This is `None` for a folder that only leads to exposures.
    pub modified: Option<Timestamp>,
    /// The ETag, without its quotes.
    pub etag: Option<String>,
    pub executable: bool,
    #[serde(flatten)]
    pub marks: CacheFlags,
}

impl FileInfo {
    pub fn new(Entry { name, meta, .. }: Entry, marks: CacheFlags) -> Self {
        let has_time = meta.etag.is_some() || meta.modified != 0;
        Self {
            name,
            kind: meta.kind,
            size: (!meta.is_folder() && meta.etag.is_some()).then_some(meta.size),
            modified: if has_time { Timestamp::from_second(meta.modified).ok() } else { None },
            etag: meta.etag.map(|etag| etag.to_string()),
            executable: meta.executable,
            marks,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListingQuery {
    pub path: VoPath,
    /// Leaves the entries out.
    #[serde(default)]
    pub shallow: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub path: VoPath,
    /// The caller's rights at the path.
    pub rights: Rights,
    #[serde(flatten)]
    pub own: FileInfo,
    /// The entries are in no order. This must be the last field, because it is streamed.
    pub entries: Vec<FileInfo>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Found {
    pub path: VoPath,
    #[serde(flatten)]
    pub info: FileInfo,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SearchResults {
    pub found: Vec<Found>,
    /// The reason for each part of the tree that could not be searched.
    pub gaps: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewExposure {
    /// This path must be absolute.
    pub local: PathBuf,
    pub path: VoPath,
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExposureState {
    /// The ACLs of its claim govern it.
    Shared,
    /// It has no claim, so only its user can open it.
    Private,
    /// Someone else's claim keeps it out of the tree. Only its own peer lists it.
    Refused,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExposureInfo {
    pub path: VoPath,
    pub kind: NodeKind,
    pub owner: UserName,
    pub peer: PeerId,
    pub online: bool,
    pub read_only: bool,
    pub state: ExposureState,
    /// Of two exposures at one path, the later one has the greater stamp.
    pub stamp: u64,
    /// Only the user of the exposing peer is shown this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<PathBuf>,
    /// If this is set, the exposure is a pool, and `peer` is its keeper.
    #[serde(default)]
    pub pool: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Symlink {
    pub name: String,
    pub target: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct FolderSymlinks {
    pub links: Vec<Symlink>,
    /// One message for each special file in the folder, and each link that could not be read.
    pub left_out: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NewSymlink {
    pub path: VoPath,
    pub target: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountPoint {
    pub dir: PathBuf,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LocalPath {
    pub local: Option<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LocalFolder {
    pub local: PathBuf,
    pub parent: Option<PathBuf>,
    pub folders: Vec<PathBuf>,
}

/// A version that is not at the path that it was written to: it lost a conflict, or was refused.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum DisplacedVersion {
    Conflict(Conflict),
    Refused(QueuedInfo),
}

/// Without an id, the list of conflicts is cleared. With one, that queued write is discarded.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForgetQuery {
    pub id: Option<voms::Serial>,
}

/// Gives a copy what its source has besides contents.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewAttributes {
    pub path: VoPath,
    /// In seconds since 1970.
    pub modified: Option<i64>,
    pub executable: Option<bool>,
    #[serde(default)]
    pub attributes: Attributes,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LockInfo {
    pub path: VoPath,
    pub holder: UserName,
    /// How the program that took the lock described itself.
    pub client: String,
    pub shared: bool,
    /// The lock also covers everything below the path.
    pub deep: bool,
    pub expires: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LockList {
    pub locks: Vec<LockInfo>,
    /// The reason for each exposure whose locks may be missing.
    pub gaps: Vec<String>,
}
