//! Turns mutations into operations on a pool's directory. All those of one commit form one record
//! of its log, so they happen together or not at all.

use std::sync::Arc;

use voms::{UserName, VoPath};

use super::{
    Staged,
    tree::{PoolEntry, PoolNode, PoolTree, stored},
};
use crate::{
    backend::{ETag, Meta, Patch},
    error::{Cause, Result},
    owner::{FileWrite, Mutation, Placement, no_folder, nothing_staged},
    platform::split_time,
    pool::{
        Pool,
        change::Change,
        directory::{Body, Node, NodeId, Op, Receipt, new_id},
    },
    shard::{Blob, BlobId},
};

/// Returns what the last mutation left at its path.
pub fn apply(
    change: &mut Change<'_>,
    pool: &Arc<Pool>,
    mutations: Vec<Mutation<PoolEntry>>,
    staged: Option<&mut Staged>,
) -> Result<Option<Meta>> {
    let mut commit = Commit { change, pool, staged };
    let mut result = None;
    for mutation in mutations {
        result = match mutation {
            Mutation::Write(write) => Some(commit.write(write)?),
            Mutation::Import { at, .. } => Some(commit.import(&at)?),
            Mutation::MakeFolder { at, author } => {
                Some(commit.place(new_id(), Node::new(author, None), &at.path)?)
            }
            Mutation::Rename { from, to, keep_old_as } => {
                Some(commit.rename(&from, &to, keep_old_as)?)
            }
            Mutation::Remove { at, recursive } => {
                commit.remove(&at, recursive)?;
                None
            }
            Mutation::Patch { at, patch, by } => Some(commit.patch(&at, &patch, by)?),
            Mutation::Receipt(receipt) => {
                let stored =
                    Receipt { at: pool.context.clock.now(), replayed: receipt.complete(result) };
                for key in receipt.settled {
                    commit.change.apply(Op::Receipt(key, None));
                }
                commit.change.apply(Op::Receipt(receipt.key, Some(stored.into())));
                result
            }
        };
    }
    Ok(result)
}

struct Commit<'a, 'b> {
    change: &'a mut Change<'b>,
    pool: &'a Arc<Pool>,
    staged: Option<&'a mut Staged>,
}

impl Commit<'_, '_> {
    /// Gives the folder of `path` a new ETag and time, and returns its id.
    fn touch_parent(&mut self, path: &VoPath) -> Result<NodeId> {
        let tree = PoolTree { pool: self.pool, directory: self.change.directory() };
        let (id, folder) = tree.find_parent(path).ok_or_else(|| no_folder(path))?;
        let (modified, nanoseconds) = split_time(self.pool.context.clock.now());
        let folder = Node { etag: ETag::random(), modified, nanoseconds, ..Node::clone(folder) };
        self.change.set(id, folder)?;
        Ok(id)
    }

    /// Gives `node` the free name `path`.
    fn place(&mut self, id: NodeId, node: Node, path: &VoPath) -> Result<Meta> {
        let parent = self.touch_parent(path)?;
        self.change.set(id, Node { parent, name: path.name().unwrap_or_default().into(), ..node })
    }

    fn move_node(&mut self, from: &PoolNode, to: &VoPath) -> Result<Meta> {
        let (id, node) = stored(from)?;
        self.place(id, Node { is_upload: false, ..Node::clone(node) }, to)
    }

    /// Frees the name of `at`, by giving what is there the name `keep_as` or by removing it.
    fn vacate(&mut self, at: &PoolNode, keep_as: Option<&PoolNode>) -> Result<()> {
        match keep_as {
            Some(kept) if !kept.exists() => _ = self.move_node(at, &kept.path)?,
            _ if at.exists() => self.remove_tree(stored(at)?.0),
            _ => {}
        }
        Ok(())
    }

    fn remove_tree(&mut self, top: NodeId) {
        let mut ids = vec![top];
        let mut next = 0;
        while let Some(&id) = ids.get(next) {
            ids.extend(self.change.directory().children(id).map(|(child, _)| child));
            next += 1;
        }
        for id in ids.into_iter().rev() {
            self.change.apply(Op::Node(id, None));
        }
    }

