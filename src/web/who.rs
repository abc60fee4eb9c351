//! Who may use a route, from the widest circle to the narrowest.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use crate::{
    auth::{AccessLevel, AuthenticatedClient},
    error::{Error, Kind, Result},
    peer::Peer,
    pep::Subject,
};

/// Whoever has any credential, a link included. The PEP decides what they get.
pub struct Reader(pub AuthenticatedClient);

/// A user who signed in with any of their passwords.
pub struct User(pub AuthenticatedClient);

/// A user who signed in with their own password, or the peer's command line.
pub struct Member {
    pub subject: Arc<Subject>,
    pub access: AccessLevel,
}

/// The peer's own user: its command line, or signed in on its page.
pub struct Own(pub Arc<Subject>);

/// The same, at the peer's machine.
pub struct AtMachine;

/// The peer's command line.
pub struct AtHome;

impl FromRequestParts<Arc<Peer>> for Reader {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let client = head.extensions.get::<AuthenticatedClient>().cloned();
        let client = client.ok_or_else(|| Kind::Unauthenticated.because("sign in"))?;
        // A removed peer's command line can still look at what it has.
        if client.access < AccessLevel::Home {
            client.subject.check(&peer.replica.snapshot().state, peer.clock.now())?;
        }
        Ok(Self(client))
    }
}

impl FromRequestParts<Arc<Peer>> for User {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let Reader(client) = Reader::from_request_parts(head, peer).await?;
        if client.access == AccessLevel::ReadOnly || client.subject.limit.is_some() {
            return Err(Kind::Denied
                .because("a token, a link or a cookie reaches files only: use your own password"));
        }
        Ok(Self(client))
    }
}

impl FromRequestParts<Arc<Peer>> for Member {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        let User(AuthenticatedClient { subject, access }) =
            User::from_request_parts(head, peer).await?;
        if access < AccessLevel::Home {
            subject.check_manages(&peer.replica.snapshot().state)?;
        }
        Ok(Self { subject, access })
    }
}

async fn reaching(head: &mut Parts, peer: &Arc<Peer>, needed: AccessLevel) -> Result<Arc<Subject>> {
    let Member { subject, access } = Member::from_request_parts(head, peer).await?;
    let refusal = match needed {
        _ if access >= needed => return Ok(subject),
        AccessLevel::Home => "only the command line of this peer's own home may do that",
        _ if access == AccessLevel::OwnUser => {
            "this reaches the peer's disks: sign in by the link that `vofs web` prints at the peer's machine"
        }
        _ => {
            "only the command line of this peer's own home may do that, or its user on its web page"
        }
    };
    Err(Kind::Denied.because(refusal))
}

impl FromRequestParts<Arc<Peer>> for Own {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        reaching(head, peer, AccessLevel::OwnUser).await.map(Self)
    }
}

impl FromRequestParts<Arc<Peer>> for AtMachine {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        reaching(head, peer, AccessLevel::Machine).await.map(|_| Self)
    }
}

impl FromRequestParts<Arc<Peer>> for AtHome {
    type Rejection = Error;

    async fn from_request_parts(head: &mut Parts, peer: &Arc<Peer>) -> Result<Self> {
        reaching(head, peer, AccessLevel::Home).await.map(|_| Self)
    }
}
