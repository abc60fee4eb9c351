//! Reads whole trees out of a pool, and stages them for one.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use voms::VoPath;

use super::{look, tree::stored};
use crate::{
    backend::{Attributes, TreeItem, next_data},
    error::{Cause, Kind, Result, blocking},
    owner::{CopyOrigin, Exported, Walk, WalkStep},
    pool::{
        Pool,
        directory::{Node, NodeId, new_id},
        staging::StagedBlob,
    },
    streams::{TryStream, stream_of},
};

/// A tree enters the directory as one change, and is held in memory until then.
const MAX_COPY_BYTES: usize = 128 << 20;

#[derive(Default)]
pub struct StagedCopy {
    /// Each folder comes before its entries. The first has no parent yet.
    pub nodes: Vec<(NodeId, Node)>,
    blobs: Vec<StagedBlob>,
}

/// The tree as it is at this moment, whatever happens to it while it is sent.
pub async fn export(pool: Arc<Pool>, top: VoPath, deep: bool) -> Result<TryStream<Exported>> {
    let blobs = pool.blobs.clone();
    let steps = blocking(move || {
        look(&pool, |tree| {
            let mut walk = Walk::new(tree.node_at(&top), deep);
            let mut steps = Vec::new();
            while let Some(step) = walk.next(tree).transpose()? {
                let WalkStep::Enter(node) = step else {
                    steps.push((Exported::Leave, None));
                    continue;
                };
                if node.is_link() {
                    steps.push((Exported::Unservable(node.path), None));
                    continue;
                }
                let entry = stored(&node)?.1.entry();
                let contents = node.handle.hold_contents().map(|held| (held, node.path.clone()));
                steps.push((
                    Exported::Enter {
                        path: node.path,
                        key: node.key,
                        entry,
                        attributes: Attributes::default(),
                    },
                    contents,
                ));
            }
            Ok(steps)
        })
    });
    let parts = stream::iter(steps.await?).then(move |(step, contents)| {
        let blobs = blobs.clone();
        async move {
            let Some(((blob, reference), path)) = contents else { return Ok(stream_of([step])) };
            let bytes = blobs.read(blob.clone(), reference, 0..blob.size).await;
            let bytes = bytes.map_err(|error| error.about(path))?;
            Result::<_>::Ok(stream_of([step]).chain(bytes.map_ok(Exported::Data)).boxed())
        }
    });
    Ok(parts.try_flatten().boxed())
}

pub async fn stage(
    pool: &Arc<Pool>,
    origin: CopyOrigin,
    mut items: TryStream<TreeItem>,
) -> Result<StagedCopy> {
    let mut copy = StagedCopy::default();
    let mut open_folders = Vec::new();
    let mut path_hashes = HashSet::new();
    let mut size_in_memory = 0;
    while let Some(item) = items.try_next().await? {
        let TreeItem::Enter { path, entry, attributes } = item else {
            open_folders.pop();
            continue;
        };
        if !path_hashes.insert(blake3::hash(path.key().as_bytes())) {
            return Err(Cause::NameTaken
                .because(format_args!("{path} is there in two Unicode forms: rename one")));
        }
        let id = new_id();
        let mut node = Node::new(origin.author.clone(), None);
        node.parent = open_folders.last().copied().unwrap_or(node.parent);
        if jiff::Timestamp::from_second(entry.meta.modified).is_ok() {
            node.modified = entry.meta.modified;
        }
        for what in attributes.unkept() {
            origin.omissions.add(&path, what);
        }
        node.set_properties(entry.properties, origin.author.user.clone());
        if entry.meta.is_folder() {
            open_folders.push(id);
        } else {
            let blob = stage_contents(pool, &entry.name, entry.meta.size, &mut items).await?;
            node.body = Some(blob.body.clone());
            node.executable = entry.meta.executable;
            copy.blobs.push(blob);
        }
        node.name = entry.name;
        size_in_memory += node.memory_size();
        if size_in_memory > MAX_COPY_BYTES {
            return Err(
                Kind::Full.because("the folder has too many files for one copy: copy it in parts")
            );
        }
        copy.nodes.push((id, node));
    }
    Ok(copy)
}

/// Stores the next `size` bytes of `items`.
async fn stage_contents(
    pool: &Arc<Pool>,
    name: &str,
    size: u64,
    items: &mut TryStream<TreeItem>,
) -> Result<StagedBlob> {
    let (sender, mut receiver) = mpsc::channel(2);
    let forward = async move {
        let mut received = 0;
        while received < size {
            let bytes = next_data(items).await?;
            received += bytes.len() as u64;
            // The receiver has failed, and reports why.
            if sender.send(Ok(bytes)).await.is_err() {
                break;
            }
        }
        Ok(())
    };
    let bytes = stream::poll_fn(move |context| receiver.poll_recv(context)).boxed();
    let ((), blob) = tokio::try_join!(biased; forward, pool.stage(name, Some(size), bytes))?;
    Ok(blob)
}
