//! VOFS: a peer-to-peer file system for a virtual organization. `docs/architecture.md` is the map.
//!
//! The command line, the JSON API and WebDAV are the interfaces that stay stable. This library
//! exists for the binary, its tests and its benchmarks, and promises nothing.

// The in-memory VO of the scenario tests names this crate as they do.
#[cfg(test)]
extern crate self as vofs;

mod api;
mod audit;
mod auth;
mod authority;
mod backend;
mod backoff;
mod cache;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod clock;
mod dav;
#[doc(hidden)]
pub mod error;
mod files;
mod fuse;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod gossip;
mod hashing;
mod jobs;
mod keyed;
mod local;
#[cfg(test)]
#[path = "../tests/scenarios/harness/memory.rs"]
pub mod memory;
mod mounting;
#[doc(hidden)]
pub mod namespace;
mod net;
mod offer;
mod owner;
mod peer;
#[doc(hidden)]
pub mod pep;
mod platform;
mod pool;
mod rpc;
mod server;
#[doc(hidden)]
pub mod shard;
mod shared_sync;
mod state;
mod store;
mod streams;
mod units;
mod web;

pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");
