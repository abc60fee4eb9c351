//! The peer's one port. The TLS hello says whether a client or a peer is calling.

use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use axum::{Router, response::Response};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use rustls::server::Acceptor;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};
use tokio_util::{io::InspectReader, sync::CancellationToken, task::TaskTracker};

use super::{Peer, body, calls, fragments::Fragments};
use crate::{
    audit::Event,
    dav,
    error::Kind,
    mesh::tls::{self, Door},
    web,
};

const MAX_CONNECTIONS: usize = 8192;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// For a request's header to arrive, and so also for an idle connection.
const IDLE: Duration = Duration::from_secs(60);
/// How long the requests under way may take to finish when the peer stops.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Server {
    peer: Arc<Peer>,
    api: Router,
    stopping: CancellationToken,
    connections: TaskTracker,
}

/// What the handshake established.
#[derive(Clone, Copy)]
enum Caller {
    Client(IpAddr),
    /// With no id, it has no certificate yet.
    Peer(Option<voms::PeerId>),
}

impl Server {
    pub fn start(peer: Arc<Peer>, listener: TcpListener) -> Self {
        let server = Self {
            api: web::router(peer.clone()),
            peer,
            stopping: CancellationToken::new(),
            connections: TaskTracker::new(),
        };
        tokio::spawn(
            server.stopping.clone().run_until_cancelled_owned(server.clone().accept(listener)),
        );
        server
    }

    pub async fn stop(&self) {
        self.stopping.cancel();
        self.connections.close();
        let _ = timeout(GRACE, self.connections.wait()).await;
    }

    async fn accept(self, listener: TcpListener) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = room.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((tcp, source)) => {
                    let server = self.clone();
                    self.connections.spawn(async move {
                        server.serve(tcp, source.ip()).await;
                        drop(place);
                    });
                }
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn handshake(&self, tcp: TcpStream) -> std::io::Result<(Door, TlsStream<TcpStream>)> {
        tcp.set_nodelay(true)?;
        let start = LazyConfigAcceptor::new(Acceptor::default(), tcp).await?;
        let (door, config) = self.peer.tls.door(start.client_hello().server_name());
        Ok((door, start.into_stream(config).await?))
    }

    async fn serve(self, tcp: TcpStream, source: IpAddr) {
        let (door, stream) = match self
            .stopping
            .run_until_cancelled(timeout(HANDSHAKE, self.handshake(tcp)))
            .await
        {
            Some(Ok(Ok(opened))) => opened,
            Some(Ok(Err(cause))) => return tracing::debug!("no TLS with {source}: {cause}"),
            _ => return,
        };
        let session = stream.get_ref().1;
        let caller = match door {
            Door::Client => Caller::Client(source),
            Door::Enrolment => Caller::Peer(None),
            Door::Peer => Caller::Peer(tls::peer_of(session)),
        };
        if let (Caller::Peer(Some(id)), Some(tls::GOSSIP_PROTOCOL)) =
            (caller, session.alpn_protocol())
        {
            self.stopping.run_until_cancelled(self.peer.links.accept(id, stream)).await;
            return;
        }

        let builder = auto::Builder::new(TokioExecutor::new());
        let mut builder = if session.alpn_protocol() == Some(b"h2") {
            builder.http2_only()
        } else {
            builder.http1_only()
        };
        builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE).title_case_headers(true);
        builder.http2().timer(TokioTimer::new()).keep_alive_interval(IDLE);
        let (server, fragments) = (Arc::new(self), Fragments::default());
        let looker = fragments.clone();
        let stream = InspectReader::new(stream, move |read: &[u8]| looker.look_at(read));
        let service = service_fn(|request| {
            let (server, fragments) = (server.clone(), fragments.clone());
            async move { Ok::<_, Infallible>(server.answer(caller, &fragments, request).await) }
        });
        let mut connection =
            std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        if server.stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }

    async fn answer(
        &self,
        caller: Caller,
        fragments: &Fragments,
        request: http::Request<Incoming>,
    ) -> Response {
        let (peer, (head, incoming)) = (&self.peer, request.into_parts());
        let body = body::flow(&head, incoming);
        let source = match caller {
            Caller::Peer(id) => return calls::answer(peer, id, &head, body).await,
            Caller::Client(source) => source,
        };
        if let Err(error) = fragments.check(&head) {
            return dav::error_response(&error);
        }
        let is_api = head.uri.path().starts_with(web::PREFIX);
        let client = match peer
            .auth
            .authenticate(head.headers.get(http::header::AUTHORIZATION), source)
            .await
        {
            Ok(client) => client,
            Err(error) if is_api => return axum::response::IntoResponse::into_response(error),
            Err(error) => return dav::error_response(&error),
        };
        let (subject, method) = (client.subject.clone(), head.method.clone());
        let answered = match is_api {
            true => web::serve(&self.api, client, head, body).await,
            false => dav::serve(&peer.files, &subject, &head, body)
                .await
                .unwrap_or_else(|error| dav::error_response(&error)),
        };
        match answered.extensions().get::<crate::error::Error>() {
            Some(error) if error.kind == Kind::Denied => {
                peer.audit.record(
                    &subject.user,
                    subject.peer,
                    &Event::Denied { action: method.as_str(), reason: &error.message },
                );
            }
            Some(error) if error.kind == Kind::Internal => {
                tracing::error!("{method}: {:?}", error.message)
            }
            _ => {}
        }
        answered
    }
}
