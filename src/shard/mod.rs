//! Stores blobs of bytes on branches as sealed shards, and reads them back. This layer knows
//! nothing of files: whoever writes a [`Blob`] keeps its description, and says when it is no longer
//! needed.
//!
//! A blob is cut into *stripes*, and a stripe into *pieces*. A stripe has as many *slots* as its
//! [`Level`] is wide. Each slot holds one piece (data, a copy of data, or parity), sealed, as one
//! *shard* on one branch. No two slots of a stripe are in the same *failure domain*, which is one
//! peer or one bucket.

mod blob;
mod blob_store;
mod branch;
mod coding;
mod damage;
mod fetch;
mod folder;
mod level;
mod memory_budget;
mod object;
mod placement;
mod rate_limiter;
mod read;
mod repair;
mod s3;
mod seal;
#[cfg(test)]
mod tests;
mod write;

pub use blob::{Blob, BlobId, Layout};
pub use blob_store::{BlobRef, BlobStore};
pub use branch::{Branch, BranchNo};
pub use coding::Stripe;
pub use damage::ShardLocation;
pub use folder::ObjectFolder;
pub use level::Level;
pub use object::{Capacity, MAX_OBJECT_BYTES, ObjectGroup, ObjectName, ObjectStorage};
pub use rate_limiter::RateLimiter;
pub use repair::VerifyCounts;
pub use s3::Bucket;
pub use seal::{OpenError, PoolKey};
