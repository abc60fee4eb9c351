//! The replicated log in which a pool stores its directory.

mod follow;
pub mod replication;
pub mod segment;
pub mod succession;
mod survey;
