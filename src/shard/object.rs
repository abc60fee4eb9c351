//! The interface to the storage behind a branch: named objects, which hold only ciphertext.

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{error::Result, streams::TryStream};

/// The size of the largest piece, plus its header and seal.
pub const MAX_OBJECT_BYTES: usize = (4 << 20) + 4096;

/// The name of an object, which is safe to use as a file name on any system. Its first two
/// characters name the subfolder that the object goes in.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ObjectName(String);

/// A set of objects that are listed together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ObjectGroup {
    Shards,
    /// The objects whose names start with [`ObjectName::METADATA_PREFIX`]. They belong to the layer
    /// that keeps the blobs' descriptions, and may use space that is denied to shards.
    #[serde(rename = "notes")]
    Metadata,
}

/// How much more a branch can store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capacity {
    /// The bytes that are free for shards, or `None` if no limit is known.
    pub free: Option<u64>,
    /// The lender wants the space back. The branch still serves reads, and accepts no writes.
    pub withdrawn: bool,
}

#[async_trait]
pub trait ObjectStorage: Send + Sync {
    /// Stores the object atomically and durably, replacing any object of that name.
    async fn put(&self, name: &ObjectName, bytes: Bytes) -> Result<()>;

    /// Returns `None` only if the storage is reachable and the object is not in it.
    async fn get(&self, name: &ObjectName) -> Result<Option<Bytes>>;

    async fn delete(&self, names: Vec<ObjectName>) -> Result<()>;

    /// Lists the names in batches, in no particular order.
    async fn list(&self, group: ObjectGroup) -> Result<TryStream<Vec<ObjectName>>>;

    async fn capacity(&self) -> Result<Capacity>;
}

impl ObjectGroup {
    pub const ALL: [Self; 2] = [Self::Shards, Self::Metadata];
}

impl ObjectName {
    pub const METADATA_PREFIX: &str = "nt";
    /// Starts the names of log records. Records accumulate, so they must leave space for the
    /// snapshot that will replace them.
    pub const LOG_PREFIX: &str = "nt.log";

    /// The caller guarantees that `text` is a valid name.
    pub fn new_unchecked(text: String) -> Self {
        Self(text)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn subfolder(&self) -> &str {
        &self.0[..2]
    }

    pub fn group(&self) -> ObjectGroup {
        if self.subfolder() == Self::METADATA_PREFIX {
            ObjectGroup::Metadata
        } else {
            ObjectGroup::Shards
        }
    }
}

impl TryFrom<String> for ObjectName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_word = |word: &str| {
            !word.is_empty() && word.bytes().all(|c| c.is_ascii_digit() || c.is_ascii_lowercase())
        };
        let is_well_formed = text.len() <= 120 && text.split('.').all(is_word);
        let has_subfolder = text.get(..2).is_some_and(|prefix| {
            prefix == Self::METADATA_PREFIX || u8::from_str_radix(prefix, 16).is_ok()
        });
        if is_well_formed && has_subfolder {
            Ok(Self(text))
        } else {
            Err("invalid name for an object of a pool")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_lead_out_of_its_folder() {
        for bad in ["", "a", "..", "ab/c", "ab..c", "ab.", "+a", "AB", "ab\\c", "zz.1", "\u{e5}b"] {
            assert!(ObjectName::try_from(bad.to_owned()).is_err(), "{bad}");
        }
        for good in ["0f3a.12.3", "nt.log.1"] {
            assert!(ObjectName::try_from(good.to_owned()).is_ok(), "{good}");
        }
    }
}
