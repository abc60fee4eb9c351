//! The web page and the JSON API, which the command line uses too. `docs/openapi.yaml` describes the routes.

mod access;
pub mod branches;
pub mod browser;
mod catalog;
mod conflicts;
mod files;
pub mod offers;
mod offline;
mod own;
mod page;
pub mod pools;
mod public;
mod routes;
mod session;
mod tokens;
pub mod types;
mod who;
mod zip;

use std::{net::IpAddr, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, header, request::Parts};
pub use routes::is_open_to_all;
use tower::ServiceExt;

use crate::{
    auth::AuthenticatedClient,
    error::{Error, Kind},
    peer::Peer,
    streams::ByteStream,
};

/// Everything below this belongs to the peer, and is no part of the shared tree.
pub const PREFIX: &str = "/.vofs/";
pub const API: &str = "/.vofs/api/v1";

type Shared = axum::extract::State<Arc<Peer>>;

/// Where a client's connection comes from.
#[derive(Clone, Copy)]
pub struct Source {
    pub address: IpAddr,
    /// From the peer's own machine.
    pub is_here: bool,
}

/// What is open to all has a router of its own, so that no other route can be reached without signing in.
pub struct Front {
    for_anyone: Router,
    for_clients: Router,
}

impl Front {
    pub fn new(peer: Arc<Peer>) -> Self {
        let unknown = async || {
            Kind::NotFound.because(format_args!("VOFS {} has no such route", crate::VERSION))
        };
        let router = |routes: routes::Routes| {
            let add =
                |router: Router<_>, (path, methods): (String, _)| router.route(&path, methods);
            routes.into_iter().fold(Router::new(), add).fallback(unknown).with_state(peer.clone())
        };
        Self {
            for_anyone: router(routes::for_anyone()),
            for_clients: router(routes::for_clients()),
        }
    }

    pub async fn serve_anyone(
        &self,
        source: Source,
        mut head: Parts,
        body: ByteStream,
    ) -> Response {
        head.extensions.insert(source);
        let mut response = call(&self.for_anyone, head, body).await;
        // It would make a browser ask for a password in a box of its own.
        response.headers_mut().remove(header::WWW_AUTHENTICATE);
        response
    }

    pub async fn serve(
        &self,
        client: AuthenticatedClient,
        mut head: Parts,
        body: ByteStream,
    ) -> Response {
        head.extensions.insert(client);
        call(&self.for_clients, head, body).await
    }
}

async fn call(router: &Router, head: Parts, body: ByteStream) -> Response {
    let request = http::Request::from_parts(head, Body::from_stream(body));
    let Ok(mut response) = router.clone().oneshot(request).await;
    let is_plain = response
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/plain"));
    // This is how axum refuses what it cannot parse.
    if is_plain && response.status().is_client_error() {
        let (status, text) =
            (response.status(), axum::body::to_bytes(response.into_body(), usize::MAX).await);
        let kind = Some(Kind::of_status(status))
            .filter(|kind| *kind != Kind::Internal)
            .unwrap_or(Kind::Invalid);
        response = (status, kind.because(String::from_utf8_lossy(&text.unwrap_or_default())))
            .into_response();
    }
    let fields = response.headers_mut();
    fields.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    fields.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static("sandbox"));
    fields.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        crate::dav::describe_error(&self, Json(&self).into_response())
    }
}
