//! Drives the protocol core of the `gossip` crate: gives it the time, the keys, the disk and the
//! network, and turns what it delivers into this peer's [`Replica`].

mod driver;
mod links;

use std::{sync::Arc, thread::JoinHandle, time::Duration};

use ::gossip::{Change, Config, Counters, Id};
use driver::{Driver, Job};
pub use driver::{Keyring, Outbox};
use jiff::Timestamp;
pub use links::Links;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use voms::PeerId;

use crate::{
    error::{Error, Kind, Result, blocking},
    state::{Announcement, Replica},
    store::{Batch, Store},
};

const TICK: Duration = Duration::from_millis(100);
/// Links stop reading while this many jobs wait for the driver.
const BACKLOG: usize = 64;

pub struct Neighbour {
    pub peer: PeerId,
    pub by_hand: bool,
    pub alive: bool,
}

/// The handle to the driver's thread.
#[derive(Clone)]
pub struct Gossip {
    jobs: mpsc::Sender<Job>,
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
    ) -> Result<(Self, Arc<Replica>, Outbox)> {
        let (me, authority) = (keys.me(), keys.authority());
        let (driver, replica, outbox) =
            Driver::load(store, keys, Config { automatic, ..Config::default() })?;
        let (jobs, queue) = mpsc::channel(BACKLOG);
        let thread = std::thread::Builder::new().name("gossip".into());
        let thread = thread
            .spawn(move || driver.run(queue))
            .map_err(|cause| Kind::Internal.because(cause))?;
        let ticks = jobs.downgrade();
        tokio::spawn(async move {
            while let Some(jobs) = ticks.upgrade() {
                let _ = jobs.send(Box::new(Driver::tick)).await;
                drop(jobs);
                tokio::time::sleep(TICK).await;
            }
        });
        let thread = Arc::new(Mutex::new(Some(thread)));
        Ok((Self { jobs, thread, me, authority }, replica, outbox))
    }

    /// Ends the driver's thread, which holds the database open. Every later call fails.
    pub async fn stop(&self) -> Result<()> {
        self.submit(|driver| driver.is_stopping = true).await;
        let Some(thread) = self.thread.lock().take() else { return Ok(()) };
        let panicked = |_| Kind::Internal.because("the gossip thread panicked: see the peer's log");
        blocking(move || thread.join().map_err(panicked)).await
    }

    async fn submit(&self, job: impl FnOnce(&mut Driver) + Send + 'static) {
        let _ = self.jobs.send(Box::new(job)).await;
    }

    /// Runs `job` in the driver, and returns once what it changed is stored and in the replica.
    async fn settle<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Driver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.submit(move |driver| drop(reply.send(driver.transact(job)))).await;
        answer.await.map_err(|_| stopped())?
    }

    /// Appends to this peer's log, in one durable batch with `rows`.
    pub async fn announce(&self, announcements: Vec<Announcement>, rows: Batch) -> Result<()> {
        let (me, changes) =
            (self.me, announcements.into_iter().map(Announcement::into_change).collect());
        self.settle(move |driver| driver.publish(me, changes, rows)).await
    }

    /// Appends to the authority's log.
    pub async fn publish(&self, edits: Vec<voms::Edit>) -> Result<()> {
        let change = |edit: voms::Edit| Change { key: edit.key, value: edit.value.map(Into::into) };
        let (authority, changes) = (self.authority, edits.into_iter().map(change).collect());
        self.settle(move |driver| driver.publish(authority, changes, Batch::default())).await
    }

    pub async fn set_neighbour(&self, peer: PeerId, wanted: bool) -> Result<()> {
        self.settle(move |driver| {
            match wanted {
                true => driver.node.add_neighbour(driver::now(), Id(peer.0)),
                false => driver.node.remove_neighbour(driver::now(), Id(peer.0)),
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
        self.settle(move |driver| Ok(driver.node.neighbours().into_iter().map(neighbour).collect()))
            .await
    }

    pub async fn live_neighbours(&self) -> Result<Vec<PeerId>> {
        let all = self.neighbours().await?.into_iter();
        Ok(all.filter(|neighbour| neighbour.alive).map(|neighbour| neighbour.peer).collect())
    }

    /// When each of `peers` was last heard of, directly or through others.
    pub async fn last_seen(&self, peers: Vec<PeerId>) -> Result<Vec<Option<Timestamp>>> {
        let seen = |driver: &Driver, peer: PeerId| {
            Timestamp::from_second((driver.node.last_seen(Id(peer.0))? / 1000) as i64).ok()
        };
        self.settle(move |driver| Ok(peers.into_iter().map(|peer| seen(driver, peer)).collect()))
            .await
    }

    pub async fn counters(&self) -> Result<Counters> {
        self.settle(|driver| Ok(driver.node.counters())).await
    }

    /// Runs `work` while no log changes, for a consistent copy of the database.
    pub async fn paused<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.settle(|_| work()).await
    }
}

fn stopped() -> Error {
    Kind::Unavailable.because("the peer is stopping")
}
