//! Accepts a change while its owner is unreachable. The owner's rules run on the cached tree, and
//! their plan is queued with the base versions that the user had seen.

use std::sync::Arc;

use jiff::Timestamp;
use voms::{Right, Serial};

use super::{
    merging::{Merged, merge},
    pending::{PendingWrite, cannot_be_queued, check_replaceable},
};
use crate::{
    backend::{Conditions, Done, Edit, Entry, Meta, Step, Transfer, Write},
    cache::{
        owners::needs_owner,
        replay::ReplaySchedule,
        stores::{EarlyUpload, Lookup, QueuedWrite, ScratchFile, Spool, Stores},
        view::{OfflineTree, Overlay},
    },
    error::{Error, Result, blocking},
    owner::{
        LockChange, Mutation,
        rules::{Plan, right_to_make_folder},
        subtree,
    },
    pep::{Move, Permit},
};

pub struct OfflineWriter {
    stores: Arc<Stores>,
    overlay: Arc<Overlay>,
    replay_schedule: Arc<ReplaySchedule>,
}

impl OfflineWriter {
    pub fn new(
        stores: Arc<Stores>,
        overlay: Arc<Overlay>,
        replay_schedule: Arc<ReplaySchedule>,
    ) -> Self {
        Self { stores, overlay, replay_schedule }
    }

    /// Here and below, `sent_as` is the id under which the change was sent, if its reply was lost.
    pub async fn write(
        &self,
        permit: &Permit,
        mut request: Write,
        spool: Spool,
        offline_error: &Error,
        sent_as: Option<Serial>,
    ) -> Result<Done> {
        let spool = blocking(move || spool.close()).await?;
        let _queue = self.stores.lock_queue().await;
        self.stores.aliases.resolve_in(&mut request.conditions);
        let plan = self.overlay.run_rules(permit, offline_error, |rules, _| {
            rules.plan_write(permit, &request, spool.size())
        })?;
        let Some(Mutation::Write(write)) = plan.mutations.into_iter().next() else {
            return Err(cannot_be_queued(permit.path()));
        };
        let base = self.overlay.base_version(permit, &write.at, &request.conditions);
        let pending = PendingWrite::new(spool.write_step(base, request.modified), write.at.handle);
        self.enqueue(permit, &request.conditions, pending.sent_as(sent_as), Some(spool)).await
    }

    /// Queues a file that was written on a mount. The rights were checked when it was opened. If they
    /// have ended since, the replay is refused, and the contents are kept.
    pub async fn save(
        &self,
        permit: &Permit,
        mut step: Step,
        scratch: &ScratchFile,
        early_upload: Option<EarlyUpload>,
    ) -> Result<Meta> {
        let _queue = self.stores.lock_queue().await;
        if let Step::Write { base: Some(base), .. } = &mut step {
            *base = self.stores.aliases.resolve(*base);
        }
        let old = match self.overlay.offline_entry(permit) {
            Lookup::Present(entry) => Some(entry),
            Lookup::Absent | Lookup::Unknown => None,
        };
        let pending = PendingWrite { early_upload, ..PendingWrite::new(step, old) };
        let done = self.write_back(permit, &Conditions::default(), pending, scratch.id)?;
        scratch.mark_queued();
        done.meta.ok_or_else(|| cannot_be_queued(permit.path()))
    }

    pub async fn edit(
        &self,
        permit: &Permit,
        mut conditions: Conditions,
        edit: Edit,
        offline_error: Error,
        sent_as: Option<Serial>,
    ) -> Result<Done> {
        let _queue = self.stores.lock_queue().await;
        self.stores.aliases.resolve_in(&mut conditions);
        let is_granted_here = |token: &String| self.stores.locks.find(token).is_some();
        match &edit {
            Edit::MakeFolder if right_to_make_folder(permit)? == Right::Reserve => {
                return Err(needs_owner(offline_error, "reserving a folder"));
            }
            Edit::Delete { unchanged: Some(_) } => return Err(offline_error),
            // The lock may have been taken through another peer.
            Edit::Refresh { .. } if !conditions.tokens.iter().any(is_granted_here) => {
                return Err(offline_error);
            }
            Edit::Unlock { token } if !is_granted_here(token) => return Err(offline_error),
            _ => {}
        }
        let (pending, lock_changes, mut done) =
            self.overlay.run_rules(permit, &offline_error, |rules, tree| {
                let Plan { mut mutations, lock_changes, answer } =
                    rules.plan_edit(permit, &conditions, &edit)?;
                let pending = match mutations.pop() {
                    Some(mutation) => {
                        Some(self.pending_edit(permit, tree, mutation, &conditions)?)
                    }
                    None => None,
                };
                Ok((pending, lock_changes, answer))
            })?;
        if let Some(pending) = pending {
            done.meta =
                self.enqueue(permit, &conditions, pending.sent_as(sent_as), None).await?.meta;
        }
        self.apply_lock_changes(permit, &conditions, &lock_changes).await?;
        Ok(done)
    }

