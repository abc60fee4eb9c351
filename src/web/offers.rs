//! Routes for offers.

use std::{collections::BTreeSet, path::PathBuf};

use axum::{
    Json,
    extract::{Query, State},
};
use serde::{Deserialize, Serialize};
use voms::{PeerId, Role};

use super::{
    Shared,
    types::Notes,
    who::{AtMachine, Member, Own},
};
use crate::{
    auth::AccessLevel,
    error::{Kind, Result, blocking},
    state::OfferCard,
    units::Size,
};

#[derive(Serialize, Deserialize)]
pub struct OfferInfo {
    pub peer: PeerId,
    pub user: String,
    #[serde(flatten)]
    pub card: OfferCard,
    /// This peer's user may store there.
    pub open: bool,
    /// Shown only to its own peer's user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewOffer {
    pub local: PathBuf,
    pub size: Size,
    /// With none, every member.
    #[serde(default)]
    pub to: BTreeSet<Role>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Withdrawal {
    local: PathBuf,
    #[serde(default)]
    now: bool,
}

pub async fn offers(State(peer): Shared, member: Member) -> Json<Vec<OfferInfo>> {
    let context = &peer.pools.context;
    let info = |(at, card): (PeerId, OfferCard)| OfferInfo {
        peer: at,
        user: context.user_of(at),
        open: context.is_open(at, &card),
        local: peer
            .offers
            .folder_of(card.id)
            .filter(|_| at == peer.rpc.me && member.access >= AccessLevel::OwnUser),
        card,
    };
    Json(context.catalog(false).await.into_iter().map(info).collect())
}

pub async fn offer(
    State(peer): Shared,
    _: AtMachine,
    Json(NewOffer { local, size, mut to }): Json<NewOffer>,
) -> Result<Json<Notes>> {
    let known = peer.replica.snapshot().state.roles();
    let unknown = to.iter().filter(|role| **role != Role::member() && !known.contains(role));
    let mut notes: Vec<_> = unknown.map(|role| format!("nobody has the role {role} yet")).collect();
    to.extend(to.is_empty().then(Role::member));
    let roles: Vec<_> = to.iter().map(Role::to_string).collect();
    peer.offer(local.clone(), size.0, to).await?;
    notes.push(format!(
        "pools of those with the role {} may now store up to {} in {}",
        roles.join(" or "),
        crate::units::bytes(size.0),
        local.display()
    ));
    let free = blocking(move || Ok(fs4::available_space(local).unwrap_or(u64::MAX))).await?;
    notes.extend(
        (free < size.0)
            .then(|| format!("its disk has only {} free now", crate::units::bytes(free))),
    );
    Ok(Json(Notes { notes }))
}

pub async fn withdraw(
    State(peer): Shared,
    _: Own,
    Query(Withdrawal { local, now }): Query<Withdrawal>,
) -> Result<Json<Notes>> {
    let offers = peer.offers.clone();
    let is_gone = blocking(move || {
        let unknown = || {
            Kind::NotFound
                .because(format_args!("{} is not offered: see `vofs offer list`", local.display()))
        };
        offers.withdraw(offers.at(&local).ok_or_else(unknown)?, now)
    })
    .await?;
    peer.refresh_card().await?;
    let note = "it takes no more, and is freed once the pools' keepers have moved their shards; --now deletes them at once";
    Ok(Json(Notes { notes: (!is_gone).then(|| note.into()).into_iter().collect() }))
}
