//! The peer's one port. The TLS hello says whether a client or a peer is calling.

mod body;
mod calls;
mod fragments;
mod idle_timeout;
mod running;
mod unauthenticated;

use std::{
    convert::Infallible,
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::{HeaderValue, header::CONNECTION, request::Parts};
use hyper::{
    body::Incoming,
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::graceful::GracefulConnection,
};
pub use running::Running;
use rustls::server::Acceptor;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};
use tokio_util::{
    io::InspectReader,
    sync::CancellationToken,
    task::{AbortOnDropHandle, TaskTracker},
};

use tracing::Instrument;

use crate::{
    audit::Event,
    auth::{AccessLevel, AuthenticatedClient},
    dav,
    error::{Cause, Error, Kind, Result, joined},
    net::{
        hooks::{CoalesceReads, Hooked, ReadAhead},
        tls::{self, ConnectionKind},
    },
    peer::Peer,
    platform,
    server::{
        fragments::Fragments,
        idle_timeout::IdleTimeout,
        unauthenticated::{ConnectionSlot, UnauthenticatedLimiter},
    },
    streams::{ByteStream, CHUNK_BYTES},
    web::{self, Source, browser},
};

const MAX_CONNECTIONS: usize = 8192;
/// A connection may need a file and its folder beside its socket.
const DESCRIPTORS_PER_CONNECTION: usize = 3;
/// A sixteenth more are taken: from peers and commands to serve, and from clients to say why not.
const SPARE_SHARE: usize = 16;
/// A request's line and fields. Two of the longest paths fit, with every byte encoded.
const MAX_HEADER_BYTES: usize = 64 << 10;
/// The body of a request from someone who has not signed in.
const MAX_SIGN_IN_BYTES: usize = 4 << 10;
/// Requests at once on one HTTP/2 connection.
const MAX_STREAMS: u32 = 128;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long the requests under way may take to finish when the peer stops.
const GRACE: Duration = Duration::from_secs(3);

type Socket = Hooked<Hooked<TcpStream, ReadAhead>, IdleTimeout>;

#[derive(Clone)]
pub struct Server {
    peer: Arc<Peer>,
    web: Arc<web::Front>,
    stopping: CancellationToken,
    connections: TaskTracker,
    strangers: UnauthenticatedLimiter,
}

struct Connection {
    server: Server,
    caller: Caller,
    visit: Arc<ConnectionSlot>,
    /// It came when every regular place was taken.
    is_spare: bool,
    closing: CancellationToken,
    fragments: Fragments,
}

/// What the handshake established.
#[derive(Clone, Copy)]
enum Caller {
    Client(Source),
    /// With no id, it has no certificate yet.
    Peer(Option<voms::PeerId>),
}

impl Server {
    pub fn start(peer: Arc<Peer>, listener: TcpListener) -> Self {
        let server = Self {
            web: web::Front::new(peer.clone()).into(),
            peer,
            stopping: CancellationToken::new(),
            connections: TaskTracker::new(),
            strangers: UnauthenticatedLimiter::default(),
        };
        let accepting =
            server.stopping.clone().run_until_cancelled_owned(server.clone().accept(listener));
        server.peer.jobs.spawn(accepting.map(drop));
        server
    }

    pub async fn stop(&self) {
        self.stopping.cancel();
        self.connections.close();
        let _ = timeout(GRACE, self.connections.wait()).await;
    }

