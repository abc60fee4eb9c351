//! The routes that need no sign-in. None of them reveals anything about users or files.

use axum::{Json, extract::State, response::IntoResponse};
use http::{StatusCode, header};
use serde_json::json;

use crate::api::PeerState;

pub const OPENAPI: &str = include_str!("../../../docs/openapi.yaml");

pub async fn health(State(peer): PeerState) -> impl IntoResponse {
    match peer.diagnostics.health_fault() {
        None => (StatusCode::OK, Json(json!({ "status": "ok" }))),
        Some(cause) => {
            (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "status": "failing", "cause": cause })))
        }
    }
}

/// The CA's certificate is no secret: every handshake that uses the VO's certificate sends it too.
pub async fn ca(State(peer): PeerState) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, "application/x-pem-file"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"vofs-ca.pem\""),
    ];
    (headers, peer.membership.identity().ca.pem())
}

pub async fn openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/yaml")], OPENAPI)
}