    fn write(&mut self, write: FileWrite<PoolEntry>) -> Result<Meta> {
        let FileWrite { at, placement, is_staged, author, modified, mode, is_link, upload } = write;
        let body = match (is_staged, &self.staged) {
            (false, _) => self.empty_body(&at.path),
            (true, Some(Staged::File(blob))) => blob.body.clone(),
            (true, _) => return Err(nothing_staged(&at.path)),
        };
        let mut node = Node {
            is_link,
            is_upload: upload.is_some(),
            locked_offline_until: upload.and_then(|upload| upload.locked_offline_until),
            ..Node::new(author, Some(body))
        };
        let old = at.handle.stored.as_ref();
        let mut meta = at.meta().filter(|_| !is_link).unwrap_or(node.meta());
        meta.set_modified(modified);
        if let Some(mode) = mode {
            meta.set_mode(mode);
        }
        node.set_attributes(meta);
        let Some((mut id, old)) =
            old.filter(|_| !matches!(placement, Placement::Beside(_))).cloned()
        else {
            let path =
                if let Placement::Beside(beside) = &placement { &beside.path } else { &at.path };
            return self.place(new_id(), node, path);
        };
        node.set_properties(old.properties.clone(), old.property_owner().clone());
        if let Placement::KeepOldAs(kept) = &placement {
            self.vacate(&at, Some(kept))?;
            id = new_id();
        }
        // A file that is replaced keeps the spelling of its name.
        let parent = self.touch_parent(&at.path)?;
        self.change.set(id, Node { parent, name: old.name.clone(), ..node })
    }

    fn empty_body(&self, path: &VoPath) -> Body {
        let config = &self.change.directory().config;
        let layout = config.layout_for(path.name().unwrap_or_default(), 0).clone();
        let blob = Blob { id: BlobId::random(), size: 0, layout, runs: Vec::new() };
        Body { blob: blob.into(), blake3: blake3::hash(b"").to_string() }
    }

    fn import(&mut self, at: &PoolNode) -> Result<Meta> {
        let Some(Staged::Copy(copy)) = &mut self.staged else {
            return Err(nothing_staged(&at.path));
        };
        let mut nodes = std::mem::take(&mut copy.nodes).into_iter();
        let (top_id, top) = nodes.next().ok_or_else(|| nothing_staged(&at.path))?;
        self.vacate(at, None)?;
        let meta = self.place(top_id, top, &at.path)?;
        for (id, node) in nodes {
            self.change.set(id, node)?;
        }
        Ok(meta)
    }

    /// No shard is touched.
    fn rename(
        &mut self,
        from: &PoolNode,
        to: &PoolNode,
        keep_old_as: Option<PoolNode>,
    ) -> Result<Meta> {
        self.vacate(to, keep_old_as.as_ref())?;
        if from.path.parent() != to.path.parent() {
            self.touch_parent(&from.path)?;
        }
        // The new name may call for another redundancy rule.
        if self.change.directory().config.rules.len() > 1 {
            self.pool.maintenance.repairer.request();
        }
        self.move_node(from, &to.path)
    }

    fn remove(&mut self, at: &PoolNode, recursive: bool) -> Result<()> {
        let (id, _) = stored(at)?;
        if !recursive && self.change.directory().children(id).next().is_some() {
            return Err(Cause::NotEmpty.because(format_args!("{} is not empty", at.path)));
        }
        self.remove_tree(id);
        self.touch_parent(&at.path).map(drop)
    }

    fn patch(&mut self, at: &PoolNode, patch: &Patch, by: UserName) -> Result<Meta> {
        let (id, old) = stored(at)?;
        let mut node = Node::clone(old);
        if !patch.properties.is_empty() {
            let mut properties = std::mem::take(&mut node.properties);
            patch.apply_to(&mut properties);
            node.set_properties(properties, by);
        }
        let mut meta = node.meta();
        patch.apply_to_meta(&mut meta);
        node.set_attributes(meta);
        // `vofs cp` patches every file, mostly with what a pool does not hold.
        if patch.properties.is_empty() && node.meta() == old.meta() {
            return Ok(old.meta());
        }
        self.change.set(id, node)
    }
}
