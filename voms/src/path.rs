//! [`VoPath`], a validated path in the shared tree.

use std::{
    borrow::Borrow,
    cmp::Ordering,
    fmt, hash,
    ops::{Bound, RangeBounds},
    str::FromStr,
    sync::Arc,
};

use unicode_normalization::{UnicodeNormalization, is_nfc};

use crate::{Error, ErrorKind::Invalid, Result, names::serde_as_text};

/// An absolute path in the shared tree, with no empty, `.` or `..` segment.
///
/// A path keeps the spelling that it was given, but is compared in Unicode normal form C (NFC). So
/// another spelling of a name can neither create a second exposure nor bypass an ACL.
#[derive(Clone)]
pub struct VoPath {
    text: Arc<str>,
    key: Arc<str>,
}

impl VoPath {
    pub const MAX_BYTES: usize = 4096;
    pub const MAX_DEPTH: usize = 128;
    /// The first segment of the URLs that the peer serves itself. No path may start with it.
    pub const RESERVED: &str = ".vofs";

    pub fn root() -> Self {
        Self::from_checked("/".into())
    }

    /// Builds a path from names, each of which must be exactly one segment.
    pub fn from_segments<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> Result<Self> {
        let mut text = String::new();
        for (depth, name) in names.into_iter().enumerate() {
            push_segment(&mut text, depth, name.as_ref())?;
        }
        if text.is_empty() { Ok(Self::root()) } else { Self::from_checked(text).check_key_length() }
    }

    fn from_checked(text: String) -> Self {
        let text: Arc<str> = text.into();
        let normal = text.is_ascii() || is_nfc(&text);
        let key = if normal { text.clone() } else { text.nfc().collect::<String>().into() };
        Self { text, key }
    }

    /// Checks the length of the normal form, which can be longer than the original. Stored rows are
    /// keyed by the normal form, so it must be a valid path too.
    fn check_key_length(self) -> Result<Self> {
        if self.key.len() > Self::MAX_BYTES { Err(too_long()) } else { Ok(self) }
    }

    /// The path as it was spelled.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The path in normal form. Paths are compared and hashed by this key.
    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn is_root(&self) -> bool {
        self.text.len() == 1
    }

    /// The names from the root down, as spelled.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.text.split('/').filter(|name| !name.is_empty())
    }

    /// The names from the root down, in normal form.
    pub fn key_segments(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.key.split('/').filter(|name| !name.is_empty())
    }

    pub fn depth(&self) -> usize {
        self.segments().count()
    }

    /// The last segment, or `None` for the root.
    pub fn name(&self) -> Option<&str> {
        self.segments().next_back()
    }

    pub fn parent(&self) -> Option<Self> {
        if self.is_root() {
            return None;
        }
        let (parent, _) = self.text.rsplit_once('/')?;
        Some(if parent.is_empty() { Self::root() } else { Self::from_checked(parent.into()) })
    }

    pub fn join(&self, name: &str) -> Result<Self> {
        let mut text = String::with_capacity(self.text.len() + 1 + name.len());
        text.push_str(self.text.trim_end_matches('/'));
        push_segment(&mut text, self.depth(), name)?;
        Self::from_checked(text).check_key_length()
    }

    /// Whether this is `ancestor` or lies below it, by whole segments.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        let rest = self.key.strip_prefix(ancestor.key());
        ancestor.is_root() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Replaces the prefix `from` with `to`. This path must be at or below `from`.
    pub fn rebase(&self, from: &Self, to: &Self) -> Result<Self> {
        Self::from_segments(to.segments().chain(self.segments().skip(from.depth())))
    }

    pub fn keys_below(&self) -> KeysBelow {
        KeysBelow::new(self.key.trim_end_matches('/'))
    }

    /// The keys of this path and of each ancestor, longest first.
    pub fn ancestor_keys(&self) -> impl Iterator<Item = &str> {
        std::iter::successors(Some(self.key()), |key| match key.rsplit_once('/') {
            Some(("", "")) | None => None,
            Some(("", _)) => Some("/"),
            Some((parent, _)) => Some(parent),
        })
    }
}

