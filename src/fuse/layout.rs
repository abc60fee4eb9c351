//! Which parts of the shared tree a mount shows, and where.

use std::{collections::BTreeSet, fmt, path::PathBuf, str::FromStr};

use serde::{Deserialize, Serialize};
use voms::VoPath;

use crate::error::{Error, Kind, Result};

const MAX_MAPPINGS: usize = 1000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MountSpec {
    pub dir: PathBuf,
    /// The folder that is shown at `dir`. Without one, that is the whole tree, unless there are
    /// `maps`: the mount then shows only those.
    #[serde(default)]
    pub path: Option<VoPath>,
    #[serde(default)]
    pub maps: Vec<Mapping>,
    /// Each `close` waits for the owner.
    #[serde(default)]
    pub sync: bool,
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mapping {
    /// A path from the top of the mount.
    pub at: VoPath,
    pub path: VoPath,
}

impl FromStr for Mapping {
    type Err = Error;

    /// Parses `SUBDIR=VOPATH`.
    fn from_str(text: &str) -> Result<Self> {
        let (at, path) = text.split_once('=').ok_or_else(|| {
            Kind::Invalid
                .because(format_args!("{text:?} is not SUBDIR=VOPATH, such as data=/vo/lab"))
        })?;
        let at = format!("/{}", at.trim().trim_start_matches("./")).parse()?;
        Ok(Self { at, path: path.trim().parse()? })
    }
}

impl fmt::Display for MountSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let paths: Vec<_> = self.anchors().iter().map(|(_, path)| path.to_string()).collect();
        let read_only = if self.read_only { ", read-only" } else { "" };
        let sync = if self.sync { ", with --sync" } else { "" };
        write!(f, "{} shows {}{read_only}{sync}", self.dir.display(), paths.join(" and "))
    }
}

impl MountSpec {
    pub fn check(&self) -> Result<()> {
        if self.maps.len() > MAX_MAPPINGS {
            return Err(
                Kind::TooLarge.because(format_args!("a mount may map {MAX_MAPPINGS} paths"))
            );
        }
        let mut seen = BTreeSet::new();
        match self.maps.iter().find(|map| map.at.is_root() || !seen.insert(&map.at)) {
            Some(map) if map.at.is_root() => {
                Err(Kind::Invalid.because("a mapping needs a subfolder: for the top, use --path"))
            }
            Some(map) => Err(Kind::Invalid.because(format_args!("{} is mapped twice", map.at))),
            None => Ok(()),
        }
    }

    pub fn shared_paths(&self) -> impl Iterator<Item = &VoPath> {
        self.path.iter().chain(self.maps.iter().map(|map| &map.path))
    }

    /// Each place in the mount that shows a shared path, by its names from the top, and that path.
    pub(super) fn anchors(&self) -> Vec<(Vec<String>, VoPath)> {
        let top = self.path.clone().or_else(|| self.maps.is_empty().then(VoPath::root));
        let names = |map: &Mapping| map.at.segments().map(String::from).collect();
        let mapped = self.maps.iter().map(|map| (names(map), map.path.clone()));
        top.map(|top| (Vec::new(), top)).into_iter().chain(mapped).collect()
    }
}
