//! A pool's directory as the rules see it.

use std::sync::Arc;

use voms::{UserName, VoPath};

use crate::{
    backend::{FileIdentity, Property, Replayed},
    error::{Cause, Error, Kind, Result},
    owner::{self, Authorship, Children, Found, Location, PathKey, StoredTree, Tree, Upload},
    pool::{
        Pool,
        directory::{Directory, MAX_MEMORY_SIZE, Node, NodeId, ROOT},
    },
    shard::{Blob, BlobRef},
    state::Capability,
};

/// Properties lie in the directory, and one user must not be able to fill that with them.
const PROPERTY_QUOTA_BYTES: usize = MAX_MEMORY_SIZE / 4;

#[derive(Clone)]
pub struct PoolEntry {
    pub pool: Arc<Pool>,
    /// What had the name when it was resolved.
    pub stored: Option<(NodeId, Arc<Node>)>,
}

pub type PoolNode = owner::Node<PoolEntry>;

impl PoolEntry {
    /// A file's blob, kept from collection. The caller still has the directory locked.
    pub fn hold_contents(&self) -> Option<(Arc<Blob>, BlobRef)> {
        let blob = &self.stored.as_ref()?.1.body.as_ref()?.blob;
        Some((blob.clone(), self.pool.blobs.reference(blob.id)))
    }
}

/// The directory's node for something that exists.
pub fn stored(node: &PoolNode) -> Result<(NodeId, &Arc<Node>)> {
    let (id, stored) = node.handle.stored.as_ref().ok_or_else(|| Error::not_found(&node.path))?;
    Ok((*id, stored))
}

pub struct PoolTree<'a> {
    pub pool: &'a Arc<Pool>,
    pub directory: &'a Directory,
}

impl<'a> PoolTree<'a> {
    pub fn find(&self, path: &VoPath) -> Option<(NodeId, &'a Arc<Node>)> {
        let root = (ROOT, self.directory.node(ROOT)?);
        self.names(path).try_fold(root, |(folder, _), name| self.directory.child(folder, name))
    }

    /// The folder that `path` is in, or would be in.
    pub fn find_parent(&self, path: &VoPath) -> Option<(NodeId, &'a Arc<Node>)> {
        self.find(&path.parent()?).filter(|(_, node)| node.is_folder())
    }

    pub fn node_at(&self, path: &VoPath) -> PoolNode {
        let key = self.pool.key(self.names(path));
        if let Some((id, node)) = self.find(path) {
            return present(self.pool, path.clone(), key, id, node.clone());
        }
        let found = if self.find_parent(path).is_some() { Found::Free } else { Found::NoParent };
        PoolNode::new(path.clone(), key, found, PoolEntry { pool: self.pool.clone(), stored: None })
    }

    fn names<'p>(&self, path: &'p VoPath) -> impl Iterator<Item = &'p str> + use<'p> {
        path.segments().skip(self.pool.path.depth())
    }
}

fn present(pool: &Arc<Pool>, path: VoPath, key: PathKey, id: NodeId, node: Arc<Node>) -> PoolNode {
    let found = Found::Present(node.meta());
    PoolNode::new(path, key, found, PoolEntry { pool: pool.clone(), stored: Some((id, node)) })
}

impl Tree<PoolEntry> for PoolTree<'_> {
    fn resolve(&self, at: &Location) -> Result<PoolNode> {
        Ok(self.node_at(&at.path))
    }

    fn children(&self, folder: &PoolNode) -> Result<Children<PoolEntry>> {
        let children = self.directory.children(stored(folder)?.0);
        let children: Vec<_> = children.map(|(id, node)| (id, node.clone())).collect();
        let folder = folder.clone();
        Ok(Box::new(children.into_iter().map(move |(id, node)| {
            let path = folder.path.join(&node.name)?;
            Ok(present(&folder.handle.pool, path, folder.key.join(&node.name), id, node))
        })))
    }

    fn properties(&self, node: &PoolNode) -> Result<Vec<Property>> {
        Ok(stored(node)?.1.properties.clone())
    }

    fn property_quota_left(&self, user: &UserName) -> Result<usize> {
        Ok(PROPERTY_QUOTA_BYTES.saturating_sub(self.directory.property_bytes(user)))
    }

    fn upload(&self, file: &PoolNode) -> Result<Option<Upload>> {
        let (_, node) = stored(file)?;
        Ok(node.is_upload.then(|| Upload {
            author: node.writer.clone(),
            locked_offline_until: node.locked_offline_until,
        }))
    }
}

impl StoredTree<PoolEntry> for PoolTree<'_> {
    fn content_hash(&self, file: &PoolNode) -> Result<blake3::Hash> {
        let hash = stored(file)?.1.body.as_ref().and_then(|body| body.blake3.parse().ok());
        hash.ok_or_else(|| {
            Kind::Internal.because(format_args!("the pool has no checksum for {}", file.path))
        })
    }

    /// A standby of the first release would take a link for a file, and store it as one.
    fn check_holds_links(&self) -> Result<()> {
        let is_old = |peer| !self.pool.context.rpc.supports(peer, Capability::Mounts);
        if self.directory.config.standbys.iter().copied().any(is_old) {
            return Err(Cause::Unsupported.because(format_args!(
                "a standby of {} runs an earlier VOFS that knows no symbolic links: upgrade it",
                self.pool.path
            )));
        }
        Ok(())
    }

    fn authorship(&self, file: &PoolNode) -> Result<Authorship> {
        Ok(stored(file)?.1.writer.clone())
    }

    fn identity(&self, node: &PoolNode) -> Result<FileIdentity> {
        let (id, stored) = stored(node)?;
        Ok(FileIdentity { own: id, folder: stored.parent, is_unique: true })
    }

    fn receipt(&self, key: &str) -> Result<Option<Replayed>> {
        Ok(self.directory.receipt(key).cloned())
    }
}
