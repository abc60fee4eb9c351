//! Passes a request to its route, and gives every response the same headers and error format.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
    routing::MethodRouter,
};
use http::{HeaderValue, header, request::Parts};
use tower::ServiceExt;

use crate::{
    dav,
    error::{Error, Kind},
    peer::Peer,
    streams::ByteStream,
};

/// Each path with its handlers.
pub type Routes = Vec<(String, MethodRouter<Arc<Peer>>)>;

pub struct Router(axum::Router);

impl Router {
    pub fn new(peer: Arc<Peer>, routes: Routes) -> Self {
        let unknown = async || {
            Kind::NotFound.because(format_args!("VOFS {} has no such route", crate::VERSION))
        };
        let mut router = axum::Router::new();
        for (path, handlers) in routes {
            router = router.route(&path, handlers);
        }
        Self(router.fallback(unknown).with_state(peer))
    }

    pub async fn call(&self, head: Parts, body: ByteStream) -> Response {
        let request = http::Request::from_parts(head, Body::from_stream(body));
        let Ok(response) = self.0.clone().oneshot(request).await;
        let mut response = rejection_as_json(response).await;
        let headers = response.headers_mut();
        headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        headers
            .entry(header::CONTENT_SECURITY_POLICY)
            .or_insert(HeaderValue::from_static("sandbox"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }
}

/// axum rejects a request that it cannot parse in plain text. This turns that into the API's error.
async fn rejection_as_json(response: Response) -> Response {
    let status = response.status();
    let content_type = response.headers().get(header::CONTENT_TYPE);
    let is_plain_text =
        content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/plain"));
    if !is_plain_text || !status.is_client_error() {
        return response;
    }
    let text = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap_or_default();
    let kind = match Kind::of_status(status) {
        Kind::Internal => Kind::Invalid,
        kind => kind,
    };
    (status, kind.because(String::from_utf8_lossy(&text))).into_response()
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        dav::apply_error(&self, Json(&self).into_response())
    }
}
