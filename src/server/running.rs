//! Starts a peer together with the server on its port, and stops both.

use std::sync::Arc;

use super::Server;
use crate::{
    error::Result,
    peer::{self, Home, OpenPeer, Options, Peer, Welcome},
    platform,
};

pub struct Running {
    open: OpenPeer,
    server: Server,
}

impl Running {
    /// Returns once the peer is ready. See [`peer::open`] for `welcome`.
    pub async fn start(
        home: Home,
        options: Options,
        welcome: &mut Option<Welcome>,
    ) -> Result<Self> {
        platform::raise_descriptor_limit();
        let (mut open, listener) = peer::open(home, options, welcome).await?;
        let server = Server::start(open.peer.clone(), listener);
        open.start().await?;
        Ok(Self { open, server })
    }

    pub fn peer(&self) -> &Arc<Peer> {
        &self.open.peer
    }

    /// Gives the requests under way a short time to finish, and then syncs the peer's state.
    pub async fn stop(self) -> Result<()> {
        self.open.begin_to_close();
        self.server.stop().await;
        self.open.close().await
    }
}
