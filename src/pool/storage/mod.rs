//! [`Storage`] in the pools that this peer keeps or stands by for.

mod commit;
mod transfer;
mod tree;

use std::sync::Arc;

use futures_util::StreamExt;
use transfer::StagedCopy;
use tree::{PoolEntry, PoolNode, PoolTree};
use voms::VoPath;

use super::{Pool, Pools, staging::StagedBlob};
use crate::{
    backend::{Checksum, Content, Entry, Meta, Opened, Search, Space, TreeItem},
    error::{Error, Kind, Result, blocking},
    owner::{CopyOrigin, Exported, Location, Mutation, PathKey, Storage, StoredTree, Tree},
    streams::{ByteStream, TryStream, in_batches, stream_of},
};

pub enum Staged {
    File(StagedBlob),
    Copy(StagedCopy),
}

impl Pools {
    fn of(&self, at: &Location) -> Result<Arc<Pool>> {
        let exposure = &at.exposure;
        // The mark shows that the exposure's peer has the key, which a dismissed standby may have kept.
        let is_genuine = |pool: &Arc<Pool>| {
            pool.path == exposure.path
                && pool.config().map_or(true, |config| config.is_key_holder(exposure.peer))
        };
        exposure.pool.as_ref().and_then(|mark| self.get(mark.id)).filter(is_genuine).ok_or_else(
            || {
                Kind::Unavailable.because(format_args!(
                    "this peer does not have the key of the pool {}",
                    exposure.path
                ))
            },
        )
    }

    /// A keeper first checks that it has no successor, and a standby reads what the keeper has last
    /// written.
    async fn for_reading(&self, at: &Location) -> Result<Arc<Pool>> {
        let pool = self.of(at)?;
        pool.lease.renew().await?;
        if !pool.is_keeper() {
            pool.follower.catch_up().await?;
        }
        Ok(pool)
    }
}

