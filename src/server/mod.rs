//! Serves the peer's one port, for clients and for other peers.
//!
//! This file accepts connections within the limits. `connection` does the TLS handshake, which tells
//! a client from a peer, and runs HTTP. `clients` passes a client's request to WebDAV, the API or the
//! web page, and `calls` answers another peer.

mod batch;
mod body;
mod calls;
mod clients;
mod connection;
mod fragments;
mod idle_timeout;
mod routers;
mod running;
mod unauthenticated;

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use routers::Routers;
pub use running::RunningPeer;
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use unauthenticated::UnauthenticatedLimiter;

use crate::{fuse::Mounts, peer::Peer, platform};

const MAX_CONNECTIONS: usize = 8192;
/// Besides its socket, a connection may need a file and that file's folder.
const DESCRIPTORS_PER_CONNECTION: usize = 3;
/// One overflow connection is accepted for this many regular ones. It serves peers and commands, and
/// tells other clients that the peer is overloaded.
const CONNECTIONS_PER_OVERFLOW: usize = 16;
/// How long the requests in progress may take to finish when their connection or the peer stops.
const GRACE_PERIOD: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Server {
    peer: Arc<Peer>,
    routers: Arc<Routers>,
    stopping: CancellationToken,
    connections: TaskTracker,
}

impl Server {
    fn start(peer: Arc<Peer>, mounts: Arc<Mounts>, listener: TcpListener) -> Self {
        let server = Self {
            routers: Routers::new(&peer, mounts).into(),
            peer,
            stopping: CancellationToken::new(),
            connections: TaskTracker::new(),
        };
        let accepting =
            server.stopping.clone().run_until_cancelled_owned(server.clone().accept(listener));
        server.peer.jobs.spawn(accepting.map(drop));
        server
    }

    async fn stop(&self) {
        self.stopping.cancel();
        self.connections.close();
        let _ = timeout(GRACE_PERIOD, self.connections.wait()).await;
    }

    async fn accept(self, listener: TcpListener) {
        let limit = MAX_CONNECTIONS.min(platform::descriptor_limit() / DESCRIPTORS_PER_CONNECTION);
        let regular = Arc::new(Semaphore::new(limit));
        let overflow = Arc::new(Semaphore::new(limit / CONNECTIONS_PER_OVERFLOW));
        let unauthenticated = UnauthenticatedLimiter::default();
        loop {
            let (tcp, source) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    sleep(Duration::from_millis(200)).await;
                    continue;
                }
            };
            let permit = regular.clone().try_acquire_owned();
            let is_overflow = permit.is_err();
            let Ok(permit) = permit.or_else(|_| overflow.clone().try_acquire_owned()) else {
                continue;
            };
            let Some(slot) = unauthenticated.admit(source.ip()) else { continue };
            let open_connections = self.peer.diagnostics.requests.connections.clone();
            open_connections.inc();
            let served =
                connection::serve(self.clone(), tcp, source.ip(), slot.into(), is_overflow);
            // An async block around `served` would double the size of each connection's task.
            self.connections.spawn(served.map(move |()| {
                open_connections.dec();
                drop(permit);
            }));
        }
    }
}
