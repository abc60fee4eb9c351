//! Routes for offers.

use std::path::PathBuf;

use axum::{
    Json,
    extract::{Query, State},
};
use serde::Deserialize;
use voms::{PeerId, Role};

use crate::{
    api::{
        PeerState,
        callers::{Member, OwnUser, OwnUserAtMachine},
        types::{NewOffer, Notes, OfferInfo},
    },
    auth::AccessLevel,
    error::{Result, blocking},
    state::OfferCard,
    units,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Withdrawal {
    local: PathBuf,
    #[serde(default)]
    now: bool,
}

pub async fn list(State(peer): PeerState, member: Member) -> Json<Vec<OfferInfo>> {
    let context = &peer.stores.pools.context;
    let info = |(at, card): (PeerId, OfferCard)| {
        let shows_folder = at == peer.network.me && member.access >= AccessLevel::OwnUser;
        OfferInfo {
            peer: at,
            user: context.user_of(at),
            open: context.is_open(at, &card),
            local: if shows_folder { peer.lending.offers().folder_of(card.id) } else { None },
            card,
        }
    };
    Json(context.catalog(false).await.into_iter().map(info).collect())
}

pub async fn create(
    State(peer): PeerState,
    _: OwnUserAtMachine,
    Json(NewOffer { local, size, mut to }): Json<NewOffer>,
) -> Result<Json<Notes>> {
    let known = peer.network.state().roles();
    let unknown = to.iter().filter(|role| **role != Role::member() && !known.contains(role));
    let mut notes: Vec<_> = unknown.map(|role| format!("nobody has the role {role} yet")).collect();
    if to.is_empty() {
        to.insert(Role::member());
    }
    let roles: Vec<_> = to.iter().map(Role::to_string).collect();
    peer.lending.offer(local.clone(), size.0, to).await?;
    notes.push(format!(
        "pools of users with the role {} may now store up to {} in {}",
        roles.join(" or "),
        units::bytes(size.0),
        local.display()
    ));
    let free = blocking(move || Ok(fs4::available_space(local).unwrap_or(u64::MAX))).await?;
    if free < size.0 {
        notes.push(format!("its disk has only {} free now", units::bytes(free)));
    }
    Ok(Json(Notes { notes }))
}

pub async fn withdraw(
    State(peer): PeerState,
    _: OwnUser,
    Query(Withdrawal { local, now }): Query<Withdrawal>,
) -> Result<Json<Notes>> {
    let is_gone = peer.lending.withdraw(local, now).await?;
    let note = "the offer accepts no new shards, and is freed once the pools' keepers have moved their \
         shards; \
                --now deletes them at once";
    Ok(Json(Notes { notes: if is_gone { Vec::new() } else { vec![note.into()] } }))
}
