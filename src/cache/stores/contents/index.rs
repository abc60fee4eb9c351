//! The in-memory index of cached contents: their sizes, their order of use, and which are pinned.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use voms::file;

use super::{
    ContentKey,
    checksum::{Checksum, Stamp},
    size_on_disk,
};

#[derive(Clone)]
pub enum ContentState {
    /// The channel has the number of bytes that have arrived.
    Downloading(watch::Receiver<u64>),
    /// The download stopped after this many bytes, which are synced.
    Partial(u64, Checksum),
    /// All of the bytes have arrived, but they may not survive a crash yet.
    Unsynced,
    Synced(Checksum),
}

impl ContentState {
    pub fn file_suffix(&self) -> String {
        let suffix =
            |checksum: &Checksum| checksum.map(|sum| format!(".{sum}")).unwrap_or_default();
        match self {
            Self::Downloading(_) | Self::Unsynced => ".tmp".into(),
            Self::Partial(_, checksum) => suffix(checksum) + ".part",
            Self::Synced(checksum) => suffix(checksum),
        }
    }
}

pub struct IndexedContent {
    pub size: u64,
    pub last_used: u64,
    pub state: ContentState,
    /// How the file looked when it last matched its checksum.
    pub verified: Option<Stamp>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct PinnedKeys {
    pub keys: HashSet<ContentKey>,
}

impl file::Document for PinnedKeys {
    const FORMAT: u32 = 1;
}

#[derive(Default)]
pub struct ContentIndex {
    pub by_key: HashMap<ContentKey, IndexedContent>,
    pub by_last_use: BTreeMap<u64, ContentKey>,
    pub unsynced: Vec<ContentKey>,
    /// Counts each version at its full size, even if it is partial, and each reservation.
    pub used_bytes: u64,
    /// Goes up with each use of a version.
    pub use_counter: u64,
    pub pinned: PinnedKeys,
    pub is_pinned_dirty: bool,
    /// The pinned versions have been compared with their checksums since the start.
    pub are_pinned_verified: bool,
    /// The keys pinned since [`begin_repinning`](super::ContentCache::begin_repinning).
    pub repinned: HashSet<ContentKey>,
}

impl ContentIndex {
    pub fn insert(&mut self, key: ContentKey, size: u64, state: ContentState) {
        self.remove(&key);
        self.use_counter += 1;
        self.used_bytes += size_on_disk(size);
        self.by_last_use.insert(self.use_counter, key.clone());
        if matches!(state, ContentState::Unsynced) {
            self.unsynced.push(key.clone());
        }
        self.by_key.insert(
            key,
            IndexedContent { size, last_used: self.use_counter, state, verified: None },
        );
    }

    pub fn remove(&mut self, key: &ContentKey) -> Option<IndexedContent> {
        let content = self.by_key.remove(key)?;
        self.used_bytes -= size_on_disk(content.size);
        self.by_last_use.remove(&content.last_used);
        Some(content)
    }

    pub fn is_evictable(&self, key: &ContentKey) -> bool {
        let is_idle =
            |content: &IndexedContent| !matches!(content.state, ContentState::Downloading(_));
        !self.pinned.keys.contains(key) && self.by_key.get(key).is_some_and(is_idle)
    }
}
