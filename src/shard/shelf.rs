//! What a branch has to do: keep named objects. It sees only ciphertext.

use std::fmt;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{error::Result, streams::TryStream};

/// The largest unit, with its header and seal.
pub const MAX_OBJECT_BYTES: usize = (4 << 20) + 4096;

/// Fit to be a file's name anywhere. Its first two characters name the folder that it goes in.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

/// The objects that are listed together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Group {
    Shards,
    /// Those whose names start with [`Group::NOTES`]. They are for whoever keeps the blobs'
    /// descriptions, and may use room that shards may not.
    Notes,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    /// For shards; none if nothing is known of a limit.
    pub free: Option<u64>,
    /// Its owner wants it back: it still gives what it has, and takes no more.
    pub withdrawn: bool,
}

#[async_trait]
pub trait Shelf: Send + Sync {
    /// Whole and durably, in place of any object of that name.
    async fn put(&self, name: &Name, bytes: Bytes) -> Result<()>;

    /// `None` only if the shelf is there and the object is not.
    async fn get(&self, name: &Name) -> Result<Option<Bytes>>;

    async fn delete(&self, names: Vec<Name>) -> Result<()>;

    /// In batches, and in no order.
    async fn list(&self, group: Group) -> Result<TryStream<Vec<Name>>>;

    async fn room(&self) -> Result<Room>;
}

impl Group {
    pub const NOTES: &str = "nt";
    /// Starts the names of notes that pile up. They leave room for the one that will replace them.
    pub const LOG: &str = "nt.log";
}

impl Name {
    /// For text that is known to be a name.
    pub fn of(text: fmt::Arguments<'_>) -> Self {
        Self(text.to_string())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn folder(&self) -> &str {
        &self.0[..2]
    }

    pub fn group(&self) -> Group {
        if self.folder() == Group::NOTES { Group::Notes } else { Group::Shards }
    }
}

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_word = |word: &str| {
            !word.is_empty() && word.bytes().all(|c| c.is_ascii_digit() || c.is_ascii_lowercase())
        };
        let is_fit = text.len() <= 120 && text.split('.').all(is_word);
        let is_filed = text
            .get(..2)
            .is_some_and(|start| start == Group::NOTES || u8::from_str_radix(start, 16).is_ok());
        if is_fit && is_filed { Ok(Self(text)) } else { Err("that is no name of a shard") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_lead_out_of_its_folder() {
        for bad in ["", "a", "..", "ab/c", "ab..c", "ab.", "+a", "AB", "ab\\c", "zz.1", "\u{e5}b"] {
            assert!(Name::try_from(bad.to_owned()).is_err(), "{bad}");
        }
        assert!(
            ["0f3a.12.3", "nt.log.1"].iter().all(|good| Name::try_from((*good).to_owned()).is_ok())
        );
    }
}
