//! Markers: empty objects on a branch, whose meaning lies in their names. The seal proves that a
//! peer with the pool's key wrote them.

use bytes::Bytes;
use voms::PeerId;

use crate::{
    error::Result,
    pool::directory::Position,
    shard::{Branch, ObjectName, PoolKey},
};

const PREFIX: &str = ObjectName::METADATA_PREFIX;

/// A fence tells the keepers of earlier epochs that they have been replaced.
pub fn fence(epoch: u32) -> ObjectName {
    ObjectName::new_unchecked(format!("{PREFIX}.fence.{epoch}"))
}

/// Whether `branch` has a fence against the keeper of `epoch`.
pub async fn is_fenced(branch: &Branch, key: &PoolKey, epoch: u32) -> Result<bool> {
    let fence = fence(epoch + 1);
    Ok(branch.get(&fence).await?.is_some_and(|found| key.open(&fence, found).is_ok()))
}

/// A bid says that `peer` is trying to become the keeper for `epoch`.
pub fn bid(epoch: u32, peer: PeerId) -> ObjectName {
    ObjectName::new_unchecked(format!("{PREFIX}.bid.{epoch}.{peer}"))
}

/// A watermark says that the log has reached a position, even on a branch that holds none of the
/// latest records.
pub fn watermark(Position { epoch, seq }: Position) -> ObjectName {
    ObjectName::new_unchecked(format!("{PREFIX}.mark.{epoch}.{seq}"))
}

/// The inverse of [`watermark`].
pub fn parse_watermark(name: &ObjectName) -> Option<Position> {
    let [_, "mark", epoch, seq] = name.as_str().split('.').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(Position { epoch: epoch.parse().ok()?, seq: seq.parse().ok()? })
}

/// Makes the object for a marker.
pub fn seal(key: &PoolKey, name: ObjectName) -> (ObjectName, Bytes) {
    let object = key.seal(&name, &[]);
    (name, object)
}
