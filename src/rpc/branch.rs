//! The calls with which a pool stores objects on another peer's offer.

use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use voms::{Secret, Serial};

use super::frame;
use crate::{
    error::Result,
    shard::{Capacity, MAX_OBJECT_BYTES, ObjectGroup, ObjectName},
    streams::ByteStream,
};

/// The most names that one delete call, or one frame of a listing, carries.
pub const MAX_NAMES_PER_FRAME: usize = 1000;

#[derive(Debug, Serialize, Deserialize)]
pub struct BranchCall {
    pub offer: Serial,
    /// The hash of this secret names the pool's folder within the offer, so only a peer with the
    /// pool's key can reach that folder.
    #[serde(rename = "pass")]
    pub secret: Secret,
    pub action: BranchAction,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BranchAction {
    /// The number is the length of the object, whose bytes follow the call.
    Put(ObjectName, usize),
    Get(ObjectName),
    Delete(Vec<ObjectName>),
    List(ObjectGroup),
    #[serde(rename = "room")]
    Capacity,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BranchAnswer {
    /// If the call was a listing, the batches of names follow.
    Done,
    /// The number is the length of the object, whose bytes follow the answer.
    Found(usize),
    Missing,
    #[serde(rename = "room")]
    Capacity(Capacity),
}

/// Reads an object from `bytes`, and fails unless it has exactly `length` bytes.
pub async fn read_object(mut bytes: ByteStream, length: usize) -> Result<Bytes> {
    let limit = length.min(MAX_OBJECT_BYTES);
    let mut object = BytesMut::with_capacity(limit);
    while let Some(chunk) = bytes.try_next().await? {
        if object.len() + chunk.len() > limit {
            return Err(frame::unexpected());
        }
        object.extend_from_slice(&chunk);
    }
    if object.len() != length {
        return Err(frame::unexpected());
    }
    Ok(object.freeze())
}
