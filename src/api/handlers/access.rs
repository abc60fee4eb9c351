//! Routes for membership and policy.

use axum::{
    Json,
    extract::{Path, Query, State},
};
use jiff::Timestamp;
use voms::{
    AclEntry, Change, Claim, Device, Invitation, Outcome, Right, Role, Scope, User, repository,
};

use crate::{
    api::{
        PeerState,
        callers::Member,
        types::{AtPath, Credentials, CredentialsQuery, PolicyInfo, UserInfo, Why, WhyQuery},
    },
    error::{Kind, Result},
    peer::{credentials, current_peers, is_loopback},
    pep::{Pep, Question},
};

pub async fn change(
    State(peer): PeerState,
    member: Member,
    Json(change): Json<Change>,
) -> Result<Json<Outcome>> {
    if change.is_owner_report() {
        return Err(
            Kind::Denied.because("only a peer itself may report its exposures to the authority")
        );
    }
    let ended_user = match &change {
        Change::EndCredentials { user, .. } => Some(user.clone()),
        _ => None,
    };
    let mut outcome = peer.authority.change(&member.subject, change).await?;
    if let Some(user) = ended_user {
        outcome.notes.extend(peer.auth.remove_ended().await.err().map(|error| error.message));
        outcome.notes.extend(credentials::outdated_peers(&peer, &user));
    }
    if let Err(error) = peer.policy_files.update().await {
        outcome.notes.push(error.message);
    }
    let invitation =
        outcome.invitation.as_ref().and_then(|code| code.reveal().parse::<Invitation>().ok());
    if invitation.is_some_and(|code| code.addresses.iter().all(|address| is_loopback(address))) {
        outcome.notes.push(
            "this code works only on the authority's own machine, where it listens on loopback: \
             for others, run its peer with --listen 0.0.0.0:7443"
                .into(),
        );
    }
    Ok(Json(outcome))
}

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
    peer.pep.view(|view| {
        let unknown = || {
            Kind::NotFound.because(format_args!("there is no user {user}: see `vofs user list`"))
        };
        let roles = given_roles(view.state.user(&user).ok_or_else(unknown)?, at);
        let layer = view.resolve(&path, &user).layers.into_iter().next();
        let mut question = Question::about_path(view.state, &user, &path);
        question.owner = layer.as_ref().map(|layer| &layer.owner);
        let read_only = layer
            .as_ref()
            .filter(|layer| layer.exposure.read_only)
            .map(|layer| &layer.exposure.path);
        let rights =
            Right::ALL.map(|right| Pep::explain(view.state, question, read_only, right, at)).into();
        Ok(Json(Why {
            owner: question.owner.cloned(),
            path: path.clone(),
            user: user.clone(),
            roles,
            at,
            rights,
        }))
    })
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
