//! Routes for operating the peer: its status, metrics, `doctor`, audit log and backup.

use axum::{
    Extension, Json,
    extract::{Query, State},
    response::IntoResponse,
};

use super::{exposures::list_exposures, mounts::PeerMounts};
use crate::{
    api::{
        PeerState,
        callers::{AnyCredential, HomeSecret, Member, OwnUser},
        types::{AuditLocation, Status},
    },
    audit::{AuditPage, AuditQuery},
    auth::{AccessLevel, is_admin},
    cache::CacheStatus,
    error::{Kind, Result},
    peer::{current_peers, diagnostics::Finding},
    rpc::wire::Request,
};

pub async fn status(
    State(peer): PeerState,
    Extension(mounts): PeerMounts,
    member: Member,
) -> Result<Json<Status>> {
    let network = &peer.network;
    let identity = peer.membership.identity();
    let founder = identity.founder;
    let is_own_user = member.access >= AccessLevel::OwnUser;
    let CacheStatus { offline, mut queue, .. } = peer.stores.cache.status();
    if !is_own_user {
        queue.retain(|write| write.user == member.subject.user);
        for write in &mut queue {
            write.contents = None;
        }
    }
    let peers = current_peers(&network.state()).count();
    Ok(Json(Status {
        offline,
        queue,
        mounts: if is_own_user { mounts.list().await } else { Vec::new() },
        conflicts: if is_own_user { peer.stores.cache.conflicts().len() } else { 0 },
        version: crate::VERSION.into(),
        user: identity.user,
        peer: network.me,
        url: peer.presence.location.url(),
        addresses: peer.presence.location.addresses(),
        hosts_authority: network.me == founder,
        authority_online: network.online([founder].into()).await?.contains(&founder),
        certificate_expires: identity.certificate.expires,
        own_certificate: network.tls.operator_certificate_expires.is_some(),
        peers,
        neighbours: network.gossip.live_neighbours().await?.len(),
        exposures: list_exposures(&peer, member.access, |exposure| exposure.peer == network.me),
        gossip: network.gossip.counters().await?,
        // A job's error can name a local path.
        jobs: if is_own_user { peer.jobs.status() } else { Vec::new() },
        warnings: if is_own_user { peer.diagnostics.denials.warnings().await? } else { Vec::new() },
    }))
}

/// A scraper can sign in with a token that has no right to any file.
pub async fn metrics(
    State(peer): PeerState,
    AnyCredential(client): AnyCredential,
) -> Result<impl IntoResponse> {
    if client.access == AccessLevel::ReadOnly {
        return Err(
            Kind::Denied.because("metrics need a password or a token, not a link or a cookie")
        );
    }
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(http::header::CONTENT_TYPE, content_type)], peer.diagnostics.metrics_text().await?))
}

pub async fn doctor(State(peer): PeerState, _: OwnUser) -> Result<Json<Vec<Finding>>> {
    peer.diagnostics.doctor().await.map(Json)
}

/// Changes are logged at the authority and writes at their owner, so the caller can name the peer
/// whose log to read. The default is the authority's.
pub async fn audit(
    State(peer): PeerState,
    member: Member,
    Query(location): Query<AuditLocation>,
    Query(query): Query<AuditQuery>,
) -> Result<Json<AuditPage>> {
    let at = location.peer.unwrap_or(peer.authority.founder);
    // Reading the local log also refuses a caller who is not an admin.
    if at == peer.network.me || !is_admin(&peer.pep, &member.subject) {
        return peer.audit.read(&member.subject, query).await.map(Json);
    }
    if peer.network.state().peer(at).is_none() {
        return Err(Kind::NotFound.because(format_args!("there is no peer {at}")));
    }
    peer.network.rpc.ask(at, Some(&member.subject), Request::Audit(query)).await.map(Json)
}

pub async fn backup(State(peer): PeerState, _: HomeSecret) -> Result<Vec<u8>> {
    peer.backups.create().await
}
