//! The pools that this peer keeps or stands by for, as a backend.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::StreamExt;
use voms::{Right, VoPath};

use super::{Pool, Pools, change::written_now};
use crate::{
    backend::{
        Backend, Checksum, Conditions, Done, Edit, Entry, Meta, Opened, Piece, Read, Replay,
        Replayed, Search, Space, Step, Transfer, Write, copy_across, needs,
    },
    error::{Kind, Result, blocking},
    owner::OwnerState,
    pep::{Permit, while_permitted},
    streams::{ByteStream, TryStream, in_batches, stream_of},
};

impl Pools {
    fn of(&self, permit: &Permit) -> Result<Arc<Pool>> {
        let exposure = &permit.layer().exposure;
        // The mark shows that the exposure's peer has the key, which a dismissed standby may have kept.
        let is_true = |pool: &Arc<Pool>| {
            pool.path == exposure.path
                && pool.config().map_or(true, |config| config.names(exposure.peer))
        };
        exposure.pool.as_ref().and_then(|mark| self.get(mark.id)).filter(is_true).ok_or_else(|| {
            Kind::Unavailable.because(format_args!(
                "this peer does not have the key of the pool {}",
                exposure.path
            ))
        })
    }

    /// A standby first reads what the keeper has last written.
    async fn for_reading(&self, permit: &Permit) -> Result<Arc<Pool>> {
        let pool = self.of(permit)?;
        if !pool.is_kept() {
            pool.follower.catch_up().await?;
        }
        Ok(pool)
    }

    /// Has the permit's entry peer told, once, of the next change in the folder at its path.
    pub fn watch(&self, permit: &Permit) {
        if let Some(pool) = self.of(permit).ok().filter(|_| permit.has(Right::List)) {
            self.context.owner_state.watchers.note(&pool.key(permit.names()), permit);
        }
    }

    /// See [`Owners::replay`](crate::backend::Owners::replay).
    pub async fn replay(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        replay: Replay,
        body: ByteStream,
    ) -> Result<Replayed> {
        let removes = matches!(replay.step, Step::Delete { .. } | Step::Move { .. });
        let body = while_permitted(body, permit, replay.step.needs());
        let replayed = self.of(permit)?.replay(permit, to, replay, body).await?;
        if removes && replayed.applied {
            self.context.owner_state.end_reservations(permit).await;
        }
        Ok(replayed)
    }
}

#[async_trait]
impl Backend for Pools {
    async fn stat(&self, permit: &Permit) -> Result<Entry> {
        Ok(self.for_reading(permit).await?.look(|view| view.visible(permit))?.1)
    }

    async fn list(&self, permit: &Permit) -> Result<(Entry, TryStream<Vec<Entry>>)> {
        let (pool, asker) = (self.for_reading(permit).await?, permit.clone());
        let (spot, entry, nodes) = blocking(move || {
            let (spot, entry, mut nodes) = pool.look(|view| {
                let (spot, entry) = view.visible(&asker)?;
                let nodes: Vec<_> = view
                    .directory
                    .children(spot.existing()?.0)
                    .map(|(_, node)| node.clone())
                    .collect();
                Ok((spot, entry, nodes))
            })?;
            if spot.is_folder() {
                let may_list = asker.lister()?;
                nodes.retain(|node| may_list(&node.name));
            }
            Ok((spot, entry, nodes))
        })
        .await?;
        let owner_state = self.context.owner_state.clone();
        let entries = nodes.into_iter().map(move |node| Entry {
            locks: owner_state.locks.covering(&spot.key.join(&node.name)),
            name: node.name.clone(),
            meta: node.meta(),
            properties: node.properties.clone(),
        });
        Ok((entry, while_permitted(in_batches(entries), permit, needs::STAT)))
    }

    async fn space(&self, permit: &Permit) -> Result<Space> {
        let pool = self.for_reading(permit).await?;
        pool.look(|view| {
            view.visible(permit).map(|_| Space {
                used: view.directory.bytes,
                available: pool.branches.free_space(&view.directory.config),
            })
        })
    }

    async fn read(&self, permit: &Permit, request: Read) -> Result<(Opened, ByteStream)> {
        permit.require_any(needs::READ)?;
        let pool = self.for_reading(permit).await?;
        let (opened, contents) = pool.look(|view| {
            let spot = view.locate(permit)?;
            let (meta, body) =
                spot.existing().map(|(_, node)| (node.meta(), node.body.as_ref()))?;
            let content =
                request.select(permit.path(), &meta, &view.locks().covering(&spot.key))?;
            Ok((
                Opened { meta, content },
                body.map(|body| (body.blob.clone(), pool.blobs.reference(body.blob.id))),
            ))
        })?;
        let Some((blob, lease)) = contents else { return Ok((opened, stream_of([]))) };
        let path = permit.path().clone();
        let bytes = pool
            .blobs
            .read(blob, lease, opened.range())
            .await
            .map_err(|error| error.about(&path))?;
        let bytes = bytes.map(move |chunk| chunk.map_err(|error| error.about(&path))).boxed();
        Ok((opened, while_permitted(bytes, permit, needs::READ)))
    }

