//! Gathers all the credentials of a user, from the VO state and from every peer.

use futures_util::{StreamExt, stream};
use voms::{PeerId, UserName};

use super::{Peer, current_peers};
use crate::{
    auth::{self, Credential, CredentialKind},
    error::{Kind, Result},
    pep::Subject,
    rpc::wire::Request,
    state::Capability,
};

const MAX_PARALLEL_CALLS: usize = 128;
/// This is more than a peer holds for one user.
const MAX_FROM_ONE_PEER: usize = 4096;

fn check_may_list(peer: &Peer, subject: &Subject, user: &UserName) -> Result<()> {
    subject.check_manages(&peer.network.state(), peer.clock.now())?;
    if subject.user != *user && !auth::is_admin(&peer.pep, subject) {
        return Err(Kind::Denied.because(format_args!(
            "{} is not an admin: ask one to list another user's credentials",
            subject.user
        )));
    }
    Ok(())
}

/// The credentials of `user` that only this peer knows of.
pub fn held_here(peer: &Peer, subject: &Subject, user: &UserName) -> Result<Vec<Credential>> {
    check_may_list(peer, subject, user)?;
    let mut held = peer.auth.credentials_of(user);
    if let Some(hosted) = &peer.authority.hosted {
        for (id, invited, expires) in hosted.authority.invitations(&**hosted, user) {
            let invitation =
                Credential::new(CredentialKind::Invitation, id, &format!("for {invited}"));
            held.push(Credential { expires: Some(expires), ..invitation });
        }
    }
    Ok(held)
}

/// Returns the credentials of `user`, and a line for each peer whose part is missing.
pub async fn list(
    peer: &Peer,
    subject: &Subject,
    user: &UserName,
) -> Result<(Vec<Credential>, Vec<String>)> {
    let mut all = held_here(peer, subject, user)?;
    let network = &peer.network;
    let state = network.state();
    let record = state.user(user).ok_or_else(|| {
        Kind::NotFound.because(format_args!("there is no user {user}: see `vofs user list`"))
    })?;
    all.extend(record.password.map(|id| Credential::new(CredentialKind::Password, id, "")));
    for device in &record.devices {
        all.push(Credential::new(CredentialKind::Device, device.id, &device.name));
    }
    for (id, _) in current_peers(&state).filter(|(_, other)| other.user == *user) {
        all.push(Credential::new(
            CredentialKind::Peer,
            id,
            &network.replica.addresses(id).join(", "),
        ));
    }

    let others: Vec<_> =
        current_peers(&state).map(|(id, _)| id).filter(|id| *id != network.me).collect();
    let ask = |id: PeerId| async move {
        let request = Request::Credentials(user.clone());
        (id, network.rpc.ask::<Vec<Credential>>(id, Some(subject), request).await)
    };
    let mut answers = stream::iter(others).map(ask).buffer_unordered(MAX_PARALLEL_CALLS);
    let mut gaps = Vec::new();
    while let Some((id, answer)) = answers.next().await {
        match answer {
            Ok(held) => all.extend(held.into_iter().take(MAX_FROM_ONE_PEER).map(|one| {
                let is_valid_everywhere = one.peer.is_none() && id == peer.authority.founder;
                Credential { peer: (!is_valid_everywhere).then_some(id), ..one }
            })),
            Err(error) => gaps.push(format!("what the peer {id:.8} holds is not listed: {error}")),
        }
    }
    all.sort_by_key(|one| (one.kind, one.peer, one.expires));
    gaps.sort();
    Ok((all, gaps))
}

/// A line for each peer of `user` that does not end the tokens which its own commands made.
pub fn outdated_peers(peer: &Peer, user: &UserName) -> Vec<String> {
    let state = peer.network.state();
    let is_outdated = |id| !peer.network.replica.has_capability(id, Capability::Credentials);
    current_peers(&state)
        .filter(|(id, record)| record.user == *user && is_outdated(*id))
        .map(|(id, _)| {
            format!(
                "the peer {id:.8} runs an earlier VOFS, so the tokens and links that its commands \
                 made still work: upgrade it, or revoke them there"
            )
        })
        .collect()
}
