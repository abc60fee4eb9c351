//! Spreads blobs of bytes over branches, as sealed shards, and gets them back. It knows nothing of
//! files: whoever writes a [`Blob`] keeps its description, and says when it is no longer needed.
//!
//! A blob is cut into stripes, and a stripe into pieces. Each of a stripe's slots holds one piece
//! (data, a copy of it, or parity) as one shard, and no two slots are at one site.

mod array;
mod blob;
mod branch;
mod budget;
mod code;
mod crew;
mod fetch;
mod folder;
mod level;
mod mend;
mod pace;
mod read;
mod s3;
mod seal;
mod shelf;
#[cfg(test)]
pub mod tests;
mod write;

pub use array::{Array, Damage, Lease};
pub use blob::{Blob, BlobId, Layout};
pub use branch::{Branch, BranchNo};
pub use code::Stripe;
pub use folder::Folder;
pub use level::Level;
pub use mend::Faults;
pub use pace::RateLimiter;
pub use s3::Bucket;
pub use seal::PoolKey;
pub use shelf::{Group, MAX_OBJECT_BYTES, Name, Room, Shelf};
