//! The read-only view of files on which the rules decide. A disk, a pool's directory and the
//! offline cache each provide one.

use jiff::Timestamp;
use voms::{UserName, VoPath};

use super::{Authorship, Location, PathKey};
use crate::{
    backend::{ETag, FileIdentity, Meta, Property, Replayed},
    error::{Error, Kind, Result},
    namespace::ExposureId,
};

/// A path, and what a [`Tree`] found there.
#[derive(Clone)]
pub struct Node<H> {
    pub path: VoPath,
    pub key: PathKey,
    pub found: Found,
    /// The name was missing from a cached listing, and may have been taken at the owner since.
    pub is_unconfirmed: bool,
    pub handle: H,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Present(Meta),
    /// The name is free in a folder that exists.
    Free,
    /// A folder on the way is missing, or is not a folder.
    NoParent,
    /// A device, a temporary file or the peer's home, and for all but a mount a symbolic link. It
    /// is neither shown nor replaced.
    Unservable,
    /// The disk ignores case, and holds something under another spelling of this name. That is
    /// not served under this one, or the spelling would get past an ACL entry.
    OtherSpelling,
    /// Only the owner knows, and it is away.
    Unknown,
}

impl<H> Node<H> {
    pub fn new(path: VoPath, key: PathKey, found: Found, handle: H) -> Self {
        Self { path, key, found, is_unconfirmed: false, handle }
    }

    pub fn meta(&self) -> Option<Meta> {
        match self.found {
            Found::Present(meta) => Some(meta),
            _ => None,
        }
    }

    pub fn exists(&self) -> bool {
        self.meta().is_some()
    }

    pub fn is_folder(&self) -> bool {
        self.meta().is_some_and(|meta| meta.is_folder())
    }

    pub fn is_file(&self) -> bool {
        self.meta().is_some_and(|meta| !meta.is_folder())
    }

    pub fn is_link(&self) -> bool {
        self.meta().is_some_and(|meta| meta.is_link)
    }

    /// `None` for anything but a file.
    pub fn file_etag(&self) -> Option<ETag> {
        self.meta().filter(|meta| !meta.is_folder())?.etag
    }

    /// Fails unless something is known to be there.
    pub fn existing(&self) -> Result<Meta> {
        match self.found {
            Found::Present(meta) => Ok(meta),
            _ if self.found == Found::Unknown || self.is_unconfirmed => Err(unknown(&self.path)),
            _ => Err(Error::not_found(&self.path)),
        }
    }
}

/// For a request whose answer depends on something that is not known offline.
pub fn unknown(path: &VoPath) -> Error {
    Kind::Unavailable.because(format_args!("only the owner knows the state of {path}"))
}

/// A version whose writer lacks the rights to change the file, and may finish it all the same.
pub struct Upload {
    pub author: Authorship,
    /// It was replayed under a lock that its entry peer granted. Until this time, by the owner's
    /// clock, further replayed writes count as made under that lock.
    pub locked_offline_until: Option<Timestamp>,
}

pub type Children<H> = Box<dyn Iterator<Item = Result<Node<H>>> + Send>;

/// The methods may block.
pub trait Tree<H> {
    fn resolve(&self, at: &Location) -> Result<Node<H>>;

    /// Everything in a folder. What cannot be looked at is an error, and never left out.
    fn children(&self, folder: &Node<H>) -> Result<Children<H>>;

    fn properties(&self, node: &Node<H>) -> Result<Vec<Property>>;

    /// How many more bytes of properties `user` may store.
    fn property_quota_left(&self, user: &UserName) -> Result<usize>;

    fn upload(&self, file: &Node<H>) -> Result<Option<Upload>>;

    /// The paths that two nodes have in each exposure that holds them both. A folder on a disk can be
    /// in several exposures.
    fn paths_of(&self, _nodes: [&Node<H>; 2]) -> Vec<(ExposureId, [VoPath; 2])> {
        Vec::new()
    }

    /// Fails if the storage marks the contents of `file` as read-only. A write that `sets_mode`
    /// passes if it could have changed that mark first.
    fn check_overwritable(&self, _file: &Node<H>, _sets_mode: bool) -> Result<()> {
        Ok(())
    }

