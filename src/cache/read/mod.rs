//! Reads. They are validated with the owner, and come from the cache if the owner is unreachable.

mod download;
mod entries;
mod files;

pub use download::read_local;
pub use entries::{EntryReader, PartialListing};
pub use files::FileReader;