    /// That of the bytes as they came, which is what each shard's seal vouches for.
    async fn checksum(&self, permit: &Permit) -> Result<Checksum> {
        permit.require_any(needs::READ)?;
        let spot = self.for_reading(permit).await?.look(|view| view.locate(permit))?;
        let body = spot.existing()?.1.body.as_ref();
        let body = body.ok_or_else(|| {
            Kind::Unsuitable.because(format_args!("{} is a folder", permit.path()))
        })?;
        Ok(Checksum { blake3: body.blake3.clone(), size: body.blob.size })
    }

    async fn search(
        &self,
        permit: &Permit,
        search: &Search,
    ) -> Result<Option<TryStream<(VoPath, Meta)>>> {
        permit.require_any(needs::LIST)?;
        let (pool, top, search) = (self.for_reading(permit).await?, permit.clone(), search.clone());
        let found = blocking(move || {
            let (matches, is_uniform) = (search.matcher()?, top.is_uniform());
            pool.look(|view| {
                let (folder, directory) = (view.locate(&top)?.existing()?.0, view.directory);
                // Just what a listing of each folder on the way would show.
                let step = |above: Permit, name: &str| {
                    above.child(name).ok().filter(|next| is_uniform || next.has(Right::List))
                };
                let hit = |id| {
                    let node = directory.node(id).filter(|node| {
                        id != folder && matches(&node.name, &node.meta(), &node.properties)
                    })?;
                    let permit = directory
                        .names_between(folder, id)?
                        .into_iter()
                        .try_fold(top.clone(), step)?;
                    Some((permit.path().clone(), node.meta()))
                };
                Ok(directory
                    .index
                    .candidates(&search)
                    .into_iter()
                    .filter_map(hit)
                    .take(Search::MAX_FOUND + 1)
                    .collect::<Vec<_>>())
            })
        });
        Ok(Some(stream_of(found.await?)))
    }

    async fn write(&self, permit: &Permit, request: Write, body: ByteStream) -> Result<Done> {
        let (pool, permit) = (self.of(permit)?, permit.clone());
        pool.get_ready().await?;
        // Checked before the body so that a refusal is quick, and again after it so that it is right.
        pool.look(|view| view.writable(&permit, &request.conditions))?;
        let body = while_permitted(body, &permit, needs::WRITE);
        let fresh =
            pool.stage(permit.path().name().unwrap_or_default(), request.length, body).await?;
        let written = pool.change(move |change| {
            let spot = change.view().writable(&permit, &request.conditions)?;
            Ok((
                change.write(&spot, fresh.body.clone(), written_now(&permit), request.modified)?,
                fresh,
            ))
        });
        Ok(written.await?.0)
    }

    async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        let (pool, owner_state, asker) =
            (self.of(permit)?, &self.context.owner_state, permit.clone());
        let by = if matches!(edit, Edit::MakeFolder) {
            OwnerState::right_to_make(permit)?
        } else {
            Right::Insert
        };
        let deletes = matches!(edit, Edit::Delete { .. });
        let done = pool.change(move |change| change.edit(&asker, &conditions, edit, by)).await?;
        if deletes {
            owner_state.end_reservations(permit).await;
        } else if by == Right::Reserve
            && let Err(error) = owner_state.reserve(permit).await
        {
            let permit = permit.clone();
            return pool.change(move |change| change.unmake_folder(&permit)).await.and(Err(error));
        }
        Ok(done)
    }

    async fn transfer(&self, from: &Permit, to: &Permit, request: Transfer) -> Result<Done> {
        if !request.moving {
            return copy_across((self, from), (self, to), request).await;
        }
        let (source, target) = (from.clone(), to.clone());
        let moved = self.of(from)?;
        let done = moved
            .change(move |change| {
                let (source, target) = (
                    change.view().source(&source, &request)?,
                    change.view().target(&target, &request)?,
                );
                change.rename(&source, &target, &request)
            })
            .await?;
        self.context.owner_state.end_reservations(from).await;
        Ok(done)
    }

    async fn export(&self, permit: &Permit, request: Transfer) -> Result<TryStream<Piece>> {
        Ok(while_permitted(
            self.for_reading(permit).await?.export(permit, request).await?,
            permit,
            needs::READ,
        ))
    }

    async fn import(
        &self,
        permit: &Permit,
        request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        self.of(permit)?
            .import(permit, request, while_permitted(pieces, permit, needs::CREATE))
            .await
    }
}