    /// Fails if the storage itself could not take `node` out of its folder.
    fn check_movable(&self, _node: &Node<H>) -> Result<()> {
        Ok(())
    }

    /// Fails if the storage itself could not delete `node`, once it was empty.
    fn check_deletable(&self, _node: &Node<H>) -> Result<()> {
        Ok(())
    }
}

/// What the owner's own tree knows as well, and needs in order to settle replayed writes.
pub trait StoredTree<H>: Tree<H> {
    fn content_hash(&self, file: &Node<H>) -> Result<blake3::Hash>;

    fn authorship(&self, file: &Node<H>) -> Result<Authorship>;

    fn receipt(&self, key: &str) -> Result<Option<Replayed>>;

    /// Opens `file` for reading, if it is a file on this machine.
    fn open_local(&self, _file: &Node<H>) -> Result<Option<(Meta, std::fs::File)>> {
        Ok(None)
    }

    /// Fails if the storage cannot hold a symbolic link.
    fn check_holds_links(&self) -> Result<()> {
        Ok(())
    }

    /// Fails unless something is there.
    fn identity(&self, node: &Node<H>) -> Result<FileIdentity>;

    /// Whether something that replaced the node right now could get its identity.
    fn is_identity_ambiguous(&self, _node: &Node<H>) -> bool {
        false
    }

    /// Arranges for changes to the node's name that bypass a commit to be reported to the
    /// [`Tracker`](super::Tracker), and returns once those that were made so far have been.
    fn await_events(&self, _node: &Node<H>) {}
}

pub enum WalkStep<H> {
    Enter(Node<H>),
    /// The folder that was entered last has no more entries.
    Leave,
}

/// Visits a file, or a folder and everything below it, depth first. It borrows the tree only for
/// each step, so a slow reader of an export holds nothing but open folders.
pub struct Walk<H> {
    top: Option<Node<H>>,
    /// The folder that was entered last, until its entries are asked for.
    entered: Option<Node<H>>,
    open: Vec<Children<H>>,
    is_deep: bool,
}

impl<H: Clone + 'static> Walk<H> {
    /// Unless `is_deep`, a folder is visited as if it were empty.
    pub fn new(top: Node<H>, is_deep: bool) -> Self {
        Self { top: Some(top), entered: None, open: Vec::new(), is_deep }
    }

    /// After an error, the walk can go on with the next entry.
    pub fn next(&mut self, tree: &dyn Tree<H>) -> Option<Result<WalkStep<H>>> {
        if let Some(folder) = self.entered.take() {
            if !self.is_deep {
                return Some(Ok(WalkStep::Leave));
            }
            match tree.children(&folder) {
                Ok(children) => self.open.push(children),
                Err(error) => return Some(Err(error)),
            }
        }
        let next = match self.top.take() {
            Some(top) => Some(Ok(top)),
            None => self.open.last_mut()?.next(),
        };
        let Some(node) = next else {
            self.open.pop();
            return Some(Ok(WalkStep::Leave));
        };
        Some(node.map(|node| {
            self.entered = node.is_folder().then(|| node.clone());
            WalkStep::Enter(node)
        }))
    }
}

/// `top` and everything below it, each folder before its entries.
pub fn subtree<'a, H: Clone + 'static>(
    tree: &'a dyn Tree<H>,
    top: &Node<H>,
) -> impl Iterator<Item = Result<Node<H>>> + use<'a, H> {
    let mut walk = Walk::new(top.clone(), true);
    std::iter::from_fn(move || walk.next(tree)).filter_map(|step| match step {
        Ok(WalkStep::Enter(node)) => Some(Ok(node)),
        Ok(WalkStep::Leave) => None,
        Err(error) => Some(Err(error)),
    })
}

/// A sum over the names and versions in a tree, in any order. A move between owners deletes its
/// source only if that still has the fingerprint of what was copied. Folders count too: if two
/// peers expose one folder, the copy may have taken the source's place.
#[derive(Default)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    pub fn add(&mut self, key: &PathKey, meta: Option<Meta>) {
        let version = meta.and_then(|meta| meta.etag).map_or(0, |etag| etag.0).to_le_bytes();
        let part = ETag::hashed(&[key.as_str().as_bytes(), &version].concat());
        self.0 = self.0.wrapping_add(part.0);
    }
}