/// Runs `look` on the directory as it is now.
fn look<T>(pool: &Arc<Pool>, look: impl FnOnce(&PoolTree<'_>) -> Result<T>) -> Result<T> {
    look(&PoolTree { pool, directory: &*pool.log.directory()? })
}

impl Storage for Pools {
    type Handle = PoolEntry;
    type Staged = Staged;

    /// Any byte costs shards on the branches.
    const BUFFERED_BYTES: u64 = 0;

    async fn view<T: Send + 'static>(
        &self,
        at: &Location,
        ask: impl FnOnce(&dyn StoredTree<PoolEntry>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let pool = self.for_reading(at).await?;
        blocking(move || look(&pool, |tree| ask(tree))).await
    }

    async fn read(
        &self,
        at: Location,
        select: impl FnOnce(&PathKey, &Meta) -> Result<Content> + Send + 'static,
    ) -> Result<(Opened, ByteStream)> {
        let pool = self.for_reading(&at).await?;
        let (opened, contents) = look(&pool, |tree| {
            let node = tree.resolve(&at)?;
            let meta = node.existing()?;
            let opened = Opened { meta, content: select(&node.key, &meta)? };
            Ok((opened, node.handle.hold_contents()))
        })?;
        let Some((blob, reference)) = contents else { return Ok((opened, stream_of([]))) };
        let path = at.path;
        let bytes = pool.blobs.read(blob, reference, opened.range()).await;
        let bytes = bytes.map_err(|error| error.about(&path))?;
        Ok((opened, bytes.map(move |chunk| chunk.map_err(|error| error.about(&path))).boxed()))
    }

    async fn list(&self, folder: PoolNode) -> Result<TryStream<Vec<Entry>>> {
        let nodes = blocking(move || {
            look(&folder.handle.pool, |tree| {
                let (id, _) =
                    tree.find(&folder.path).ok_or_else(|| Error::not_found(&folder.path))?;
                Ok(tree.directory.children(id).map(|(_, node)| node.clone()).collect::<Vec<_>>())
            })
        });
        Ok(in_batches(nodes.await?.into_iter().map(|node| node.entry())))
    }

    async fn export(&self, top: PoolNode, deep: bool) -> Result<TryStream<Exported>> {
        transfer::export(top.handle.pool, top.path, deep).await
    }

    async fn space(&self, at: PoolNode) -> Result<Space> {
        let pool = at.handle.pool;
        let directory = pool.log.directory()?;
        Ok(Space { used: directory.bytes, available: pool.branches.free_space(&directory.config) })
    }

    /// It is that of the bytes as they came, which each shard's seal vouches for.
    async fn stored_checksum(&self, at: &Location) -> Result<Option<Checksum>> {
        let node = look(&self.for_reading(at).await?, |tree| tree.resolve(at))?;
        let stored = node.handle.stored.as_ref().filter(|_| !node.is_link());
        let body = stored.and_then(|(_, node)| node.body.as_ref());
        Ok(body.map(|body| Checksum { blake3: body.blake3.clone(), size: body.blob.size }))
    }

    async fn search(
        &self,
        folder: &Location,
        search: &Search,
        locate: impl Fn(&[&str]) -> Option<VoPath> + Send + 'static,
    ) -> Result<Option<Vec<(VoPath, Meta)>>> {
        let pool = self.for_reading(folder).await?;
        let path = folder.path.clone();
        let search = search.clone();
        blocking(move || {
            let matches = search.matcher()?;
            look(&pool, |tree| {
                let (top, _) = tree.find(&path).ok_or_else(|| Error::not_found(&path))?;
                let hit = |id| {
                    let node = tree.directory.node(id)?;
                    if id == top
                        || node.is_link
                        || !matches(&node.name, &node.meta(), &node.properties)
                    {
                        return None;
                    }
                    Some((locate(&tree.directory.names_between(top, id)?)?, node.meta()))
                };
                let candidates = tree.directory.index.candidates(&search).into_iter();
                Ok(Some(candidates.filter_map(hit).take(Search::MAX_FOUND + 1).collect()))
            })
        })
        .await
    }

    async fn watch(&self, at: &Location) -> Option<PathKey> {
        Some(self.of(at).ok()?.key(at.names()))
    }

    async fn check_takes_changes(&self, at: &Location) -> Result<()> {
        self.of(at)?.prepare_to_change().await
    }

    async fn stage_file(
        &self,
        at: &Location,
        length: Option<u64>,
        body: ByteStream,
    ) -> Result<(Staged, u64)> {
        let blob = self.of(at)?.stage(at.path.name().unwrap_or_default(), length, body).await?;
        let size = blob.body.blob.size;
        Ok((Staged::File(blob), size))
    }

    async fn stage_tree(
        &self,
        at: &Location,
        origin: CopyOrigin,
        items: TryStream<TreeItem>,
    ) -> Result<Staged> {
        transfer::stage(&self.of(at)?, origin, items).await.map(Staged::Copy)
    }

    async fn commit<P: Send + 'static, T: Send + 'static>(
        &self,
        paths: Vec<Location>,
        mut staged: Option<Staged>,
        plan: impl Fn(&dyn StoredTree<PoolEntry>) -> Result<(Vec<Mutation<PoolEntry>>, P)>
        + Send
        + 'static,
        applied: impl FnOnce(P, Option<Meta>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Some(at) =
            paths.first().filter(|at| paths.iter().all(|other| other.exposure == at.exposure))
        else {
            return Err(Kind::Invalid.because("a change in a pool cannot reach outside that pool"));
        };
        let pool = self.of(at)?;
        // A refusal, or a plan that changes nothing, would not meet a fence.
        pool.prepare_to_change().await?;
        pool.lease.renew().await?;
        let keeper = pool.clone();
        pool.change_then(
            move |change| {
                let (mutations, planned) =
                    plan(&PoolTree { pool: &keeper, directory: change.directory() })?;
                let result = commit::apply(change, &keeper, mutations, staged.as_mut())?;
                // Staged blobs are safe from collection until the directory names them for good.
                Ok((planned, result, staged))
            },
            |(planned, result, _staged)| applied(planned, result),
        )
        .await?
    }
}
