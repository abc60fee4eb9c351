//! The storage behind a pool's branches.

pub mod offer_storage;
