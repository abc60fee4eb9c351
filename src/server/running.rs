//! Starts a peer together with its mounts and the server on its port, and stops them.

use std::sync::Arc;

use super::Server;
use crate::{
    error::Result,
    fuse::Mounts,
    peer::{self, FirstRun, Home, OpenPeer, Peer, StartOptions},
    platform,
};

pub struct RunningPeer {
    open: OpenPeer,
    server: Server,
    mounts: Arc<Mounts>,
}

impl RunningPeer {
    /// Returns once the peer is ready. See [`peer::open`] for `first_run`.
    pub async fn start(
        home: Home,
        options: StartOptions,
        first_run: &mut Option<FirstRun>,
    ) -> Result<Self> {
        platform::raise_descriptor_limit();
        let (mut open, listener) = peer::open(home, options, first_run).await?;
        let mounts = Mounts::new(open.peer.clone());
        let server = Server::start(open.peer.clone(), mounts.clone(), listener);
        open.start().await?;
        mounts.restore().await?;
        Ok(Self { open, server, mounts })
    }

    pub fn peer(&self) -> &Arc<Peer> {
        &self.open.peer
    }

    /// Gives the requests in progress a short time to finish, and then syncs the peer's state.
    pub async fn stop(self) -> Result<()> {
        self.mounts.close().await;
        self.open.begin_to_close();
        self.server.stop().await;
        self.open.close().await
    }
}
