//! The thread that owns the protocol core. For each step it stores, then applies, then sends, so
//! no other peer hears of an update that this one could still forget.

use std::sync::Arc;

use ::gossip::{Change, Config, Delivery, Id, Keys, Kind as Member, Millis, Node, PublishError};
use bytes::Bytes;
use tokio::sync::mpsc;
use voms::{PeerId, PrivateKey, PublicKey};

use crate::{
    error::{Error, Kind, Result},
    state::Replica,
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
    pub is_stopping: bool,
    authority: Id,
    store: Arc<Store>,
    replica: Arc<Replica>,
    outbox: mpsc::Sender<(PeerId, Bytes)>,
    /// What is yet to be stored: rows of other tables that belong with the core's next, and whatever
    /// the disk has refused.
    rows: Batch,
    /// Why it refused. Others' updates are applied all the same, since one may be a revocation,
    /// but nothing is published until it is tried again with success.
    failure: Option<Error>,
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
            is_stopping: false,
            authority,
            store,
            replica: replica.clone(),
            outbox,
            rows: Batch::default(),
            failure: None,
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
        driver.transact(|_| Ok(()))?;
        Ok((driver, replica, frames))
    }

    pub fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        while !self.is_stopping
            && let Some(job) = jobs.blocking_recv()
        {
            job(&mut self);
            self.settle();
        }
    }

    pub fn tick(&mut self) {
        self.node.tick(now());
        if self.failure.is_some() {
            self.store(true);
        }
    }

    pub fn transact<T>(&mut self, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let failed_before = self.failure.is_some();
        let value = job(self)?;
        self.settle();
        self.failure.clone().filter(|_| !failed_before).map_or(Ok(value), Err)
    }

    fn store(&mut self, sync: bool) {
        let stored = if sync {
            self.store.commit(self.rows.clone())
        } else {
            self.store.apply(self.rows.clone())
        };
        match (&stored, &self.failure) {
            (Ok(()), _) => self.rows = Batch::default(),
            (Err(error), None) => {
                tracing::error!("this peer can change nothing until it can store again: {error}")
            }
            (Err(_), Some(_)) => {}
        }
        self.failure = stored.err();
    }

    pub fn publish(&mut self, origin: Id, changes: Vec<Change>, rows: Batch) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.node.publish(now(), origin, changes).map_err(|cause| match cause {
            PublishError::LogFull(_) => Kind::Full.because(cause),
            _ => Kind::Invalid.because(cause),
        })?;
        self.rows.append(rows);
        Ok(())
    }

    fn settle(&mut self) {
        loop {
            let output = self.node.take_output();
            if output.store.is_empty() && output.delivered.is_empty() && output.send.is_empty() {
                return;
            }
            // A revocation that a crash undid would let the revoked back in, and a forgotten
            // exposure would pass for deleted, with the writes that are queued for it.
            let sync = output.sync || !self.rows.is_empty() || !output.delivered.is_empty();
            output
                .store
                .into_iter()
                .for_each(|(key, value)| self.rows.set(Table::Remote, key, value));
            if self.failure.is_none() && !self.rows.is_empty() {
                self.store(sync);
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
