//! The search criteria of `vofs find`.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use wildmatch::WildMatch;

use super::{Meta, Property};
use crate::error::{Kind, Result};

const MAX_PATTERN_BYTES: usize = 255;
const MAX_TAGS: usize = 16;

/// A match must meet every criterion that is set. Bounds are inclusive, and size bounds match only
/// files.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Search {
    /// A case-insensitive pattern, with the wildcards `*` and `?`.
    pub name: Option<String>,
    pub min_size: Option<u64>,
    pub max_size: Option<u64>,
    pub after: Option<i64>,
    pub before: Option<i64>,
    pub tags: Vec<Tag>,
}

/// Matches a dead property with this name in any namespace and, if `value` is set, that text.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Tag {
    pub name: String,
    pub value: Option<String>,
}

impl Tag {
    /// Parses `NAME` or `NAME=VALUE`.
    pub fn parse(text: &str) -> Self {
        let (name, value) =
            text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value.into())));
        Self { name: name.into(), value }
    }

    fn fits(&self, property: &Property) -> bool {
        let has_text = |wanted: &String| {
            let text = |document: roxmltree::Document<'_>| -> String {
                document
                    .descendants()
                    .filter(|node| node.is_text())
                    .filter_map(|node| node.text())
                    .collect()
            };
            roxmltree::Document::parse(&property.xml)
                .map(text)
                .is_ok_and(|text| text.trim() == wanted)
        };
        property.name.name == self.name && self.value.as_ref().is_none_or(has_text)
    }
}

impl Search {
    /// The limit on results. A backend returns one more, so that its caller can tell that there are
    /// too many.
    pub const MAX_FOUND: usize = 10_000;

    /// Normalizes a name or pattern for comparison: NFC, in lower case.
    pub fn fold(name: &str) -> String {
        name.nfc().flat_map(char::to_lowercase).collect()
    }

    /// Returns a predicate over an entry's name, metadata and properties.
    pub fn matcher(&self) -> Result<impl Fn(&str, &Meta, &[Property]) -> bool + Send + Sync> {
        if self.name.as_ref().is_some_and(|name| name.len() > MAX_PATTERN_BYTES)
            || self.tags.len() > MAX_TAGS
        {
            return Err(Kind::TooLarge.because(format_args!(
                "a search takes a pattern of {MAX_PATTERN_BYTES} bytes, and {MAX_TAGS} tags"
            )));
        }
        if self.min_size.zip(self.max_size).is_some_and(|(least, most)| least > most)
            || self.after.zip(self.before).is_some_and(|(first, last)| first > last)
        {
            return Err(Kind::Invalid
                .because("a lower bound is above its upper one, so nothing could match"));
        }
        let pattern = self.name.as_deref().map(|name| WildMatch::new(&Self::fold(name)));
        Ok(move |name: &str, meta: &Meta, properties: &[Property]| {
            let has_size = !meta.is_folder() && meta.etag.is_some();
            self.min_size.is_none_or(|least| has_size && meta.size >= least)
                && self.max_size.is_none_or(|most| has_size && meta.size <= most)
                && self.after.is_none_or(|time| meta.modified >= time)
                && self.before.is_none_or(|time| meta.modified <= time)
                && pattern.as_ref().is_none_or(|pattern| pattern.matches(&Self::fold(name)))
                && self.tags.iter().all(|tag| properties.iter().any(|property| tag.fits(property)))
        })
    }
}
