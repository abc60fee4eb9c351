//! The way to the authority: a call within this process at the founder, and over the mesh elsewhere.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use voms::{
    Authority, Caller, Change, Edit, Enrolled, Enrolment, Grant, Host, Outcome, PeerId, Secret,
    Token, UserName, VoPath, VoState, ca,
};

use crate::{
    audit::{Audit, Event},
    clock::Clock,
    error::{Kind, Result, blocking},
    gossip::Gossip,
    hashing::hashing,
    net::{
        self,
        tls::{self, Pin},
    },
    owner::Reservations,
    pep::{Pep, Subject},
    rpc::{
        self, RpcClient,
        wire::{Call, Request},
    },
    state::Replica,
    streams::stream_of,
};

const ENROLMENT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

/// The authority, with what it needs of the peer that hosts it.
pub struct HostedAuthority {
    pub authority: Authority,
    pub me: PeerId,
    pub gossip: Gossip,
    pub replica: Arc<Replica>,
    pub pep: Arc<Pep>,
    pub audit: Arc<Audit>,
    /// Changes wait their turn here, and not on a thread each.
    pub turn: Mutex<()>,
    /// After a restore, the users who may have changed since the backup. Writing the record of one
    /// would undo that.
    pub doubtful: parking_lot::Mutex<HashSet<UserName>>,
}

impl Host for HostedAuthority {
    fn now(&self) -> Timestamp {
        self.pep.now()
    }

    fn state(&self) -> Arc<VoState> {
        self.replica.snapshot().state.clone()
    }

    fn publish(&self, edits: Vec<Edit>) -> voms::Result<()> {
        let mut users = edits
            .iter()
            .filter(|edit| edit.value.is_some())
            .filter_map(|edit| VoState::user_of_key(&edit.key));
        if let Some(user) = users.find(|user| self.doubtful.lock().contains(user)) {
            return Err(voms::ErrorKind::Conflict.because(format!(
                "{user} may have changed since the backup: first start another peer, or remove those that are gone for good"
            )));
        }
        let published = tokio::runtime::Handle::current().block_on(self.gossip.publish(edits));
        published.map_err(|error| match error.kind {
            Kind::Full => voms::ErrorKind::Full.because(error.message),
            _ => voms::ErrorKind::Internal.because(error.message),
        })
    }

    fn rights(&self, user: &UserName, path: &VoPath) -> Grant {
        self.pep.grant(user, path, self.now())
    }

    fn addresses(&self) -> Vec<String> {
        self.replica.addresses(self.me)
    }
}

impl HostedAuthority {
    pub async fn change(self: &Arc<Self>, subject: &Subject, change: Change) -> Result<Outcome> {
        let _turn = self.turn.lock().await;
        subject.check_manages(&self.state())?;
        let (seat, caller) = (
            self.clone(),
            Caller {
                user: subject.user.clone(),
                peer: subject.peer,
                credential: subject.credential,
            },
        );
        blocking(move || {
            let summary = change.summary();
            let outcome = seat.authority.change(&*seat, &caller, change)?;
            seat.audit.record(&caller.user, caller.peer, &Event::Change { change: summary });
            Ok(outcome)
        })
        .await
    }

    pub async fn sign_in(
        self: &Arc<Self>,
        peer: PeerId,
        user: UserName,
        password: Secret,
    ) -> Result<Token> {
        let seat = self.clone();
        hashing(move || Ok(seat.authority.sign_in(&*seat, peer, &user, &password)?)).await
    }

    pub fn renew_token(&self, peer: PeerId, token: &Token) -> Result<Token> {
        Ok(self.authority.renew_token(self, peer, token)?)
    }

    pub async fn enrol(self: &Arc<Self>, request: Enrolment) -> Result<Enrolled> {
        let seat = self.clone();
        blocking(move || {
            let before = seat.state();
            let enrolled = seat.authority.enrol(&*seat, &request)?;
            let peer = enrolled.certificate.key.id();
            if before.peer(peer).is_none() {
                seat.audit.record(&enrolled.user, peer, &Event::Join);
            }
            Ok(enrolled)
        })
        .await
    }
}

/// A connection to the authority on which the caller shows no certificate, to ask for one.
pub struct EnrolmentClient {
    connection: net::Connection,
    /// The peer that hosts the authority.
    pub founder: PeerId,
}

impl EnrolmentClient {
    /// `fingerprint` is that of the VO's CA.
    pub async fn reach(addresses: &[String], fingerprint: [u8; 32], clock: &Clock) -> Result<Self> {
        let stream =
            net::dial(addresses, ca::AUTHORITY, Pin::Ca(fingerprint).client(clock)?).await?;
        let founder = tls::peer_of(stream.get_ref().1).ok_or_else(rpc::frame::unexpected)?;
        Ok(Self { connection: net::connect(stream).await?, founder })
    }

    pub async fn enrol(mut self, request: Enrolment) -> Result<Enrolled> {
        let (call, broken) =
            (Call::new(0, None, Request::Enrol(request)), |cause| Kind::Unavailable.because(cause));
        let exchange = async {
            rpc::exchange(&mut self.connection, &call, stream_of([]), broken).await?.finish().await
        };
        let answer = tokio::time::timeout(ENROLMENT_TIMEOUT, exchange).await;
        answer.map_err(|_| Kind::Unavailable.because("the authority does not answer"))?
    }
}

pub struct AuthorityClient {
    /// Only at the founder.
    pub seat: Option<Arc<HostedAuthority>>,
    pub founder: PeerId,
    pub rpc: Arc<RpcClient>,
    /// This peer's own user.
    pub own: Arc<Subject>,
}

impl AuthorityClient {
    /// Returns once the change is durable at the authority, and in force here.
    pub async fn change(&self, subject: &Subject, change: Change) -> Result<Outcome> {
        match &self.seat {
            Some(seat) => seat.change(subject, change).await,
            None => self.ask(Some(subject), Request::Change(change)).await,
        }
    }

    pub async fn sign_in(&self, user: UserName, password: Secret) -> Result<Token> {
        match &self.seat {
            Some(seat) => seat.sign_in(self.rpc.me, user, password).await,
            None => self.ask(None, Request::SignIn { user, password }).await,
        }
    }

    pub async fn renew_token(&self, token: Token) -> Result<Token> {
        match &self.seat {
            Some(seat) => seat.renew_token(self.rpc.me, &token),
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
    async fn reserve(&self, folder: &VoPath, maker: Option<&UserName>) -> Result<()> {
        self.change(&self.own, Change::Reserve { path: folder.clone(), user: maker.cloned() })
            .await
            .map(drop)
    }
}
