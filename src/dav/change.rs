//! PUT, MKCOL, DELETE, COPY, MOVE, LOCK and UNLOCK.

use axum::response::Response;
use http::StatusCode;

use super::{
    DavRequest, WithHeader, digests, empty,
    headers::{self, Depth},
    if_header, respond_xml, unsupported, url, xml,
};
use crate::{
    backend::{Done, Edit, Tags, Transfer, Write},
    error::{Cause, Kind, Result},
    streams::ByteStream,
};

fn changed_response(done: &Done) -> Response {
    let response = empty(if done.created { StatusCode::CREATED } else { StatusCode::NO_CONTENT });
    match done.meta.and_then(|meta| meta.etag) {
        Some(etag) => response.with_header("etag", etag.quoted()),
        None => response,
    }
}

async fn edit(request: &DavRequest<'_>, edit: Edit) -> Result<Done> {
    request.files.edit(request.subject, &request.path, request.conditions().await?, edit).await
}

pub async fn put(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    if request.head.uri.path().ends_with('/') {
        return Err(Cause::IsFolder
            .because("a file's URL does not end in a slash: make a folder with MKCOL"));
    }
    // macOS sends its uploads in chunks, and announces their length in its own header.
    let length = request.header("content-length").or(request.header("x-expected-entity-length"));
    let length = length.map(str::parse).transpose().map_err(|_| {
        Kind::Invalid
            .because("the Content-Length or X-Expected-Entity-Length header is not a number")
    })?;
    let modified = request.header("x-oc-mtime").and_then(super::times::parse_seconds);
    let mut conditions = request.conditions().await?;
    if !headers::overwrite(request)? {
        conditions.none_match = Some(Tags::Any);
    }
    let write = Write { conditions, length, modified };
    let body = digests::verified(body, &request.head.headers, &request.path)?;
    let response =
        changed_response(&request.files.write(request.subject, &request.path, write, body).await?);
    Ok(if modified.is_some() { response.with_header("x-oc-mtime", "accepted") } else { response })
}

pub async fn make_folder(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    unsupported::require_no_body(request.head, body).await?;
    Ok(changed_response(&edit(request, Edit::MakeFolder).await?))
}

/// A client that limits the depth does not expect the whole folder to be deleted or moved.
async fn require_infinite_depth(request: &DavRequest<'_>) -> Result<()> {
    let shallow = headers::depth(request)?.is_some_and(|depth| depth != Depth::Infinity);
    if shallow && request.files.stat(request.subject, &request.path).await?.meta.is_folder() {
        return Err(Kind::Invalid
            .because(format_args!("{} on a folder needs Depth: infinity", request.head.method)));
    }
    Ok(())
}

pub async fn delete(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    unsupported::require_no_body(request.head, body).await?;
    require_infinite_depth(request).await?;
    Ok(changed_response(&edit(request, Edit::Delete { unchanged: None }).await?))
}

pub async fn transfer(
    request: &DavRequest<'_>,
    body: ByteStream,
    moving: bool,
) -> Result<Response> {
    unsupported::require_no_transfer_body(request.head, body).await?;
    let target = request
        .header("destination")
        .ok_or_else(|| Kind::Invalid.because("the Destination header is missing"))?;
    let target = url::resolve(target, request.host())?;
    let overwrite = headers::overwrite(request)?;
    let deep = match headers::depth(request)? {
        _ if moving => {
            require_infinite_depth(request).await?;
            true
        }
        Some(Depth::One) => return Err(Kind::Invalid.because("COPY takes Depth 0 or infinity")),
        depth => depth != Some(Depth::Zero),
    };
    let (conditions, expected) =
        if_header::add_conditions(headers::conditions(request), request, Some(&target)).await?;
    let transfer = Transfer { moving, deep, overwrite, conditions, target: expected };
    let transferred =
        request.files.transfer(request.subject, &request.path, &target, transfer).await?;
    Ok(with_omissions(changed_response(&transferred), &transferred.left_out))
}

/// Names what a copy has left out, a line each. The status stays a success, since clients would
/// otherwise throw the copy away.
fn with_omissions(mut response: Response, left_out: &[String]) -> Response {
    if left_out.is_empty() {
        return response;
    }
    if response.status() == StatusCode::NO_CONTENT {
        *response.status_mut() = StatusCode::OK;
    }
    *response.body_mut() = left_out
        .iter()
        .map(|line| line.replace(['\r', '\n'], " ") + "\n")
        .collect::<String>()
        .into();
    response.headers_mut().remove(http::header::CONTENT_LENGTH);
    response
        .with_header("content-type", "text/plain; charset=utf-8")
        .with_header("x-content-type-options", "nosniff")
}

pub async fn lock(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    let seconds = headers::lock_seconds(request);
    let asked = match xml::read(body).await? {
        Some(text) => parse_lock(&text, headers::depth(request)?, seconds)?,
        None if request.header("if").is_some() => Edit::Refresh { seconds },
        None => {
            return Err(Kind::Invalid
                .because("LOCK needs a lockinfo body, or an If header to refresh a lock"));
        }
    };
    let is_new = matches!(asked, Edit::Lock { .. });
    let Done { created, lock, .. } = edit(request, asked).await?;
    let lock = lock.ok_or_else(|| Cause::Protocol.because("the owner answered without a lock"))?;
    let mut out = [xml::PROLOG, "<D:prop xmlns:D=\"DAV:\"><D:lockdiscovery>"].concat();
    xml::push_lock(&mut out, &lock);
    let response = respond_xml(
        if created { StatusCode::CREATED } else { StatusCode::OK },
        out + "</D:lockdiscovery></D:prop>\n",
    );
    Ok(if is_new {
        response.with_header("lock-token", format!("<{}>", lock.token))
    } else {
        response
    })
}

fn parse_lock(text: &str, depth: Option<Depth>, seconds: u32) -> Result<Edit> {
    let document = xml::parse(text)?;
    let root = xml::root(&document, "lockinfo")?;
    let has =
        |part, choice| xml::child(root, part).and_then(|part| xml::child(part, choice)).is_some();
    let shared = has("lockscope", "shared");
    if !has("locktype", "write")
        || shared == has("lockscope", "exclusive")
        || depth == Some(Depth::One)
    {
        return Err(Kind::Invalid.because(
            "a lock must be a write lock, shared or exclusive, with Depth 0 or infinity",
        ));
    }
    let owner = xml::child(root, "owner")
        .map(|owner| xml::detach(owner, &mut { xml::BUDGET }))
        .transpose()?;
    Ok(Edit::Lock {
        shared,
        deep: depth != Some(Depth::Zero),
        owner: owner.unwrap_or_default(),
        seconds,
    })
}

pub async fn unlock(request: &DavRequest<'_>, body: ByteStream) -> Result<Response> {
    unsupported::require_no_body(request.head, body).await?;
    let token = request
        .header("lock-token")
        .ok_or_else(|| Kind::Invalid.because("the Lock-Token header is missing"))?;
    Ok(changed_response(
        &edit(request, Edit::Unlock { token: token.trim_matches(['<', '>']).into() }).await?,
    ))
}