    /// Converts a mutation that carries no contents.
    fn pending_edit(
        &self,
        permit: &Permit,
        tree: &OfflineTree<'_>,
        mutation: Mutation<Option<Entry>>,
        conditions: &Conditions,
    ) -> Result<PendingWrite> {
        Ok(match mutation {
            Mutation::Write(write) if !write.is_staged => PendingWrite::new(Step::Touch, None),
            Mutation::MakeFolder { .. } => PendingWrite::new(Step::MakeFolder, None),
            Mutation::Patch { at, patch, .. } => {
                let base = self.overlay.base_version(permit, &at, conditions);
                PendingWrite::new(Step::Patch { patch, base }, at.handle)
            }
            Mutation::Remove { at, .. } => {
                // The owner deletes only what was seen here, so each path goes with its version.
                let mut descendants = Vec::new();
                for node in subtree(tree, &at).skip(1) {
                    let node = node?;
                    let base = self.overlay.base_version(permit, &node, &Conditions::default());
                    descendants.push((node.path, base));
                }
                descendants.reverse();
                let base = self.overlay.base_version(permit, &at, conditions);
                PendingWrite { descendants, ..PendingWrite::new(Step::Delete { base }, at.handle) }
            }
            _ => return Err(cannot_be_queued(permit.path())),
        })
    }

    pub async fn rename(
        &self,
        from: &Permit,
        to: &Permit,
        mut request: Transfer,
        offline_error: Error,
        sent_as: Option<Serial>,
    ) -> Result<Done> {
        if !from.layer().is(to.layer()) {
            return Err(needs_owner(offline_error, "a move to another exposure"));
        }
        let _queue = self.stores.lock_queue().await;
        self.stores.resolve_aliases(&mut request);
        let request = &request;
        let Plan { mut mutations, lock_changes, .. } =
            self.overlay
                .run_rules(from, &offline_error, |rules, _| rules.plan_move(from, to, request))?;
        let Some(Mutation::Rename { from: source, to: target, .. }) = mutations.pop() else {
            return Err(cannot_be_queued(from.path()));
        };
        check_replaceable(&target, source.is_folder(), &offline_error)?;
        // Grants may follow only once the owner has confirmed that the new name was free.
        if !Move::new(from, to, source.is_folder()).grants().is_empty() {
            return Err(needs_owner(
                offline_error,
                "moving a folder whose ACL entries grant rights",
            ));
        }
        let step = Step::Move {
            base: self.overlay.base_version(from, &source, &request.conditions),
            replaces: self.overlay.base_version(to, &target, &request.target),
            steps_aside: false,
            only_base: request.conditions.bind_at_replay() && !from.is_mount(),
        };
        let mut pending =
            PendingWrite { to: Some(target.path), ..PendingWrite::new(step, target.handle) }
                .for_target_of(request)
                .sent_as(sent_as);
        // An editor that has just moved the old version aside expects the name to be free. Its
        // save is an ordinary edit.
        let latest = self.stores.queue.latest_at_or_above(to, to.path(), Timestamp::MAX);
        if latest.is_some_and(|write| {
            matches!(write.step, Step::Move { .. }) && write.place.path == *to.path()
        }) {
            pending.is_conditional = false;
        }
        let done = self.enqueue(from, &request.conditions, pending, None).await?;
        self.apply_lock_changes(from, &request.conditions, &lock_changes).await?;
        Ok(done)
    }

