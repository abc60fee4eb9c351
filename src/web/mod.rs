//! What browsers need besides WebDAV and the API: the web page, sign-in by cookie or link, and
//! redirects to the page. A request without a cookie, a link or a browser's headers is unaffected.

mod credentials;
mod downloads;
mod page;
mod redirects;
mod request;
mod session;

use axum::routing::{get, post};
pub use credentials::{ClientAddress, authenticate};
pub use downloads::describe_file;
pub use redirects::{avoid_password_dialog, redirect_to_page};

use crate::api::{self, PREFIX, Routes};

/// The routes that need no sign-in.
pub fn public_routes() -> Routes {
    vec![
        (PREFIX.trim_end_matches('/').into(), get(page::index)),
        (PREFIX.into(), get(page::index)),
        (format!("{PREFIX}page/{{name}}"), get(page::asset)),
        (api::path("session"), get(session::show).post(session::sign_in).delete(session::sign_out)),
    ]
}

/// The routes for clients that have signed in.
pub fn client_routes() -> Routes {
    vec![(api::path("tickets"), post(session::create_ticket))]
}
