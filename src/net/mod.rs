//! Authenticated streams between peers, and from the command line to a peer.

mod dial;
pub mod hooks;
pub mod tls;

pub use dial::{Connection, Stream, connect, dial};
