//! Serves one connection: the TLS handshake, and then HTTP or a gossip link.

use std::{convert::Infallible, io, net::IpAddr, pin::Pin, sync::Arc, time::Duration};

use axum::response::Response;
use futures_util::FutureExt;
use hyper::{
    body::Incoming,
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::graceful::GracefulConnection,
};
use rustls::server::Acceptor;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};
use tokio_util::{io::InspectReader, sync::CancellationToken, task::AbortOnDropHandle};
use voms::PeerId;

use super::{
    GRACE_PERIOD, Server, body, calls,
    fragments::{FragmentScanner, Fragments},
    idle_timeout::IdleTimeout,
    unauthenticated::ConnectionSlot,
};
use crate::{
    net::{
        hooks::{CoalesceReads, Hooked, ReadAhead},
        tls::{self, ConnectionKind, Tls},
    },
    platform,
    streams::CHUNK_BYTES,
    web::ClientAddress,
};

/// The limit on a request's line and headers. Two of the longest paths fit, with every byte encoded.
pub const MAX_HEADER_BYTES: usize = 64 << 10;
/// The limit on concurrent requests on one HTTP/2 connection.
const MAX_STREAMS: u32 = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

type Socket = Hooked<Hooked<TcpStream, ReadAhead>, IdleTimeout>;

/// The state that the requests on one connection share.
pub struct Connection {
    pub server: Server,
    caller: Caller,
    pub slot: Arc<ConnectionSlot>,
    /// The connection arrived when the regular limit was already reached.
    pub is_overflow: bool,
    pub closing: CancellationToken,
    pub fragments: Fragments,
}

/// Who is at the other end, according to the handshake.
#[derive(Clone, Copy)]
enum Caller {
    Client(ClientAddress),
    /// A peer without an id has come to get a certificate.
    Peer(Option<PeerId>),
}

pub async fn serve(
    server: Server,
    tcp: TcpStream,
    source: IpAddr,
    slot: Arc<ConnectionSlot>,
    is_overflow: bool,
) {
    let network = &server.peer.network;
    let idle_timeout = IdleTimeout::default();
    let is_local =
        source.to_canonical().is_loopback() || tcp.local_addr().is_ok_and(|own| own.ip() == source);
    // The future is boxed, so that an open connection does not keep the memory of its handshake.
    let handshake =
        Box::pin(timeout(HANDSHAKE_TIMEOUT, handshake(&network.tls, tcp, &idle_timeout)));
    let (kind, stream) = match server.stopping.run_until_cancelled(handshake).await {
        Some(Ok(Ok(opened))) => opened,
        Some(Ok(Err(cause))) => return tracing::debug!("no TLS with {source}: {cause}"),
        _ => return,
    };
    let session = stream.get_ref().1;
    let caller = match kind {
        ConnectionKind::Client => Caller::Client(ClientAddress { ip: source, is_local }),
        ConnectionKind::Enrolment => Caller::Peer(None),
        ConnectionKind::Peer => Caller::Peer(tls::peer_of(session)),
    };
    if let Caller::Peer(Some(id)) = caller {
        if !network.state().is_removed(id) {
            slot.release();
        }
        if session.alpn_protocol() == Some(tls::GOSSIP_PROTOCOL) {
            tokio::select! {
                () = Box::pin(network.links.accept(id, stream)) => {}
                () = server.stopping.cancelled() => {}
                () = slot.timed_out() => {}
            }
            return;
        }
    }

    let is_http2 = session.alpn_protocol() == Some(b"h2");
    let closing = server.stopping.child_token();
    // This has its own task, so that it is not polled with every request.
    let end = AbortOnDropHandle::new(tokio::spawn(wait_for_end(
        closing.clone(),
        idle_timeout.clone(),
        slot.clone(),
    )));
    let fragments = Fragments::default();
    let mut scanner = matches!(caller, Caller::Client(_))
        .then(|| FragmentScanner::new(is_http2, fragments.clone()));
    let stream = InspectReader::new(stream, move |read: &[u8]| {
        if let Some(scanner) = &mut scanner {
            scanner.scan(read);
        }
    });
    let stream = TokioIo::new(Hooked(stream, CoalesceReads::default()));
    let connection = Arc::new(Connection { server, caller, slot, is_overflow, closing, fragments });
    let service = service_fn(|request| {
        let active = idle_timeout.begin_request();
        let response = connection.clone().respond(request);
        response.map(|response| Ok::<_, Infallible>(response.map(|body| active.respond_with(body))))
    });
    if is_http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .max_header_list_size(MAX_HEADER_BYTES as u32)
            .max_send_buf_size(CHUNK_BYTES)
            .max_concurrent_streams(MAX_STREAMS);
        serve_until(Box::pin(builder.serve_connection(stream, service)), end).await
    } else {
        let mut builder = http1::Builder::new();
        builder
            .header_read_timeout(None)
            .max_header_size(MAX_HEADER_BYTES)
            .max_buf_size(CHUNK_BYTES)
            .title_case_headers(true);
        serve_until(Box::pin(builder.serve_connection(stream, service)), end).await
    }
}

async fn handshake(
    tls: &Tls,
    tcp: TcpStream,
    idle_timeout: &IdleTimeout,
) -> io::Result<(ConnectionKind, TlsStream<Socket>)> {
    tcp.set_nodelay(true)?;
    platform::widen(&tcp);
    let socket = Hooked(Hooked(tcp, ReadAhead::default()), idle_timeout.clone());
    let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
    let (kind, config) = tls.server_config(start.client_hello().server_name());
    Ok((kind, start.into_stream(config).await?))
}

/// Completes when the connection should be closed.
async fn wait_for_end(
    closing: CancellationToken,
    idle_timeout: IdleTimeout,
    slot: Arc<ConnectionSlot>,
) {
    tokio::select! {
        () = closing.cancelled() => {}
        () = idle_timeout.timed_out() => {}
        () = slot.timed_out() => {}
    }
}

async fn serve_until(mut serving: Pin<Box<impl GracefulConnection>>, end: impl Future) {
    tokio::select! {
        biased;
        _ = serving.as_mut() => return,
        _ = end => serving.as_mut().graceful_shutdown(),
    }
    let _ = timeout(GRACE_PERIOD, serving).await;
}

impl Connection {
    async fn respond(self: Arc<Self>, request: http::Request<Incoming>) -> Response {
        let (head, incoming) = request.into_parts();
        let body = body::into_stream(&head, incoming);
        match self.caller {
            Caller::Peer(id) => Box::pin(calls::answer(&self.server.peer, id, &head, body)).await,
            Caller::Client(address) => self.respond_to_client(head, body, address).await,
        }
    }
}
