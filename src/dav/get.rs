//! GET and HEAD.

use std::{cell::RefCell, ops::Range};

use axum::{body::Body, response::Response};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, Method, StatusCode, header};

use super::{DavRequest, WithHeader, empty, headers, respond, times::http_date, url, xml};
use crate::{
    backend::{ByteRange, Conditions, Content, Meta, Opened, Read, Tags},
    error::Result,
    streams::stream_of,
};

pub fn content_type(name: &str) -> &'static str {
    // The lookup is slow, and the files in a folder mostly have one extension, so the last is cached.
    thread_local!(static LAST: RefCell<(String, Option<&'static str>)> = RefCell::default());
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let known = LAST.with_borrow_mut(|(last, kind)| {
        if last != extension {
            extension.clone_into(last);
            *kind = mime_guess::from_ext(extension).first_raw();
        }
        *kind
    });
    known.unwrap_or("application/octet-stream")
}

pub async fn get(request: &DavRequest<'_>) -> Result<Response> {
    let DavRequest { files, subject, path, .. } = request;
    let mut read = Read {
        conditions: request.conditions().await?,
        range: None,
        if_range: headers::if_range(request),
    };
    if request.head.method == Method::HEAD {
        let entry = Box::pin(files.stat(subject, path)).await?;
        let opened =
            Opened { meta: entry.meta, content: read.select(path, &entry.meta, &entry.locks)? };
        return Ok(file_response(request, &opened, Body::empty()));
    }
    let ranges = headers::ranges(request.header(header::RANGE));
    // With several ranges, a first read of one byte checks the conditions and gets the ETag.
    read.range =
        if ranges.len() > 1 { Some(ByteRange::From(0, Some(0))) } else { ranges.first().copied() };
    match files.read(subject, path, read).await {
        Ok((Opened { content: Content::Folder, .. }, _)) => Box::pin(index(request)).await,
        Ok((Opened { content: Content::Part(_), meta }, _)) if ranges.len() > 1 => {
            Ok(multipart(request, meta, &ranges))
        }
        Ok((opened, bytes)) => Ok(file_response(request, &opened, Body::from_stream(bytes))),
        // Reading needs the right `r`, but a folder's index needs only `l`.
        Err(error) if error.kind == crate::error::Kind::Denied => {
            match Box::pin(files.stat(subject, path)).await {
                Ok(entry) if entry.meta.is_folder() => Box::pin(index(request)).await,
                _ => Err(error),
            }
        }
        Err(error) => Err(error),
    }
}

fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end.saturating_sub(1))
}

fn file_response(request: &DavRequest<'_>, opened: &Opened, body: Body) -> Response {
    let meta = &opened.meta;
    let range = opened.range();
    let file = |status| {
        let mut response = respond(status, body);
        response.headers_mut().reserve(10);
        let response = response.with_header(header::CONTENT_LENGTH, range.end - range.start);
        let kind = content_type(request.path.name().unwrap_or_default());
        response.with_header(header::CONTENT_TYPE, HeaderValue::from_static(kind))
    };
    let response = match opened.content {
        Content::Whole => file(StatusCode::OK),
        Content::Part(_) => file(StatusCode::PARTIAL_CONTENT)
            .with_header(header::CONTENT_RANGE, content_range(&range, meta.size)),
        Content::NotModified => empty(StatusCode::NOT_MODIFIED),
        Content::Unsatisfiable => empty(StatusCode::RANGE_NOT_SATISFIABLE)
            .with_header(header::CONTENT_RANGE, format!("bytes */{}", meta.size)),
        Content::Folder => empty(StatusCode::OK).with_header(header::CONTENT_TYPE, HTML),
    };
    let response = match meta.etag {
        Some(etag) => response.with_header(header::ETAG, etag.quoted()),
        None => response,
    };
    sandbox(
        response
            .with_header(header::LAST_MODIFIED, http_date(meta.modified))
            .with_header(header::ACCEPT_RANGES, const { HeaderValue::from_static("bytes") }),
    )
}

