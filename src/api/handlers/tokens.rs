//! Routes for bearer tokens, and for links, which are read-only tokens in a URL.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};
use jiff::SignedDuration;
use voms::{Right, Rights, Secret, UserName, VoPath};

use super::{done, run_detached};
use crate::{
    api::{
        PeerState,
        callers::Member,
        types::{CreatedLink, CreatedToken, LinkRef, NewLink, NewToken, Notes, TokenRef},
    },
    auth::{AccessLevel, TokenInfo, TokenPurpose},
    dav::url,
    error::{Kind, Result, blocking},
    peer::Peer,
    pep::Limit,
};

const TOKEN_TTL: SignedDuration = SignedDuration::from_hours(1);
const LINK_TTL: SignedDuration = SignedDuration::from_hours(7 * 24);
const MAX_TTL: SignedDuration = SignedDuration::from_hours(366 * 24);

fn new_limit(peer: &Peer, path: VoPath, rights: Rights, ttl: SignedDuration) -> Result<Limit> {
    if !ttl.is_positive() || ttl > MAX_TTL {
        return Err(Kind::Invalid.because(
            "the lifetime of a token or link must be more than 0 s and at most 366 days",
        ));
    }
    let expires = peer.clock.now() + ttl;
    Ok(Limit { path, rights, expires, revoked: Default::default(), exposures: None })
}

async fn revoke_for_good(
    peer: Arc<Peer>,
    user: Option<UserName>,
    purpose: TokenPurpose,
    id_or_secret: Secret,
) -> Result<Json<Notes>> {
    run_detached(async move {
        let tokens = peer.auth.tokens.clone();
        let created =
            blocking(move || tokens.revoke(user.as_ref(), purpose, &id_or_secret)).await?;
        peer.revocations.record(created).await
    })
    .await?;
    done()
}

pub async fn list(State(peer): PeerState, member: Member) -> Json<Vec<TokenInfo>> {
    Json(peer.auth.tokens.list(Some(&member.subject.user), TokenPurpose::Script))
}

pub async fn create(
    State(peer): PeerState,
    member: Member,
    Json(NewToken { path, rights, ttl }): Json<NewToken>,
) -> Result<Json<CreatedToken>> {
    let path = path.unwrap_or_else(VoPath::root);
    let rights = rights.unwrap_or(Rights::ALL);
    let limit = new_limit(&peer, path, rights, ttl.unwrap_or(TOKEN_TTL))?;
    let (token, info) =
        blocking(move || peer.auth.tokens.create(&member.subject, limit, None)).await?;
    Ok(Json(CreatedToken { token, info }))
}

pub async fn revoke(
    State(peer): PeerState,
    member: Member,
    Json(TokenRef { token }): Json<TokenRef>,
) -> Result<Json<Notes>> {
    revoke_for_good(peer, Some(member.subject.user.clone()), TokenPurpose::Script, token).await
}

/// The user whose links `member` may list and revoke. The peer's own user is responsible for all the
/// links that it serves, and so gets `None`, which means every user.
fn visible_user(member: &Member) -> Option<&UserName> {
    (member.access < AccessLevel::OwnUser).then_some(&member.subject.user)
}

pub async fn links(State(peer): PeerState, member: Member) -> Json<Vec<TokenInfo>> {
    Json(peer.auth.tokens.list(visible_user(&member), TokenPurpose::Link))
}

pub async fn create_link(
    State(peer): PeerState,
    member: Member,
    Json(NewLink { path, ttl }): Json<NewLink>,
) -> Result<Json<CreatedLink>> {
    // This catches a mistyped path. A link can still be created while the owner is unreachable.
    let found = peer.files.stat(&member.subject, &path).await;
    if let Err(error) = found
        && error.kind != Kind::Unavailable
    {
        return Err(error);
    }
    if !peer.files.rights(&member.subject, &path).has(Right::Read) {
        return Err(Kind::Denied.because(format_args!(
            "a link can only be to an exposed file or folder that you may read, which {path} is not"
        )));
    }
    let location = &peer.presence.location;
    let start = format!("{}{}", location.public_url(), url::encode(&path).trim_start_matches('/'));
    let warning = "this link works only on the peer's own machine: for others, run the peer with \
                   --listen 0.0.0.0:7443";
    let address_warning = location.is_loopback_only().then(|| warning.to_owned());
    let mut notes = Vec::from_iter(address_warning.clone());
    let limit = new_limit(&peer, path, Rights::of(&[Right::Read]), ttl.unwrap_or(LINK_TTL))?;
    let target = peer.auth.link_target(&member.subject, &limit.path, limit.expires).await?;
    if !target.is_tracked() {
        notes.push(format!(
            "the owner of {} is unreachable or runs an earlier VOFS: until that changes, the link \
             may also open another file that takes the name",
            limit.path
        ));
    }
    let (secret, info) =
        blocking(move || peer.auth.tokens.create(&member.subject, limit, Some(target))).await?;
    Ok(Json(CreatedLink {
        url: format!("{start}?link={}", secret.reveal()).into(),
        info,
        notes,
        address_warning,
    }))
}

pub async fn revoke_link(
    State(peer): PeerState,
    member: Member,
    Query(LinkRef { id }): Query<LinkRef>,
) -> Result<Json<Notes>> {
    let user = visible_user(&member).cloned();
    revoke_for_good(peer, user, TokenPurpose::Link, id.to_string().into()).await
}
