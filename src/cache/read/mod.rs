//! Reads. They are validated with the owner, and come from the cache if the owner is unreachable.

mod blocks;
mod download;
mod entries;
mod files;
mod leased;
mod opening;

pub use blocks::BlockReader;
pub use download::read_local;
pub use entries::{EntryReader, PartialListing};
pub use files::FileReader;
pub use leased::LeasedReader;
pub use opening::Opener;
