//! Serves the files in `page/`, which are built into the binary as they are.

use axum::{extract::Path, response::IntoResponse};
use http::header;
use voms::Secret;

use crate::error::{Kind, Result};

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../page/", $name)))),*] };
}

const INDEX: &str = include_str!("../../page/index.html");
const ASSETS: &[(&str, &str)] = assets![
    "account.js",
    "acl.js",
    "actions.js",
    "api.js",
    "audit.js",
    "conflicts.js",
    "dialogs.js",
    "dom.js",
    "exposures.js",
    "files.js",
    "format.js",
    "icon.svg",
    "icons.js",
    "links.js",
    "listing.js",
    "locks.js",
    "main.js",
    "mount.js",
    "network.js",
    "peer.js",
    "place.js",
    "policies.js",
    "pools.js",
    "preview.js",
    "removal.js",
    "share.js",
    "signin.js",
    "base.css",
    "layout.css",
    "parts.css",
    "transfer.js",
    "uploads.js",
    "users.js"
];

/// Members' files have the same origin as the page, so its scripts are allowed by a nonce and not by
/// `'self'`. No trusted types are allowed, so the browser refuses to parse any string as markup.
pub async fn index() -> impl IntoResponse {
    let nonce = Secret::random();
    let nonce = nonce.reveal();
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'"
    );
    let headers = [
        (header::CONTENT_TYPE, "text/html; charset=utf-8".into()),
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::REFERRER_POLICY, "no-referrer".into()),
        (header::HeaderName::from_static("cross-origin-opener-policy"), "same-origin".into()),
    ];
    (headers, INDEX.replace("{nonce}", nonce))
}

pub async fn asset(Path(name): Path<String>) -> Result<impl IntoResponse> {
    let found = ASSETS.iter().find(|(known, _)| *known == name);
    let (name, text) = found.ok_or_else(|| Kind::NotFound.because("the page has no such file"))?;
    let content_type =
        format!("{}; charset=utf-8", mime_guess::from_path(name).first_or_text_plain());
    Ok(([(header::CONTENT_TYPE, content_type)], *text))
}
