//! What locks, properties and watches go by.

use std::path::Path;

use unicode_normalization::UnicodeNormalization;

use crate::platform;

/// A local path in normal form. Locks and properties go by it, so they hold through every exposure
/// of a folder and every spelling of a name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(String);

impl Key {
    pub fn of(path: &Path) -> Self {
        let names = path
            .iter()
            .map(platform::shown_name)
            .filter(|name| !matches!(name.as_str(), "/" | "\\"));
        names.fold(Self(String::new()), |key, name| key.join(&name))
    }

    pub fn join(&self, name: &str) -> Self {
        match name.is_ascii() {
            true => Self([&self.0, "/", name].concat()),
            false => Self(format!("{}/{}", self.0, name.nfc())),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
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
