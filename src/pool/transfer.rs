//! Whole trees, out of a pool and into one.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use voms::Right;

use super::{
    Pool,
    change::{new_id, written_now},
    directory::{Node, NodeId},
    edit::sound_time,
    staging::StagedBlob,
    view::{check_name, fingerprint},
};
use crate::{
    backend::{Done, Piece, Transfer},
    error::{Error, Kind, Result, blocking},
    pep::Permit,
    streams::{TryStream, stream_of},
};

/// A tree enters the directory as one change, and is held in memory until then.
const MAX_WEIGHT: usize = 128 << 20;

fn malformed() -> Error {
    Kind::Invalid.because("the copy arrived incomplete or out of order, and was discarded")
}

impl Pool {
    /// The tree as it is at this moment, whatever happens to it while it is sent.
    pub(super) async fn export(
        self: &Arc<Self>,
        permit: &Permit,
        request: Transfer,
    ) -> Result<TryStream<Piece>> {
        let (pool, permit, array) = (self.clone(), permit.clone(), self.blobs.clone());
        let steps = blocking(move || {
            pool.look(|view| {
                let top = view.source(&permit, &request)?;
                let tree =
                    if request.deep { view.tree(&top, request.source_needs())? } else { vec![top] };
                let (mut steps, mut open) = (Vec::new(), Vec::new());
                for spot in &tree {
                    let (id, node) = spot.existing()?;
                    while open.pop_if(|folder| *folder != spot.folder).is_some() {
                        steps.push((Piece::Leave, None));
                    }
                    let entry = view.entry(spot.path().name().unwrap_or_default(), node, &spot.key);
                    let contents = node.body.as_ref().map(|body| {
                        (body.blob.clone(), pool.blobs.reference(body.blob.id), spot.path().clone())
                    });
                    steps.push((Piece::Enter { entry, mode: None }, contents));
                    open.extend(node.is_folder().then_some(id));
                }
                steps.extend(open.iter().map(|_| (Piece::Leave, None)));
                steps.push((Piece::End { fingerprint: fingerprint(&tree) }, None));
                Ok(steps)
            })
        })
        .await?;
        let pieces = stream::iter(steps).then(move |(piece, contents)| {
            let array = array.clone();
            async move {
                let Some((blob, lease, path)) = contents else { return Ok(stream_of([piece])) };
                let bytes = array
                    .read(blob.clone(), lease, 0..blob.size)
                    .await
                    .map_err(|error| error.about(path))?;
                Result::<_>::Ok(stream_of([piece]).chain(bytes.map_ok(Piece::Data)).boxed())
            }
        });
        Ok(pieces.try_flatten().boxed())
    }

    pub(super) async fn import(
        self: &Arc<Self>,
        permit: &Permit,
        request: Transfer,
        mut pieces: TryStream<Piece>,
    ) -> Result<Done> {
        self.get_ready().await?;
        self.look(|view| view.target(permit, &request))?;
        let (mut nodes, mut contents, mut weight) = (Vec::<(NodeId, Node)>::new(), Vec::new(), 0);
        let (mut open, mut names) = (Vec::<(NodeId, Permit)>::new(), HashSet::new());
        loop {
            let entry = match pieces.try_next().await? {
                Some(Piece::Enter { entry, .. }) if nodes.is_empty() || !open.is_empty() => entry,
                Some(Piece::Leave) if open.pop().is_some() => continue,
                Some(Piece::End { .. }) if open.is_empty() && !nodes.is_empty() => break,
                _ => return Err(malformed()),
            };
            let here = open
                .last()
                .map_or_else(|| Ok(permit.clone()), |(_, folder)| folder.child(&entry.name))?;
            here.require(Right::Insert).and_then(|()| check_name(&here))?;
            if !names.insert(blake3::hash(here.path().key().as_bytes())) {
                return Err(Kind::Conflict.because(format_args!(
                    "{} is there in two Unicode forms: rename one",
                    here.path()
                )));
            }
            let (id, name, meta) = (new_id(), here.path().name().unwrap_or_default(), entry.meta);
            let mut node = Node {
                name: name.into(),
                properties: entry.properties,
                ..Node::new(written_now(permit), None)
            };
            node.parent = open.last().map_or(node.parent, |(folder, _)| *folder);
            // A move keeps the time, and a copy is new.
            node.modified =
                sound_time(request.moving.then_some(meta.modified)).unwrap_or(node.modified);
            if meta.is_folder() {
                open.push((id, here.clone()));
            } else {
                let fresh = self.store_pieces(name, meta.size, &mut pieces).await?;
                (node.body, node.executable) = (Some(fresh.body.clone()), meta.executable);
                contents.push(fresh);
            }
            weight += node.memory_size();
            if weight > MAX_WEIGHT {
                return Err(Kind::Full
                    .because("the folder has too many files for one copy: copy it in parts"));
            }
            nodes.push((id, node));
        }
        let permit = permit.clone();
        // The contents are held until the change has been made, or has failed.
        let (done, _contents) = self
            .change(move |change| {
                let spot = change.view().target(&permit, &request)?;
                if spot.found.is_some() {
                    change.remove(&change.view().tree(&spot, &[])?, false);
                }
                nodes[0].1.parent = spot.folder;
                let meta = nodes[0].1.meta();
                nodes.into_iter().try_for_each(|(id, node)| change.set(id, node).map(drop))?;
                change.announce("copy", &spot, None);
                Ok((
                    Done { created: spot.found.is_none(), meta: Some(meta), ..Done::default() },
                    contents,
                ))
            })
            .await?;
        Ok(done)
    }

    /// Stores the next `size` bytes of `pieces`.
    async fn store_pieces(
        self: &Arc<Self>,
        name: &str,
        size: u64,
        pieces: &mut TryStream<Piece>,
    ) -> Result<StagedBlob> {
        let (sender, mut receiver) = mpsc::channel(2);
        let pump = async move {
            let mut left = size;
            while left > 0 {
                let Some(Piece::Data(bytes)) = pieces.try_next().await? else {
                    return Err(malformed());
                };
                left = left.checked_sub(bytes.len() as u64).ok_or_else(malformed)?;
                // The store says why it has stopped listening.
                if sender.send(Ok(bytes)).await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        let bytes = stream::poll_fn(move |context| receiver.poll_recv(context)).boxed();
        tokio::try_join!(biased; pump, self.stage(name, Some(size), bytes)).map(|((), fresh)| fresh)
    }
}
