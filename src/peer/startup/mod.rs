//! Starts and stops a peer.
//!
//! A start has four phases. `preflight` makes every check that can be made without changing
//! anything. `load` opens the home, and on a first run founds or joins a VO. `wiring` builds the
//! parts. Once the caller serves the port, [`OpenPeer::start`] catches up and starts the jobs.

mod first_run;
mod load;
mod preflight;
mod wiring;

use std::{path::PathBuf, sync::Arc, time::Duration};

use first_run::FirstSignIn;
pub use first_run::{FirstRun, InitialPassword};
use preflight::Preflight;
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};
use voms::{Invitation, Secret, UserName, VoPath, file};

use super::{
    Home, Peer, background,
    home::{ControlFile, HomeLock, Overrides, reserve, spares},
};
use crate::{
    clock::Clock,
    error::{Error, Kind, Result, blocking},
};

/// How long a new member waits for the VO state.
const FIRST_SYNC_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a start waits for a step that a background job would otherwise do later.
const OPTIONAL_STEP_TIMEOUT: Duration = Duration::from_secs(3);
const CONTROL_RETRY_PERIOD: Duration = Duration::from_millis(250);

pub struct StartOptions {
    pub clock: Clock,
    pub overrides: Overrides,
    pub user: Option<UserName>,
    pub password: Option<Secret>,
    pub invitation: Option<Invitation>,
    pub expose: Vec<(PathBuf, VoPath)>,
}

/// A peer whose parts are wired. It holds the lock on its home until it is closed.
pub struct OpenPeer {
    pub peer: Arc<Peer>,
    home: Home,
    first_sign_in: Option<FirstSignIn>,
    expose: Vec<(PathBuf, VoPath)>,
    control: ControlFile,
    _lock: HomeLock,
}

/// Opens the peer of `home`, and returns it with the socket to serve it on.
///
/// `first_run` is set as soon as the peer has become a member, because a generated password must be
/// shown even if a later step fails.
pub async fn open(
    mut home: Home,
    options: StartOptions,
    first_run: &mut Option<FirstRun>,
) -> Result<(OpenPeer, TcpListener)> {
    let lock = home.lock()?;
    spares::check(&home)?;
    reserve::release_if_full(&home);
    file::sweep(home.path());
    file::sweep(&home.file(Home::CACHE));
    let expose = options.expose.clone();
    let loading = async {
        let preflight = Preflight::run(&home, &options).await?;
        let loaded = load::load(&home, &preflight, options, first_run).await?;
        Ok((preflight, loaded))
    };
    let (preflight, loaded) = match loading.await {
        Ok(both) => both,
        Err(error) => {
            if !home.file(Home::KEY).exists() {
                home.abandon(lock);
            }
            return Err(error);
        }
    };
    unless_full(preflight.settings_to_save.save(&home.file(Home::SETTINGS)))?;
    unless_full(home.write_client_files(&loaded.identity.ca))?;

    let secret = Secret::random();
    let peer = wiring::wire(&home, &preflight, loaded.core, loaded.identity, &secret)?;
    let control =
        ControlFile { address: preflight.location.local(), peer: peer.network.me, secret };
    let first_sign_in = loaded.first_sign_in;
    Ok((OpenPeer { peer, home, first_sign_in, expose, control, _lock: lock }, preflight.listener))
}

