//! Replicates single-writer, signed logs of key/value changes between peers.
//!
//! A [`Node`] is a value: events and the time go in, and an [`Output`] comes out. It does no IO,
//! reads no clock and draws only on its own seed, so the simulator runs exactly this code.
//!
//! From the lazy probabilistic broadcast of the VOFS paper come numbered updates that are pushed
//! to some neighbours, forwarded once and delivered in order, and a `require` with a hop limit
//! that fills gaps. To that this crate adds:
//!
//! - **Seals.** Each update signs a hash of the log's whole state. Any peer's live entries and
//!   the latest seal are thus a snapshot signed by the origin, and history is only a cache.
//! - **Digests**, which notice that the *last* update was lost.
//! - **Branches.** A home restored from an old copy forks its log. Peers hold both branches and
//!   show the same merge of them until the origin seals that merge.
//!
//! The invariant: what a node shows of a log depends only on which seals it holds, and a seal is
//! given up only for one that includes it.

mod budget;
mod codec;
mod config;
mod log;
mod members;
mod node;
mod overlay;
mod rows;
mod seal;
mod types;
mod wire;

pub use config::Config;
pub use node::Node;
pub use types::{
    Change, Counters, Delivery, Id, Keys, Kind, LoadError, MAX_FRAME, MAX_KEY, MAX_UPDATE,
    MAX_VALUE, Millis, Neighbour, Output, PublishError,
};
pub use wire::FrameKind;
