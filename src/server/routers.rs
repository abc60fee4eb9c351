//! Combines the routes of the API and of the web page.

use std::sync::Arc;

use axum::response::Response;
use http::{header, request::Parts};

use crate::{
    api::{self, PREFIX, Router, Routes},
    auth::AuthenticatedClient,
    fuse::Mounts,
    peer::Peer,
    streams::ByteStream,
    web::{self, ClientAddress},
};

/// The public routes have a router of their own, so that a request that skips authentication cannot
/// reach any other route.
pub struct Routers {
    public: Router,
    for_clients: Router,
    mounts: Arc<Mounts>,
}

/// Whether a request for `path` skips authentication.
pub fn is_public(path: &str) -> bool {
    match path.strip_prefix(PREFIX) {
        Some("" | "health" | "ca.pem" | "api/v1/session" | "api/v1/openapi.yaml") => true,
        Some(rest) => rest.starts_with("page/"),
        None => path == PREFIX.trim_end_matches('/'),
    }
}

fn public_routes() -> Routes {
    [api::public_routes(), web::public_routes()].concat()
}

fn client_routes() -> Routes {
    [api::client_routes(), web::client_routes()].concat()
}

impl Routers {
    pub fn new(peer: &Arc<Peer>, mounts: Arc<Mounts>) -> Self {
        Self {
            public: Router::new(peer.clone(), public_routes()),
            for_clients: Router::new(peer.clone(), client_routes()),
            mounts,
        }
    }

    pub async fn serve_public(
        &self,
        address: ClientAddress,
        mut head: Parts,
        body: ByteStream,
    ) -> Response {
        head.extensions.insert(address);
        let mut response = self.public.call(head, body).await;
        // The header would make a browser show its own password dialog.
        response.headers_mut().remove(header::WWW_AUTHENTICATE);
        response
    }

    pub async fn serve_client(
        &self,
        client: AuthenticatedClient,
        mut head: Parts,
        body: ByteStream,
    ) -> Response {
        head.extensions.insert(client);
        head.extensions.insert(self.mounts.clone());
        self.for_clients.call(head, body).await
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn only_the_public_routes_skip_authentication() {
        assert!(public_routes().iter().all(|(path, _)| is_public(path)));
        assert!(!client_routes().iter().any(|(path, _)| is_public(path)));
    }

    #[test]
    fn the_openapi_document_has_every_route_but_the_page_and_no_other() {
        let routes = public_routes().into_iter().chain(client_routes()).map(|(path, _)| path);
        let is_page = |path: &String| PREFIX.starts_with(path) || path.contains("/page/");
        let described = api::OPENAPI.lines().filter(|line| line.starts_with("  /"));
        assert_eq!(
            routes.filter(|path| !is_page(path)).collect::<BTreeSet<_>>(),
            described.map(|line| line.trim().trim_end_matches(':').to_owned()).collect()
        );
    }
}
