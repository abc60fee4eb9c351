//! The flags and environment variables that override the settings file.

use std::net::{SocketAddr, ToSocketAddrs};

use clap::{Args, FromArgMatches};

use super::{LogFormat, NeighbourMode, Settings};
use crate::{
    error::{Kind, Result},
    owner::Durability,
    units::Size,
};

/// The settings as flags of `vofs up`. A value that is given as a flag is saved in the file.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct Overrides {
    /// The address and port to listen on; 0.0.0.0:7443 lets other machines in [default: 127.0.0.1:7443]
    #[arg(long, value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// The host and port at which others reach this peer, if not its listen address; '' clears it
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// When a write is acknowledged [default: strict]
    #[arg(long)]
    durability: Option<Durability>,
    /// How gossip neighbours are found [default: automatic]
    #[arg(long)]
    neighbours: Option<NeighbourMode>,
    /// Do not cache other peers' files, or queue writes while those peers are unreachable
    #[arg(long, conflicts_with = "cache")]
    no_cache: bool,
    /// Undo --no-cache
    #[arg(long)]
    cache: bool,
    /// The most space that cached files and waiting writes may use [default: 10G]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// Serve clients with this PEM certificate chain, instead of the VO's own; '' clears it
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<String>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<String>,
    /// What to log: a level such as info, which adds each request, or vofs::gossip=debug [default:
    /// warn]
    #[arg(long, value_name = "FILTER", value_parser = parse_log_filter)]
    log: Option<String>,
    /// How to write the log [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

impl Overrides {
    pub(super) fn apply_to(self, mut settings: Settings) -> Settings {
        // An empty path has no absolute form, so '' clears the setting.
        let path = |text: String| std::path::absolute(text).ok();
        settings.listen = self.listen.unwrap_or(settings.listen);
        settings.advertise =
            self.advertise.or(settings.advertise).filter(|address| !address.is_empty());
        settings.durability = self.durability.unwrap_or(settings.durability);
        settings.neighbours = self.neighbours.unwrap_or(settings.neighbours);
        settings.cache = (settings.cache || self.cache) && !self.no_cache;
        settings.cache_size = self.cache_size.unwrap_or(settings.cache_size);
        settings.tls_cert = self.tls_cert.map_or(settings.tls_cert, path);
        settings.tls_key = self.tls_key.map_or(settings.tls_key, path);
        settings.log = self.log.unwrap_or(settings.log);
        settings.log_format = self.log_format.unwrap_or(settings.log_format);
        settings
    }

    /// Reads each flag from the variable with its name, such as `VOFS_CACHE_SIZE`. An empty variable
    /// counts as unset.
    pub(super) fn from_environment() -> Result<Self> {
        let command = Self::augment_args(clap::Command::new("vofs").no_binary_name(true));
        let mut flags = Vec::new();
        let mut variables = Vec::new();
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

pub(super) fn parse_log_filter(text: &str) -> Result<String, String> {
    // The filter would read any other single word as a module name, and turn the log off.
    let is_valid = |part: &str| {
        part.contains('=')
            || part.parse::<tracing::level_filters::LevelFilter>().is_ok()
            || part.starts_with("vofs")
    };
    match tracing_subscriber::EnvFilter::try_new(text) {
        Ok(_) if text.split(',').all(is_valid) => Ok(text.into()),
        _ => Err("give error, warn, info, debug or trace, or MODULE=LEVEL".into()),
    }
}

fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("give an address and a port, such as 127.0.0.1:7443")
}