    async fn accept(self, listener: TcpListener) {
        let most = MAX_CONNECTIONS.min(platform::descriptor_limit() / DESCRIPTORS_PER_CONNECTION);
        let rooms = [(most, false), (most / SPARE_SHARE, true)]
            .map(|(places, is_spare)| (Arc::new(Semaphore::new(places)), is_spare));
        loop {
            match listener.accept().await {
                Ok((tcp, source)) => {
                    let place = rooms.iter().find_map(|(room, is_spare)| {
                        Some((room.clone().try_acquire_owned().ok()?, *is_spare))
                    });
                    let visit = self.strangers.admit(source.ip()).map(Arc::new);
                    let (Some((place, is_spare)), Some(visit)) = (place, visit) else { continue };
                    let served = self.clone().serve(tcp, source.ip(), visit, is_spare);
                    let open = self.peer.metrics.connections.clone();
                    open.inc();
                    self.connections.spawn(served.map(move |()| drop((place, open.dec()))));
                }
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn handshake(
        &self,
        tcp: TcpStream,
        silence: &IdleTimeout,
    ) -> std::io::Result<(ConnectionKind, TlsStream<Socket>)> {
        tcp.set_nodelay(true)?;
        platform::widen(&tcp);
        let socket = Hooked(Hooked(tcp, ReadAhead::default()), silence.clone());
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let (door, config) = self.peer.tls.server_config(start.client_hello().server_name());
        Ok((door, start.into_stream(config).await?))
    }

    async fn serve(
        self,
        tcp: TcpStream,
        source: IpAddr,
        visit: Arc<ConnectionSlot>,
        is_spare: bool,
    ) {
        let silence = IdleTimeout::default();
        let is_here = source.to_canonical().is_loopback()
            || tcp.local_addr().is_ok_and(|own| own.ip() == source);
        // Boxed, so that an open connection does not keep the room that its handshake needed.
        let handshake = Box::pin(timeout(HANDSHAKE, self.handshake(tcp, &silence)));
        let (door, stream) = match self.stopping.run_until_cancelled(handshake).await {
            Some(Ok(Ok(opened))) => opened,
            Some(Ok(Err(cause))) => return tracing::debug!("no TLS with {source}: {cause}"),
            _ => return,
        };
        let session = stream.get_ref().1;
        let caller = match door {
            ConnectionKind::Client => Caller::Client(Source { address: source, is_here }),
            ConnectionKind::Enrolment => Caller::Peer(None),
            ConnectionKind::Peer => Caller::Peer(tls::peer_of(session)),
        };
        if matches!(caller, Caller::Peer(Some(id)) if !self.peer.replica.snapshot().state.is_removed(id))
        {
            visit.signed_in();
        }
        if let (Caller::Peer(Some(id)), Some(tls::GOSSIP_PROTOCOL)) =
            (caller, session.alpn_protocol())
        {
            tokio::select! {
                () = Box::pin(self.peer.links.accept(id, stream)) => {}
                () = self.stopping.cancelled() => {}
                () = visit.overstayed() => {}
            }
            return;
        }

        let (is_h2, fragments) = (session.alpn_protocol() == Some(b"h2"), Fragments::default());
        let (closing, looker) = (self.stopping.child_token(), fragments.clone());
        let (closed, quiet, stranger) = (closing.clone(), silence.clone(), visit.clone());
        // In a task of its own, so that it is not polled with every request.
        let end = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::select! {
                () = closed.cancelled() => {}
                () = quiet.too_long() => {}
                () = stranger.overstayed() => {}
            }
        }));
        let connection =
            Arc::new(Connection { server: self, caller, visit, is_spare, closing, fragments });
        let stream = InspectReader::new(stream, move |read: &[u8]| looker.look_at(read));
        let stream = Hooked(stream, CoalesceReads::default());
        let service = service_fn(|request| {
            let exchange = silence.begin_request();
            let answer = connection.clone().answer(request);
            answer.map(|response| Ok::<_, Infallible>(response.map(|b| exchange.answer_with(b))))
        });
        if is_h2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder
                .max_header_list_size(MAX_HEADER_BYTES as u32)
                .max_send_buf_size(CHUNK_BYTES)
                .max_concurrent_streams(MAX_STREAMS);
            serve_until(Box::pin(builder.serve_connection(TokioIo::new(stream), service)), end)
                .await
        } else {
            let mut builder = http1::Builder::new();
            builder
                .header_read_timeout(None)
                .max_header_size(MAX_HEADER_BYTES)
                .max_buf_size(CHUNK_BYTES)
                .title_case_headers(true);
            serve_until(Box::pin(builder.serve_connection(TokioIo::new(stream), service)), end)
                .await
        }
    }
}

/// hyper leaves out the body of an answer to HEAD only in HTTP/1.
fn without_body(mut response: Response) -> Response {
    let length = http_body::Body::size_hint(&std::mem::take(response.body_mut())).exact();
    if let Some(length) = length.filter(|length| *length > 0) {
        response.headers_mut().entry(http::header::CONTENT_LENGTH).or_insert(length.into());
    }
    response
}

