//! How a peer asks an owner whether a path still holds the file or folder that it held before.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::Serial;

use super::Meta;

/// Tells a file or folder from another that has had the same name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileIdentity {
    pub own: u64,
    /// That of the folder which holds it.
    pub folder: u64,
    /// Otherwise another file may have the same identity, and an edit may change it.
    pub is_unique: bool,
}

/// A file together with the files that have replaced it as an editor's saves, or a folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub id: Serial,
    /// That of its latest file.
    pub identity: FileIdentity,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Track {
    /// What the caller has found at the path before. With `None`, it asks for whatever is there.
    pub known: Option<Lineage>,
    /// The owner keeps track of the path until this time.
    pub until: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tracked {
    Present(Lineage, Meta),
    /// It is not there now, but may come back, as it does in the middle of a save.
    Absent,
    Gone,
}
