//! Where the peer can be reached, and keeping its card and its certificate true to that.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use voms::{Enrolment, PrivateKey};

use super::{Identity, Peer, settings};
use crate::{
    auth,
    authority::EnrolmentClient,
    error::{Kind, Result, blocking},
    rpc::wire::Request,
    state::{Announcement, Capability, Card},
    store::Batch,
    streams::stream_of,
};

const MAX_ADDRESSES: usize = 8;

#[derive(Clone)]
pub struct Location {
    /// As bound, so with a real port.
    pub listen: SocketAddr,
    pub advertise: Option<String>,
}

/// Whether `HOST:PORT` can only ever mean the caller's own machine.
pub fn is_loopback(address: &str) -> bool {
    settings::host_of(address).is_ok_and(|host| {
        host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

impl Location {
    /// The address by which this machine itself reaches the peer.
    pub fn local(&self) -> SocketAddr {
        match self.listen.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, self.listen.port()).into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, self.listen.port()).into(),
            _ => self.listen,
        }
    }

    pub fn url(&self) -> String {
        format!("https://{}/", self.local())
    }

    /// Asked anew each time, since a laptop changes networks while the peer runs.
    fn ips(&self) -> Vec<IpAddr> {
        let interfaces =
            self.listen.ip().is_unspecified().then(if_addrs::get_if_addrs).and_then(Result::ok);
        let outward = interfaces
            .into_iter()
            .flatten()
            .filter(|found| !found.is_loopback() && !found.is_link_local());
        let served =
            outward.map(|found| found.ip()).filter(|ip| ip.is_ipv4() || self.listen.is_ipv6());
        let ips: Vec<_> = served.collect::<BTreeSet<_>>().into_iter().take(MAX_ADDRESSES).collect();
        if ips.is_empty() { vec![self.local().ip()] } else { ips }
    }

    /// What other peers dial.
    pub fn addresses(&self) -> Vec<String> {
        match &self.advertise {
            Some(address) => vec![address.clone()],
            None => self
                .ips()
                .into_iter()
                .map(|ip| SocketAddr::new(ip, self.listen.port()).to_string())
                .collect(),
        }
    }

    /// The URL to give to someone on another machine.
    pub fn public_url(&self) -> String {
        self.addresses().first().map_or_else(|| self.url(), |address| format!("https://{address}/"))
    }

    pub fn is_loopback_only(&self) -> bool {
        self.addresses().iter().all(|address| is_loopback(address))
    }

    /// What clients may find in the certificate.
    pub fn hosts(&self) -> Vec<String> {
        let mut hosts: BTreeSet<String> = ["localhost", "127.0.0.1", "::1"].map(Into::into).into();
        hosts.extend(self.ips().iter().map(IpAddr::to_string));
        hosts.extend(self.advertise.iter().flat_map(|address| settings::host_of(address)));
        let name = gethostname::gethostname().to_string_lossy().to_lowercase();
        hosts.extend(
            Some(name).filter(|name| {
                !self.listen.ip().is_loopback() && voms::ca::check_host(name).is_ok()
            }),
        );
        hosts.into_iter().collect()
    }
}

pub struct Presence {
    pub location: Location,
    pub(super) key: PrivateKey,
    pub(super) identity: Mutex<Identity>,
}

impl Presence {
    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn check_member(&self) -> Result<()> {
        if self.identity.lock().removed { Err(auth::removed()) } else { Ok(()) }
    }

    /// Whether clients or peers would refuse the certificate as it is.
    pub fn is_certificate_unfit(&self) -> bool {
        let (hosts, certificate) = (self.location.hosts(), &self.identity.lock().certificate);
        Timestamp::now() >= certificate.expires
            || hosts.iter().any(|host| !certificate.hosts.contains(host))
    }
}