    /// For a change that was sent as `id`, got no reply, and could not be queued. Its request may
    /// still be on its way, and must not undo a later change. `to` is the target of a move.
    pub async fn cancel(&self, permit: &Permit, to: Option<&Permit>, id: Serial) -> Result<()> {
        let _queue = self.stores.lock_queue().await;
        if self.stores.queue.contains(id) {
            return Ok(());
        }
        let cancel = || PendingWrite::new(Step::CANCEL, None);
        // The target may be in another exposure, whose writes are replayed independently.
        if let Some(to) = to {
            let pending = PendingWrite { cancels: Some(id), ..cancel() };
            self.enqueue(to, &Conditions::default(), pending, None).await?;
        }
        self.enqueue(permit, &Conditions::default(), cancel().sent_as(Some(id)), None).await?;
        Ok(())
    }

    /// A lock that is granted here keeps out this peer's other clients, but nobody elsewhere. The
    /// caller holds the queue lock.
    async fn apply_lock_changes(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        changes: &[LockChange],
    ) -> Result<()> {
        let locks = &self.stores.locks;
        let mut is_changed = false;
        for change in changes {
            match change {
                LockChange::Grant(_, lock) | LockChange::Refresh(_, lock) => {
                    locks.insert_local(permit, lock.clone());
                    is_changed = true;
                }
                LockChange::Release(_, token) if locks.is_at_owner(token) => {
                    let unlock = PendingWrite::new(Step::Unlock { token: token.clone() }, None);
                    self.enqueue(permit, conditions, unlock, None).await?;
                }
                _ => {}
            }
            is_changed |= locks.end(permit, change);
        }
        if is_changed {
            self.stores.run_blocking(Stores::flush_state).await?;
        }
        Ok(())
    }

    /// The write is durable when this returns. The caller holds the queue lock.
    pub(super) async fn enqueue(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        pending: PendingWrite,
        spool: Option<Spool>,
    ) -> Result<Done> {
        let id = pending.sent_as.unwrap_or_else(Serial::random);
        if permit.is_mount() && pending.sent_as.is_none() && spool.is_none() {
            return self.write_back(permit, conditions, pending, id);
        }
        let spool = spool.unwrap_or_else(|| self.stores.queue.new_spool(id, None));
        let (write, done) = self.describe(permit, conditions, pending, spool.id);
        self.stores
            .run_blocking(move |stores| {
                // The metadata that the write builds on must survive any crash that the write does.
                stores.metadata.flush()?;
                stores.queue.push(write, spool)
            })
            .await?;
        self.replay_schedule.notify_queued();
        Ok(done)
    }

    /// As [`OfflineWriter::enqueue`], for a mount's change. It is logged without a sync.
    fn write_back(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        pending: PendingWrite,
        id: Serial,
    ) -> Result<Done> {
        let queue = &self.stores.queue;
        let replaced = pending.old.clone().filter(|_| pending.to.is_some());
        let (write, done) = self.describe(permit, conditions, pending, id);
        let exposure = write.exposure_key();
        let earlier = queue.latest_at_or_above(permit, permit.path(), Timestamp::MAX);
        let earlier = earlier.filter(|earlier| queue.is_mergeable(earlier));
        let is_copy = write.backdates_a_file();
        match earlier.as_ref().and_then(|one| Some((one, merge(one, &write, replaced.as_ref())?))) {
            Some((earlier, Merged::Into(merged))) => queue.push_logged(*merged, Some(earlier))?,
            Some((earlier, Merged::Nothing)) => queue.cancel_logged(earlier)?,
            None => queue.push_logged(write, None)?,
        }
        self.replay_schedule.request_write_back(&exposure, is_copy);
        Ok(done)
    }

    /// The queued form of a change, and the answer to it.
    fn describe(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        pending: PendingWrite,
        id: Serial,
    ) -> (QueuedWrite, Done) {
        let made = self.stores.queue.next_time(pending.old_time());
        let existed = pending.old.is_some();
        let mut write = pending.into_queued(permit, conditions, id, made);
        write.place.exposure = self.stores.queue.exposure_for(permit);
        let meta = write.provisional_entry.as_ref().map(|entry| entry.meta);
        (write, Done { meta, ..Done::at(existed) })
    }
}
