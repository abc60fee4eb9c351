//! Calls the authority: directly at the founder's peer, which hosts it, and over RPC from any other.

mod enrolment;
mod hosted;

use std::sync::Arc;

use async_trait::async_trait;
pub use enrolment::EnrolmentClient;
pub use hosted::HostedAuthority;
use serde::de::DeserializeOwned;
use voms::{Change, Outcome, PeerId, Secret, SetAcl, Token, UserName, VoPath};

use crate::{
    error::{Kind, Result},
    files::AclEditor,
    owner::Reservations,
    pep::Subject,
    rpc::{RpcClient, wire::Request},
};

pub struct AuthorityClient {
    /// The authority itself, if this peer is the founder.
    pub hosted: Option<Arc<HostedAuthority>>,
    pub founder: PeerId,
    pub rpc: Arc<RpcClient>,
    /// The user who runs this peer.
    pub own_subject: Arc<Subject>,
}

impl AuthorityClient {
    /// Returns once the change is durable at the authority, and in force here.
    pub async fn change(&self, subject: &Subject, change: Change) -> Result<Outcome> {
        match &self.hosted {
            Some(hosted) => hosted.change(subject, change).await,
            None => self.ask(Some(subject), Request::Change(change)).await,
        }
    }

    pub async fn sign_in(&self, user: UserName, password: Secret) -> Result<Token> {
        match &self.hosted {
            Some(hosted) => hosted.sign_in(self.rpc.me, user, password).await,
            None => self.ask(None, Request::SignIn { user, password }).await,
        }
    }

    pub async fn renew_token(&self, token: Token) -> Result<Token> {
        match &self.hosted {
            Some(hosted) => hosted.renew_token(self.rpc.me, &token),
            None => self.ask(None, Request::RenewToken(token)).await,
        }
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        subject: Option<&Subject>,
        request: Request,
    ) -> Result<T> {
        self.rpc.ask(self.founder, subject, request).await.map_err(|error| match error.kind {
            Kind::Unavailable => error.about("this needs the authority"),
            _ => error,
        })
    }
}

#[async_trait]
impl Reservations for AuthorityClient {
    async fn reserve(&self, folder: &VoPath, creator: Option<&UserName>) -> Result<()> {
        self.change(
            &self.own_subject,
            Change::Reserve { path: folder.clone(), user: creator.cloned() },
        )
        .await
        .map(drop)
    }
}

#[async_trait]
impl AclEditor for AuthorityClient {
    async fn set_for_move(&self, mover: &Subject, change: SetAcl) -> Result<()> {
        // A mount signs in with a device's password, which may not set ACLs. This peer's own user
        // can still rename their folders there, because the entries only follow the files.
        let is_own_user = mover.user == self.own_subject.user && mover.limit.is_none();
        let subject = if is_own_user { &self.own_subject } else { mover };
        self.change(subject, Change::SetAcl(change)).await.map(drop)
    }
}
