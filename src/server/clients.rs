//! Authenticates a client's request, passes it to a front, and records how it went.

use std::{sync::Arc, time::Instant};

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, header, request::Parts};
use tracing::Instrument;

use super::{body, connection::Connection, routers};
use crate::{
    api::PREFIX,
    audit::Event,
    auth::{AccessLevel, AuthenticatedClient},
    dav,
    error::{Cause, Error, Kind, Result, joined},
    streams::ByteStream,
    web::{self, ClientAddress},
};

/// The limit on the body of a request that needs no sign-in.
const MAX_PUBLIC_BODY_BYTES: usize = 4 << 10;
/// These methods have several steps, and can take longer than a mount client waits. They run in their
/// own task, so that they finish even if the client disconnects.
const DETACHED_METHODS: [&str; 4] = ["MOVE", "COPY", "DELETE", "MKCOL"];

/// Whether the request is for the API or the page, and not for the shared tree.
fn is_reserved(head: &Parts) -> bool {
    head.uri.path().starts_with(PREFIX)
}

impl Connection {
    pub async fn respond_to_client(
        self: &Arc<Self>,
        head: Parts,
        body: ByteStream,
        address: ClientAddress,
    ) -> Response {
        let began = Instant::now();
        let method = head.method.clone();
        let version = head.version;
        let span = tracing::info_span!(
            "request",
            %method,
            path = head.uri.path(),
            source = %address.ip,
            user = tracing::field::Empty
        );
        let response =
            self.authenticate_and_serve(head, body, address).instrument(span.clone()).await;
        let status = response.status();
        let latency = began.elapsed();
        self.server.peer.diagnostics.requests.count(&method, status, latency);
        let micros = latency.as_micros() as u64;
        tracing::info!(parent: &span, status = status.as_u16(), micros, "answered");
        match (method, version) {
            (Method::HEAD, http::Version::HTTP_2) => without_body(response),
            _ => response,
        }
    }

    async fn authenticate_and_serve(
        self: &Arc<Self>,
        head: Parts,
        body: ByteStream,
        address: ClientAddress,
    ) -> Response {
        if let Err(error) = self.fragments.check(&head) {
            return self.reject(&head, error);
        }
        if routers::is_public(head.uri.path()) {
            let body = body::at_most(body, MAX_PUBLIC_BODY_BYTES);
            return Box::pin(self.server.routers.serve_public(address, head, body)).await;
        }
        let client = match self.admit(&head, address).await {
            Ok(client) => client,
            Err(error) => return self.reject(&head, error),
        };
        tracing::Span::current().record("user", client.subject.user.as_str());
        if !DETACHED_METHODS.contains(&head.method.as_str()) {
            return self.serve(client, head, body).await;
        }
        let connection = self.clone();
        let detached = self
            .server
            .connections
            .spawn(async move { Ok(connection.serve(client, head, body).await) });
        joined(detached).await.unwrap_or_else(|error| dav::error_response(&error))
    }

    async fn admit(&self, head: &Parts, address: ClientAddress) -> Result<AuthenticatedClient> {
        let peer = &self.server.peer;
        if self.is_overflow && !is_reserved(head) {
            return Err(Cause::Overloaded.because("this peer has too many connections: try later"));
        }
        let client = web::authenticate(peer, head, address).await?;
        // A removed peer still answers its own commands, so that they can say what happened.
        if !(client.access == AccessLevel::Home && is_reserved(head)) {
            peer.membership.check_not_removed()?;
        }
        self.slot.release();
        Ok(client)
    }

    fn reject(&self, head: &Parts, error: Error) -> Response {
        let response =
            if is_reserved(head) { error.into_response() } else { dav::error_response(&error) };
        let mut response = web::avoid_password_dialog(&self.server.peer, head, response);
        if self.is_overflow {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            // HTTP/2 has no such header.
            self.closing.cancel();
        }
        response
    }

    async fn serve(&self, client: AuthenticatedClient, head: Parts, body: ByteStream) -> Response {
        let peer = &self.server.peer;
        let subject = client.subject.clone();
        let method = head.method.clone();
        let response = if is_reserved(&head) {
            Box::pin(self.server.routers.serve_client(client, head, body)).await
        } else {
            let response = dav::serve(&peer.files, &subject, &head, body).await;
            let response = response.unwrap_or_else(|error| dav::error_response(&error));
            web::describe_file(&head, web::redirect_to_page(peer, &head, response)).await
        };
        match response.extensions().get::<Error>() {
            Some(error) if error.kind == Kind::Denied => {
                let event = Event::Denied { action: method.as_str(), reason: &error.message };
                peer.audit.log.record(&subject.user, subject.peer, &event);
            }
            Some(error) if error.kind == Kind::Internal => {
                tracing::error!("{method}: {:?}", error.message)
            }
            _ => {}
        }
        response
    }
}

/// hyper leaves out the body of a response to HEAD only in HTTP/1, so HTTP/2 needs this.
fn without_body(mut response: Response) -> Response {
    let length = http_body::Body::size_hint(&std::mem::take(response.body_mut())).exact();
    if let Some(length @ 1..) = length {
        response.headers_mut().entry(header::CONTENT_LENGTH).or_insert(length.into());
    }
    response
}
