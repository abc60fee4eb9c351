//! Copies from and to an owner that may be away. A move between owners is never queued: its source
//! may go only once the other owner has the copy.

use futures_util::{StreamExt, TryStreamExt, stream};
use voms::Right;

use super::{
    Cache,
    blobs::Key,
    offline::{Pending, cannot_be_queued, check_replaceable},
    overlay::Origin,
    owner,
    spool::Spool,
    through::needs_owner,
};
use crate::{
    backend::{
        Done, Entry, Meta, Patch, Piece, Read, Step, Transfer, TreeItem, malformed_copy, needs,
        next_data, read_tree,
    },
    error::{Error, Kind, Result, blocking},
    owner::{LockScope, Mutation, Node, Walk, WalkStep, rules::check_imported_entry},
    pep::Permit,
    streams::{TryStream, stream_of},
};

impl Cache {
    pub(super) async fn export_through(
        &self,
        permit: &Permit,
        mut request: Transfer,
    ) -> Result<TryStream<Piece>> {
        permit.require_all(request.source_needs())?;
        request.conditions = self.ledger.translate(permit, request.conditions);
        if request.moving {
            self.check_local_locks(permit, |_| LockScope::Name, &request.conditions.tokens)?;
        }
        match async { self.way(&[permit]).await?.export(permit, request.clone()).await }.await {
            Err(away) if away.is_offline() && !request.moving => {
                self.export_cached(permit, &request, &away)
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
        self.check_local_locks(permit, LockScope::of_replacement, &request.conditions.tokens)?;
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
            Err(error) if !error.is_offline() || !self.may_queue(permit) => Err(error),
            Err(away) if request.moving => Err(needs_owner(away, "a move between owners")),
            Err(away) => self.queue_copy(permit, &request, pieces, away).await,
        }
    }

    /// Fails before the first piece unless all of the source is here.
    pub(super) fn export_cached(
        &self,
        permit: &Permit,
        request: &Transfer,
        away: &Error,
    ) -> Result<TryStream<Piece>> {
        let steps = self.ask_rules(permit, away, |rules, tree| {
            let mut walk = Walk::new(rules.check_export(permit, request)?, request.deep);
            let mut steps = Vec::new();
            while let Some(step) = walk.next(tree).transpose()? {
                if let WalkStep::Enter(node) = &step {
                    self.check_readable(&permit.at(&node.path), node.existing()?)?;
                }
                steps.push(step);
            }
            Ok(steps)
        })?;
        let cache = self.shared();
        let permit = permit.clone();
        let pieces = stream::iter(steps).then(move |step| {
            let cache = cache.clone();
            let permit = permit.clone();
            async move {
                let WalkStep::Enter(Node { path, handle: Some(mut entry), .. }) = step else {
                    return Ok(stream_of([Piece::Leave]));
                };
                let mut bytes = stream_of([]);
                if !entry.meta.is_folder() {
                    let opened;
                    (opened, bytes) = cache.open_file(&permit.at(&path), Read::default()).await?;
                    entry.meta = opened.meta;
                }
                let enter = stream_of([Piece::Enter { entry, mode: None }]);
                Result::<_>::Ok(enter.chain(bytes.map_ok(Piece::Data)).boxed())
            }
        });
        Ok(pieces.try_flatten().chain(stream_of([Piece::End { fingerprint: 0 }])).boxed())
    }

    fn check_readable(&self, permit: &Permit, meta: Meta) -> Result<()> {
        permit.require(Right::Read)?;
        let is_here = meta.is_folder()
            || matches!(self.trace(permit).origin, Origin::Queued(_))
            || Key::of(permit, &meta)
                .is_some_and(|key| meta.size == 0 || self.blobs.is_whole(&key));
        if !is_here {
            return Err(Kind::Unavailable.because(format_args!("{} is not cached", permit.path())));
        }
        Ok(())
    }

    /// Takes all the pieces in before it queues any, so that a copy that breaks off leaves nothing.
    pub(super) async fn queue_copy(
        &self,
        to: &Permit,
        request: &Transfer,
        pieces: TryStream<Piece>,
        away: Error,
    ) -> Result<Done> {
        let (top, mut items) = read_tree(to.path(), pieces).await?;
        let plan_target = || {
            let mut plan = self.ask_rules(to, &away, |rules, _| {
                rules.plan_import(to, request, top.is_folder(), 0)
            })?;
            let Some(Mutation::Import { at, .. }) = plan.mutations.pop() else {
                return Err(cannot_be_queued(to.path()));
            };
            check_replaceable(&at, top.is_folder(), &away)?;
            Ok(at)
        };
        plan_target()?;
        let mut parts = Vec::new();
        while let Some(item) = items.try_next().await? {
            let TreeItem::Enter { path, entry, .. } = item else { continue };
            let permit = to.at(&path);
            check_imported_entry(&permit, &entry)?;
            if !self.may_queue(&permit) {
                return Err(away);
            }
            // They are queued as a patch, which the owner would refuse.
            if attributes_patch(None, &entry).is_some() && !permit.has(Right::Write) {
                return Err(needs_owner(
                    away,
                    "copying properties or an executable file without the right w",
                ));
            }
            let spool = self.spool_file(&entry.meta, &mut items).await?;
            parts.push((permit, entry, spool));
        }

        let _turn = self.queue.turn.lock().await;
        let target = plan_target()?;
        let conditions = request.conditions.tokens_only();
        let mut base = self.base(to, &target, &request.target);
        let mut old = target.handle;
        let mut first = None;
        for (permit, entry, spool) in parts {
            // Only the top of the copy can replace something.
            let patch = attributes_patch(old.as_ref(), &entry);
            let step = if entry.meta.is_folder() {
                Step::MakeFolder
            } else {
                spool.step(base.take(), None)
            };
            let done = self
                .enqueue(
                    &permit,
                    &conditions,
                    Pending::of(step, old.take()).for_target_of(request),
                    Some(spool),
                )
                .await?;
            if let Some(patch) = patch {
                let base = done.meta.and_then(|meta| meta.etag);
                self.enqueue(
                    &permit,
                    &conditions,
                    Pending::of(Step::Patch { patch, base }, None).conditional(),
                    None,
                )
                .await?;
            }
            first.get_or_insert(done);
        }
        first.ok_or_else(malformed_copy)
    }

    /// Receives the contents of the entry with `meta`. A folder has none.
    async fn spool_file(&self, meta: &Meta, items: &mut TryStream<TreeItem>) -> Result<Spool> {
        let mut spool = self.spool(Some(meta.size));
        if !meta.is_folder() {
            spool = spool.fill(stream_of([])).await?;
            while spool.check().is_ok() && spool.hasher.count() < meta.size {
                spool = spool.fill(stream_of([next_data(items).await?])).await?;
            }
        }
        blocking(move || spool.close()).await
    }
}

/// What gives a copy the properties and the executable bit of `source`, in place of those that it
/// inherits from the file that it `replaces`. `None` if there is nothing to change.
fn attributes_patch(replaces: Option<&Entry>, source: &Entry) -> Option<Patch> {
    let removed =
        replaces.iter().flat_map(|old| &old.properties).map(|old| (old.name.clone(), None));
    let set = source.properties.iter().map(|new| (new.name.clone(), Some(new.xml.clone())));
    let was_executable = replaces.is_some_and(|old| old.meta.executable);
    let patch = Patch {
        properties: removed.chain(set).collect(),
        modified: None,
        executable: Some(source.meta.executable).filter(|wanted| *wanted != was_executable),
    };
    (!patch.properties.is_empty() || patch.executable.is_some()).then_some(patch)
}
