//! Refuses a change that asks for something which VOFS does not do. If that part of the request were
//! ignored, the change would not be the one that the client meant.

use axum::response::Response;
use futures_util::TryStreamExt;
use http::{Method, StatusCode, Version, header, request::Parts};

use super::{WithHeader, error_response, xml};
use crate::{
    error::{Kind, Result},
    streams::ByteStream,
};

/// Only one value of each of these is read, so a second one would be ignored.
const SINGLE_FIELDS: [&str; 7] =
    ["host", "destination", "overwrite", "depth", "if", "if-unmodified-since", "lock-token"];
/// Each of these makes the body only a part of the file.
const PARTIAL_UPLOAD_FIELDS: [&str; 3] = ["content-range", "x-update-range", "oc-chunked"];

/// The response for a change whose head cannot be honoured.
pub fn refusal(head: &Parts) -> Option<Response> {
    let refuse = |status, message: &str| {
        let mut response = error_response(&Kind::Invalid.because(message));
        *response.status_mut() = status;
        response
    };
    let invalid = |message: &str| Some(refuse(StatusCode::BAD_REQUEST, message));
    let has = |name: &str| head.headers.contains_key(name);
    let is_put = head.method == Method::PUT;

    // The query may be the end of a name, and the path without it is then the folder above.
    if head.uri.query().is_some() {
        return invalid("write ? as %3F in a URL's path");
    }
    if let Some(name) =
        SINGLE_FIELDS.iter().find(|name| head.headers.get_all(**name).iter().count() > 1)
    {
        return invalid(&format!("the {name} header is given twice: send it once"));
    }
    if head.version == Version::HTTP_11 && !has("host") {
        return invalid("the Host header is missing");
    }
    if list_items(head, "depth").count() > 1 {
        return invalid("a change takes a Depth of 0 or infinity, with nothing after it");
    }
    if let Some(name) = PARTIAL_UPLOAD_FIELDS.iter().find(|name| is_put && has(name)) {
        return invalid(&format!("a PUT replaces the whole file: send it without {name}"));
    }
    // An HTTP/1.0 body with no length cannot be told from no body.
    if is_put && head.version == Version::HTTP_10 && !has("content-length") {
        return Some(refuse(StatusCode::LENGTH_REQUIRED, "send a Content-Length with the upload"));
    }
    if has_other_than(head, "content-encoding", "identity") {
        let message = "an encoded body would be stored as it is: send it without Content-Encoding";
        let response = refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, message);
        return Some(response.with_header(header::ACCEPT_ENCODING, "identity"));
    }
    if has_other_than(head, "transfer-encoding", "chunked") {
        return Some(refuse(StatusCode::NOT_IMPLEMENTED, "the only Transfer-Encoding is chunked"));
    }
    has_other_than(head, "expect", "100-continue")
        .then(|| refuse(StatusCode::EXPECTATION_FAILED, "the only expectation is 100-continue"))
}

fn list_items<'a>(head: &'a Parts, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = head.headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

fn has_other_than(head: &Parts, name: &str, known: &str) -> bool {
    list_items(head, name).any(|item| !item.eq_ignore_ascii_case(known.as_bytes()))
}

/// A body that would be ignored must be refused (RFC 4918 section 8.4).
pub async fn require_no_body(head: &Parts, body: ByteStream) -> Result<()> {
    if body.try_any(|chunk| std::future::ready(!chunk.is_empty())).await? {
        return Err(Kind::UnsupportedBody.because(format_args!("{} takes no body", head.method)));
    }
    Ok(())
}

/// A client of RFC 2518 may ask COPY and MOVE to keep the properties, as they always do.
pub async fn require_no_transfer_body(head: &Parts, body: ByteStream) -> Result<()> {
    let Some(text) = xml::read(body).await? else { return Ok(()) };
    if xml::parse(&text).is_ok_and(|document| xml::root(&document, "propertybehavior").is_ok()) {
        return Ok(());
    }
    Err(Kind::UnsupportedBody.because(format_args!("{} takes no body", head.method)))
}
