//! The cache as the rules see it while an owner is away: what is known of the owner's folders, with
//! the queued writes laid over it.

use voms::UserName;

use super::{Cache, known::Knowledge, overlay::Origin, owner};
use crate::{
    backend::{Entry, Property, Step},
    error::{Error, Result},
    owner::{
        Authorship, Children, Found, Location, Node, PathKey, Tree, Upload, rules::Rules, unknown,
    },
    pep::Permit,
};

/// The handle is the entry that shows at the path.
pub type CachedNode = Node<Option<Entry>>;

pub struct OfflineTree<'a> {
    cache: &'a Cache,
    /// Any permit in the exposure.
    permit: &'a Permit,
}

impl Cache {
    /// Asks the rules what the owner of the permit's exposure would say. `away` is why the owner
    /// cannot be asked, and is the error if the answer cannot be known.
    pub(super) fn ask_rules<T>(
        &self,
        permit: &Permit,
        away: &Error,
        ask: impl FnOnce(&Rules<'_, Option<Entry>>, &OfflineTree<'_>) -> Result<T>,
    ) -> Result<T> {
        let tree = OfflineTree { cache: self, permit };
        let locks = self.ledger.lock_table(owner(permit), |_| true);
        ask(&Rules::new(&tree, &locks, permit.now()), &tree)
            .map_err(|error| if error.is_offline() { away.clone().about(error) } else { error })
    }
}

fn present(permit: &Permit, entry: Entry) -> CachedNode {
    let path = permit.path().clone();
    let key = PathKey::of_shared(&path);
    Node::new(path, key, Found::Present(entry.meta), Some(entry))
}

impl Tree<Option<Entry>> for OfflineTree<'_> {
    fn resolve(&self, at: &Location) -> Result<CachedNode> {
        let permit = self.permit.at(&at.path);
        let known = self.cache.recall(&permit);
        let found = match (known, permit.parent()) {
            (Knowledge::Present(entry), _) => return Ok(present(&permit, entry)),
            // That the exposure exists is known from the namespace.
            (_, None) => {
                let entry = Entry::placeholder(&at.path, at.exposure.kind, at.exposure.stamp);
                return Ok(present(&permit, entry));
            }
            (known, Some(folder)) => match (self.cache.recall(&folder), known) {
                (Knowledge::Absent, _) => Found::NoParent,
                (Knowledge::Present(folder), _) if !folder.meta.is_folder() => Found::NoParent,
                (_, Knowledge::Absent) => Found::Free,
                _ => Found::Unknown,
            },
        };
        let is_unconfirmed = !matches!(self.cache.trace(&permit).origin, Origin::Gone);
        let node = Node::new(at.path.clone(), PathKey::of_shared(&at.path), found, None);
        Ok(Node { is_unconfirmed, ..node })
    }

    fn children(&self, folder: &CachedNode) -> Result<Children<Option<Entry>>> {
        let permit = self.permit.at(&folder.path);
        let entries = self.cache.recall_inside(&permit).ok_or_else(|| unknown(&folder.path))?;
        // Listings are kept as this peer's own user sees them.
        let is_incomplete = permit.for_subject(&self.cache.own).may_hide_entries();
        let hidden = is_incomplete.then(|| Err(unknown(&folder.path)));
        let nodes =
            entries.into_iter().map(move |entry| Ok(present(&permit.child(&entry.name)?, entry)));
        Ok(Box::new(nodes.chain(hidden)))
    }

    fn properties(&self, node: &CachedNode) -> Result<Vec<Property>> {
        Ok(node.handle.as_ref().map(|entry| entry.properties.clone()).unwrap_or_default())
    }

    /// Like the owner's free space, this is found out at replay, and a write then waits for room.
    fn property_quota_left(&self, _: &UserName) -> Result<usize> {
        Ok(usize::MAX)
    }

    fn upload(&self, file: &CachedNode) -> Result<Option<Upload>> {
        let permit = self.permit.at(&file.path);
        let trace = self.cache.trace(&permit);
        let upload = |author| Upload { author, locked_offline_until: None };
        match trace.origin {
            _ if trace.was_moved() => Ok(None),
            Origin::Queued(write) if matches!(write.step, Step::Write { .. } | Step::Touch) => {
                Ok(Some(upload(Authorship { user: write.user.clone(), made: write.made })))
            }
            _ => match self.cache.known.get(&permit) {
                Knowledge::Present(item)
                    if item
                        .upload
                        .as_ref()
                        .is_some_and(|upload| Some(upload.etag) == file.file_etag()) =>
                {
                    Ok(item.upload.map(|known| upload(known.author)))
                }
                // The user may have begun it through another peer.
                _ => Err(unknown(&file.path)),
            },
        }
    }
}
