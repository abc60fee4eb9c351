//! Sends a person who opens a URL of the shared tree in a browser to the web page.

use axum::response::{IntoResponse, Redirect, Response};
use http::{HeaderValue, StatusCode, header, request::Parts};

use super::{
    credentials::{KEY_HEADER, session_cookie},
    request::{is_navigation, query_parameter},
};
use crate::{
    api::PREFIX,
    dav::{FolderIndex, WithHeader},
    peer::Peer,
};

/// Replaces a folder's plain index with a redirect to the page. For someone with a session or a
/// link it also replaces a refusal, which the page explains: the folder may be a drop box.
pub fn redirect_to_page(peer: &Peer, head: &Parts, response: Response) -> Response {
    let is_explained_by_page = || {
        matches!(response.status().as_u16(), 403 | 404 | 503)
            && (session_cookie(peer, head).is_some() || query_parameter(head, "link").is_some())
    };
    let is_index = response.extensions().get::<FolderIndex>().is_some();
    if !((is_index || is_explained_by_page()) && is_navigation(head)) {
        return response;
    }
    let mut redirect = page_redirect(head);
    // The extensions hold the error for the audit log.
    *redirect.extensions_mut() = response.into_parts().0.extensions;
    redirect
}

/// Changes a 401 so that a browser does not show its own password dialog, which has no sign-out.
pub fn avoid_password_dialog(peer: &Peer, head: &Parts, response: Response) -> Response {
    if response.status() != StatusCode::UNAUTHORIZED {
        return response;
    }
    let is_from_page = head.headers.contains_key(KEY_HEADER)
        || session_cookie(peer, head).is_some()
        || ["link", "download"].iter().any(|name| query_parameter(head, name).is_some());
    if is_navigation(head) {
        page_redirect(head)
    } else if is_from_page {
        response.with_header(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static("Bearer realm=\"VOFS\""),
        )
    } else {
        response
    }
}

fn page_redirect(head: &Parts) -> Response {
    let link = query_parameter(head, "link").map(|link| {
        form_urlencoded::Serializer::for_suffix(String::from("?"), 1)
            .append_pair("link", &link)
            .finish()
    });
    let location = format!("{PREFIX}#/files{}{}", head.uri.path(), link.unwrap_or_default());
    Redirect::to(&location).into_response().with_header(header::CACHE_CONTROL, "no-store")
}
