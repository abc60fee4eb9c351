//! The WebDAV front (RFC 4918, classes 1 and 2): translates each request into a call to [`Files`].

mod change;
mod digests;
mod get;
mod headers;
mod if_header;
mod live;
mod propfind;
mod proppatch;
mod times;
mod unsupported;
pub mod url;
pub mod xml;

use std::sync::Arc;

use axum::{body::Body, response::Response};
pub use get::FolderIndex;
use http::{
    HeaderName, HeaderValue, StatusCode,
    header::{self, AsHeaderName, IntoHeaderName},
    request::Parts,
};
use voms::VoPath;
#[cfg(any(test, fuzzing))]
pub use {headers::ranges as parse_ranges, if_header::parse as parse_if};

use crate::{
    backend::Conditions,
    error::{Error, Kind, Result},
    files::Files,
    pep::Subject,
    streams::ByteStream,
};

const ALLOW: &str =
    "OPTIONS, GET, HEAD, PUT, DELETE, MKCOL, COPY, MOVE, PROPFIND, PROPPATCH, LOCK, UNLOCK";

const IF: HeaderName = HeaderName::from_static("if");

struct DavRequest<'a> {
    files: &'a Arc<Files>,
    subject: &'a Arc<Subject>,
    head: &'a Parts,
    path: VoPath,
}

/// Answers one request of a client that has signed in.
pub async fn serve(
    files: &Arc<Files>,
    subject: &Arc<Subject>,
    head: &Parts,
    body: ByteStream,
) -> Result<Response> {
    // The response is the same for every path, so it reveals nothing about any.
    if head.method == http::Method::OPTIONS {
        return Ok(options());
    }
    let request = DavRequest { files, subject, head, path: url::decode(head.uri.path())? };
    match head.method {
        http::Method::GET | http::Method::HEAD => get::get(&request).await,
        // The future is boxed, so that a read's future is not as large as those of the other methods.
        _ => Box::pin(serve_other(request, body)).await,
    }
}

async fn serve_other(request: DavRequest<'_>, body: ByteStream) -> Result<Response> {
    let method = request.head.method.as_str();
    if method == "PROPFIND" {
        return propfind::propfind(&request, body).await;
    }
    if let Some(response) = unsupported::refusal(request.head) {
        return Ok(response);
    }
    match method {
        "PROPPATCH" => proppatch::proppatch(&request, body).await,
        "PUT" => change::put(&request, body).await,
        "MKCOL" => change::make_folder(&request, body).await,
        "DELETE" => change::delete(&request, body).await,
        "COPY" => change::transfer(&request, body, false).await,
        "MOVE" => change::transfer(&request, body, true).await,
        "LOCK" => change::lock(&request, body).await,
        "UNLOCK" => change::unlock(&request, body).await,
        method => {
            Err(Kind::Unsuitable.because(format_args!("the method {method} is not supported")))
        }
    }
}

fn options() -> Response {
    let fields =
        [("dav", "1, 2"), ("ms-author-via", "DAV"), ("allow", ALLOW), ("content-length", "0")];
    let mut response = fields
        .into_iter()
        .fold(empty(StatusCode::OK), |response, (name, value)| response.with_header(name, value));
    // cadaver sets the executable bit only if the server sends this value, as Apache does.
    let apache = HeaderValue::from_static("<http://apache.org/dav/propset/fs/1>");
    response.headers_mut().append("dav", apache);
    response
}

/// Gives `response` the status and headers for `error`, and attaches the error for the logs.
pub fn apply_error(error: &Error, mut response: Response) -> Response {
    *response.status_mut() = error.kind.status();
    response.extensions_mut().insert(error.clone());
    match error.kind {
        Kind::Unauthenticated => {
            response.with_header("www-authenticate", "Basic realm=\"VOFS\", charset=\"UTF-8\"")
        }
        Kind::Unavailable | Kind::Throttled => response.with_header("retry-after", "5"),
        Kind::Unsuitable => response.with_header("allow", ALLOW),
        _ => response,
    }
    .with_header("x-content-type-options", "nosniff")
}

/// A response whose body is `error` as one line of text.
pub fn error_response(error: &Error) -> Response {
    apply_error(
        error,
        Response::new(format!("{error}\n").into())
            .with_header("content-type", "text/plain; charset=utf-8"),
    )
}

impl DavRequest<'_> {
    fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.head
            .headers
            .get(name)
            .map(|value| str::from_utf8(value.as_bytes()).unwrap_or("\u{fffd}").trim())
    }

    /// The host by which the client knows this peer.
    fn host(&self) -> Option<&str> {
        self.head
            .uri
            .authority()
            .map(|authority| authority.as_str())
            .or_else(|| self.header(header::HOST))
    }

    async fn conditions(&self) -> Result<Conditions> {
        let conditions = headers::conditions(self);
        if !self.head.headers.contains_key(IF) {
            return Ok(conditions);
        }
        Ok(Box::pin(if_header::add_conditions(conditions, self, None)).await?.0)
    }
}

fn empty(status: StatusCode) -> Response {
    respond(status, Body::empty())
}

fn respond(status: StatusCode, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
}

fn respond_xml(status: StatusCode, body: impl Into<Body>) -> Response {
    respond(status, body).with_header("content-type", "application/xml; charset=utf-8")
}

pub trait WithHeader {
    /// Sets a header. A `value` that is not valid in a header is ignored.
    fn with_header(self, name: impl IntoHeaderName, value: impl TryInto<HeaderValue>) -> Self;
}

impl WithHeader for Response {
    fn with_header(mut self, name: impl IntoHeaderName, value: impl TryInto<HeaderValue>) -> Self {
        if let Ok(value) = value.try_into() {
            self.headers_mut().insert(name, value);
        }
        self
    }
}
