//! Adds what a browser or a download tool needs to the response for a file: its name, and the
//! encoding of its text. WebDAV clients need neither, and get the response as it is.

use axum::{body::Body, response::Response};
use futures_util::{StreamExt, stream};
use http::{HeaderValue, StatusCode, header, request::Parts};

use super::request::{is_navigation, query_parameter};
use crate::dav::{FolderIndex, WithHeader, url};

pub async fn describe_file(head: &Parts, response: Response) -> Response {
    let is_file = matches!(response.status(), StatusCode::OK | StatusCode::PARTIAL_CONTENT)
        && response.headers().contains_key(header::ETAG)
        && response.extensions().get::<FolderIndex>().is_none();
    if !is_file || !(query_parameter(head, "link").is_some() || is_navigation(head)) {
        return response;
    }
    let Ok(path) = url::decode(head.uri.path()) else { return response };
    let disposition = url::content_disposition("inline", path.name().unwrap_or_default());
    Box::pin(with_charset(response.with_header(header::CONTENT_DISPOSITION, disposition))).await
}

/// Declares text as UTF-8 if it starts as such. Other text is left to the browser's own guess.
async fn with_charset(response: Response) -> Response {
    let kind = response.headers().get(header::CONTENT_TYPE).map(HeaderValue::to_str);
    let kind = match kind {
        Some(Ok(kind)) if kind.starts_with("text/") && !kind.contains(';') => kind.to_owned(),
        _ => return response,
    };
    let (head, body) = response.into_parts();
    let mut rest = body.into_data_stream();
    let first = rest.next().await;
    let is_utf8 = first.iter().flatten().all(|bytes| {
        // The chunk may end within a character.
        str::from_utf8(bytes).err().is_none_or(|error| error.error_len().is_none())
    });
    let body = match first {
        Some(first) => Body::from_stream(stream::iter([first]).chain(rest)),
        None => Body::empty(),
    };
    let response = Response::from_parts(head, body);
    if is_utf8 {
        response.with_header(header::CONTENT_TYPE, format!("{kind}; charset=utf-8"))
    } else {
        response
    }
}
