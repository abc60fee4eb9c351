//! Maps the ETags that this peer gave out to those of the owner.
//!
//! A queued write gets an ETag at once, and another from its owner at replay. Clients go on using
//! the first.

use std::{
    collections::{HashMap, VecDeque},
    path::PathBuf,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use voms::file;

use super::document::BufferedDocument;
use crate::{
    backend::{Conditions, ETag, IfItem, Tags},
    error::Result,
};

const MAX_ALIASES: usize = 100_000;
const MAX_CHAIN_LENGTH: usize = 256;

#[derive(Default, Serialize, Deserialize)]
struct AliasDocument {
    oldest_first: VecDeque<(ETag, ETag)>,
    #[serde(skip)]
    by_old: HashMap<ETag, ETag>,
}

impl file::Document for AliasDocument {
    const FORMAT: u32 = 1;
}

pub struct ETagAliases {
    saved: BufferedDocument<AliasDocument>,
    /// The newer and the older half of the aliases that only running mounts need.
    unsaved: Mutex<[HashMap<ETag, ETag>; 2]>,
}

impl ETagAliases {
    pub fn open(path: PathBuf) -> Result<Self> {
        let document = BufferedDocument::<AliasDocument>::open(path)?;
        document.change_if(|aliases| {
            // This map is not stored, so building it leaves the file up to date.
            aliases.by_old = aliases.oldest_first.iter().copied().collect();
            false
        });
        Ok(Self { saved: document, unsaved: Mutex::default() })
    }

    pub fn insert(&self, old: ETag, new: ETag) {
        self.remove(old);
        self.remove(new);
        self.saved.change(|aliases| {
            if old != new && aliases.by_old.insert(old, new).is_none() {
                aliases.oldest_first.push_back((old, new));
            }
            if aliases.oldest_first.len() > MAX_ALIASES
                && let Some((oldest, _)) = aliases.oldest_first.pop_front()
            {
                aliases.by_old.remove(&oldest);
            }
        });
    }

    pub fn insert_unsaved(&self, old: ETag, new: ETag) {
        let [newer, older] = &mut *self.unsaved.lock();
        if newer.len() >= MAX_ALIASES / 2 {
            *older = std::mem::take(newer);
        }
        newer.extend((old != new).then_some((old, new)));
    }

    /// Makes `etag` stand for itself again. An old ETag returns when a file's time is set back.
    pub fn remove(&self, etag: ETag) {
        self.saved.change_if(|aliases| {
            let was_alias = aliases.by_old.remove(&etag).is_some();
            if was_alias {
                aliases.oldest_first.retain(|(old, _)| *old != etag);
            }
            was_alias
        });
    }

    /// The owner's ETag for the version that `etag` stands for.
    pub fn resolve(&self, etag: ETag) -> ETag {
        let unsaved = self.unsaved.lock();
        self.saved.read(|aliases| {
            let maps = || unsaved.iter().chain([&aliases.by_old]);
            let next = |etag: &ETag| maps().find_map(|map| map.get(etag)).copied();
            let chain = std::iter::successors(Some(etag), next);
            chain.take(MAX_CHAIN_LENGTH).last().unwrap_or(etag)
        })
    }

    /// Replaces each ETag in `conditions` with the owner's.
    pub fn resolve_in(&self, conditions: &mut Conditions) {
        let resolve = |tag: &mut String| {
            if let Some(etag) = ETag::parse(tag) {
                *tag = self.resolve(etag).to_string();
            }
        };
        for field in [&mut conditions.matches, &mut conditions.none_match] {
            if let Some(Tags::These(tags)) = field {
                for tag in tags {
                    resolve(tag);
                }
            }
        }
        for test in conditions.lists.iter_mut().flatten() {
            if let IfItem::Tag(tag) = &mut test.item {
                resolve(tag);
            }
        }
    }

    /// This blocks.
    pub fn flush(&self) -> Result<()> {
        self.saved.flush()
    }
}
