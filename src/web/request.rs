//! Reads the parts of a request that only browsers send.

use http::{Method, request::Parts};

use crate::api::{PREFIX, requested_host};

pub fn header<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

pub fn query_parameter(head: &Parts, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(head.uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
}

/// Whether a page of another origin caused this request. The cookie's `SameSite` is not enough,
/// because it allows other ports and sibling hosts.
pub fn is_cross_origin(head: &Parts) -> bool {
    match (header(head, "sec-fetch-site"), header(head, "origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            requested_host(head).is_none_or(|own| origin != format!("https://{own}"))
        }
        (None, None) => false,
    }
}

/// Whether a person has opened a URL of the shared tree in a browser, and so can be shown the page.
pub fn is_navigation(head: &Parts) -> bool {
    let looks_like_a_browser = || {
        header(head, "accept").is_some_and(|accept| accept.starts_with("text/html"))
            && header(head, "user-agent").is_some_and(|agent| agent.starts_with("Mozilla/5"))
    };
    head.method == Method::GET
        && !head.uri.path().starts_with(PREFIX)
        && header(head, "sec-fetch-mode").map_or_else(looks_like_a_browser, |mode| mode == "navigate")
        // For a download, the browser would save the page under the file's name.
        && query_parameter(head, "download").is_none()
}
