//! What a pinned folder is recognized by after its owner has renamed it.

use serde::{Deserialize, Serialize};

use crate::backend::{ETag, Entry, Meta};

/// A rename through VOFS keeps a folder's ETag. One on the owner's disk keeps only the time at which
/// the folder was created, and the ETags of what is in it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderFingerprint {
    etag: Option<ETag>,
    created: i64,
    children: Vec<ETag>,
}

impl FolderFingerprint {
    /// How many of a folder's entries its fingerprint needs.
    pub const CHILDREN: usize = 16;

    pub fn new(folder: &Meta, children: Vec<ETag>) -> Self {
        Self { etag: folder.etag, created: folder.created, children }
    }

    fn has_same_etag(&self, folder: &Meta) -> bool {
        self.etag.is_some() && folder.etag == self.etag
    }

    /// Whether `folder` could match, as far as can be told without listing it.
    pub fn may_match(&self, folder: &Meta) -> bool {
        folder.is_folder() && (self.has_same_etag(folder) || folder.created == self.created)
    }

    /// Whether `now`, which was found at this fingerprint's path, looks like another folder.
    pub fn is_replaced_by(&self, now: &Self) -> bool {
        self.etag != now.etag
            && self.created != now.created
            && !self.children.is_empty()
            && !now.children.iter().any(|etag| self.children.contains(etag))
    }

    pub fn matches(&self, folder: &Meta, children: &[Entry]) -> bool {
        let mut etags = children.iter().filter_map(|child| child.meta.etag);
        self.may_match(folder)
            && (self.has_same_etag(folder) || etags.any(|etag| self.children.contains(&etag)))
    }
}
