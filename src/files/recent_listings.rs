//! The latest listings of folders that several owners share, for use while one of them is
//! unreachable. They are kept in memory only.

use std::sync::Arc;

use quick_cache::{Weighter, sync::Cache};
use unicode_normalization::UnicodeNormalization;
use voms::{PeerId, UserName, VoPath};

use crate::{backend::Entry, pep::Permit};

const CAPACITY_BYTES: u64 = 64 << 20;

/// One owner's listing of one path.
pub struct OwnerListing {
    /// The entry of the listed path itself.
    pub entry: Entry,
    pub children: Vec<Entry>,
}

/// The key includes the user, because each listing leaves out what its user may not see.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ListingKey {
    user: UserName,
    peer: PeerId,
    stamp: u64,
    path: VoPath,
}

impl ListingKey {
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
struct ListingSize;

impl Weighter<ListingKey, Option<Arc<OwnerListing>>> for ListingSize {
    fn weight(&self, key: &ListingKey, listing: &Option<Arc<OwnerListing>>) -> u64 {
        let entries =
            listing.iter().flat_map(|listing| listing.children.iter().chain([&listing.entry]));
        (160 + key.path.key().len() + entries.map(Entry::approximate_size).sum::<usize>()) as u64
    }
}

/// A value of `None` records that the owner had nothing at the path.
pub struct RecentListings(Cache<ListingKey, Option<Arc<OwnerListing>>, ListingSize>);

impl RecentListings {
    pub fn new() -> Self {
        Self(Cache::with_weighter(1024, CAPACITY_BYTES, ListingSize))
    }

    pub fn insert(&self, permit: &Permit, listing: Option<Arc<OwnerListing>>) {
        self.0.insert(ListingKey::of(permit), listing);
    }

    /// A change at the permit's path makes its own listing and its folder's out of date.
    pub fn invalidate(&self, permit: &Permit) {
        for permit in [permit].into_iter().chain(&permit.parent()) {
            self.0.remove(&ListingKey::of(permit));
        }
    }

    pub fn get(&self, permit: &Permit) -> Option<Arc<OwnerListing>> {
        self.0.get(&ListingKey::of(permit)).flatten()
    }

    /// The entry at the permit's path, from its own listing or its folder's.
    pub fn entry(&self, permit: &Permit) -> Option<Entry> {
        if let Some(listing) = self.get(permit) {
            return Some(listing.entry.clone());
        }
        let name = permit.path().key_segments().next_back()?;
        let folder = self.get(&permit.parent()?)?;
        folder.children.iter().find(|entry| entry.name.nfc().eq(name.chars())).cloned()
    }

    /// Whether the owner had something at the permit's path. `None` means that no listing tells.
    pub fn existed(&self, permit: &Permit) -> Option<bool> {
        if let Some(listing) = self.0.get(&ListingKey::of(permit)) {
            return Some(listing.is_some());
        }
        let Some(folder) = permit.parent() else { return Some(true) };
        if self.get(&folder).is_some() {
            return Some(self.entry(permit).is_some());
        }
        match self.existed(&folder) {
            Some(false) => Some(false),
            Some(true) | None => None,
        }
    }
}
