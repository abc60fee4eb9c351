//! The thread that owns the protocol core. After each step it stores the output, then applies it,
//! and only then sends it, so no other peer hears of an update that this one could still lose.

use std::sync::Arc;

use ::gossip::{
    Change, Config, Delivery, Id, Keys, Kind as MemberKind, Millis, Node, PublishError,
};
use bytes::Bytes;
use tokio::sync::mpsc;
use voms::{PeerId, PrivateKey, PublicKey};

use crate::{
    clock::Clock,
    error::{Error, Kind, Result},
    state::{Incident, Replica},
    store::{Batch, Store, Table},
};

/// Further frames are dropped. The protocol recovers them as it does after a loss in the network.
const MAX_OUTBOX_FRAMES: usize = 4096;

pub type Command = Box<dyn FnOnce(&mut Driver) + Send>;
pub type Outbox = mpsc::Receiver<(PeerId, Bytes)>;

/// The keys that this peer signs with, and the authority's key, whose log lists all other keys.
pub struct Keyring {
    pub own: PrivateKey,
    pub authority: PublicKey,
    /// Only the peer that hosts the authority has this key.
    pub authority_private: Option<PrivateKey>,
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
        match &self.keys.authority_private {
            Some(key) if origin == self.keys.authority() => key.sign(bytes),
            _ => self.keys.own.sign(bytes),
        }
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

fn millis(clock: &Clock) -> Millis {
    clock.now().as_millisecond().max(0) as Millis
}

pub struct Driver {
    pub node: Node<Signer>,
    pub is_stopping: bool,
    clock: Clock,
    authority: Id,
    store: Arc<Store>,
    replica: Arc<Replica>,
    outbox: mpsc::Sender<(PeerId, Bytes)>,
    /// The rows that are not stored yet: those of other tables that must be written together with
    /// the core's next output, and those whose write failed.
    unstored: Batch,
    /// Why the last write failed. Other peers' updates are still applied, because one may be a
    /// revocation, but this peer publishes nothing until a retry succeeds.
    store_error: Option<Error>,
}

impl Driver {
    pub fn load(
        store: Arc<Store>,
        keys: Keyring,
        config: Config,
        clock: Clock,
    ) -> Result<(Self, Arc<Replica>, Outbox)> {
        let me = keys.me();
        let authority = keys.authority();
        let replica = Arc::new(Replica::default());
        let own_logs =
            if keys.authority_private.is_some() { vec![me, authority] } else { vec![me] };
        let rows = store.scan(Table::Remote, "").collect::<Result<Vec<_>>>()?;
        let signer = Signer { keys, replica: replica.clone() };
        let seed = u64::from_le_bytes(voms::random());
        let mut node = Node::new(me, &own_logs, config, signer, seed, rows, millis(&clock))
            .map_err(|cause| Kind::Internal.because(cause))?;
        node.admit(millis(&clock), authority, MemberKind::Log);

        let (outbox, frames) = mpsc::channel(MAX_OUTBOX_FRAMES);
        let mut driver = Self {
            node,
            is_stopping: false,
            clock,
            authority,
            store,
            replica: replica.clone(),
            outbox,
            unstored: Batch::default(),
            store_error: None,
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
        // Rows that cannot be stored now, as on a full disk, are retried at each tick.
        driver.process_output();
        Ok((driver, replica, frames))
    }

    pub fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        while !self.is_stopping
            && let Some(command) = commands.blocking_recv()
        {
            command(&mut self);
            self.process_output();
        }
    }

    pub fn now(&self) -> Millis {
        millis(&self.clock)
    }

    pub fn tick(&mut self) {
        self.node.tick(self.now());
        if self.store_error.is_some() {
            self.store_rows(true);
        }
    }

    /// Runs `command` and stores its output. Fails if that write is the first to fail.
    pub fn transact<T>(&mut self, command: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let failed_before = self.store_error.is_some();
        let value = command(self)?;
        self.process_output();
        match &self.store_error {
            Some(error) if !failed_before => Err(error.clone()),
            _ => Ok(value),
        }
    }

    fn store_rows(&mut self, sync: bool) {
        let stored = if sync {
            self.store.commit(self.unstored.clone())
        } else {
            self.store.apply(self.unstored.clone())
        };
        match (&stored, &self.store_error) {
            (Ok(()), _) => self.unstored = Batch::default(),
            (Err(error), None) => {
                tracing::error!(
                    "this peer cannot publish changes until its database can be written again: {error}"
                )
            }
            (Err(_), Some(_)) => {}
        }
        self.store_error = stored.err();
    }

    pub fn publish(&mut self, origin: Id, changes: Vec<Change>, rows: Batch) -> Result<()> {
        if let Some(error) = &self.store_error {
            return Err(error.clone());
        }
        self.node.publish(self.now(), origin, changes).map_err(|cause| match cause {
            PublishError::LogFull(_) => Kind::Full.because(cause),
            _ => Kind::Invalid.because(cause),
        })?;
        self.unstored.append(rows);
        Ok(())
    }

    fn process_output(&mut self) {
        loop {
            let output = self.node.take_output();
            if output.store.is_empty() && output.delivered.is_empty() && output.send.is_empty() {
                return;
            }
            // Delivered updates are synced. If a crash lost a revocation, the revoked user would get
            // back in. If it lost an exposure, that would look deleted, with its queued writes.
            let sync = output.sync || !self.unstored.is_empty() || !output.delivered.is_empty();
            for (key, value) in output.store {
                self.unstored.set(Table::Remote, key, value);
            }
            if output.forked.contains(&self.authority) {
                tracing::warn!("the authority's log has forked: see `vofs doctor`");
                Incident::Fork.record(self.clock.now(), &mut self.unstored);
            }
            if self.store_error.is_none() && !self.unstored.is_empty() {
                self.store_rows(sync);
            }
            for delivery in &output.delivered {
                self.apply(delivery);
            }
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
                Some(_) => self.node.admit(self.now(), Id(peer.0), MemberKind::Peer),
                None => self.node.expel(self.now(), Id(peer.0)),
            }
        }
    }
}
