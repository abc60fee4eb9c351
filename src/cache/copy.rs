//! Copies from and to an owner that may be away. A move between owners is never queued: its source
//! may go only once the other owner has the copy.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use voms::Right;

use super::{Cache, blobs::Key, offline::Plan, overlay::Origin, owner, through::needs_owner};
use crate::{
    backend::{Conditions, Done, Entry, Patch, Piece, Read, Step, Transfer, Write, needs},
    error::{Error, Kind, Result},
    pep::Permit,
    streams::{TryStream, stream_of},
};

/// A step of a copy that is made from what is here.
enum Planned {
    Enter(Box<(Permit, Entry)>),
    Leave,
}

impl Cache {
    pub(super) async fn export_through(
        &self,
        permit: &Permit,
        mut request: Transfer,
    ) -> Result<TryStream<Piece>> {
        request.source_needs().iter().try_for_each(|right| permit.require(*right))?;
        request.conditions = self.ledger.translate(permit, request.conditions);
        if request.moving {
            self.check_locks(permit, &request.conditions.tokens, true)?;
        }
        match async { self.way(&[permit]).await?.export(permit, request.clone()).await }.await {
            Err(away) if away.kind == Kind::Unavailable && !request.moving => {
                self.export_cached(permit, &request, away)
            }
            answer => answer,
        }
    }

    pub(super) async fn import_through(
        &self,
        permit: &Permit,
        mut request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        permit.require_any(needs::CREATE)?;
        request.target = self.ledger.translate(permit, request.target);
        self.check_locks(permit, &request.conditions.tokens, true)?;
        // The pieces come only once, so where they go has to be settled first.
        let way = async {
            let owners = self.way(&[permit]).await?;
            owners.ping(owner(permit)).await.map(|()| owners)
        };
        match way.await {
            Ok(owners) => owners
                .import(permit, request, pieces)
                .await
                .inspect(|done| self.note_copied(permit, done.meta)),
            Err(error) if error.kind != Kind::Unavailable || !self.may_queue(permit) => Err(error),
            Err(away) if request.moving => Err(needs_owner(away, "a move between owners")),
            Err(away) => self.queue_copy(permit, &request, pieces, away).await,
        }
    }

    /// Fails before the first piece unless all of the source is here.
    pub(super) fn export_cached(
        &self,
        permit: &Permit,
        request: &Transfer,
        away: Error,
    ) -> Result<TryStream<Piece>> {
        let top = self.existing(permit, &away)?;
        request.conditions.check(permit.path(), Some(&top.meta), &top.locks)?;
        let (mut todo, mut plan) = (vec![Planned::Enter((permit.clone(), top).into())], Vec::new());
        while let Some(step) = todo.pop() {
            if let Planned::Enter(entered) = &step {
                let (permit, entry) = &**entered;
                permit.require(Right::Read)?;
                let missing =
                    || away.clone().about(format_args!("{} is not cached", permit.path()));
                let is_here = || {
                    Key::of(permit, &entry.meta)
                        .is_some_and(|key| entry.meta.size == 0 || self.blobs.is_whole(&key))
                };
                if entry.meta.is_folder() {
                    todo.push(Planned::Leave);
                    for child in if request.deep {
                        self.recall_inside(permit).ok_or_else(missing)?
                    } else {
                        Vec::new()
                    } {
                        todo.push(Planned::Enter((permit.child(&child.name)?, child).into()));
                    }
                } else if !matches!(self.trace(permit).origin, Origin::Queued(_)) && !is_here() {
                    return Err(missing());
                }
            }
            plan.push(step);
        }
        let cache = self.shared();
        let pieces = stream::iter(plan).then(move |step| {
            let cache = cache.clone();
            async move {
                let Planned::Enter(entered) = step else { return Ok(stream_of([Piece::Leave])) };
                let (permit, mut entry) = *entered;
                let mut bytes = stream_of([]);
                if !entry.meta.is_folder() {
                    let opened;
                    (opened, bytes) = cache.open_file(&permit, Read::default()).await?;
                    entry.meta = opened.meta;
                }
                Result::<_>::Ok(
                    stream_of([Piece::Enter { entry, mode: None }])
                        .chain(bytes.map_ok(Piece::Data))
                        .boxed(),
                )
            }
        });
        Ok(pieces.try_flatten().chain(stream_of([Piece::End { fingerprint: 0 }])).boxed())
    }

