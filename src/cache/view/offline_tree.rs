//! Presents the overlay as a [`Tree`], so that the owner's rules can run while it is unreachable.

use voms::UserName;

use super::{Origin, Overlay};
use crate::{
    backend::{Entry, Property},
    cache::stores::Lookup,
    error::Result,
    owner::{Authorship, Children, Found, Location, Node, PathKey, Tree, Upload, unknown},
    pep::Permit,
};

/// The handle is the entry that clients see at the path.
pub type CachedNode = Node<Option<Entry>>;

pub struct OfflineTree<'a> {
    overlay: &'a Overlay,
    /// This can be any permit in the exposure.
    permit: &'a Permit,
}

impl<'a> OfflineTree<'a> {
    pub(super) fn new(overlay: &'a Overlay, permit: &'a Permit) -> Self {
        Self { overlay, permit }
    }
}

fn existing_node(permit: &Permit, entry: Entry) -> CachedNode {
    let path = permit.path().clone();
    let key = PathKey::of_shared(&path);
    Node::new(path, key, Found::Present(entry.meta), Some(entry))
}

impl Tree<Option<Entry>> for OfflineTree<'_> {
    fn resolve(&self, at: &Location) -> Result<CachedNode> {
        let permit = self.permit.at(&at.path);
        let is_absent = match self.overlay.offline_entry(&permit) {
            Lookup::Present(entry) => return Ok(existing_node(&permit, entry)),
            Lookup::Absent => true,
            Lookup::Unknown => false,
        };
        let Some(parent) = permit.parent() else {
            // The namespace says that the exposure exists.
            let entry = Entry::placeholder(&at.path, at.exposure.kind, at.exposure.stamp);
            return Ok(existing_node(&permit, entry));
        };
        let found = match self.overlay.offline_entry(&parent) {
            Lookup::Absent => Found::NoParent,
            Lookup::Present(parent) if !parent.meta.is_folder() => Found::NoParent,
            _ if is_absent => Found::Free,
            _ => Found::Unknown,
        };
        let is_unconfirmed = !matches!(self.overlay.provenance(&permit).origin, Origin::Removed);
        let node = Node::new(at.path.clone(), PathKey::of_shared(&at.path), found, None);
        Ok(Node { is_unconfirmed, ..node })
    }

    fn children(&self, folder: &CachedNode) -> Result<Children<Option<Entry>>> {
        let permit = self.permit.at(&folder.path);
        let entries = self.overlay.offline_listing(&permit).ok_or_else(|| unknown(&folder.path))?;
        // Listings are cached as this peer's own user sees them.
        let is_incomplete = self.overlay.own_user.may_miss_entries(&permit);
        let hidden = is_incomplete.then(|| Err(unknown(&folder.path)));
        let nodes = entries
            .into_iter()
            .map(move |entry| Ok(existing_node(&permit.child(&entry.name)?, entry)));
        Ok(Box::new(nodes.chain(hidden)))
    }

    fn properties(&self, node: &CachedNode) -> Result<Vec<Property>> {
        Ok(node.handle.as_ref().map(|entry| entry.properties.clone()).unwrap_or_default())
    }

    /// Like the owner's free space, the quota is checked at replay. A write then waits for space.
    fn property_quota_left(&self, _: &UserName) -> Result<usize> {
        Ok(usize::MAX)
    }

    fn upload(&self, file: &CachedNode) -> Result<Option<Upload>> {
        let permit = self.permit.at(&file.path);
        let provenance = self.overlay.provenance(&permit);
        if provenance.was_moved() {
            return Ok(None);
        }
        let author = if let Origin::Queued(write) = &provenance.origin
            && write.writes_a_file()
        {
            Authorship { user: write.user.clone(), made: write.made }
        } else if let Lookup::Present(cached) = self.overlay.stores.metadata.get(&permit)
            && let Some(upload) = cached.upload
            && Some(upload.etag) == file.file_etag()
        {
            upload.author
        } else {
            // The user may have begun the upload through another peer.
            return Err(unknown(&file.path));
        };
        Ok(Some(Upload { author, locked_offline_until: None }))
    }
}