/// The keys of all paths strictly below a given path, as a range for ordered maps.
pub struct KeysBelow(String, String);

impl KeysBelow {
    /// `stem` is a key with no trailing slash. The range ends at `0`, the character that follows
    /// `/`.
    pub fn new(stem: &str) -> Self {
        Self(format!("{stem}/"), format!("{stem}0"))
    }
}

impl RangeBounds<str> for KeysBelow {
    fn start_bound(&self) -> Bound<&str> {
        Bound::Excluded(&self.0)
    }

    fn end_bound(&self) -> Bound<&str> {
        Bound::Excluded(&self.1)
    }
}

fn too_long() -> Error {
    let bytes = VoPath::MAX_BYTES;
    let levels = VoPath::MAX_DEPTH;
    Invalid.because(format!("a path may have at most {bytes} bytes and {levels} levels"))
}

fn push_segment(text: &mut String, depth: usize, name: &str) -> Result<()> {
    if depth >= VoPath::MAX_DEPTH || text.len() + 1 + name.len() > VoPath::MAX_BYTES {
        return Err(too_long());
    }
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(Invalid.because(format!("{name:?} cannot be part of a path")));
    }
    if depth == 0 && name == VoPath::RESERVED {
        return Err(Invalid.because(format!("/{name} is reserved; choose another name")));
    }
    text.push('/');
    text.push_str(name);
    Ok(())
}

impl FromStr for VoPath {
    type Err = Error;

    /// Parses `/a/b`. The forms `@/a/b` and `@a/b` mean the same path.
    fn from_str(text: &str) -> Result<Self> {
        let Some(rest) = text.strip_prefix(['@', '/']) else {
            let shown: String = text.chars().take(100).collect();
            return Err(Invalid.because(format!(
                "{shown:?} is not a path in the shared tree: start it with / or @"
            )));
        };
        Self::from_segments(rest.split('/').filter(|name| !name.is_empty()))
    }
}

serde_as_text!(VoPath);

impl fmt::Display for VoPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for VoPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl PartialEq for VoPath {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for VoPath {}

impl PartialOrd for VoPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for VoPath {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key.cmp(&other.key)
    }
}

impl hash::Hash for VoPath {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

/// Lets a map that is keyed by path be searched with [`VoPath::key`] or [`VoPath::ancestor_keys`].
impl Borrow<str> for VoPath {
    fn borrow(&self) -> &str {
        &self.key
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> VoPath {
        text.parse().unwrap()
    }

    #[test]
    fn at_sign_and_spare_slashes_are_the_same_path() {
        for text in ["@/se/kth", "@se/kth", "/se//kth/"] {
            assert_eq!(path(text).as_str(), "/se/kth");
        }
        assert!(path("@").is_root());
    }

    #[test]
    fn paths_that_could_escape_or_overflow_are_refused() {
        let deep = "/a".repeat(129);
        let long = format!("/{}", "a".repeat(4096));
        let long_when_normalized = format!("/{}", "\u{958}".repeat(700));
        for bad in
            [&long_when_normalized, "", "a", "/a/../b", "/.", "/a\0", "/.vofs/x", &deep, &long]
        {
            assert!(bad.parse::<VoPath>().is_err(), "{bad:?}");
        }
        assert!(path("/a").join("b/c").is_err());
        assert!(VoPath::root().join(".vofs").is_err());
    }

    #[test]
    fn prefixes_match_by_whole_segments_in_any_spelling() {
        assert!(path("/gru\u{308}n/x").starts_with(&path("/gr\u{fc}n")));
        assert!(path("/a").starts_with(&VoPath::root()));
        assert!(!path("/ab").starts_with(&path("/a")));
        assert_eq!(path("/gru\u{308}n").name(), Some("gru\u{308}n"));
    }

    #[test]
    fn ancestors_end_at_the_root() {
        assert_eq!(path("/a/b").ancestor_keys().collect::<Vec<_>>(), ["/a/b", "/a", "/"]);
        assert_eq!(VoPath::root().ancestor_keys().collect::<Vec<_>>(), ["/"]);
        assert_eq!(path("/a").parent(), Some(VoPath::root()));
        assert_eq!(VoPath::root().parent(), None);
    }
}
