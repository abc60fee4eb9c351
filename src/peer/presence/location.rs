//! The addresses and host names at which the peer can be reached.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use crate::peer::home::host_of;

const MAX_ADDRESSES: usize = 8;

#[derive(Clone)]
pub struct Location {
    /// The address that the socket is bound to, so its port is never zero.
    pub listen: SocketAddr,
    pub advertise: Option<String>,
}

/// Whether `HOST:PORT` always refers to the caller's own machine.
pub fn is_loopback(address: &str) -> bool {
    host_of(address).is_ok_and(|host| {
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

    /// The result is not cached, because a laptop changes networks while the peer runs.
    fn ips(&self) -> Vec<IpAddr> {
        if !self.listen.ip().is_unspecified() {
            return vec![self.listen.ip()];
        }
        let outward = if_addrs::get_if_addrs()
            .unwrap_or_default()
            .into_iter()
            .filter(|found| !found.is_loopback() && !found.is_link_local());
        let served =
            outward.map(|found| found.ip()).filter(|ip| ip.is_ipv4() || self.listen.is_ipv6());
        let ips: Vec<_> = served.collect::<BTreeSet<_>>().into_iter().take(MAX_ADDRESSES).collect();
        if ips.is_empty() { vec![self.local().ip()] } else { ips }
    }

    /// The addresses that other peers dial.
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

    /// The host names and IP addresses that the peer's certificate must list.
    pub fn hosts(&self) -> Vec<String> {
        let mut hosts: BTreeSet<String> = ["localhost", "127.0.0.1", "::1"].map(Into::into).into();
        hosts.extend(self.ips().iter().map(IpAddr::to_string));
        hosts.extend(self.advertise.iter().flat_map(|address| host_of(address)));
        let name = gethostname::gethostname().to_string_lossy().to_lowercase();
        if !self.listen.ip().is_loopback() && voms::ca::check_host(&name).is_ok() {
            hosts.insert(name);
        }
        hosts.into_iter().collect()
    }
}
