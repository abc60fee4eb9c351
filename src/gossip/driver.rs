//! The thread that owns the protocol core. For each step it stores, then applies, then sends, so
//! no other peer hears of an update that this one could still forget.

use std::sync::Arc;

use ::gossip::{
    Change, Config, Delivery, Id, Keys, Kind as Member, Millis, Node, Output, PublishError,
};
use bytes::Bytes;
use tokio::sync::mpsc;
use voms::{PeerId, PrivateKey, PublicKey};

use super::Replica;
use crate::{
    error::{Kind, Result},
    store::{Batch, Store, Table},
};

/// Frames past this many are dropped, as the network might have dropped them.
const OUTBOX: usize = 4096;

pub type Job = Box<dyn FnOnce(&mut Driver) + Send>;
pub type Outbox = mpsc::Receiver<(PeerId, Bytes)>;

/// The keys that this peer signs with, and the one from which it learns all others.
pub struct Keyring {
    pub own: PrivateKey,
    pub authority: PublicKey,
    /// Only at the peer that hosts the authority.
    pub authority_signs: Option<PrivateKey>,
}

impl Keyring {
    pub(super) fn me(&self) -> Id {
        Id(self.own.public().id().0)
    }

    pub(super) fn authority(&self) -> Id {
        Id(self.authority.id().0)
    }
}

pub struct Signer {
    keys: Keyring,
    replica: Arc<Replica>,
}

impl Keys for Signer {
    fn sign(&self, origin: Id, bytes: &[u8]) -> Vec<u8> {
        let authority =
            self.keys.authority_signs.as_ref().filter(|_| origin == self.keys.authority());
        authority.unwrap_or(&self.keys.own).sign(bytes)
    }

    fn verify(&self, origin: Id, bytes: &[u8], signature: &[u8]) -> bool {
        match self.replica.snapshot().state.peer(PeerId(origin.0)) {
            Some(peer) => peer.key.verify(bytes, signature),
            None => [self.keys.authority.clone(), self.keys.own.public()]
                .iter()
                .any(|key| key.id().0 == origin.0 && key.verify(bytes, signature)),
        }
    }
}

pub fn now() -> Millis {
    jiff::Timestamp::now().as_millisecond().max(0) as Millis
}

pub struct Driver {
    pub node: Node<Signer>,
    authority: Id,
    store: Arc<Store>,
    replica: Arc<Replica>,
    outbox: mpsc::Sender<(PeerId, Bytes)>,
    /// Rows of other tables that belong in the core's next batch.
    rows: Batch,
    /// What the disk refused. Until it is stored, the core takes nothing more in.
    stuck: Option<(Batch, Output)>,
}

impl Driver {
    pub fn load(
        store: Arc<Store>,
        keys: Keyring,
        config: Config,
    ) -> Result<(Self, Arc<Replica>, Outbox)> {
        let (me, authority, replica) = (keys.me(), keys.authority(), Arc::new(Replica::default()));
        let own_logs: Vec<_> =
            [me].into_iter().chain(keys.authority_signs.as_ref().map(|_| authority)).collect();
        let rows = store.scan(Table::Remote, "").collect::<Result<Vec<_>>>()?;
        let (signer, seed) =
            (Signer { keys, replica: replica.clone() }, u64::from_le_bytes(voms::random()));
        let mut node = Node::new(me, &own_logs, config, signer, seed, rows, now())
            .map_err(|cause| Kind::Internal.because(cause))?;
        node.admit(now(), authority, Member::Log);

        let (outbox, frames) = mpsc::channel(OUTBOX);
        let mut driver = Self {
            node,
            authority,
            store,
            replica: replica.clone(),
            outbox,
            rows: Batch::default(),
            stuck: None,
        };
        // The authority's log comes last, so that the logs of removed peers are dropped again.
        let mut origins = driver.node.origins();
        origins.sort_by_key(|origin| *origin == authority);
        for origin in origins {
            let change = |(key, value): (&str, &Bytes)| Change {
                key: key.into(),
                value: Some(value.clone()),
            };
            let changes = driver.node.entries(origin).map(change).collect();
            driver.apply(&Delivery { origin, head: driver.node.head(origin), changes });
        }
        driver.settle()?;
        Ok((driver, replica, frames))
    }

    pub fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        while let Some(job) = jobs.blocking_recv() {
            let was_stuck = self.stuck.is_some();
            job(&mut self);
            if let Err(error) = self.settle()
                && !was_stuck
            {
                tracing::error!("gossip waits until it can store again: {error}");
            }
        }
    }

    pub fn tick(&mut self) {
        self.unless_stuck(|node| node.tick(now()));
    }

    pub fn unless_stuck(&mut self, step: impl FnOnce(&mut Node<Signer>)) {
        if self.stuck.is_none() {
            step(&mut self.node);
        }
    }

    pub fn transact<T>(&mut self, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.settle()?;
        let value = job(self)?;
        self.settle().map(|()| value)
    }

    pub fn publish(&mut self, origin: Id, changes: Vec<Change>, rows: Batch) -> Result<()> {
        self.node.publish(now(), origin, changes).map_err(|cause| match cause {
            PublishError::LogFull(_) => Kind::Full.because(cause),
            _ => Kind::Invalid.because(cause),
        })?;
        self.rows.append(rows);
        Ok(())
    }

    fn settle(&mut self) -> Result<()> {
        loop {
            let (batch, output) = self.stuck.take().unwrap_or_else(|| {
                let (mut batch, mut output) =
                    (std::mem::take(&mut self.rows), self.node.take_output());
                // A revocation that a crash undid would let the revoked back in.
                output.sync |= !batch.is_empty()
                    || output.delivered.iter().any(|d| d.origin == self.authority);
                output
                    .store
                    .drain(..)
                    .for_each(|(key, value)| batch.set(Table::Remote, key, value));
                (batch, output)
            });
            if batch.is_empty() && output.delivered.is_empty() && output.send.is_empty() {
                return Ok(());
            }
            let stored = match (batch.is_empty(), output.sync) {
                (true, _) => Ok(()),
                (false, true) => self.store.commit(batch.clone()),
                (false, false) => self.store.apply(batch.clone()),
            };
            if stored.is_err() {
                self.stuck = Some((batch, output));
                return stored;
            }
            output.delivered.iter().for_each(|delivery| self.apply(delivery));
            for (peer, frame) in output.send {
                let _ = self.outbox.try_send((PeerId(peer.0), frame));
            }
        }
    }

    fn apply(&mut self, Delivery { origin, head, changes }: &Delivery) {
        if *origin != self.authority {
            return self.replica.apply_peer(PeerId(origin.0), changes);
        }
        self.replica.apply_authority(*head, changes);
        let state = self.replica.snapshot().state.clone();
        for peer in changes.iter().filter_map(|change| voms::VoState::peer_of_key(&change.key)) {
            match state.peer(peer) {
                Some(_) => self.node.admit(now(), Id(peer.0), Member::Peer),
                None => self.node.expel(now(), Id(peer.0)),
            }
        }
    }
}
