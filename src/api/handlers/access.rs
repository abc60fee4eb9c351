//! Routes that show membership and policy.

use axum::{
    Json,
    extract::{Path, Query, State},
};
use jiff::Timestamp;
use voms::{AclEntry, Claim, Device, Role, Scope, User, repository};

use crate::{
    api::{
        PeerState,
        callers::Member,
        types::{AtPath, Credentials, CredentialsQuery, PolicyInfo, UserInfo, Why, WhyQuery},
    },
    error::{Kind, Result},
    files::Explanation,
    peer::{credentials, current_peers},
};

fn given_roles(user: &User, at: Timestamp) -> Vec<Role> {
    user.roles_at(at).filter(|role| *role != Role::member()).collect()
}

pub async fn users(State(peer): PeerState, _: Member) -> Json<Vec<UserInfo>> {
    let state = peer.network.state();
    let now = peer.clock.now();
    let mut peers: Vec<_> = current_peers(&state).map(|(id, peer)| (&peer.user, id)).collect();
    peers.sort();
    let info = |user: &User| {
        let theirs = peers[peers.partition_point(|(name, _)| **name < user.name)..].iter();
        UserInfo {
            name: user.name.clone(),
            roles: given_roles(user, now),
            until: user
                .roles
                .iter()
                .filter_map(|(role, end)| Some((role.clone(), end.filter(|end| now < *end)?)))
                .collect(),
            has_password: user.password.is_some(),
            peers: theirs.take_while(|(name, _)| **name == user.name).map(|(_, id)| *id).collect(),
        }
    };
    Json(state.users().map(info).collect())
}

pub async fn claims(State(peer): PeerState, _: Member) -> Json<Vec<Claim>> {
    let mut claims: Vec<_> = peer.network.state().claims().cloned().collect();
    claims.sort_by(|a, b| a.path.cmp(&b.path));
    Json(claims)
}

/// Lists the ACL entries that govern a path, from the root down.
pub async fn acl(
    State(peer): PeerState,
    _: Member,
    Query(AtPath { path }): Query<AtPath>,
) -> Json<Vec<AclEntry>> {
    let state = peer.network.state();
    let claim = state.claim_over(&path).map(|claim| Scope::Claim(claim.id));
    let entries = path.ancestor_keys().flat_map(|key| state.repository().on(key));
    let mut entries: Vec<_> = entries
        .filter(|entry| entry.scope == Scope::Admin || Some(entry.scope) == claim)
        .cloned()
        .collect();
    entries.sort_by(|a, b| (&a.folder, a.negative, &a.who).cmp(&(&b.folder, b.negative, &b.who)));
    Json(entries)
}

pub async fn why(
    State(peer): PeerState,
    member: Member,
    Query(WhyQuery { path, user, at }): Query<WhyQuery>,
) -> Result<Json<Why>> {
    let user = user.unwrap_or_else(|| member.subject.user.clone());
    let at = at.unwrap_or_else(|| peer.clock.now());
    let state = peer.network.state();
    let record = state.user(&user).ok_or_else(|| {
        Kind::NotFound.because(format_args!("there is no user {user}: see `vofs user list`"))
    })?;
    let Explanation { owners, rulings } =
        peer.files.explain(&member.subject, record, &path, at).await?;
    let roles = given_roles(record, at);
    Ok(Json(Why { path, user, roles, at, owner: owners.first().cloned(), owners, rights: rulings }))
}

pub async fn policies(State(peer): PeerState, _: Member) -> Json<Vec<PolicyInfo>> {
    let state = peer.network.state();
    let info = |name: &str, kind: &str, about: &str| PolicyInfo {
        name: name.into(),
        kind: kind.into(),
        about: about.into(),
    };
    let custom = state
        .repository()
        .custom()
        .map(|custom| info(&custom.source.name, "custom", custom.policy.id()));
    let mut acls: Vec<_> = state.repository().acl_policies().collect();
    acls.sort_by_key(|acl| (&acl.entry.folder, acl.entry.negative, &acl.entry.who));
    let acls = acls.into_iter().map(|acl| info(&acl.name(), "acl", &acl.entry.to_string()));
    Json(
        [info(repository::DEFAULT_NAME, "default", repository::DEFAULT.id())]
            .into_iter()
            .chain(custom)
            .chain(acls)
            .collect(),
    )
}

pub async fn policy(
    State(peer): PeerState,
    _: Member,
    Path(name): Path<String>,
) -> Result<Json<repository::PolicySource>> {
    let xml = peer.network.state().repository().xml(&name);
    let xml = xml.ok_or_else(|| {
        Kind::NotFound.because(format_args!("there is no policy {name:?}: see `vofs policy list`"))
    })?;
    Ok(Json(repository::PolicySource { name, xml }))
}

pub async fn passwords(State(peer): PeerState, member: Member) -> Json<Vec<Device>> {
    Json(
        peer.network
            .state()
            .user(&member.subject.user)
            .map(|user| user.devices.clone())
            .unwrap_or_default(),
    )
}

pub async fn credentials(
    State(peer): PeerState,
    member: Member,
    Query(CredentialsQuery { user }): Query<CredentialsQuery>,
) -> Result<Json<Credentials>> {
    let user = user.as_ref().unwrap_or(&member.subject.user);
    let (credentials, gaps) = credentials::list(&peer, &member.subject, user).await?;
    Ok(Json(Credentials { credentials, gaps }))
}
