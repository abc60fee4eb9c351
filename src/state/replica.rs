//! What this peer knows of the VO: the logs, read into the forms in which they are used.

use std::{collections::HashMap, sync::Arc, time::Duration};

use ::gossip::Change;
use parking_lot::RwLock;
use tokio::sync::watch;
use voms::{PeerId, VoState, file};

use super::{Capability, Card};
use crate::{
    namespace::{Exposure, ExposureId, Tree},
    pep::Snapshot,
};

const CARD: &str = "card";
const EXPOSURE: &str = "exposure/";
const MAX_CARD_BYTES: usize = 4096;
/// How long a call waits for news of the VO state that its other end has had already.
const CATCH_UP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Replica {
    snapshots: watch::Sender<Arc<Snapshot>>,
    pub tree: Arc<RwLock<Tree>>,
    cards: RwLock<HashMap<PeerId, Card>>,
    /// Addresses from an invitation or a command, for peers whose card is unknown or out of date.
    hints: RwLock<HashMap<PeerId, Vec<String>>>,
    changes: watch::Sender<()>,
}

/// A change to this peer's own log.
pub enum Announcement {
    Card(Card),
    Expose(Exposure),
    Unexpose(ExposureId),
}

impl Announcement {
    pub fn into_change(self) -> Change {
        let key = |id: ExposureId| format!("{EXPOSURE}{}", id.key());
        let (key, value) = match self {
            Self::Card(card) => (CARD.into(), Some(file::encode(&card))),
            Self::Expose(exposure) => (key(exposure.id()), Some(file::encode(&exposure))),
            Self::Unexpose(id) => (key(id), None),
        };
        Change { key, value: value.map(Into::into) }
    }
}

impl Replica {
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.borrow().clone()
    }

    pub fn snapshots(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.snapshots.subscribe()
    }

    /// Marked at every change of any log.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits briefly until the VO state is at `head` or later, and says whether it is.
    pub async fn catch_up(&self, head: u64) -> bool {
        let mut snapshots = self.snapshots();
        let reached = snapshots.wait_for(|snapshot| snapshot.head >= head);
        tokio::time::timeout(CATCH_UP, reached).await.is_ok()
    }

    pub fn card(&self, peer: PeerId) -> Option<Card> {
        self.cards.read().get(&peer).cloned()
    }

    pub fn has_capability(&self, peer: PeerId, capability: Capability) -> bool {
        self.cards.read().get(&peer).is_some_and(|card| card.capabilities.contains(&capability))
    }

    pub fn hint(&self, peer: PeerId, addresses: Vec<String>) {
        self.hints.write().insert(peer, addresses);
    }

    pub fn addresses(&self, peer: PeerId) -> Vec<String> {
        let mut addresses = self.card(peer).map(|card| card.addresses).unwrap_or_default();
        let hints = self.hints.read().get(&peer).cloned().unwrap_or_default();
        let more: Vec<_> = hints.into_iter().filter(|hint| !addresses.contains(hint)).collect();
        addresses.extend(more);
        addresses
    }

    pub fn apply_authority(&self, head: u64, changes: &[Change]) {
        let old = self.snapshot();
        let mut state = VoState::clone(&old.state);
        changes.iter().for_each(|change| state.apply(&change.key, change.value.as_deref()));
        if let Some(fault) = state.fault() {
            tracing::error!("nothing is permitted while {fault}");
        }
        self.snapshots.send_replace(
            Snapshot { head, generation: old.generation + 1, state: state.into() }.into(),
        );
        self.changes.send_replace(());
    }

    /// An entry that makes no sense counts as absent, so that every peer ends with the same tree.
    pub fn apply_peer(&self, peer: PeerId, changes: &[Change]) {
        let mut tree = self.tree.write();
        for Change { key, value } in changes {
            if key == CARD {
                let value = value.as_ref().filter(|value| value.len() <= MAX_CARD_BYTES);
                let mut cards = self.cards.write();
                cards.remove(&peer);
                cards.extend(
                    value.and_then(|value| read::<Card>(peer, value)).map(|card| (peer, card)),
                );
            } else if let Some(id) = key.strip_prefix(EXPOSURE).and_then(ExposureId::from_key) {
                match value.as_ref().and_then(|value| read::<Exposure>(peer, value)) {
                    Some(exposure)
                        if exposure.peer == peer
                            && exposure.id() == id
                            && exposure.is_genuine() =>
                    {
                        tree.insert(exposure)
                    }
                    _ => tree.remove(peer, &id),
                }
            }
        }
        drop(tree);
        self.changes.send_replace(());
    }
}

fn read<T: file::Document>(peer: PeerId, value: &[u8]) -> Option<T> {
    let read = file::decode(value, format_args!("an entry in the log of peer {peer}"));
    read.inspect_err(|cause| tracing::warn!("{cause}")).ok()
}
