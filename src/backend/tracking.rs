//! How a peer asks an owner whether a path still holds the file or folder that it held before.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::Serial;

use super::Meta;

/// Distinguishes a file or folder from others that have had the same name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileIdentity {
    pub own: u64,
    /// The identity of the parent folder.
    pub folder: u64,
    /// If false, another file may have the same identity, and an edit may change it.
    pub is_unique: bool,
}

/// A folder, or a file followed through the replacements that an editor's saves make.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub id: Serial,
    /// The identity of the latest file in the lineage.
    pub identity: FileIdentity,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Track {
    /// What the caller found at the path before. `None` asks for whatever is there now.
    pub known: Option<Lineage>,
    /// The owner keeps track of the path until this time.
    pub until: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tracked {
    Present(Lineage, Meta),
    /// The file is missing but may come back, as it does in the middle of a save.
    Absent,
    Gone,
}
