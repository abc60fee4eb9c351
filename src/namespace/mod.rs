//! The shared tree: who exposes what, and which exposures make up a path. This module does no IO.

mod pool_mark;
mod tree;
mod view;

pub use pool_mark::{MAX_STANDBYS, PoolMark};
use serde::{Deserialize, Serialize};
pub use tree::Tree;
pub use view::{Below, Child, Judge, Layer, Resolved, Standing, View};
use voms::{PeerId, Serial, VoPath};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeKind {
    File,
    Folder,
}

/// A local file or folder with a path in the shared tree, as its owner announces it.
///
/// A modified peer can say anything here, so nothing in it grants a right.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exposure {
    pub peer: PeerId,
    pub path: VoPath,
    pub kind: NodeKind,
    pub read_only: bool,
    /// The claim that covers the exposure. This is `None` until the authority has recorded one.
    pub claim: Option<Serial>,
    /// The time of exposure in milliseconds since 1970. It is greater than the stamp of every
    /// exposure that the owner saw at that path.
    pub stamp: u64,
    /// This is set if the exposure is a pool. `peer` is then the pool's keeper.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<Box<PoolMark>>,
}

impl voms::file::Document for Exposure {
    const FORMAT: u32 = 1;
}

/// Identifies an exposure among those of its peer, which may have several at one path.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ExposureId {
    pub path: VoPath,
    pub stamp: u64,
}

/// Identifies an exposure in the whole VO. A pool stays the same under each of its keepers.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExposureRef {
    Disk(PeerId, ExposureId),
    Pool(Serial),
}

impl Exposure {
    pub fn reference(&self) -> ExposureRef {
        match &self.pool {
            Some(pool) => ExposureRef::Pool(pool.id),
            None => ExposureRef::Disk(self.peer, self.id()),
        }
    }

    /// Whether this is the same pool as `old`, under a later keeper.
    pub fn succeeds(&self, old: &Self) -> bool {
        let pools = self.pool.as_ref().zip(old.pool.as_ref());
        pools.is_some_and(|(new, old)| new.id == old.id && new.epoch > old.epoch)
            && self.path == old.path
    }

    /// Returns `false` if the exposure claims to be a pool, but is not signed with that pool's key.
    pub fn is_genuine(&self) -> bool {
        self.pool.as_ref().is_none_or(|pool| pool.is_signed_for(self.peer, &self.path))
    }

    pub fn id(&self) -> ExposureId {
        ExposureId { path: self.path.clone(), stamp: self.stamp }
    }
}

impl ExposureId {
    /// The key of the exposure's rows, which is the stamp followed by the path.
    pub fn key(&self) -> String {
        format!("{}{}", self.stamp, self.path.key())
    }

    /// Accepts only what [`ExposureId::key`] writes, so that no two keys name one exposure.
    pub fn from_key(key: &str) -> Option<Self> {
        let (stamp, path) = key.split_at(key.find('/')?);
        let id = Self { path: path.parse().ok()?, stamp: stamp.parse().ok()? };
        (id.key() == key).then_some(id)
    }
}
