//! Drives the protocol core of the `gossip` crate: gives it the time, the keys, the disk and the
//! network, and turns what it delivers into this peer's [`Replica`].

mod driver;
mod fork;
mod links;

use std::{sync::Arc, thread::JoinHandle, time::Duration};

use ::gossip::{Config, Counters, Id};
use driver::{Command, Driver};
pub use driver::{Keyring, Outbox};
use jiff::Timestamp;
pub use links::Links;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use voms::PeerId;

use crate::{
    clock::Clock,
    error::{Error, Kind, Result, blocking},
    jobs::Jobs,
    state::{Announcement, Replica},
    store::{Batch, Store},
};

const TICK: Duration = Duration::from_millis(100);
/// Links stop reading while this many commands wait for the driver.
const MAX_WAITING_COMMANDS: usize = 64;

pub struct Neighbour {
    pub peer: PeerId,
    pub by_hand: bool,
    pub alive: bool,
}

/// The handle to the driver's thread.
#[derive(Clone)]
pub struct Gossip {
    commands: mpsc::Sender<Command>,
    thread: Arc<Mutex<Option<JoinHandle<()>>>>,
    me: Id,
    authority: Id,
}

impl Gossip {
    /// Loads the logs, and starts the driver. Nothing is sent until [`Links`] takes the outbox.
    pub fn start(
        store: Arc<Store>,
        keys: Keyring,
        automatic: bool,
        jobs: &Jobs,
        clock: Clock,
    ) -> Result<(Self, Arc<Replica>, Outbox)> {
        let me = keys.me();
        let authority = keys.authority();
        let config = Config { automatic, resolver: Some(fork::merge_row), ..Config::default() };
        let (driver, replica, outbox) = Driver::load(store, keys, config, clock)?;
        let (commands, queue) = mpsc::channel(MAX_WAITING_COMMANDS);
        let thread = std::thread::Builder::new().name("gossip".into());
        let thread = thread
            .spawn(move || driver.run(queue))
            .map_err(|cause| Error::of_own_io(&cause, "cannot start the gossip thread"))?;
        let ticks = commands.clone();
        jobs.spawn(async move {
            while ticks.send(Box::new(Driver::tick)).await.is_ok() {
                tokio::time::sleep(TICK).await;
            }
        });
        let thread = Arc::new(Mutex::new(Some(thread)));
        Ok((Self { commands, thread, me, authority }, replica, outbox))
    }

    /// Ends the driver's thread, which holds the database open. Every later call fails.
    pub async fn stop(&self) -> Result<()> {
        self.submit(|driver| driver.is_stopping = true).await;
        let Some(thread) = self.thread.lock().take() else { return Ok(()) };
        let panicked = |_| Kind::Internal.because("the gossip thread panicked: see the peer's log");
        blocking(move || thread.join().map_err(panicked)).await
    }

    async fn submit(&self, command: impl FnOnce(&mut Driver) + Send + 'static) {
        let _ = self.commands.send(Box::new(command)).await;
    }

    /// Runs `command` in the driver, and returns once what it changed is stored and in the replica.
    async fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Driver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.submit(move |driver| drop(reply.send(driver.transact(command)))).await;
        answer.await.map_err(|_| stopped())?
    }

    /// Appends to this peer's log, in one durable batch with `rows`.
    pub async fn announce(&self, announcements: Vec<Announcement>, rows: Batch) -> Result<()> {
        let me = self.me;
        let changes = announcements.into_iter().map(Announcement::into_change).collect();
        self.call(move |driver| driver.publish(me, changes, rows)).await
    }

    /// Appends to the authority's log.
    pub async fn publish(&self, edits: Vec<voms::Edit>) -> Result<()> {
        let authority = self.authority;
        self.call(move |driver| {
            let dated = |edit| fork::dated_change(&driver.node, authority, edit);
            let changes = edits.into_iter().map(dated).collect();
            driver.publish(authority, changes, Batch::default())
        })
        .await
    }

    pub async fn set_neighbour(&self, peer: PeerId, wanted: bool) -> Result<()> {
        self.call(move |driver| {
            if wanted {
                driver.node.add_neighbour(driver.now(), Id(peer.0));
            } else {
                driver.node.remove_neighbour(driver.now(), Id(peer.0));
            }
            Ok(())
        })
        .await
    }

    pub async fn neighbours(&self) -> Result<Vec<Neighbour>> {
        let neighbour = |n: ::gossip::Neighbour| Neighbour {
            peer: PeerId(n.id.0),
            by_hand: n.by_hand,
            alive: n.alive,
        };
        self.call(move |driver| Ok(driver.node.neighbours().into_iter().map(neighbour).collect()))
            .await
    }

    pub async fn live_neighbours(&self) -> Result<Vec<PeerId>> {
        let all = self.neighbours().await?.into_iter();
        Ok(all.filter(|neighbour| neighbour.alive).map(|neighbour| neighbour.peer).collect())
    }

    /// Returns when each of `peers` was last seen, by this peer or by another.
    pub async fn last_seen(&self, peers: Vec<PeerId>) -> Result<Vec<Option<Timestamp>>> {
        let seen = |driver: &Driver, peer: PeerId| {
            Timestamp::from_second((driver.node.last_seen(Id(peer.0))? / 1000) as i64).ok()
        };
        self.call(move |driver| Ok(peers.into_iter().map(|peer| seen(driver, peer)).collect()))
            .await
    }

    pub async fn counters(&self) -> Result<Counters> {
        self.call(|driver| Ok(driver.node.counters())).await
    }

    /// Runs `work` while no log changes, for a consistent copy of the database.
    pub async fn paused<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call(|_| work()).await
    }
}

fn stopped() -> Error {
    Kind::Unavailable.because("the peer is stopping")
}
