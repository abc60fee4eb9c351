//! The settings file, which `vofs up` writes and which users may also edit by hand.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use voms::{Lifetimes, file};

use super::{Overrides, overrides::parse_log_filter};
use crate::{
    error::{Error, Kind, Result},
    owner::Durability,
    units::Size,
};

/// The format number of the settings file.
const FORMAT: u32 = 1;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum NeighbourMode {
    /// Chosen at random, and replaced when they stop answering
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
    /// One JSON object per line
    Json,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    format: u32,
    pub listen: SocketAddr,
    pub advertise: Option<String>,
    pub durability: Durability,
    pub neighbours: NeighbourMode,
    pub cache: bool,
    pub cache_size: Size,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub log: String,
    pub log_format: LogFormat,
    /// Only the peer that hosts the authority uses these.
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
            neighbours: NeighbourMode::default(),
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

/// Returns the host of `HOST:PORT`, in the form that a certificate uses.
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
    /// Returns `None` if there is no file.
    pub fn load(path: &Path) -> Result<Option<Self>> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Kind::Invalid.because(format_args!("{}: {cause}", path.display()))
        };
        let text = match std::fs::read(path) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            read => voms::text::decode(
                &read.map_err(|cause| Error::of_own_io(&cause, path.display()))?,
                None,
            )
            .map_err(|cause| invalid(&cause))?,
        };
        let malformed = |cause: toml::de::Error| {
            let before = cause.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            invalid(&format_args!("line {}: {}", 1 + before.matches('\n').count(), cause.message()))
        };
        // The format is checked first, because a newer file may have fields that look like mistakes.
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
        let new = print(self)?;
        let Some(old) = Self::load(path)? else {
            return Ok(file::write(path, new.to_string().as_bytes())?);
        };
        if old == *self {
            return Ok(());
        }
        let bytes =
            std::fs::read(path).map_err(|cause| Error::of_own_io(&cause, path.display()))?;
        let mut edited = parse(&voms::text::decode(&bytes, None).map_err(|cause| failed(&cause))?)?;
        let old = print(&old)?;
        for (key, _) in old.iter().filter(|(key, _)| !new.contains_key(key)) {
            edited.remove(key);
        }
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

    /// Returns the settings to save and the settings to run with. Flags override the environment,
    /// which overrides the file. Values from the environment are not saved.
    pub fn resolve(path: &Path, flags: &Overrides) -> Result<(Self, Self)> {
        let file = Self::load(path)?.unwrap_or_default();
        let effective =
            flags.clone().apply_to(Overrides::from_environment()?.apply_to(file.clone()));
        effective.check()?;
        Ok((flags.clone().apply_to(file), effective))
    }

    fn check(&self) -> Result<()> {
        parse_log_filter(&self.log)
            .map_err(|cause| Kind::Invalid.because(cause).about("the setting log"))?;
        if let Some(address) = &self.advertise {
            host_of(address).map_err(|error| error.about("--advertise"))?;
        }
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