async fn serve_until(mut serving: Pin<Box<impl GracefulConnection>>, end: impl Future) {
    tokio::select! {
        biased;
        _ = serving.as_mut() => return,
        _ = end => serving.as_mut().graceful_shutdown(),
    }
    let _ = timeout(GRACE, serving).await;
}

impl Connection {
    async fn answer(self: Arc<Self>, request: http::Request<Incoming>) -> Response {
        let (peer, (head, incoming)) = (&self.server.peer, request.into_parts());
        let body = body::flow(&head, incoming);
        let source = match self.caller {
            Caller::Peer(id) => return Box::pin(calls::answer(peer, id, &head, body)).await,
            Caller::Client(source) => source,
        };
        let (began, method, version) = (Instant::now(), head.method.clone(), head.version);
        let span = tracing::info_span!("request", %method, path = head.uri.path(), source = %source.address, user = tracing::field::Empty);
        let response = self.answer_client(head, body, source).instrument(span.clone()).await;
        let (status, took) = (response.status(), began.elapsed());
        peer.metrics.count(&method, status, took);
        tracing::info!(parent: &span, status = status.as_u16(), micros = took.as_micros() as u64, "answered");
        match (method, version) {
            (http::Method::HEAD, http::Version::HTTP_2) => without_body(response),
            _ => response,
        }
    }

    async fn answer_client(
        self: &Arc<Self>,
        head: Parts,
        body: ByteStream,
        source: Source,
    ) -> Response {
        if web::is_open_to_all(head.uri.path()) {
            let body = body::at_most(body, MAX_SIGN_IN_BYTES);
            return Box::pin(self.server.web.serve_anyone(source, head, body)).await;
        }
        let client = match self.admit(&head, source).await {
            Ok(client) => client,
            Err(error) => return self.turn_away(&head, error),
        };
        tracing::Span::current().record("user", client.subject.user.as_str());
        // These have several steps, and can take longer than a mount client waits.
        if !["MOVE", "COPY", "DELETE", "MKCOL"].contains(&head.method.as_str()) {
            return self.serve(client, head, body).await;
        }
        let connection = self.clone();
        let detached = self
            .server
            .connections
            .spawn(async move { Ok(connection.serve(client, head, body).await) });
        joined(detached).await.unwrap_or_else(|error| dav::error_response(&error))
    }

    async fn admit(&self, head: &Parts, source: Source) -> Result<AuthenticatedClient> {
        let peer = &self.server.peer;
        self.fragments.check(head)?;
        if self.is_spare && !head.uri.path().starts_with(web::PREFIX) {
            return Err(Cause::Overloaded.because("this peer has too many connections: try later"));
        }
        let client = browser::authenticate(peer, head, source).await?;
        if !(client.access == AccessLevel::Home && head.uri.path().starts_with(web::PREFIX)) {
            peer.presence.check_member()?;
        }
        self.visit.signed_in();
        Ok(client)
    }

    fn turn_away(&self, head: &Parts, error: Error) -> Response {
        let response = match head.uri.path().starts_with(web::PREFIX) {
            true => error.into_response(),
            false => dav::error_response(&error),
        };
        let mut response = browser::soften_challenge(&self.server.peer, head, response);
        if self.is_spare {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            // HTTP/2 has no such field.
            self.closing.cancel();
        }
        response
    }

    async fn serve(&self, client: AuthenticatedClient, head: Parts, body: ByteStream) -> Response {
        let (peer, subject, method) =
            (&self.server.peer, client.subject.clone(), head.method.clone());
        let answered = match head.uri.path().starts_with(web::PREFIX) {
            true => Box::pin(self.server.web.serve(client, head, body)).await,
            false => {
                let answered = dav::serve(&peer.files, &subject, &head, body).await;
                browser::lead_to_page(
                    peer,
                    &head,
                    answered.unwrap_or_else(|error| dav::error_response(&error)),
                )
            }
        };
        match answered.extensions().get::<Error>() {
            Some(error) if error.kind == Kind::Denied => {
                let event = Event::Denied { action: method.as_str(), reason: &error.message };
                peer.audit.record(&subject.user, subject.peer, &event);
            }
            Some(error) if error.kind == Kind::Internal => {
                tracing::error!("{method}: {:?}", error.message)
            }
            _ => {}
        }
        answered
    }
}
