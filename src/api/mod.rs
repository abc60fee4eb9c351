//! The JSON API, which the commands and the web page use. `docs/openapi.yaml` describes it.
//!
//! `routes` lists every route. A handler's extractor from `callers` decides who may call it.

pub mod callers;
mod handlers;
mod router;
mod routes;
pub mod types;

use std::sync::Arc;

#[cfg(test)]
pub use handlers::public::OPENAPI;
use http::{header, request::Parts, uri::Authority};
pub use router::{Router, Routes};
pub use routes::{client_routes, public_routes};

use crate::peer::Peer;

/// Every path below this belongs to the peer, and is not part of the shared tree.
pub const PREFIX: &str = "/.vofs/";
const ROOT: &str = "/.vofs/api/v1";

pub type PeerState = axum::extract::State<Arc<Peer>>;

/// The full path of a route such as `pools/status`.
pub fn path(route: &str) -> String {
    format!("{ROOT}/{route}")
}

/// The host and port by which the client knows this peer.
pub fn requested_host(head: &Parts) -> Option<Authority> {
    let from_header = || head.headers.get(header::HOST)?.to_str().ok()?.parse().ok();
    head.uri.authority().cloned().or_else(from_header)
}
