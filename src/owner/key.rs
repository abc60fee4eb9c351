//! The normalized path that keys locks, properties and watches.

use std::path::Path;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use voms::VoPath;

use crate::platform;

/// A path in Unicode normal form. On a disk it is the local path, so that locks and properties
/// hold through every exposure of a folder and every spelling of a name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathKey(String);

impl PathKey {
    pub fn of(path: &Path) -> Self {
        let names = path
            .iter()
            .map(platform::shown_name)
            .filter(|name| !matches!(name.as_str(), "/" | "\\"));
        names.fold(Self(String::new()), |key, name| key.join(&name))
    }

    /// For an entry peer, which does not know the owner's local paths.
    pub fn of_shared(path: &VoPath) -> Self {
        Self(path.key().trim_end_matches('/').into())
    }

    pub fn join(&self, name: &str) -> Self {
        if name.is_ascii() {
            Self([&self.0, "/", name].concat())
        } else {
            Self(format!("{}/{}", self.0, name.nfc()))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn parent(&self) -> Option<Self> {
        self.ancestors().next().map(|parent| Self(parent.into()))
    }

    /// The keys of the folders above, nearest first.
    pub fn ancestors(&self) -> impl Iterator<Item = &str> {
        self.0.rmatch_indices('/').map(|(at, _)| &self.0[..at])
    }

    /// Whether this is `other` or lies below it.
    pub fn is_within(&self, other: &Self) -> bool {
        self.0.strip_prefix(&other.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

/// Equal for any two spellings that a disk which ignores case takes for one name, and for some others.
pub fn fold_case(text: &str) -> String {
    text.nfc().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}