impl OpenPeer {
    /// Catches up with the VO and starts the background jobs. The peer must be serving its port.
    pub async fn start(&mut self) -> Result<()> {
        let peer = &self.peer;
        if peer.membership.is_certificate_invalid() {
            let renewed = timeout(OPTIONAL_STEP_TIMEOUT, peer.membership.renew_certificate()).await;
            if !matches!(renewed, Ok(Ok(()))) {
                tracing::warn!(
                    "this peer's certificate has expired or lacks its new address; it is renewed \
                     once the authority answers"
                );
            }
        }
        unless_full(peer.presence.refresh_card().await)?;
        let _ = timeout(OPTIONAL_STEP_TIMEOUT, peer.membership.catch_up_after_restore()).await;
        if peer.revocations.is_copy {
            let _ =
                timeout(OPTIONAL_STEP_TIMEOUT, peer.membership.catch_up(peer.clock.now())).await;
        }
        wait_for_vo_state(peer).await?;
        // If this fails, the job that does the same reports why.
        let _ = peer.auth.remove_ended().await.and(peer.revocations.review().await);
        if let Some(FirstSignIn { token, password }) = self.first_sign_in.take() {
            peer.auth.sessions.add(token, password).await?;
        }
        for (local, path) in self.expose.drain(..) {
            for note in peer.exposures.expose(local, path, None).await? {
                tracing::warn!("{note}");
            }
        }
        let _ = peer.update_spare_files().await;
        // A save on the disk is recognized only once the file's folder is watched.
        let _ = timeout(OPTIONAL_STEP_TIMEOUT, peer.stores.settle_tracked()).await;
        let _ = timeout(OPTIONAL_STEP_TIMEOUT, peer.auth.check_links()).await;
        background::start(peer);
        self.write_control_file()
    }

    /// Without the file, no command reaches the peer. If the disk has no room for it, the peer runs
    /// all the same, and writes it once sending the queue or the user has made some.
    fn write_control_file(&self) -> Result<()> {
        let path = self.home.file(Home::CONTROL);
        let bytes = file::encode(&self.control);
        let write = move || file::write(&path, &bytes).map_err(Error::from);
        let written = write().or_else(|_| {
            reserve::release(&self.home);
            write()
        });
        if written.as_ref().is_err_and(|error| error.kind == Kind::Full) {
            self.peer.jobs.spawn(async move {
                while blocking(write.clone()).await.is_err() {
                    sleep(CONTROL_RETRY_PERIOD).await;
                }
            });
        }
        unless_full(written)
    }

    /// Stops taking commands, and ends the calls that would otherwise stay open for ever.
    pub fn begin_to_close(&self) {
        let _ = std::fs::remove_file(self.home.file(Home::CONTROL));
        self.peer.stores.owner_state.watchers.close();
    }

    /// Stops the jobs, syncs the cache and the database, and ends the gossip thread.
    pub async fn close(self) -> Result<()> {
        self.peer.jobs.stop().await;
        let _ = timeout(OPTIONAL_STEP_TIMEOUT, self.peer.stores.settle_tracked_for_restart()).await;
        let _ = self.peer.update_spare_files().await;
        let synced = self.sync().await;
        unless_full(synced).and(self.peer.network.gossip.stop().await)
    }

    async fn sync(&self) -> Result<()> {
        self.peer.stores.cache.close().await?;
        let database = self.peer.stores.database.clone();
        blocking(move || {
            database.sync()?;
            // If the disk has no room for a new spare copy, the old one is good enough.
            if let Err(error) = database.keep_spare() {
                tracing::warn!("{error}");
            }
            Ok(())
        })
        .await
    }
}

/// For a step that the peer can do without while the home's disk is full.
fn unless_full(done: Result<()>) -> Result<()> {
    match done {
        Err(error) if error.kind == Kind::Full => {
            tracing::warn!("{error}");
            Ok(())
        }
        done => done,
    }
}

/// Waits until the VO state lists this peer. A new member knows only the founder, so it dials that.
async fn wait_for_vo_state(peer: &Peer) -> Result<()> {
    let network = &peer.network;
    let mut snapshots = network.replica.snapshots();
    let first_sync = async {
        while !network.state().all_peers().any(|(id, _)| id == network.me) {
            network.links.dial(peer.authority.founder);
            let _ = timeout(Duration::from_millis(500), snapshots.changed()).await;
        }
    };
    timeout(FIRST_SYNC_TIMEOUT, first_sync).await.map_err(|_| {
        Kind::Unavailable.because(
            "this peer has joined, but the authority has not sent the VO state: run `vofs up` \
             again when it is back",
        )
    })
}
