//! The extractors that decide who may call a route, from the most open to the most restricted.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use crate::{
    auth::{AccessLevel, AuthenticatedClient},
    error::{Error, Kind, Result},
    peer::Peer,
    pep::Subject,
};

/// A client with any credential, even a link. The PEP decides which files it gets.
pub struct AnyCredential(pub AuthenticatedClient);

/// A user who signed in with their main password or with a device password.
pub struct AnyPassword(pub AuthenticatedClient);

/// A user who signed in with their main password, or a command with the home's secret.
pub struct Member {
    pub subject: Arc<Subject>,
    pub access: AccessLevel,
}

/// The peer's own user, with the home's secret or signed in on its web page.
pub struct OwnUser(pub Arc<Subject>);

/// The peer's own user, known to be at the peer's machine.
pub struct OwnUserAtMachine;

/// A command that has read the secret in the peer's home.
pub struct HomeSecret;

impl FromRequestParts<Arc<Peer>> for AnyCredential {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let client = head.extensions.get::<AuthenticatedClient>().cloned();
        let client = client.ok_or_else(|| Kind::Unauthenticated.because("sign in"))?;
        // The commands of a removed peer can still show its status and its queue.
        if client.access < AccessLevel::Home {
            client.subject.check(&peer.network.state(), peer.clock.now())?;
        }
        Ok(Self(client))
    }
}

impl FromRequestParts<Arc<Peer>> for AnyPassword {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let AnyCredential(client) = AnyCredential::from_request_parts(head, peer).await?;
        if client.access == AccessLevel::ReadOnly || client.subject.limit.is_some() {
            return Err(Kind::Denied.because(
                "a token, a link or a cookie alone gives access only to files: sign in with \
                     your password",
            ));
        }
        Ok(Self(client))
    }
}

impl FromRequestParts<Arc<Peer>> for Member {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let AnyPassword(AuthenticatedClient { subject, access }) =
            AnyPassword::from_request_parts(head, peer).await?;
        if access < AccessLevel::Home {
            subject.check_manages(&peer.network.state(), peer.clock.now())?;
        }
        Ok(Self { subject, access })
    }
}

async fn require_access(
    head: &mut Parts,
    peer: &Arc<Peer>,
    needed: AccessLevel,
) -> Result<Arc<Subject>> {
    let Member { subject, access } = Member::from_request_parts(head, peer).await?;
    let refusal = match needed {
        _ if access >= needed => return Ok(subject),
        AccessLevel::Home => "only the command line of this peer's own home may do that",
        _ if access == AccessLevel::OwnUser => {
            "this gives access to the peer's disks: sign in with the link that `vofs web` \
             prints on the peer's machine"
        }
        _ => {
            "only the command line of this peer's own home may do that, or its user on its web page"
        }
    };
    Err(Kind::Denied.because(refusal))
}

impl FromRequestParts<Arc<Peer>> for OwnUser {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        require_access(head, peer, AccessLevel::OwnUser).await.map(Self)
    }
}

impl FromRequestParts<Arc<Peer>> for OwnUserAtMachine {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        require_access(head, peer, AccessLevel::Machine).await?;
        Ok(Self)
    }
}

impl FromRequestParts<Arc<Peer>> for HomeSecret {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        require_access(head, peer, AccessLevel::Home).await?;
        Ok(Self)
    }
}
