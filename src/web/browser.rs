//! What browsers send beyond what WebDAV clients do: cookies, links, and where a request comes from.
//! A request with none of that is answered as if this module were not there.

use axum::response::{IntoResponse, Redirect, Response};
use http::{HeaderValue, Method, StatusCode, header, request::Parts};
use voms::Secret;

use super::{PREFIX, Source};
use crate::{
    auth::{AccessLevel, AuthenticatedClient},
    dav::{FolderIndex, With},
    error::Result,
    peer::Peer,
};

/// Holds the key of a [`BrowserCredentials`](crate::auth::BrowserCredentials). The page sends it with each of its own requests.
const KEY_FIELD: &str = "x-vofs-key";

fn field<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

fn parameter(head: &Parts, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(head.uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
}

fn only_reads(head: &Parts) -> bool {
    matches!(head.method, Method::GET | Method::HEAD)
}

/// The host and port by which the client knows this peer.
pub fn authority(head: &Parts) -> Option<http::uri::Authority> {
    head.uri.authority().cloned().or_else(|| field(head, "host")?.parse().ok())
}

/// Peers on one machine share a browser's cookies, so each has a name of its own.
pub fn cookie_name(peer: &Peer) -> String {
    format!("__Host-vofs-{:.8}", peer.rpc.me)
}

pub fn cookie(peer: &Peer, head: &Parts) -> Option<Secret> {
    let lines = head.headers.get_all(header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut pairs = pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
    pairs.find(|(name, _)| *name == cookie_name(peer)).map(|(_, value)| value.to_owned().into())
}

/// Whether another page made the browser send this. `SameSite` alone would let other ports and
/// sibling hosts through.
pub fn is_foreign(head: &Parts) -> bool {
    match (field(head, "sec-fetch-site"), field(head, "origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            authority(head).is_none_or(|own| origin != format!("https://{own}"))
        }
        (None, None) => false,
    }
}

/// `None` unless the request has a cookie that is good for it.
pub async fn by_cookie(
    peer: &Peer,
    head: &Parts,
    source: Source,
) -> Option<Result<AuthenticatedClient>> {
    let cookie = cookie(peer, head).filter(|_| !is_foreign(head))?;
    let key = field(head, KEY_FIELD).map(|key| Secret::from(key.to_owned()));
    // A proxy or a tunnel on this machine brings callers from anywhere.
    let is_relayed = peer.presence.location.advertise.is_some()
        || ["forwarded", "x-forwarded-for", "x-real-ip", "via"]
            .iter()
            .any(|name| head.headers.contains_key(*name));
    let client = peer.auth.by_cookie(&cookie, key.as_ref(), source.is_here && !is_relayed).await?;
    let lacks_key = client.as_ref().is_ok_and(|client| client.access == AccessLevel::ReadOnly);
    (only_reads(head) || !lacks_key).then_some(client)
}

/// By a link, a cookie or the `Authorization` field, in that order.
pub async fn authenticate(
    peer: &Peer,
    head: &Parts,
    source: Source,
) -> Result<AuthenticatedClient> {
    if let Some(link) = parameter(head, "link").filter(|_| only_reads(head)) {
        return Box::pin(peer.auth.by_link(&link.into())).await;
    }
    if head.headers.contains_key(header::COOKIE)
        && let Some(client) = Box::pin(by_cookie(peer, head, source)).await
    {
        return client;
    }
    peer.auth.by_authorization(head.headers.get(header::AUTHORIZATION), source.address).await
}

/// Whether a person has opened this URL in the tree, and can be shown a page in its place.
fn is_visit(head: &Parts) -> bool {
    let by_its_looks = || {
        field(head, "accept").is_some_and(|accept| accept.starts_with("text/html"))
            && field(head, "user-agent").is_some_and(|agent| agent.starts_with("Mozilla/5"))
    };
    head.method == Method::GET
        && !head.uri.path().starts_with(PREFIX)
        && field(head, "sec-fetch-mode").map_or_else(by_its_looks, |mode| mode == "navigate")
        // A browser would save the page under the file's name.
        && parameter(head, "download").is_none()
}

fn to_page(head: &Parts) -> Response {
    let link = parameter(head, "link").map(|link| {
        form_urlencoded::Serializer::for_suffix(String::from("?"), 1)
            .append_pair("link", &link)
            .finish()
    });
    let place = format!("{PREFIX}#/files{}{}", head.uri.path(), link.unwrap_or_default());
    Redirect::to(&place).into_response().with(header::CACHE_CONTROL, "no-store")
}

/// A person who opens a folder gets the page in place of the plain index. One who can use the page
/// also gets it in place of a refusal, which it explains; it may be a drop box.
pub fn lead_to_page(peer: &Peer, head: &Parts, response: Response) -> Response {
    let is_refused = || {
        matches!(response.status().as_u16(), 403 | 404 | 503)
            && (cookie(peer, head).is_some() || parameter(head, "link").is_some())
    };
    let is_index = response.extensions().get::<FolderIndex>().is_some();
    if !((is_index || is_refused()) && is_visit(head)) {
        return response;
    }
    // They hold the error for the audit log.
    let mut redirect = to_page(head);
    *redirect.extensions_mut() = response.into_parts().0.extensions;
    redirect
}

/// Keeps a browser from asking for a password in a box of its own, which cannot sign out again.
pub fn soften_challenge(peer: &Peer, head: &Parts, response: Response) -> Response {
    if response.status() != StatusCode::UNAUTHORIZED {
        return response;
    }
    let is_from_page = head.headers.contains_key(KEY_FIELD)
        || cookie(peer, head).is_some()
        || ["link", "download"].iter().any(|name| parameter(head, name).is_some());
    match (is_visit(head), is_from_page) {
        (true, _) => to_page(head),
        (_, true) => response
            .with(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"VOFS\"")),
        _ => response,
    }
}
