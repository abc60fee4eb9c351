//! What `vofs up` remembers, in a file that may also be edited by hand.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use clap::{Args, FromArgMatches};
use serde::{Deserialize, Serialize};
use voms::{Lifetimes, file};

use crate::{
    error::{Kind, Result},
    owner::Durability,
    units::Size,
};

/// Of the settings file.
const FORMAT: u32 = 1;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Neighbours {
    /// Chosen at random, and replaced when they die
    #[default]
    Automatic,
    /// Only those from `vofs neighbour add`, and peers that dial in
    Manual,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    #[default]
    Text,
    /// One object on each line
    Json,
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
    pub log: String,
    pub log_format: LogFormat,
    /// Read only by the peer that hosts the authority.
    #[serde(skip_serializing_if = "is_default")]
    pub lifetimes: Lifetimes,
}

fn is_default(lifetimes: &Lifetimes) -> bool {
    *lifetimes == Lifetimes::default()
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            format: FORMAT,
            listen: (Ipv4Addr::LOCALHOST, 7443).into(),
            advertise: None,
            durability: Durability::default(),
            neighbours: Neighbours::default(),
            cache: true,
            cache_size: Size(10 << 30),
            tls_cert: None,
            tls_key: None,
            log: "warn".into(),
            log_format: LogFormat::default(),
            lifetimes: Lifetimes::default(),
        }
    }
}

/// The settings as flags. Each is remembered.
#[derive(Debug, Clone, Default, clap::Args)]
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
    /// What to log: a level such as info, which adds each request, or vofs::gossip=debug [default: warn]
    #[arg(long, value_name = "FILTER", value_parser = parse_filter)]
    log: Option<String>,
    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

impl Overrides {
    /// Each flag from the variable of its name, such as `VOFS_CACHE_SIZE`. An empty one is unset.
    fn from_environment() -> Result<Self> {
        let command = Self::augment_args(clap::Command::new("vofs").no_binary_name(true));
        let (mut flags, mut variables) = (Vec::new(), Vec::new());
        for flag in command.get_arguments() {
            let name = flag.get_long().unwrap_or_default();
            let variable = format!("VOFS_{}", name.to_uppercase().replace('-', "_"));
            let Some(value) = std::env::var(&variable).ok().filter(|value| !value.is_empty())
            else {
                continue;
            };
            flags.push(match (flag.get_action().takes_values(), name, value.as_str()) {
                (false, _, "1" | "true") => format!("--{name}"),
                (false, "cache", "0" | "false") => "--no-cache".into(),
                (false, _, "0" | "false") => "--cache".into(),
                _ => format!("--{name}={value}"),
            });
            variables.push(variable);
        }
        let parsed =
            command.try_get_matches_from(flags).and_then(|found| Self::from_arg_matches(&found));
        parsed.map_err(|error| {
            let text = error.to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
            Kind::Invalid.because(cause).about(format_args!("check {}", variables.join(", ")))
        })
    }
}

fn parse_filter(text: &str) -> Result<String, String> {
    // A lone word that is no level would be taken for a module's name, and silence the log.
    let is_sound = |part: &str| {
        part.contains('=')
            || part.parse::<tracing::level_filters::LevelFilter>().is_ok()
            || part.starts_with("vofs")
    };
    match tracing_subscriber::EnvFilter::try_new(text) {
        Ok(_) if text.split(',').all(is_sound) => Ok(text.into()),
        _ => Err("give error, warn, info, debug or trace, or MODULE=LEVEL".into()),
    }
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
            format.map_or(FORMAT, |found| found.try_into().unwrap_or(u32::MAX)),
            FORMAT,
            path.display(),
        )?;
        toml::from_str(&text).map(Some).map_err(malformed)
    }

    /// Changes only the values that differ, so that the file's comments stay.
    pub fn save(&self, path: &Path) -> Result<()> {
        let failed =
            |cause: &dyn std::fmt::Display| Kind::Invalid.because(cause).about(path.display());
        let parse =
            |text: &str| text.parse::<toml_edit::DocumentMut>().map_err(|cause| failed(&cause));
        let print =
            |settings: &Self| parse(&toml::to_string(settings).map_err(|cause| failed(&cause))?);
        let (new, Some(old)) = (print(self)?, Self::load(path)?) else {
            return Ok(file::write(path, print(self)?.to_string().as_bytes())?);
        };
        if old == *self {
            return Ok(());
        }
        let bytes = std::fs::read(path).map_err(|cause| failed(&cause))?;
        let mut edited = parse(&voms::text::decode(&bytes, None).map_err(|cause| failed(&cause))?)?;
        let old = print(&old)?;
        old.iter()
            .filter(|(key, _)| !new.contains_key(key))
            .for_each(|(key, _)| drop(edited.remove(key)));
        for (key, item) in new.iter() {
            if let Some(mut value) = item.as_value().cloned()
                && old.get(key).is_none_or(|was| was.to_string() != item.to_string())
            {
                if let Some(was) = edited.get(key).and_then(toml_edit::Item::as_value) {
                    *value.decor_mut() = was.decor().clone();
                }
                edited[key] = value.into();
            }
        }
        Ok(file::write(path, edited.to_string().as_bytes())?)
    }

    /// The settings to remember, which are the file's and the flags', and those to run with, which
    /// have the environment's between the two.
    pub fn gather(path: &Path, flags: &Overrides) -> Result<(Self, Self)> {
        let file = Self::load(path)?.unwrap_or_default();
        let in_force = file.clone().with(Overrides::from_environment()?).with(flags.clone());
        in_force.check()?;
        Ok((file.with(flags.clone()), in_force))
    }

    fn with(mut self, flags: Overrides) -> Self {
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
        self.log = flags.log.unwrap_or(self.log);
        self.log_format = flags.log_format.unwrap_or(self.log_format);
        self
    }

    fn check(&self) -> Result<()> {
        parse_filter(&self.log)
            .map_err(|cause| Kind::Invalid.because(cause).about("the setting log"))?;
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
        Ok(())
    }
}
