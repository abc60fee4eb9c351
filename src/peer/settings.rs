//! What `vofs up` remembers, in a file that may also be edited by hand.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use voms::{Lifetimes, file};

use crate::{
    error::{Kind, Result},
    local::Durability,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Neighbours {
    /// Chosen at random, and replaced when they die
    #[default]
    Automatic,
    /// Only those from `vofs neighbour add`, and peers that dial in
    Manual,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    format: u32,
    pub listen: SocketAddr,
    pub advertise: Option<String>,
    pub durability: Durability,
    pub neighbours: Neighbours,
    pub cache: bool,
    pub cache_size: Size,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// Read only by the peer that hosts the authority.
    #[serde(skip_serializing_if = "is_default")]
    pub lifetimes: Lifetimes,
}

/// A number of bytes, written `500M` or `10G`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size(pub u64);

const UNITS: [&str; 5] = ["", "K", "M", "G", "T"];

impl std::str::FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_uppercase();
        let (number, unit) = text
            .split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let power = UNITS
            .iter()
            .position(|known| *known == unit.trim().trim_end_matches('B').trim_end_matches('I'));
        let bytes = number
            .parse::<f64>()
            .ok()
            .zip(power)
            .map(|(number, power)| number * 1024f64.powi(power as i32));
        bytes
            .filter(|bytes| (1.0..1e18).contains(bytes))
            .map(|bytes| Self(bytes as u64))
            .ok_or("write a size as 500M or 10G")
    }
}

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Size> for String {
    fn from(Size(bytes): Size) -> Self {
        let power = (bytes.trailing_zeros() as usize / 10).min(UNITS.len() - 1);
        format!("{}{}", bytes >> (10 * power), UNITS[power])
    }
}

fn is_default(lifetimes: &Lifetimes) -> bool {
    *lifetimes == Lifetimes::default()
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            format: file::FORMAT,
            listen: (Ipv4Addr::LOCALHOST, 7443).into(),
            advertise: None,
            durability: Durability::default(),
            neighbours: Neighbours::default(),
            cache: true,
            cache_size: Size(10 << 30),
            tls_cert: None,
            tls_key: None,
            lifetimes: Lifetimes::default(),
        }
    }
}

/// The settings as flags. Each is remembered.
#[derive(Debug, Default, clap::Args)]
pub struct Overrides {
    /// The address and port to listen on; 0.0.0.0:7443 lets other machines in [default: 127.0.0.1:7443]
    #[arg(long, value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// The name and port by which others reach this peer, if not its own; '' forgets it
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// When a write is acknowledged [default: strict]
    #[arg(long)]
    durability: Option<Durability>,
    /// How gossip neighbours are found [default: automatic]
    #[arg(long)]
    neighbours: Option<Neighbours>,
    /// Keep nothing of other peers' files here: no cache, and no writes while they are away
    #[arg(long, conflicts_with = "cache")]
    no_cache: bool,
    /// Undo --no-cache
    #[arg(long)]
    cache: bool,
    /// The most that cached files and waiting writes may take [default: 10G]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// Serve clients with this PEM certificate chain, not the VO's own; '' forgets it
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<String>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<String>,
}

fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("give an address and a port, such as 127.0.0.1:7443")
}

/// The host of `HOST:PORT`, as a certificate names it.
pub fn host_of(address: &str) -> Result<String> {
    let host = address
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok_and(|port| port != 0));
    let (host, _) =
        host.ok_or_else(|| Kind::Invalid.because(format_args!("{address:?} is not HOST:PORT")))?;
    let host = host.trim_matches(['[', ']']).to_lowercase();
    voms::ca::check_host(&host)?;
    Ok(host.parse::<std::net::IpAddr>().map_or(host, |ip| ip.to_string()))
}

impl Settings {
    /// `None` if there is no file.
    pub fn load(path: &Path) -> Result<Option<Self>> {
        let refuse = |cause: &dyn std::fmt::Display| {
            Kind::Invalid.because(format_args!("{}: {cause}", path.display()))
        };
        let text = match std::fs::read(path) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            read => voms::text::decode(&read.map_err(|cause| refuse(&cause))?, None)
                .map_err(|cause| refuse(&cause))?,
        };
        let malformed = |cause: toml::de::Error| {
            let before = cause.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            refuse(&format_args!("line {}: {}", 1 + before.matches('\n').count(), cause.message()))
        };
        // A newer file may have fields that this build would take for mistakes.
        let format = text
            .parse::<toml::Table>()
            .map_err(malformed)?
            .get("format")
            .and_then(toml::Value::as_integer);
        file::check_format(
            format.map_or(file::FORMAT, |found| found.try_into().unwrap_or(u32::MAX)),
            path.display(),
        )?;
        toml::from_str(&text).map(Some).map_err(malformed)
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let text = toml::to_string(self)
            .map_err(|cause| Kind::Invalid.because(cause).about(path.display()))?;
        Ok(file::write(path, text.as_bytes())?)
    }

    /// These settings with the flags laid over them, checked.
    pub fn with(mut self, flags: Overrides) -> Result<Self> {
        // An empty path has no absolute form, which is how '' forgets one.
        let path = |text: String| std::path::absolute(text).ok();
        self.listen = flags.listen.unwrap_or(self.listen);
        self.advertise = flags.advertise.or(self.advertise).filter(|address| !address.is_empty());
        self.durability = flags.durability.unwrap_or(self.durability);
        self.neighbours = flags.neighbours.unwrap_or(self.neighbours);
        self.cache = (self.cache || flags.cache) && !flags.no_cache;
        self.cache_size = flags.cache_size.unwrap_or(self.cache_size);
        self.tls_cert = flags.tls_cert.map_or(self.tls_cert, path);
        self.tls_key = flags.tls_key.map_or(self.tls_key, path);

        self.advertise
            .iter()
            .try_for_each(|address| host_of(address).map(drop))
            .map_err(|e| e.about("--advertise"))?;
        if self.tls_cert.is_some() != self.tls_key.is_some() {
            return Err(Kind::Invalid.because("give both --tls-cert and --tls-key, or neither"));
        }
        // Apple's clients refuse a certificate that lives longer than 825 days.
        let Lifetimes { certificate, token, invitation } = self.lifetimes;
        if [certificate, token, invitation]
            .iter()
            .any(|life| life.as_secs() < 1 || life.as_hours() > 800 * 24)
        {
            return Err(Kind::Invalid
                .because("each of the settings' lifetimes must be between 1s and 19200h"));
        }
        Ok(self)
    }
}
