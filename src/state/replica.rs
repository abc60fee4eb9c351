//! Decodes the gossip logs into the VO state, the tree of exposures and the peers' cards.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use ::gossip::Change;
use jiff::Timestamp;
use parking_lot::RwLock;
use tokio::sync::watch;
use voms::{PeerId, Serial, VoState, file};

use super::{Capability, Card};
use crate::{
    namespace::{Exposure, ExposureId, Tree},
    pep::Snapshot,
};

const CARD_KEY: &str = "card";
const EXPOSURE_PREFIX: &str = "exposure/";
const REVOCATION_PREFIX: &str = "revocation/";
/// A log has one, and one more for each fork since its peer last revoked a token.
const MAX_REVOCATIONS: usize = 64;
const MAX_CARD_BYTES: usize = 4096;
/// How long a call waits for this peer to reach the VO state that the other peer already has.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Replica {
    snapshots: watch::Sender<Arc<Snapshot>>,
    pub tree: Arc<RwLock<Tree>>,
    cards: RwLock<HashMap<PeerId, Card>>,
    revocations: RwLock<HashMap<PeerId, BTreeMap<Serial, Timestamp>>>,
    /// Addresses from an invitation or a command, for peers whose card is unknown or out of date.
    address_hints: RwLock<HashMap<PeerId, Vec<String>>>,
    changes: watch::Sender<()>,
}

/// A change to this peer's own log.
pub enum Announcement {
    Card(Card),
    Expose(Exposure),
    Unexpose(ExposureId),
    /// The peer has revoked tokens, none of which was made after this time. `None` withdraws the entry.
    Revocation(Serial, Option<Timestamp>),
}

impl Announcement {
    pub fn into_change(self) -> Change {
        let key = |id: ExposureId| format!("{EXPOSURE_PREFIX}{}", id.key());
        let (key, value) = match self {
            Self::Card(card) => (CARD_KEY.into(), Some(file::encode(&card))),
            Self::Expose(exposure) => (key(exposure.id()), Some(file::encode(&exposure))),
            Self::Unexpose(id) => (key(id), None),
            Self::Revocation(id, latest) => {
                (format!("{REVOCATION_PREFIX}{id}"), latest.map(|time| time.to_string().into()))
            }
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

    /// The receiver is notified of every change to any log.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Waits briefly until the VO state is at `head` or later, and says whether it is.
    pub async fn catch_up(&self, head: u64) -> bool {
        let mut snapshots = self.snapshots();
        let reached = snapshots.wait_for(|snapshot| snapshot.head >= head);
        tokio::time::timeout(CATCH_UP_TIMEOUT, reached).await.is_ok()
    }

    pub fn card(&self, peer: PeerId) -> Option<Card> {
        self.cards.read().get(&peer).cloned()
    }

    pub fn has_capability(&self, peer: PeerId, capability: Capability) -> bool {
        self.cards.read().get(&peer).is_some_and(|card| card.capabilities.contains(&capability))
    }

    /// The entries of [`Announcement::Revocation`] in the log of `peer`.
    pub fn revocations(&self, peer: PeerId) -> BTreeMap<Serial, Timestamp> {
        self.revocations.read().get(&peer).cloned().unwrap_or_default()
    }

    pub fn set_address_hints(&self, peer: PeerId, addresses: Vec<String>) {
        self.address_hints.write().insert(peer, addresses);
    }

    pub fn addresses(&self, peer: PeerId) -> Vec<String> {
        let mut addresses = self.card(peer).map(|card| card.addresses).unwrap_or_default();
        let address_hints = self.address_hints.read().get(&peer).cloned().unwrap_or_default();
        let more: Vec<_> =
            address_hints.into_iter().filter(|address| !addresses.contains(address)).collect();
        addresses.extend(more);
        addresses
    }

    pub fn apply_authority(&self, head: u64, changes: &[Change]) {
        let old = self.snapshot();
        let mut state = VoState::clone(&old.state);
        for change in changes {
            state.apply(&change.key, change.value.as_deref());
        }
        if let Some(fault) = state.fault() {
            tracing::error!("nothing is permitted while {fault}");
        }
        self.snapshots.send_replace(
            Snapshot { head, generation: old.generation + 1, state: state.into() }.into(),
        );
        self.changes.send_replace(());
    }

    /// An invalid entry counts as absent, so that every peer ends up with the same tree.
    pub fn apply_peer(&self, peer: PeerId, changes: &[Change]) {
        let mut tree = self.tree.write();
        for Change { key, value } in changes {
            if key == CARD_KEY {
                let value = value.as_ref().filter(|value| value.len() <= MAX_CARD_BYTES);
                let mut cards = self.cards.write();
                cards.remove(&peer);
                if let Some(card) = value.and_then(|value| decode_entry::<Card>(peer, value)) {
                    cards.insert(peer, card);
                }
            } else if let Some(id) =
                key.strip_prefix(EXPOSURE_PREFIX).and_then(ExposureId::from_key)
            {
                match value.as_ref().and_then(|value| decode_entry::<Exposure>(peer, value)) {
                    Some(exposure)
                        if exposure.peer == peer
                            && exposure.id() == id
                            && exposure.is_genuine() =>
                    {
                        tree.insert(exposure)
                    }
                    _ => tree.remove(peer, &id),
                }
            } else if let Some(Ok(id)) = key.strip_prefix(REVOCATION_PREFIX).map(str::parse) {
                let time =
                    value.as_ref().and_then(|value| str::from_utf8(value).ok()?.parse().ok());
                let mut revocations = self.revocations.write();
                let of_peer = revocations.entry(peer).or_default();
                of_peer.remove(&id);
                if of_peer.len() < MAX_REVOCATIONS {
                    of_peer.extend(time.map(|time| (id, time)));
                }
            }
        }
        drop(tree);
        self.changes.send_replace(());
    }
}

fn decode_entry<T: file::Document>(peer: PeerId, value: &[u8]) -> Option<T> {
    let entry = file::decode(value, format_args!("an entry in the log of peer {peer}"));
    entry.inspect_err(|cause| tracing::warn!("{cause}")).ok()
}