impl Peer {
    /// Announces a new card if an address or the version has changed, or the free space by a tenth.
    pub async fn refresh_card(&self) -> Result<()> {
        let home = self.home.path().to_owned();
        let free_bytes = blocking(move || Ok(fs4::available_space(home).unwrap_or(0))).await?;
        let card = Card {
            addresses: self.presence.location.addresses(),
            version: crate::VERSION.into(),
            free_bytes,
            offers: self.offers.cards().await?,
            capabilities: Capability::OWN.into(),
        };
        let is_near = |old: u64, new: u64, least| old.abs_diff(new) <= (old / 10).max(least);
        let still_true = |mut old: Card| {
            let offers = old.offers.iter_mut().zip(&card.offers);
            offers
                .filter(|(old, new)| is_near(old.free, new.free, 0))
                .for_each(|(old, new)| old.free = new.free);
            is_near(old.free_bytes, free_bytes, 64 << 20) && Card { free_bytes, ..old } == card
        };
        if self.replica.card(self.rpc.me).is_some_and(still_true) {
            return Ok(());
        }
        self.gossip.announce(vec![Announcement::Card(card)], Batch::default()).await
    }

    /// A peer that nobody gossips with asks the authority why. A removed one hears of it no other
    /// way, and would go on serving its clients by a policy that never changes again.
    pub(super) async fn keep_in_touch(&self) -> Result<()> {
        self.presence.check_member()?;
        self.catch_up_after_restore().await?;
        let founder = self.authority_client.founder;
        if founder == self.rpc.me || !self.gossip.live_neighbours().await?.is_empty() {
            return Ok(());
        }
        if self.rpc.ping(founder).await.is_err_and(|error| error.kind == Kind::Denied) {
            self.update_identity(|identity| identity.removed = true).await?;
        }
        self.presence.check_member()
    }

    /// Asks every peer from before the restore how far the authority's log had come, and waits for that.
    pub(super) async fn catch_up_after_restore(&self) -> Result<()> {
        let (Some(seat), Some(restored)) =
            (&self.authority_client.seat, self.presence.identity.lock().restored)
        else {
            return Ok(());
        };
        let state = self.replica.snapshot().state.clone();
        let witnesses = state
            .all_peers()
            .filter(|(id, peer)| *id != self.rpc.me && !peer.removed && peer.joined < restored);
        let ask = async |(id, _)| {
            self.links.dial(id);
            let seen = self.rpc.call::<()>(id, None, Request::Ping, stream_of([])).await.ok()?.seen;
            Some(self.replica.catch_up(seen).await)
        };
        let answers = futures_util::future::join_all(witnesses.map(ask).collect::<Vec<_>>()).await;
        if !answers.is_empty() && (answers.contains(&Some(false)) || !answers.contains(&Some(true)))
        {
            return Err(Kind::Unavailable
                .because("the restored authority has not yet caught up with another peer"));
        }
        seat.doubtful.lock().clear();
        self.update_identity(|identity| identity.restored = None).await
    }

    async fn update_identity(&self, change: impl FnOnce(&mut Identity)) -> Result<()> {
        change(&mut self.presence.identity.lock());
        let (home, identity) = (self.home.clone(), self.presence.identity());
        blocking(move || home.save_identity(&identity)).await
    }

    /// Renews once a tenth of the certificate's life has passed, so that the authority can be away
    /// for nearly all of it.
    pub(super) async fn renew_certificate(&self) -> Result<()> {
        let (Presence { location, key, .. }, identity) = (&self.presence, self.presence.identity());
        let (issued, expires) = (identity.certificate.issued, identity.certificate.expires);
        let due = Timestamp::now().duration_since(issued) > expires.duration_since(issued) / 10;
        if !due && !self.presence.is_certificate_unfit() {
            return Ok(());
        }
        let request = Enrolment::new(key, location.hosts());
        let enrolled = match &self.authority_client.seat {
            Some(seat) => seat.enrol(request).await?,
            None => {
                let counter = EnrolmentClient::reach(
                    &self.replica.addresses(identity.founder),
                    identity.ca.fingerprint(),
                )
                .await;
                counter
                    .map_err(|error| error.about("the authority is away"))?
                    .enrol(request)
                    .await?
            }
        };
        self.tls.renew(key, &enrolled.certificate, &identity.ca)?;
        self.update_identity(|identity| identity.certificate = enrolled.certificate).await
    }
}
