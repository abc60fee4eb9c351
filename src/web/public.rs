//! What anyone who reaches the port may ask, besides the page. None of it tells of users or files.

use axum::{Json, extract::State, response::IntoResponse};
use http::{StatusCode, header};
use serde_json::json;

use super::Shared;
use crate::{jobs::JobStatus, peer::DATABASE_JOB};

pub const DESCRIPTION: &str = include_str!("../../docs/openapi.yaml");

/// Fails only for what stops this peer from serving. Others being away is no such thing.
pub async fn health(State(peer): Shared) -> impl IntoResponse {
    let cannot_store = |job: &JobStatus| job.name == DATABASE_JOB && job.error.is_some();
    let faults = [
        ("removed", peer.presence.check_member().is_err()),
        ("policy", peer.replica.snapshot().state.fault().is_some()),
        ("certificate", peer.clock.now() >= peer.presence.identity().certificate.expires),
        ("database", peer.jobs.status().iter().any(cannot_store)),
    ];
    match faults.into_iter().find(|(_, is_so)| *is_so) {
        None => (StatusCode::OK, Json(json!({ "status": "ok" }))),
        Some((cause, _)) => {
            (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "status": "failing", "cause": cause })))
        }
    }
}

/// Every handshake with the VO's own certificate shows it too.
pub async fn ca(State(peer): Shared) -> impl IntoResponse {
    let fields = [
        (header::CONTENT_TYPE, "application/x-pem-file"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"vofs-ca.pem\""),
    ];
    (fields, peer.presence.identity().ca.pem())
}

pub async fn description() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/yaml")], DESCRIPTION)
}
