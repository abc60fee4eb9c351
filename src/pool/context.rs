//! What pools need of the peer that they run in.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;
use voms::{PeerId, Role};

use super::directory::config::Site;
use crate::{
    clock::Clock,
    jobs::Jobs,
    offer::Offers,
    owner::OwnerState,
    rpc::{RpcClient, wire::Request},
    state::{OfferCard, Replica},
};

const PEERS_ASKED: usize = 128;
const PATIENCE: Duration = Duration::from_secs(3);
/// Of what one peer says that it offers.
const MAX_CARDS: usize = 8;

#[derive(Clone)]
pub struct PoolContext {
    pub clock: Clock,
    pub jobs: Jobs,
    pub owner_state: Arc<OwnerState>,
    pub rpc: Arc<RpcClient>,
    pub replica: Arc<Replica>,
    pub offers: Arc<Offers>,
}

impl PoolContext {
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

    /// Every offer in the VO. With `afresh`, peers are asked too, since gossip takes a moment.
    pub async fn catalog(&self, afresh: bool) -> Vec<(PeerId, OfferCard)> {
        let (state, me) = (self.replica.snapshot().state.clone(), self.rpc.me);
        let others =
            state.all_peers().filter(|(id, record)| !record.removed && *id != me).map(|(id, _)| id);
        let mut all: std::collections::BTreeMap<_, _> = others
            .map(|id| (id, self.replica.card(id).map(|card| card.offers).unwrap_or_default()))
            .collect();
        if afresh {
            let ask = |id: PeerId| async move {
                Some((id, self.rpc.ask(id, None, Request::Offers).await.ok()?))
            };
            let asked: FuturesUnordered<_> =
                all.keys().copied().take(PEERS_ASKED).map(ask).collect();
            let answers: Vec<_> = asked.take_until(tokio::time::sleep(PATIENCE)).collect().await;
            all.extend(answers.into_iter().flatten());
        }
        all.insert(me, self.offers.cards().await.unwrap_or_default());
        all.into_iter()
            .flat_map(|(peer, cards)| {
                cards.into_iter().take(MAX_CARDS).map(move |card| (peer, card))
            })
            .collect()
    }

    /// Whether this peer's user may store on the offer.
    pub fn is_open(&self, peer: PeerId, card: &OfferCard) -> bool {
        let state = &self.replica.snapshot().state;
        let Some(user) = state.peer(self.rpc.me).and_then(|own| state.user(&own.user)) else {
            return false;
        };
        let roles: BTreeSet<Role> = user.roles_at(Timestamp::now()).collect();
        !card.withdrawn
            && (!card.to.is_disjoint(&roles)
                || state.peer(peer).is_some_and(|record| record.user == user.name))
    }

    /// Those that a pool takes unasked.
    pub async fn open_offers(&self, afresh: bool) -> Vec<Site> {
        let open = self
            .catalog(afresh)
            .await
            .into_iter()
            .filter(|(peer, card)| !card.to.is_empty() && self.is_open(*peer, card));
        open.map(|(peer, card)| Site::Offer { peer, offer: card.id }).collect()
    }
}
