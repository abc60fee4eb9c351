//! What is cached about one folder, and about each entry in it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use serde::{Deserialize, Serialize};
use voms::{VoPath, file};

use crate::{
    backend::{ETag, Entry, Meta},
    owner::Authorship,
};

const MAX_REMOVED_NAMES: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedEntry {
    pub entry: Entry,
    /// The version whose contents last passed through this peer. It may be older than `entry`.
    #[serde(rename = "held", default, skip_serializing_if = "Option::is_none")]
    pub content_version: Option<Meta>,
    /// The version that a client last read or wrote here, which the next write builds on. A pin may
    /// have fetched later versions that no client has looked at.
    #[serde(rename = "seen", default, skip_serializing_if = "Option::is_none")]
    pub base_version: Option<ETag>,
    /// The last version that was written through this peer by a user who may only add files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upload: Option<Box<UploadedVersion>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct UploadedVersion {
    pub etag: ETag,
    pub author: Authorship,
}

impl CachedEntry {
    pub fn new(entry: Entry) -> Self {
        Self { entry, content_version: None, base_version: None, upload: None }
    }

    /// For a file, keeps what `old` records about its earlier versions.
    pub fn replacing(old: Option<Self>, entry: Entry) -> Self {
        match old {
            Some(old) if !entry.meta.is_folder() => Self { entry, ..old },
            _ => Self::new(entry),
        }
    }

    pub fn is_folder(&self) -> bool {
        self.entry.meta.is_folder()
    }

    /// The versions whose contents may be cached, latest first.
    pub fn versions(&self) -> impl Iterator<Item = Meta> + use<> {
        [self.entry.meta].into_iter().chain(self.content_version)
    }
}

#[derive(Serialize, Deserialize)]
pub struct FolderRecord {
    pub path: VoPath,
    /// The folder was listed in full, so a name that is not in `entries` did not exist.
    #[serde(rename = "complete")]
    pub is_complete: bool,
    /// The keys are normalized names.
    #[serde(rename = "items")]
    pub entries: BTreeMap<String, CachedEntry>,
    /// The base versions of the names that were removed last. They are kept because an editor's
    /// save frees a name for a moment.
    #[serde(rename = "vanished", default, skip_serializing_if = "VecDeque::is_empty")]
    removed: VecDeque<(String, ETag)>,
    #[serde(skip)]
    pub fresh_until: Option<Instant>,
    /// The [tick](super::table::RecordTable::tick) at which this peer last changed the folder.
    #[serde(skip)]
    pub invalidated_at: u64,
    /// The tick at which the record was last used.
    #[serde(skip)]
    pub used_at: u64,
    #[serde(skip, default = "Instant::now")]
    pub last_used: Instant,
    /// How many changes its file has after the whole record.
    #[serde(skip)]
    pub appended_changes: usize,
}

/// The new state of a part of a record.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RecordChange {
    Entry { name: String, cached: Option<Box<CachedEntry>>, removed_base: Option<ETag> },
    AllEntries { is_complete: bool, entries: BTreeMap<String, CachedEntry> },
}

impl file::Document for FolderRecord {
    const FORMAT: u32 = 1;
}

impl FolderRecord {
    pub fn empty(path: VoPath, used_at: u64) -> Self {
        Self {
            path,
            is_complete: false,
            entries: BTreeMap::new(),
            removed: VecDeque::new(),
            fresh_until: None,
            invalidated_at: 0,
            used_at,
            last_used: Instant::now(),
            appended_changes: 0,
        }
    }

    /// Whether the record says nothing, and so needs no file.
    pub fn is_blank(&self) -> bool {
        !self.is_complete && self.entries.is_empty()
    }

    /// The change that gives `name` the state that it has in this record.
    pub fn state_of(&self, name: &str) -> RecordChange {
        RecordChange::Entry {
            name: name.into(),
            cached: self.entries.get(name).cloned().map(Box::new),
            removed_base: self.removed.iter().find(|(other, _)| other == name).map(|found| found.1),
        }
    }

    /// The change that gives all names the state that they have in this record.
    pub fn state_of_all(&self) -> RecordChange {
        RecordChange::AllEntries { is_complete: self.is_complete, entries: self.entries.clone() }
    }

    pub fn apply(&mut self, change: RecordChange) {
        match change {
            RecordChange::Entry { name, cached, removed_base } => {
                self.entries.remove(&name);
                self.take_removed(&name);
                self.remember_removed(&name, removed_base);
                self.entries.extend(cached.map(|cached| (name, *cached)));
            }
            RecordChange::AllEntries { is_complete, entries } => {
                self.is_complete = is_complete;
                self.entries = entries;
            }
        }
    }

    /// An entry that has no base version inherits that of a removed entry of the same name.
    pub fn insert(&mut self, name: String, cached: CachedEntry) {
        let inherited = self.take_removed(&name);
        let base_version = cached.base_version.or(inherited);
        self.entries.insert(name, CachedEntry { base_version, ..cached });
    }

    pub fn remember_removed(&mut self, name: &str, base_version: Option<ETag>) {
        if let Some(base_version) = base_version {
            self.removed.push_back((name.to_owned(), base_version));
        }
        if self.removed.len() > MAX_REMOVED_NAMES {
            self.removed.pop_front();
        }
    }

    pub fn take_removed(&mut self, name: &str) -> Option<ETag> {
        let position = self.removed.iter().position(|(other, _)| other == name)?;
        self.removed.remove(position).map(|(_, base_version)| base_version)
    }

    /// This is an estimate, because measuring each entry would cost a pass over all of them at
    /// every flush.
    pub fn size_in_memory(&self) -> usize {
        400 * (1 + self.entries.len())
    }
}
