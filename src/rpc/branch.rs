//! The calls with which a pool stores objects on another peer's offer.

use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use voms::{Secret, Serial};

use super::frame;
use crate::{
    error::Result,
    shard::{Group, MAX_OBJECT_BYTES, Name, Room},
    streams::ByteStream,
};

pub const NAMES_AT_ONCE: usize = 1000;

#[derive(Debug, Serialize, Deserialize)]
pub struct ShelfCall {
    pub offer: Serial,
    /// Its hash names the pool's folder, so only those with the pool's key get at that.
    pub pass: Secret,
    pub action: Action,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// With the length of the bytes that follow.
    Put(Name, usize),
    Get(Name),
    Delete(Vec<Name>),
    List(Group),
    Room,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShelfAnswer {
    /// After a list, its batches follow.
    Done,
    /// The bytes follow.
    Found(usize),
    Missing,
    Room(Room),
}

/// Exactly `length` bytes.
pub async fn object(mut bytes: ByteStream, length: usize) -> Result<Bytes> {
    let mut object = BytesMut::with_capacity(length.min(MAX_OBJECT_BYTES));
    while let Some(chunk) = bytes.try_next().await? {
        if object.len() + chunk.len() > length.min(MAX_OBJECT_BYTES) {
            return Err(frame::unexpected());
        }
        object.extend_from_slice(&chunk);
    }
    (object.len() == length).then(|| object.freeze()).ok_or_else(frame::unexpected)
}