/// A member's file must not run as a page of this peer, where it could use the reader's session.
fn sandbox(response: Response) -> Response {
    let response = response
        .with_header(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") })
        .with_header(
            header::CONTENT_SECURITY_POLICY,
            const { HeaderValue::from_static("sandbox") },
        );
    response
        .with_header(header::CACHE_CONTROL, const { HeaderValue::from_static("private, no-cache") })
}

/// Each part is read on the condition that the file is still the version described by `meta`.
fn multipart(request: &DavRequest<'_>, meta: Meta, ranges: &[ByteRange]) -> Response {
    let mut ranges: Vec<_> = ranges.iter().filter_map(|range| range.within(meta.size)).collect();
    if ranges.is_empty() {
        return file_response(
            request,
            &Opened { meta, content: Content::Unsatisfiable },
            Body::empty(),
        );
    }
    // Overlapping ranges must not make a small request into many copies of the file.
    if ranges.iter().fold(0, |sum: u64, range| sum.saturating_add(range.end - range.start))
        > meta.size
    {
        ranges.splice(.., std::iter::once(0..meta.size));
    }
    let files = request.files.clone();
    let subject = request.subject.clone();
    let path = request.path.clone();
    let boundary = voms::Serial::random();
    let kind = content_type(path.name().unwrap_or_default());
    let parts = stream::iter(ranges).then(move |range| {
        let files = files.clone();
        let subject = subject.clone();
        let path = path.clone();
        async move {
            let matches = Some(Tags::These(meta.etag.iter().map(ToString::to_string).collect()));
            let conditions = Conditions { matches, ..Conditions::default() };
            let read = Read {
                conditions,
                range: Some(ByteRange::From(range.start, Some(range.end - 1))),
                if_range: None,
            };
            let (_, bytes) = files.read(&subject, &path, read).await?;
            let range = content_range(&range, meta.size);
            let head = format!(
                "\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: {range}\r\n\r\n"
            );
            Result::<_>::Ok(stream_of([Bytes::from(head)]).chain(bytes))
        }
    });
    let body = parts.try_flatten().chain(stream_of([format!("\r\n--{boundary}--\r\n").into()]));
    let mut response =
        file_response(request, &Opened { meta, content: Content::Whole }, Body::from_stream(body));
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    response.headers_mut().remove(header::CONTENT_LENGTH);
    response.with_header(header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"))
}

const HTML: &str = "text/html; charset=utf-8";

/// An extension that marks the response to a GET of a folder.
#[derive(Clone)]
pub struct FolderIndex;

/// A plain page of links, for programs that follow them.
async fn index(request: &DavRequest<'_>) -> Result<Response> {
    let (_, batches) = request.files.list(request.subject, &request.path).await?;
    let title = xml::escape(request.path.as_str());
    let folder = url::encode(&request.path);
    let start = format!(
        "<!DOCTYPE html>\n<meta name=\"color-scheme\" content=\"light dark\"><title>{title}</title><h1>{title}</h1>\n<ul>\n"
    );
    // The entries of a link's folder can be fetched only with that link.
    let mut pairs = request.head.uri.query().unwrap_or_default().split('&');
    let link = pairs.find(|pair| pair.starts_with("link="));
    let query = link.map(|pair| format!("?{}", xml::escape(pair))).unwrap_or_default();
    let items = batches.map_ok(move |batch| {
        batch.iter().fold(String::new(), |mut out, entry| {
            let slash = if entry.meta.is_folder() { "/" } else { "" };
            out.extend(["<li><a href=\"", &folder, "/"]);
            url::push_name(&mut out, &entry.name);
            out.extend([slash, &query, "\">", &xml::escape(&entry.name), slash, "</a>\n"]);
            out
        })
    });
    let body = stream_of([start]).chain(items).chain(stream_of(["</ul>\n".into()]));
    let mut response = respond(StatusCode::OK, Body::from_stream(body));
    response.extensions_mut().insert(FolderIndex);
    Ok(sandbox(response.with_header(header::CONTENT_TYPE, HTML)))
}
