//! Makes pins follow their folders through renames.
//!
//! A pin has the path that its folder has at the owner, so it moves when the owner has made a move
//! that came through this peer. Of any other rename, this peer only sees that the folder is gone, or
//! that another has its name. It then looks for the folder's fingerprint in the same exposure.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use voms::VoPath;

use crate::{
    backend::Step,
    cache::{
        own_user::OwnUser,
        read::{EntryReader, PartialListing},
        stores::{FolderFingerprint, Lookup, Stores},
    },
    error::{Kind, Result},
    pep::Permit,
};

/// The search for a renamed folder gives up after this many listings.
const MAX_SEARCHED_FOLDERS: usize = 2000;

/// Each pin with the path that clients see its folder at, which differs while a move is queued.
pub fn visible_pins(stores: &Stores) -> Vec<(VoPath, VoPath)> {
    let mut pins: Vec<_> = stores.state.pins().into_iter().map(|pin| (pin.clone(), pin)).collect();
    if pins.is_empty() {
        return pins;
    }
    for write in stores.queue.waiting() {
        let (Step::Move { base: None, .. }, Some(to)) = (&write.step, &write.to) else { continue };
        for (_, visible) in &mut pins {
            if visible.starts_with(&write.place.path)
                && let Ok(moved) = visible.rebase(&write.place.path, to)
            {
                *visible = moved;
            }
        }
    }
    pins
}

pub struct RenameFinder {
    pub stores: Arc<Stores>,
    pub own_user: OwnUser,
    pub entries: Arc<EntryReader>,
}

impl RenameFinder {
    /// Updates each pin with what is cached of its path. Returns whether any pin has moved.
    pub async fn follow_renames(&self) -> Result<bool> {
        let state = &self.stores.state;
        let mut has_moved = false;
        for pin in state.pins() {
            let layers: Vec<_> = self.own_user.permits_at(&pin).collect();
            for layer in layers.iter().filter(|layer| self.is_outdated(layer)) {
                let _ = self.entries.fetch_listing(layer).await;
            }
            let is_absent = |layer| matches!(self.stores.metadata.get(layer), Lookup::Absent);
            let is_gone = !layers.is_empty() && layers.iter().all(is_absent);
            let found = layers.iter().find_map(|layer| self.fingerprint(layer));
            let known = state.fingerprint(&pin);
            let is_replaced =
                known.zip(found.as_ref()).is_some_and(|(known, found)| known.is_replaced_by(found));
            if (is_gone || is_replaced)
                && let Some(new_path) = self.search(&pin, layers).await?
            {
                has_moved |= state.move_pins(&pin, &new_path);
            } else if is_gone || found.is_some() {
                state.set_fingerprint(&pin, found);
            }
        }
        Ok(has_moved)
    }

    /// A cached folder loses its ETag when a name in it is found to be gone, as all are after a
    /// rename. Only the owner can tell whether the folder itself is still there.
    fn is_outdated(&self, permit: &Permit) -> bool {
        let cached = self.stores.metadata.get(permit);
        matches!(cached, Lookup::Present(cached) if cached.entry.meta.etag.is_none())
    }

    /// That of a file matches nothing, since an editor's save renames the old version away.
    fn fingerprint(&self, permit: &Permit) -> Option<FolderFingerprint> {
        let metadata = &self.stores.metadata;
        let Lookup::Present(cached) = metadata.get(permit) else { return None };
        if !cached.is_folder() {
            return Some(FolderFingerprint::default());
        }
        cached.entry.meta.etag?;
        let children = metadata.first_etags(permit, FolderFingerprint::CHILDREN)?;
        Some(FolderFingerprint::new(&cached.entry.meta, children))
    }

    /// Lists the folders around the pin's old path, nearest first.
    async fn search(&self, pin: &VoPath, layers: Vec<Permit>) -> Result<Option<VoPath>> {
        let fingerprint = self.stores.state.fingerprint(pin);
        let Some(fingerprint) = fingerprint.filter(|known| *known != FolderFingerprint::default())
        else {
            return Ok(None);
        };
        for layer in layers {
            let mut visited = HashSet::new();
            let mut unvisited = VecDeque::from([layer]);
            while visited.len() < MAX_SEARCHED_FOLDERS
                && let Some(folder) = unvisited.pop_front()
            {
                if !visited.insert(folder.path().clone()) {
                    continue;
                }
                unvisited.extend(folder.parent());
                let PartialListing { entry, children, .. } =
                    match self.entries.fetch_listing(&folder).await {
                        Err(error) if error.kind == Kind::Unavailable => return Err(error),
                        Err(_) => continue,
                        Ok(listing) => listing,
                    };
                if fingerprint.matches(&entry.meta, &children) {
                    return Ok(Some(folder.path().clone()));
                }
                for child in children.iter().filter(|child| child.meta.is_folder()) {
                    let Ok(subfolder) = folder.child(&child.name) else { continue };
                    if fingerprint.matches(&child.meta, &[]) {
                        return Ok(Some(subfolder.path().clone()));
                    }
                    if fingerprint.may_match(&child.meta) {
                        unvisited.push_front(subfolder);
                    } else {
                        unvisited.push_back(subfolder);
                    }
                }
                unvisited.truncate(MAX_SEARCHED_FOLDERS);
            }
        }
        Ok(None)
    }
}
