//! Routes for bearer tokens, and for links, which are read-only tokens in a URL.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};
use jiff::SignedDuration;
use voms::{Right, Rights, Secret, UserName, VoPath};

use super::{
    Shared,
    offline::done,
    types::{MadeLink, MadeToken, NamedLink, NamedToken, NewLink, NewToken, Notes},
    who::Member,
};
use crate::{
    auth::{AccessLevel, TokenInfo, TokenPurpose},
    dav::url,
    error::{Kind, Result, blocking},
    peer::Peer,
    pep::Limit,
};

const TOKEN_TTL: SignedDuration = SignedDuration::from_hours(1);
const LINK_TTL: SignedDuration = SignedDuration::from_hours(7 * 24);
const MAX_TTL: SignedDuration = SignedDuration::from_hours(366 * 24);

async fn make(
    peer: Arc<Peer>,
    member: Member,
    purpose: TokenPurpose,
    (path, rights, ttl): (VoPath, Rights, SignedDuration),
) -> Result<(Secret, TokenInfo)> {
    if !ttl.is_positive() || ttl > MAX_TTL {
        return Err(
            Kind::Invalid.because("a token or a link lives for more than 0 s and at most 366 days")
        );
    }
    let limit =
        Limit { path, rights, expires: peer.clock.now() + ttl, revoked: Default::default() };
    blocking(move || peer.auth.tokens.create(&member.subject, limit, purpose)).await
}

pub async fn list(State(peer): Shared, member: Member) -> Json<Vec<TokenInfo>> {
    Json(peer.auth.tokens.list(Some(&member.subject.user), TokenPurpose::Script))
}

pub async fn create(
    State(peer): Shared,
    member: Member,
    Json(NewToken { path, rights, ttl }): Json<NewToken>,
) -> Result<Json<MadeToken>> {
    let limit = (
        path.unwrap_or_else(VoPath::root),
        rights.unwrap_or(Rights::ALL),
        ttl.unwrap_or(TOKEN_TTL),
    );
    let (token, info) = make(peer, member, TokenPurpose::Script, limit).await?;
    Ok(Json(MadeToken { token, info }))
}

pub async fn revoke(
    State(peer): Shared,
    member: Member,
    Json(NamedToken { token }): Json<NamedToken>,
) -> Result<Json<Notes>> {
    done(
        blocking(move || {
            peer.auth.tokens.revoke(Some(&member.subject.user), TokenPurpose::Script, &token)
        })
        .await,
    )
}

/// Whose links `member` sees and revokes. The peer's own user answers for all that it serves.
fn whose(member: &Member) -> Option<&UserName> {
    Some(&member.subject.user).filter(|_| member.access < AccessLevel::OwnUser)
}

pub async fn links(State(peer): Shared, member: Member) -> Json<Vec<TokenInfo>> {
    Json(peer.auth.tokens.list(whose(&member), TokenPurpose::Link))
}

pub async fn create_link(
    State(peer): Shared,
    member: Member,
    Json(NewLink { path, ttl }): Json<NewLink>,
) -> Result<Json<MadeLink>> {
    // An owner that is away does not stand in the way; a mistyped path does.
    let found = peer.files.stat(&member.subject, &path).await;
    if let Some(error) = found.err().filter(|error| error.kind != Kind::Unavailable) {
        return Err(error);
    }
    if !peer.files.rights(&member.subject, &path).has(Right::Read) {
        return Err(Kind::Denied.because(format_args!(
            "a link can only be to an exposed file or folder that you may read, and {path} is none"
        )));
    }
    let location = &peer.presence.location;
    let start = format!("{}{}", location.public_url(), url::encode(&path).trim_start_matches('/'));
    let warning = "this link works only on the peer's own machine: for others, run the peer with --listen 0.0.0.0:7443";
    let notes = location.is_loopback_only().then(|| warning.into()).into_iter().collect();
    let limit = (path, Rights::of(&[Right::Read]), ttl.unwrap_or(LINK_TTL));
    let (secret, info) = make(peer, member, TokenPurpose::Link, limit).await?;
    Ok(Json(MadeLink { url: format!("{start}?link={}", secret.reveal()).into(), info, notes }))
}

pub async fn revoke_link(
    State(peer): Shared,
    member: Member,
    Query(NamedLink { id }): Query<NamedLink>,
) -> Result<Json<Notes>> {
    done(
        blocking(move || {
            peer.auth.tokens.revoke(whose(&member), TokenPurpose::Link, &id.to_string().into())
        })
        .await,
    )
}
