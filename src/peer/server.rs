//! The peer's one port. The TLS hello says whether a client or a peer is calling.

use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::FutureExt;
use http::request::Parts;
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

use super::{
    Peer, body, calls,
    fragments::Fragments,
    strangers::{Strangers, Visit},
};
use crate::{
    audit::Event,
    auth::Client,
    backend::Flow,
    dav,
    error::{Error, Kind, Result, joined},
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
    strangers: Strangers,
}

struct Connection {
    server: Server,
    caller: Caller,
    visit: Arc<Visit>,
    fragments: Fragments,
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
            strangers: Strangers::default(),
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
                    let Some(visit) = self.strangers.admit(source.ip()).map(Arc::new) else {
                        continue;
                    };
                    let served = self.clone().serve(tcp, source.ip(), visit.clone());
                    self.connections.spawn(async move {
                        tokio::select! {
                            () = served => {}
                            () = visit.overstayed() => {}
                        }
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

    async fn serve(self, tcp: TcpStream, source: IpAddr, visit: Arc<Visit>) {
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
        if matches!(caller, Caller::Peer(Some(id)) if !self.peer.replica.snapshot().state.is_removed(id))
        {
            visit.signed_in();
        }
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
        let (stopping, fragments) = (self.stopping.clone(), Fragments::default());
        let connection =
            Arc::new(Connection { server: self, caller, visit, fragments: fragments.clone() });
        let stream = InspectReader::new(stream, move |read: &[u8]| fragments.look_at(read));
        let service =
            service_fn(|request| connection.clone().answer(request).map(Ok::<_, Infallible>));
        let mut serving = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        if stopping.run_until_cancelled(serving.as_mut()).await.is_none() {
            serving.as_mut().graceful_shutdown();
            let _ = serving.await;
        }
    }
}

impl Connection {
    async fn answer(self: Arc<Self>, request: http::Request<Incoming>) -> Response {
        let (peer, (head, incoming)) = (&self.server.peer, request.into_parts());
        let body = body::flow(&head, incoming);
        let source = match self.caller {
            Caller::Peer(id) => return calls::answer(peer, id, &head, body).await,
            Caller::Client(source) => source,
        };
        let client = match self.admit(&head, source).await {
            Ok(client) => client,
            Err(error) if head.uri.path().starts_with(web::PREFIX) => return error.into_response(),
            Err(error) => return dav::error_response(&error),
        };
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

    async fn admit(&self, head: &Parts, source: IpAddr) -> Result<Client> {
        let peer = &self.server.peer;
        self.fragments.check(head)?;
        let client =
            peer.auth.authenticate(head.headers.get(http::header::AUTHORIZATION), source).await?;
        if !(client.is_operator && head.uri.path().starts_with(web::PREFIX)) {
            peer.presence.check_member()?;
        }
        self.visit.signed_in();
        Ok(client)
    }

    async fn serve(&self, client: Client, head: Parts, body: Flow<Bytes>) -> Response {
        let (peer, subject, method) =
            (&self.server.peer, client.subject.clone(), head.method.clone());
        let answered = match head.uri.path().starts_with(web::PREFIX) {
            true => web::serve(&self.server.api, client, head, body).await,
            false => dav::serve(&peer.files, &subject, &head, body)
                .await
                .unwrap_or_else(|error| dav::error_response(&error)),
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
