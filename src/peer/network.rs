//! The other peers, as this one sees them: the means to reach them, their names, and who is online.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{
    StreamExt,
    stream::{self, FuturesUnordered},
};
use tokio::time::sleep;
use voms::{PeerId, PeerRecord, UserName, VoState};

use crate::{
    error::{Kind, Result},
    gossip::{Gossip, Links},
    net::tls::Tls,
    rpc::{RpcClient, wire::Request},
    state::Replica,
};

const MAX_PARALLEL_CALLS: usize = 128;
/// A peer that has not answered by then counts as offline, even if it has not been called yet.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(8);

pub struct Network {
    pub me: PeerId,
    pub tls: Arc<Tls>,
    pub rpc: Arc<RpcClient>,
    pub gossip: Gossip,
    pub links: Arc<Links>,
    pub replica: Arc<Replica>,
}

/// The peers of the VO, without those that were removed.
pub fn current_peers(state: &VoState) -> impl Iterator<Item = (PeerId, &PeerRecord)> {
    state.all_peers().filter(|(_, record)| !record.removed)
}

/// Finds the one peer that `name` refers to: by its id or a prefix of it, by its user, or by one of
/// its addresses. Each of `peers` is an id, a user and addresses.
pub fn find_peer<'a>(
    name: &str,
    peers: impl Iterator<Item = (PeerId, &'a UserName, Vec<String>)>,
) -> Result<PeerId> {
    let lower = name.to_lowercase();
    let is_named = |(id, user, addresses): &(PeerId, &UserName, Vec<String>)| {
        (lower.len() >= 4 && id.to_string().starts_with(&lower))
            || user.as_str() == lower
            || addresses.contains(&lower)
    };
    let found: Vec<_> = peers.filter(is_named).map(|(id, ..)| id).collect();
    // A whole id wins, because a user can take another peer's id as a name, or claim its address.
    match (name.parse().ok().filter(|id| found.contains(id)), found.as_slice()) {
        (Some(id), _) | (None, &[id]) => Ok(id),
        (None, []) => Err(Kind::NotFound
            .because(format_args!("no peer is called {name:?}: see `vofs peer list`"))),
        _ => Err(Kind::Conflict.because(format_args!(
            "{name:?} matches several peers: give an id from `vofs peer list`"
        ))),
    }
}

impl Network {
    /// The VO state as this peer knows it now.
    pub fn state(&self) -> Arc<VoState> {
        self.replica.snapshot().state.clone()
    }

    /// Applies [`find_peer`] to the peers of the VO.
    pub fn find(&self, name: &str, include_removed: bool) -> Result<PeerId> {
        let state = self.state();
        let peers = state.all_peers().filter(|(_, record)| include_removed || !record.removed);
        find_peer(name, peers.map(|(id, record)| (id, &record.user, self.replica.addresses(id))))
    }

    /// If `name` is an address, it is dialled first, because the peer there may have changed.
    pub async fn add_neighbour(&self, name: &str) -> Result<()> {
        let known = self.find(name, false);
        if !name.contains(':') {
            return self.set_neighbour(known?, true).await;
        }
        let id = match self.rpc.identify(name).await {
            Ok(id) => {
                self.replica.set_address_hints(id, vec![name.into()]);
                id
            }
            Err(error) => known.map_err(|_| error.about("no peer of this VO answers there"))?,
        };
        self.set_neighbour(id, true).await
    }

    pub async fn remove_neighbour(&self, name: &str) -> Result<()> {
        self.set_neighbour(self.find(name, false)?, false).await
    }

    async fn set_neighbour(&self, id: PeerId, wanted: bool) -> Result<()> {
        self.check_not_me(id)?;
        self.gossip.set_neighbour(id, wanted).await
    }

    pub(super) fn check_not_me(&self, id: PeerId) -> Result<()> {
        if id == self.me {
            return Err(Kind::Invalid.because("that is this peer itself: name another peer"));
        }
        Ok(())
    }

    /// Returns a set that holds those of `peers` that are online. A live neighbour counts without a
    /// ping, because it may be unable to accept connections.
    pub async fn online(&self, peers: BTreeSet<PeerId>) -> Result<HashSet<PeerId>> {
        let mut online: HashSet<_> = self.gossip.live_neighbours().await?.into_iter().collect();
        online.insert(self.me);
        let pings: Vec<_> = peers
            .into_iter()
            .filter(|id| !online.contains(id))
            .map(|id| async move { self.rpc.ping(id).await.is_ok().then_some(id) })
            .collect();
        let answers = stream::iter(pings)
            .buffer_unordered(MAX_PARALLEL_CALLS)
            .take_until(sleep(SURVEY_TIMEOUT));
        online.extend(answers.collect::<Vec<_>>().await.into_iter().flatten());
        Ok(online)
    }

    /// Returns the gossip neighbours of this peer, and then those of each peer that answers.
    pub async fn overlay(&self) -> Result<Vec<(PeerId, BTreeSet<PeerId>)>> {
        let state = self.state();
        let own_neighbours: BTreeSet<_> =
            self.gossip.live_neighbours().await?.into_iter().collect();
        let mut others: Vec<_> =
            current_peers(&state).map(|(id, _)| id).filter(|id| *id != self.me).collect();
        others.sort_by_key(|id| (!own_neighbours.contains(id), *id));
        let state = &state;
        let ask = |id| async move {
            let mut neighbours: BTreeSet<PeerId> =
                self.rpc.ask(id, None, Request::Neighbours).await.ok()?;
            neighbours.retain(|other| state.peer(*other).is_some());
            Some((id, neighbours))
        };
        let calls: FuturesUnordered<_> =
            others.into_iter().take(MAX_PARALLEL_CALLS).map(ask).collect();
        let answers: Vec<_> = calls.take_until(sleep(SURVEY_TIMEOUT)).collect().await;
        Ok([(self.me, own_neighbours)].into_iter().chain(answers.into_iter().flatten()).collect())
    }
}
