//! The parts of the peer that pools use, and the catalog of the VO's offers.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use voms::{PeerId, Role, Secret, Serial};

use super::BranchLocation;
use crate::{
    clock::Clock,
    jobs::Jobs,
    offer::{self, Offers},
    rpc::{RpcClient, wire::Request},
    state::{Card, OfferCard, Replica},
};

const MAX_PEERS_ASKED: usize = 128;
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
/// Any further offers that one peer announces are ignored.
const MAX_OFFERS_PER_PEER: usize = 8;

#[derive(Clone)]
pub struct PoolContext {
    pub clock: Clock,
    pub jobs: Jobs,
    pub rpc: Arc<RpcClient>,
    pub replica: Arc<Replica>,
    pub offers: Arc<Offers>,
}

impl PoolContext {
    /// The name of the user who runs `peer`, for messages.
    pub fn user_of(&self, peer: PeerId) -> String {
        self.replica
            .snapshot()
            .state
            .peer(peer)
            .map_or("a former member".into(), |record| record.user.to_string())
    }

    pub fn peer_name(&self, peer: PeerId) -> String {
        format!("{}'s peer {peer:.8}", self.user_of(peer))
    }

    /// Lists every offer in the VO. With `ask_peers`, the peers are also asked directly, because
    /// gossip takes a moment to spread a new offer.
    pub async fn catalog(&self, ask_peers: bool) -> Vec<(PeerId, OfferCard)> {
        let state = self.replica.snapshot().state.clone();
        let me = self.rpc.me;
        let mut by_peer: BTreeMap<_, _> = state
            .all_peers()
            .filter(|(id, record)| !record.removed && *id != me)
            .map(|(id, _)| (id, self.replica.card(id).map(|card| card.offers).unwrap_or_default()))
            .collect();
        if ask_peers {
            let ask = |id: PeerId| async move {
                Some((id, self.rpc.ask(id, None, Request::Offers).await.ok()?))
            };
            let calls: FuturesUnordered<_> =
                by_peer.keys().copied().take(MAX_PEERS_ASKED).map(ask).collect();
            let answers: Vec<_> = calls.take_until(tokio::time::sleep(ASK_TIMEOUT)).collect().await;
            by_peer.extend(answers.into_iter().flatten());
        }
        by_peer.insert(me, self.offers.cards().await.unwrap_or_default());
        by_peer
            .into_iter()
            .flat_map(|(peer, cards)| {
                cards.into_iter().take(MAX_OFFERS_PER_PEER).map(move |card| (peer, card))
            })
            .collect()
    }

    /// The offer that has the branch which was made at `offer` of `peer`. That is another one if
    /// the first is gone, and a member has proved that they now have its folder.
    pub fn current_offer(&self, peer: PeerId, offer: Serial, secret: &Secret) -> (PeerId, Serial) {
        let state = &self.replica.snapshot().state;
        let is_dropped = |card: Card| card.offers.iter().all(|known| known.id != offer);
        if !state.is_removed(peer) && !self.replica.card(peer).is_some_and(is_dropped) {
            return (peer, offer);
        }
        let name = offer::folder_name(secret);
        let heirs =
            state.all_peers().filter(|(_, record)| !record.removed).filter_map(|(id, _)| {
                let proof = offer::proof(&name, id);
                let mut offers = self.replica.card(id)?.inherited.into_iter();
                offers.find(|(_, proofs)| proofs.contains(&proof)).map(|(offer, _)| (id, offer))
            });
        heirs.min().unwrap_or((peer, offer))
    }

    /// Whether this peer's user may store on an offer of `peer`.
    pub fn is_open(&self, peer: PeerId, card: &OfferCard) -> bool {
        let state = &self.replica.snapshot().state;
        let Some(user) = state.peer(self.rpc.me).and_then(|own| state.user(&own.user)) else {
            return false;
        };
        let roles: BTreeSet<Role> = user.roles_at(self.clock.now()).collect();
        let is_own_offer = state.peer(peer).is_some_and(|record| record.user == user.name);
        !card.withdrawn && (is_own_offer || !card.to.is_disjoint(&roles))
    }

    /// The offers that a pool may add as branches automatically. An offer to no role is a folder
    /// that a keeper named for a particular pool, so it is not among them.
    pub async fn open_offers(&self, ask_peers: bool) -> Vec<BranchLocation> {
        self.catalog(ask_peers)
            .await
            .into_iter()
            .filter(|(peer, card)| !card.to.is_empty() && self.is_open(*peer, card))
            .map(|(peer, card)| BranchLocation::Offer { peer, offer: card.id })
            .collect()
    }
}
