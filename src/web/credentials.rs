//! Authenticates a client's request by a link, a session cookie or the `Authorization` header.

use std::net::IpAddr;

use http::{Method, header, request::Parts};
use voms::Secret;

use super::request::{self, is_cross_origin, query_parameter};
use crate::{
    auth::{AccessLevel, AuthenticatedClient},
    error::Result,
    peer::Peer,
};

/// The header in which the page sends the session key with each of its own requests.
pub const KEY_HEADER: &str = "x-vofs-key";
const PROXY_HEADERS: [&str; 4] = ["forwarded", "x-forwarded-for", "x-real-ip", "via"];

/// Where a client's connection comes from.
#[derive(Clone, Copy)]
pub struct ClientAddress {
    pub ip: IpAddr,
    /// The connection comes from the peer's own machine.
    pub is_local: bool,
}

/// Tries a link first, then a cookie, and then the `Authorization` header.
pub async fn authenticate(
    peer: &Peer,
    head: &Parts,
    address: ClientAddress,
) -> Result<AuthenticatedClient> {
    if is_read(head)
        && let Some(link) = query_parameter(head, "link")
    {
        return Box::pin(peer.auth.by_link(&link.into())).await;
    }
    if head.headers.contains_key(header::COOKIE)
        && let Some(client) = Box::pin(by_cookie(peer, head, address)).await
    {
        return client;
    }
    peer.auth.by_authorization(head.headers.get(header::AUTHORIZATION), address.ip).await
}

/// Returns `None` unless the request has a cookie that is valid for this kind of request.
pub async fn by_cookie(
    peer: &Peer,
    head: &Parts,
    address: ClientAddress,
) -> Option<Result<AuthenticatedClient>> {
    if is_cross_origin(head) {
        return None;
    }
    let cookie = session_cookie(peer, head)?;
    let key = request::header(head, KEY_HEADER).map(|key| Secret::from(key.to_owned()));
    // Through a proxy or a tunnel on this machine, a client from anywhere looks local.
    let may_be_proxied = peer.presence.location.advertise.is_some()
        || PROXY_HEADERS.iter().any(|name| head.headers.contains_key(*name));
    let client =
        peer.auth.by_cookie(&cookie, key.as_ref(), address.is_local && !may_be_proxied).await?;
    let lacks_key = client.as_ref().is_ok_and(|client| client.access == AccessLevel::ReadOnly);
    (is_read(head) || !lacks_key).then_some(client)
}

fn is_read(head: &Parts) -> bool {
    matches!(head.method, Method::GET | Method::HEAD)
}

/// A browser sends the same cookies to every peer on one machine, so each peer uses its own name.
pub fn cookie_name(peer: &Peer) -> String {
    format!("__Host-vofs-{:.8}", peer.network.me)
}

pub fn session_cookie(peer: &Peer, head: &Parts) -> Option<Secret> {
    let lines = head.headers.get_all(header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut pairs = pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
    pairs.find(|(name, _)| *name == cookie_name(peer)).map(|(_, value)| value.to_owned().into())
}
