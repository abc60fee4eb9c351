//! The requests and responses of the JSON API. `--json` prints the same types, so fields may be
//! added, but never renamed or removed.

mod access;
mod files;
mod peers;
mod pools;

pub use access::*;
pub use files::*;
use jiff::SignedDuration;
pub use peers::*;
pub use pools::*;
use serde::{Deserialize, Deserializer, Serialize};
use voms::VoPath;

/// Tells the caller about effects that they may not have intended.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Notes {
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AtPath {
    pub path: VoPath,
}

/// Reads a duration as the command line does, which also allows days.
fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SignedDuration>, D::Error> {
    let text = Option::<String>::deserialize(from)?;
    text.map(|text| crate::units::duration(&text).map_err(serde::de::Error::custom)).transpose()
}
