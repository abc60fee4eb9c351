//! Replicates single-writer, signed logs of key/value changes between peers.
//!
//! A [`Node`] is a state machine: events and the time go in, and an [`Output`] comes out. It does
//! no IO, reads no clock and takes all its randomness from its seed, so the simulator runs exactly
//! this code. The *driver* is the caller that stores the rows and sends the frames.
//!
//! The base is the lazy probabilistic broadcast of the VOFS paper. The *origin* (the writer) of a
//! log numbers its updates and pushes them to some neighbours. Each peer forwards an update once
//! and delivers updates in order. A peer that sees a gap fills it with a `require` message, which
//! has a hop limit. This crate adds:
//!
//! - **Signed headers.** The header of each update signs a hash of the log's whole state. Any
//!   peer's live entries and the latest header are thus a snapshot signed by the origin, and the
//!   history of updates is only a cache.
//! - **Digests.** Neighbours regularly compare a hash of their logs. This detects the loss of the
//!   *last* update, which leaves no gap.
//! - **Branches.** A peer whose home is restored from an old copy forks its log. Other peers keep
//!   both branches, and all show the same merge of them until the origin signs that merge.
//!
//! The invariant: the entries that a node shows for a log depend only on which signed states it
//! holds, and it discards a state only in favour of one that includes it.

mod codec;
mod config;
mod log;
mod members;
mod node;
mod overlay;
mod rows;
mod token_bucket;
mod types;
mod update;
mod wire;

pub use config::Config;
pub use log::{Resolver, Version};
pub use node::Node;
pub use types::{
    Change, Counters, Delivery, Id, Keys, Kind, LoadError, MAX_FRAME, MAX_KEY, MAX_UPDATE,
    MAX_VALUE, Millis, Neighbour, Output, PublishError,
};
pub use wire::FrameKind;
