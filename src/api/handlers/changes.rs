//! The route for changes to membership and policy, with the checks that the authority cannot make
//! because they need the files and the pools.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};
use serde::Deserialize;
use voms::{Change, Invitation, Outcome, SetAcl};

use crate::{
    api::{PeerState, callers::Member},
    error::{Kind, Result},
    peer::{Peer, credentials, is_loopback},
    pep::Subject,
};

#[derive(Deserialize)]
pub struct ChangeQuery {
    /// Removes a user or a peer even if a pool needs it.
    #[serde(default)]
    force: bool,
}

pub async fn change(
    State(peer): PeerState,
    member: Member,
    Query(ChangeQuery { force }): Query<ChangeQuery>,
    Json(change): Json<Change>,
) -> Result<Json<Outcome>> {
    if change.is_owner_report() {
        return Err(
            Kind::Denied.because("only a peer itself may report its exposures to the authority")
        );
    }
    if !force {
        peer.pool_admin.check_removal(&member.subject, &change).await?;
    }
    let mut warning = None;
    if let Change::SetAcl(request) = &change {
        // An authority of the first release takes zones that are refused now.
        if let Some(window) = &request.window {
            window.check()?;
        }
        warning = missing_path_warning(&peer, &member.subject, request).await;
    }
    let ended_user = match &change {
        Change::EndCredentials { user, .. } => Some(user.clone()),
        _ => None,
    };
    let mut outcome = peer.authority.change(&member.subject, change).await?;
    outcome.notes.extend(warning);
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

/// A denial on a mistyped path leaves the path that was meant open.
async fn missing_path_warning(
    peer: &Peer,
    subject: &Arc<Subject>,
    SetAcl { folder, entries, negative, .. }: &SetAcl,
) -> Option<String> {
    if !negative || entries.iter().all(|(_, grant)| grant.rights.is_empty()) {
        return None;
    }
    let error = peer.files.stat(subject, folder).await.err()?;
    Some(match error.kind {
        Kind::NotFound => format!(
            "{folder} does not exist, so the negative entry protects nothing yet: check its spelling"
        ),
        _ => format!("check the spelling of {folder}, which could not be looked up: {error}"),
    })
}
