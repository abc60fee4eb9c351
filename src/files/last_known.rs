//! The last listings of folders that several owners share, for when one of them is away.

use std::sync::Arc;

use quick_cache::{Weighter, sync::Cache};
use unicode_normalization::UnicodeNormalization;
use voms::{PeerId, UserName, VoPath};

use crate::{backend::Entry, pep::Permit};

const CAPACITY_BYTES: u64 = 64 << 20;

/// One owner's answer about one path.
pub struct Listing {
    pub entry: Entry,
    pub entries: Vec<Entry>,
}

/// Listings differ by user, since each leaves out what that user may not see.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    user: UserName,
    peer: PeerId,
    stamp: u64,
    path: VoPath,
}

impl Key {
    fn of(permit: &Permit) -> Self {
        let exposure = &permit.layer().exposure;
        Self {
            user: permit.user().clone(),
            peer: exposure.peer,
            stamp: exposure.stamp,
            path: permit.path().clone(),
        }
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Option<Arc<Listing>>> for BySize {
    fn weight(&self, key: &Key, listing: &Option<Arc<Listing>>) -> u64 {
        let entries =
            listing.iter().flat_map(|listing| listing.entries.iter().chain([&listing.entry]));
        (160 + key.path.key().len() + entries.map(Entry::weight).sum::<usize>()) as u64
    }
}

/// A value of `None` records that the owner had nothing there.
pub struct LastKnown(Cache<Key, Option<Arc<Listing>>, BySize>);

impl LastKnown {
    pub fn new() -> Self {
        Self(Cache::with_weighter(1024, CAPACITY_BYTES, BySize))
    }

    pub fn insert(&self, permit: &Permit, listing: Option<Arc<Listing>>) {
        self.0.insert(Key::of(permit), listing);
    }

    /// After a change at the permit's path, what was known of it and of its folder is untrue.
    pub fn forget(&self, permit: &Permit) {
        for permit in [permit].into_iter().chain(&permit.parent()) {
            self.0.remove(&Key::of(permit));
        }
    }

    pub fn get(&self, permit: &Permit) -> Option<Arc<Listing>> {
        self.0.get(&Key::of(permit)).flatten()
    }

    /// The entry at the permit's path, from its own listing or its folder's.
    pub fn entry(&self, permit: &Permit) -> Option<Entry> {
        if let Some(listing) = self.get(permit) {
            return Some(listing.entry.clone());
        }
        let name = permit.path().key_segments().next_back()?;
        self.get(&permit.parent()?)?
            .entries
            .iter()
            .find(|entry| entry.name.nfc().eq(name.chars()))
            .cloned()
    }

    /// Whether the owner had something at the permit's path, if that is known.
    pub fn has(&self, permit: &Permit) -> Option<bool> {
        if let Some(listing) = self.0.get(&Key::of(permit)) {
            return Some(listing.is_some());
        }
        let Some(folder) = permit.parent() else { return Some(true) };
        match self.get(&folder) {
            Some(_) => Some(self.entry(permit).is_some()),
            None => self.has(&folder).filter(|has_folder| !has_folder),
        }
    }
}
