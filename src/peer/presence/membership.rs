//! The peer's membership of its VO: renews its certificate, notices its removal, and brings a
//! restored authority up to date.

use std::sync::Arc;

use futures_util::future::join_all;
use jiff::Timestamp;
use parking_lot::Mutex;
use voms::{Enrolment, PrivateKey};

use super::Location;
use crate::{
    auth,
    authority::{AuthorityClient, EnrolmentClient},
    clock::Clock,
    error::{Kind, Result, blocking},
    peer::{Home, Network, current_peers, home::Identity},
    rpc::wire::Request,
    streams::stream_of,
};

pub struct Membership {
    pub(in crate::peer) key: PrivateKey,
    pub(in crate::peer) identity: Mutex<Identity>,
    pub(in crate::peer) location: Location,
    pub(in crate::peer) home: Home,
    pub(in crate::peer) network: Arc<Network>,
    pub(in crate::peer) authority: Arc<AuthorityClient>,
    pub(in crate::peer) clock: Clock,
}

impl Membership {
    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn check_not_removed(&self) -> Result<()> {
        if self.identity.lock().removed { Err(auth::peer_removed()) } else { Ok(()) }
    }

    /// Whether clients or peers would refuse the certificate, as expired or for the wrong host.
    pub fn is_certificate_invalid(&self) -> bool {
        let hosts = self.location.hosts();
        let certificate = &self.identity.lock().certificate;
        self.clock.now() >= certificate.expires
            || hosts.iter().any(|host| !certificate.hosts.contains(host))
    }

    /// Renews the certificate after a tenth of its lifetime, so that the authority can be
    /// unreachable for nearly all of it.
    pub async fn renew_certificate(&self) -> Result<()> {
        let Identity { certificate, ca, founder, .. } = self.identity();
        let age = self.clock.now().duration_since(certificate.issued);
        let lifetime = certificate.expires.duration_since(certificate.issued);
        if age <= lifetime / 10 && !self.is_certificate_invalid() {
            return Ok(());
        }
        let request = Enrolment::new(&self.key, self.location.hosts());
        let enrolled = match &self.authority.hosted {
            Some(hosted) => hosted.enrol(request).await?,
            None => {
                let addresses = self.network.replica.addresses(founder);
                let client =
                    EnrolmentClient::connect(&addresses, ca.fingerprint(), &self.clock).await;
                client
                    .map_err(|error| error.about("the authority is unreachable"))?
                    .enrol(request)
                    .await?
            }
        };
        self.network.tls.renew(&self.key, &enrolled.certificate, &ca)?;
        self.update_identity(|identity| identity.certificate = enrolled.certificate).await
    }

    /// A peer with no live neighbours asks the authority whether it was removed. A removed peer gets
    /// no more gossip, and would otherwise keep serving clients under a policy that never changes.
    pub async fn refresh(&self) -> Result<()> {
        self.check_not_removed()?;
        self.catch_up_after_restore().await?;
        let Network { me, gossip, rpc, .. } = &*self.network;
        let founder = self.authority.founder;
        let is_cut_off = founder != *me && gossip.live_neighbours().await?.is_empty();
        if self.network.state().is_removed(*me)
            || is_cut_off && rpc.ping(founder).await.is_err_and(|error| error.kind == Kind::Denied)
        {
            self.update_identity(|identity| identity.removed = true).await?;
        }
        self.check_not_removed()
    }

    pub async fn catch_up_after_restore(&self) -> Result<()> {
        let Some(hosted) = &self.authority.hosted else { return Ok(()) };
        let Some(restored) = self.identity.lock().restored else { return Ok(()) };
        if !self.catch_up(restored).await {
            return Err(Kind::Unavailable
                .because("the restored authority has not yet caught up with another peer"));
        }
        hosted.unconfirmed_users.lock().clear();
        self.update_identity(|identity| identity.restored = None).await
    }

    /// Asks each peer that joined before `time` for its position in the authority's log, and waits
    /// until this peer has reached those positions. Returns `false` if it has not, or none answered.
    pub async fn catch_up(&self, time: Timestamp) -> bool {
        let Network { me, links, rpc, replica, .. } = &*self.network;
        let state = self.network.state();
        let earlier_peers: Vec<_> = current_peers(&state)
            .filter(|(id, record)| id != me && record.joined < time)
            .map(|(id, _)| id)
            .collect();
        let catch_up_with = async |id| {
            links.dial(id);
            let seen = rpc.call::<()>(id, None, Request::Ping, stream_of([])).await.ok()?.seen;
            Some(replica.catch_up(seen).await)
        };
        let answers = join_all(earlier_peers.into_iter().map(catch_up_with)).await;
        answers.is_empty() || (answers.contains(&Some(true)) && !answers.contains(&Some(false)))
    }

    async fn update_identity(&self, change: impl FnOnce(&mut Identity)) -> Result<()> {
        change(&mut self.identity.lock());
        let home = self.home.clone();
        let identity = self.identity();
        blocking(move || home.save_identity(&identity)).await
    }
}
