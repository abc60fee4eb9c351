//! What the cache has of each name in a folder, for showing to people.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use voms::{UserName, VoPath};

use super::{Cache, blobs::Key, owner};
use crate::{backend::Entry, pep::Permit};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    /// This version of a file is here whole, or a folder's listing is.
    pub cached: bool,
    pub pinned: bool,
    /// A write to it, or below it, waits for its owner.
    pub waiting: bool,
}

impl Cache {
    /// Gives the marks of `folder` and of the paths in it. Only `user`'s writes count, or with
    /// none, everyone's. What it returns blocks.
    pub fn marker(
        &self,
        folder: &VoPath,
        user: Option<&UserName>,
    ) -> impl Fn(&VoPath, &Entry) -> Marks + use<> {
        let mut waiting = HashSet::new();
        for write in self.queue.writes(true).iter().filter(|w| user.is_none_or(|u| w.user == *u)) {
            let inside = write.paths().filter(|path| path.starts_with(folder));
            let deeper = |path: &VoPath| path.depth().saturating_sub(folder.depth() + 1);
            let near = inside.flat_map(|path| path.ancestor_keys().skip(deeper(path)).take(2));
            waiting.extend(near.map(str::to_owned));
        }
        let cache = self.shared();
        move |path, entry| {
            let layers = cache.pep.view(|view| view.resolve(path, &cache.own.user).layers);
            let permit = |layer| cache.pep.permit(cache.own.clone(), layer, path.clone());
            let is_here = |permit: Permit| match Key::of(&permit, &entry.meta) {
                _ if owner(&permit) == cache.own.peer => false,
                Some(key) => cache.blobs.is_whole(&key),
                None => entry.meta.is_folder() && cache.known.is_complete(&permit),
            };
            Marks {
                cached: layers.into_iter().map(permit).any(is_here),
                pinned: cache.ledger.is_pinned(path),
                waiting: waiting.contains(path.key()),
            }
        }
    }
}
