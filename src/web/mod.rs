//! The JSON API, which the command line uses too. `docs/api.md` lists its routes.

mod access;
mod catalog;
mod offline;
mod own;
pub mod types;

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::FromRequestParts,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use bytes::Bytes;
use http::request::Parts;
use tower::ServiceExt;

use crate::{
    auth::Client,
    backend::Flow,
    error::{Error, Kind, Result},
    peer::Peer,
    pep::Subject,
};

/// Everything below this belongs to the peer, and is no part of the shared tree.
pub const PREFIX: &str = "/.vofs/";
pub const API: &str = "/.vofs/api/v1";

type Shared = axum::extract::State<Arc<Peer>>;

pub fn router(peer: Arc<Peer>) -> Router {
    let routes = Router::new()
        .route("/status", get(catalog::status))
        .route("/tree", get(catalog::tree))
        .route("/peers", get(catalog::peers))
        .route("/users", get(access::users))
        .route("/claims", get(access::claims))
        .route("/acl", get(access::acl))
        .route("/why", get(access::why))
        .route("/policies", get(access::policies))
        .route("/policies/{name}", get(access::policy))
        .route("/passwords", get(access::passwords))
        .route(
            "/tokens",
            get(access::tokens).post(access::create_token).delete(access::revoke_token),
        )
        .route("/changes", post(access::change))
        .route("/exposures", post(own::expose).delete(own::unexpose))
        .route(
            "/neighbours",
            get(own::neighbours).post(own::add_neighbour).delete(own::remove_neighbour),
        )
        .route("/cache", get(offline::status).delete(offline::clear))
        .route("/pins", post(offline::pin).delete(offline::unpin))
        .route("/offline", post(offline::go_offline).delete(offline::go_online))
        .route("/sync", post(offline::sync))
        .route("/conflicts", get(offline::conflicts).delete(offline::forget))
        .route("/backup", get(own::backup));
    let unknown =
        async || Kind::NotFound.because(format_args!("VOFS {} has no such route", crate::VERSION));
    Router::new().nest(API, routes).fallback(unknown).with_state(peer)
}

pub async fn serve(
    router: &Router,
    client: Client,
    mut head: Parts,
    body: Flow<Bytes>,
) -> Response {
    head.extensions.insert(client);
    let Ok(mut response) =
        router.clone().oneshot(http::Request::from_parts(head, Body::from_stream(body))).await;
    response
        .headers_mut()
        .insert(http::header::CACHE_CONTROL, http::HeaderValue::from_static("no-store"));
    response
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        crate::dav::describe_error(&self, Json(&self).into_response())
    }
}

/// A member who signed in with their own password, or the peer's command line.
struct Member {
    subject: Arc<Subject>,
    is_operator: bool,
}

/// The peer's command line.
struct Operator;

impl FromRequestParts<Arc<Peer>> for Member {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let client = head.extensions.get::<Client>().cloned();
        let Client { subject, is_operator } =
            client.ok_or_else(|| Kind::Unauthenticated.because("sign in"))?;
        if !is_operator {
            subject.check_manages(&peer.replica.snapshot().state)?;
        }
        Ok(Self { subject, is_operator })
    }
}

impl FromRequestParts<Arc<Peer>> for Operator {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        match Member::from_request_parts(head, peer).await?.is_operator {
            true => Ok(Self),
            false => {
                Err(Kind::Denied
                    .because("only the command line of this peer's own home may do that"))
            }
        }
    }
}
