//! The two halves of a copy while an owner is unreachable: reading the source from the cache, and
//! queueing the target.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use voms::{Right, Serial};

use super::{
    OfflineWriter,
    pending::{PendingWrite, cannot_be_queued, check_replaceable},
};
use crate::{
    backend::{
        Done, Entry, Meta, Omissions, Patch, Piece, Read, Step, Transfer, TreeItem, malformed_copy,
        next_data, read_tree,
    },
    cache::{
        own_user::OwnUser,
        owners::needs_owner,
        read::FileReader,
        stores::{Spool, Stores},
        view::{Origin, Overlay},
    },
    error::{Error, Kind, Result, blocking},
    owner::{Mutation, Node, Walk, WalkStep, rules::check_imported_entry},
    pep::Permit,
    streams::{TryStream, stream_of},
};

pub struct OfflineCopier {
    pub stores: Arc<Stores>,
    pub own_user: OwnUser,
    pub overlay: Arc<Overlay>,
    pub files: Arc<FileReader>,
    pub writer: Arc<OfflineWriter>,
}

impl OfflineCopier {
    /// Fails before the first piece unless all of the source is cached or queued.
    pub fn export(
        &self,
        permit: &Permit,
        request: &Transfer,
        offline_error: &Error,
    ) -> Result<TryStream<Piece>> {
        let steps = self.overlay.run_rules(permit, offline_error, |rules, tree| {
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
        let files = self.files.clone();
        let permit = permit.clone();
        let pieces = stream::iter(steps).then(move |step| {
            let files = files.clone();
            let permit = permit.clone();
            async move {
                let WalkStep::Enter(Node { path, handle: Some(mut entry), .. }) = step else {
                    return Ok(stream_of([Piece::Leave]));
                };
                let mut bytes = stream_of([]);
                if !entry.meta.is_folder() {
                    let opened;
                    (opened, bytes) = files.read(&permit.at(&path), Read::default()).await?;
                    entry.meta = opened.meta;
                }
                let enter = stream_of([Piece::Enter { entry, attributes: Default::default() }]);
                Result::<_>::Ok(enter.chain(bytes.map_ok(Piece::Data)).boxed())
            }
        });
        let end = Piece::End { fingerprint: 0, left_out: Vec::new() };
        Ok(pieces.try_flatten().chain(stream_of([end])).boxed())
    }

    fn check_readable(&self, permit: &Permit, meta: Meta) -> Result<()> {
        permit.require(Right::Read)?;
        let is_available = meta.is_folder()
            || matches!(self.overlay.provenance(permit).origin, Origin::Queued(_))
            || self
                .stores
                .content_key(permit, &meta)
                .is_some_and(|key| meta.size == 0 || self.stores.contents.is_complete(&key));
        if !is_available || meta.is_link {
            return Err(Kind::Unavailable.because(format_args!("{} is not cached", permit.path())));
        }
        Ok(())
    }

    /// Receives all of the pieces before it queues any, so that a copy that breaks off leaves
    /// nothing.
    pub async fn import(
        &self,
        to: &Permit,
        request: &Transfer,
        pieces: TryStream<Piece>,
        offline_error: Error,
    ) -> Result<Done> {
        let omissions = Omissions::default();
        let (root, mut items) = read_tree(to.path(), pieces, omissions.clone()).await?;
        let plan_target = || {
            let mut plan = self.overlay.run_rules(to, &offline_error, |rules, _| {
                rules.plan_import(to, request, root.is_folder(), 0)
            })?;
            let Some(Mutation::Import { at, .. }) = plan.mutations.pop() else {
                return Err(cannot_be_queued(to.path()));
            };
            check_replaceable(&at, root.is_folder(), &offline_error)?;
            Ok(at)
        };
        plan_target()?;
        let mut received = Vec::new();
        while let Some(item) = items.try_next().await? {
            let TreeItem::Enter { path, entry, attributes } = item else { continue };
            for what in attributes.unkept() {
                omissions.add(&path, what);
            }
            let permit = to.at(&path);
            check_imported_entry(&permit, &entry)?;
            if !self.own_user.allows_queueing(&permit) {
                return Err(offline_error);
            }
            // Attributes are queued as a patch, which the owner would refuse without this right.
            if attributes_patch(None, &entry).is_some() && !permit.has(Right::Write) {
                let operation = "copying properties or an executable file without the right w";
                return Err(needs_owner(offline_error, operation));
            }
            let spool = self.receive_contents(&entry.meta, &mut items).await?;
            received.push((permit, entry, spool));
        }

        let _queue = self.stores.lock_queue().await;
        let target = plan_target()?;
        let conditions = request.conditions.tokens_only();
        // Only the root of the copy can replace something, so its step takes these two.
        let mut base = self.overlay.base_version(to, &target, &request.target);
        let mut old = target.handle;
        let mut root_done = None;
        let mut folder_times = Vec::new();
        for (permit, entry, spool) in received {
            let patch = attributes_patch(old.as_ref(), &entry);
            let step = if entry.meta.is_folder() {
                Step::MakeFolder
            } else {
                spool.write_step(base.take(), Some(entry.meta.modified))
            };
            let pending = PendingWrite::new(step, old.take()).for_target_of(request);
            let done = self.writer.enqueue(&permit, &conditions, pending, Some(spool)).await?;
            if let Some(patch) = patch {
                let base = done.meta.and_then(|meta| meta.etag);
                let pending = PendingWrite::new(Step::Patch { patch, base }, None).conditional();
                self.writer.enqueue(&permit, &conditions, pending, None).await?;
            }
            root_done.get_or_insert(done);
            if entry.meta.is_folder() && permit.has(Right::Write) {
                folder_times.push((permit, entry.meta.modified));
            }
        }
        // A folder's time is set last, since each entry in it changes that.
        for (permit, modified) in folder_times {
            let patch = Patch { modified: Some(modified), ..Patch::default() };
            let pending = PendingWrite::new(Step::Patch { patch, base: None }, None);
            self.writer.enqueue(&permit, &conditions, pending, None).await?;
        }
        Ok(Done { left_out: omissions.take(), ..root_done.ok_or_else(malformed_copy)? })
    }

    /// Spools the contents of the entry that `meta` describes. A folder has none.
    async fn receive_contents(
        &self,
        meta: &Meta,
        items: &mut TryStream<TreeItem>,
    ) -> Result<Spool> {
        let mut spool = self.stores.queue.new_spool(Serial::random(), Some(meta.size));
        if !meta.is_folder() {
            // This creates the data file, which an empty file needs too.
            spool = spool.receive(stream_of([])).await?;
            while spool.check().is_ok() && spool.size() < meta.size {
                spool = spool.receive(stream_of([next_data(items).await?])).await?;
            }
        }
        blocking(move || spool.close()).await
    }
}

/// The patch that gives a copy the properties and the executable bit of `source`, in place of those
/// that it inherits from the file that it `replaces`. Returns `None` if there is nothing to change.
fn attributes_patch(replaces: Option<&Entry>, source: &Entry) -> Option<Patch> {
    let removed =
        replaces.iter().flat_map(|old| &old.properties).map(|old| (old.name.clone(), None));
    let set = source.properties.iter().map(|new| (new.name.clone(), Some(new.xml.clone())));
    let was_executable = replaces.is_some_and(|old| old.meta.executable);
    let is_executable = source.meta.executable;
    let patch = Patch {
        properties: removed.chain(set).collect(),
        executable: (is_executable != was_executable).then_some(is_executable),
        ..Patch::default()
    };
    (!patch.properties.is_empty() || patch.executable.is_some()).then_some(patch)
}