    /// Takes all the pieces in before it queues any, so that a copy that breaks off leaves nothing.
    pub(super) async fn queue_copy(
        &self,
        to: &Permit,
        request: &Transfer,
        pieces: TryStream<Piece>,
        away: Error,
    ) -> Result<Done> {
        let malformed = || {
            Kind::Invalid.because("the copy arrived incomplete or out of order, and was discarded")
        };
        let mut pieces = pieces.peekable();
        let (mut folders, mut parts) = (Vec::<Permit>::new(), Vec::new());
        loop {
            let entry = match pieces.try_next().await?.ok_or_else(malformed)? {
                Piece::Enter { entry, .. } if parts.is_empty() || !folders.is_empty() => entry,
                Piece::Leave if folders.pop().is_some() => continue,
                Piece::End { .. } if folders.is_empty() && !parts.is_empty() => break,
                _ => return Err(malformed()),
            };
            let permit =
                folders.last().map_or(Ok(to.clone()), |folder| folder.child(&entry.name))?;
            permit.require(Right::Insert)?;
            if !self.may_queue(&permit) {
                return Err(away);
            }
            if parts.is_empty() {
                self.replaced(to, request, entry.meta.is_folder(), &away)?;
            }
            let mut spool = self.spool(Some(entry.meta.size));
            if entry.meta.is_folder() {
                folders.push(permit.clone());
            } else {
                spool = spool.fill(stream_of([])).await?;
                while let Some(Ok(Piece::Data(bytes))) = std::pin::Pin::new(&mut pieces)
                    .next_if(|piece| matches!(piece, Ok(Piece::Data(_))))
                    .await
                {
                    spool = spool.fill(stream_of::<Bytes>([bytes])).await?;
                }
            }
            let spool = crate::error::blocking(move || spool.close()).await?;
            if spool.hasher.count() != entry.meta.size {
                return Err(malformed());
            }
            parts.push((permit, entry, spool));
        }

        let (mut first, conditions) = (None, request.conditions.tokens_only());
        for (permit, entry, spool) in parts {
            let done = match entry.meta.is_folder() {
                true => {
                    let _turn = self.queue.turn.lock().await;
                    self.enqueue(
                        &permit,
                        &conditions,
                        self.plan_folder(&permit, &conditions)?,
                        Some(spool),
                    )
                    .await?
                }
                false => {
                    self.queue_write(
                        &permit,
                        Write { conditions: conditions.clone(), ..Write::default() },
                        spool,
                    )
                    .await?
                }
            };
            self.queue_attributes(&permit, &conditions, entry, &done).await?;
            first.get_or_insert(done);
        }
        first.ok_or_else(malformed)
    }

    async fn queue_attributes(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        entry: Entry,
        made: &Done,
    ) -> Result<()> {
        if (entry.meta.executable || !entry.properties.is_empty()) && permit.has(Right::Write) {
            let properties = entry
                .properties
                .into_iter()
                .map(|property| (property.name, Some(property.xml)))
                .collect();
            let patch = Patch {
                properties,
                modified: None,
                executable: entry.meta.executable.then_some(true),
            };
            let _turn = self.queue.turn.lock().await;
            let base = made.meta.and_then(|meta| meta.etag);
            self.enqueue(permit, conditions, Plan::of(Step::Patch { patch, base }, None), None)
                .await?;
        }
        Ok(())
    }
}
