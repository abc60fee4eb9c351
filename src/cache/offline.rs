//! Takes a change while its owner is away. The owner's rules decide on what is known here, and
//! their plan is queued with the versions that its user had seen.

use jiff::Timestamp;
use voms::{Right, VoPath};

use super::{
    Cache,
    known::Knowledge,
    offline_tree::{CachedNode, OfflineTree},
    overlay::Origin,
    owner,
    queue::Queued,
    spool::Spool,
    through::needs_owner,
};
use crate::{
    backend::{Conditions, Done, ETag, Edit, Entry, Meta, Place, Step, Tags, Transfer, Write},
    error::{Error, Kind, Result, blocking},
    namespace::NodeKind,
    owner::{
        LockChange, Mutation,
        rules::{Plan, right_to_make_folder},
        subtree,
    },
    pep::Permit,
};

/// A change that has passed its checks, as the queue will have it.
pub struct Pending {
    step: Step,
    /// What it replaces or changes.
    old: Option<Entry>,
    to: Option<VoPath>,
    inside: Vec<(VoPath, Option<ETag>)>,
    is_conditional: bool,
}

impl Pending {
    pub fn of(step: Step, old: Option<Entry>) -> Self {
        Self { step, old, to: None, inside: Vec::new(), is_conditional: false }
    }

    /// For a step that must act only on the version that it builds on.
    pub fn conditional(self) -> Self {
        Self { is_conditional: true, ..self }
    }

    /// For the step that puts a move or a copy at its target.
    pub fn for_target_of(self, request: &Transfer) -> Self {
        Self { is_conditional: !request.overwrite || request.target.bind_at_replay(), ..self }
    }
}

impl Cache {
    /// The version that a write at `node` builds on: the one last read or written here, even if a
    /// later one has been listed.
    pub(super) fn base(
        &self,
        permit: &Permit,
        node: &CachedNode,
        conditions: &Conditions,
    ) -> Option<ETag> {
        if !node.is_file() {
            return None;
        }
        let permit = permit.at(&node.path);
        let names_its_base = matches!(conditions.matches, Some(Tags::These(_)));
        if !names_its_base
            && let Origin::Owner(origin) = self.trace(&permit).origin
            && let Knowledge::Present(item) = self.known_at(&permit, &origin)
        {
            return item.seen.or(node.file_etag());
        }
        node.file_etag()
    }

    /// The queue's form of a mutation that carries no contents.
    fn pending(
        &self,
        permit: &Permit,
        tree: &OfflineTree<'_>,
        mutation: Mutation<Option<Entry>>,
        conditions: &Conditions,
    ) -> Result<Pending> {
        Ok(match mutation {
            Mutation::Write(write) if !write.is_staged => Pending::of(Step::Touch, None),
            Mutation::MakeFolder { .. } => Pending::of(Step::MakeFolder, None),
            Mutation::Patch { at, patch, .. } => {
                let base = self.base(permit, &at, conditions);
                Pending::of(Step::Patch { patch, base }, at.handle)
            }
            Mutation::Remove { at, .. } => {
                // The owner deletes only what was seen here, so each name goes with its version.
                let mut inside = Vec::new();
                for node in subtree(tree, &at).skip(1) {
                    let node = node?;
                    inside.push((
                        node.path.clone(),
                        self.base(permit, &node, &Conditions::default()),
                    ));
                }
                inside.reverse();
                let base = self.base(permit, &at, conditions);
                Pending { inside, ..Pending::of(Step::Delete { base }, at.handle) }
            }
            _ => return Err(cannot_be_queued(permit.path())),
        })
    }

    pub(super) async fn queue_write(
        &self,
        permit: &Permit,
        request: Write,
        spool: Spool,
        away: &Error,
    ) -> Result<Done> {
        let spool = blocking(move || spool.close()).await?;
        let _turn = self.queue.turn.lock().await;
        let plan = self.ask_rules(permit, away, |rules, _| {
            rules.plan_write(permit, &request, spool.hasher.count())
        })?;
        let Some(Mutation::Write(write)) = plan.mutations.into_iter().next() else {
            return Err(cannot_be_queued(permit.path()));
        };
        let step = spool.step(self.base(permit, &write.at, &request.conditions), request.modified);
        self.enqueue(permit, &request.conditions, Pending::of(step, write.at.handle), Some(spool))
            .await
    }

    pub(super) async fn queue_edit(
        &self,
        permit: &Permit,
        conditions: Conditions,
        edit: Edit,
        away: Error,
    ) -> Result<Done> {
        let _turn = self.queue.turn.lock().await;
        let is_granted_here = |token: &String| self.ledger.lock_with(token).is_some();
        match &edit {
            Edit::MakeFolder if right_to_make_folder(permit)? == Right::Reserve => {
                return Err(needs_owner(away, "reserving a folder"));
            }
            Edit::Delete { unchanged: Some(_) } => return Err(away),
            // The lock may have been taken through another peer.
            Edit::Refresh { .. } if !conditions.tokens.iter().any(is_granted_here) => {
                return Err(away);
            }
            Edit::Unlock { token } if !is_granted_here(token) => return Err(away),
            _ => {}
        }
        let (pending, lock_changes, mut done) = self.ask_rules(permit, &away, |rules, tree| {
            let Plan { mut mutations, lock_changes, answer } =
                rules.plan_edit(permit, &conditions, &edit)?;
            let pending =
                mutations.pop().map(|mutation| self.pending(permit, tree, mutation, &conditions));
            Ok((pending.transpose()?, lock_changes, answer))
        })?;
        if let Some(pending) = pending {
            done.meta = self.enqueue(permit, &conditions, pending, None).await?.meta;
        }
        self.change_locks(permit, &conditions, &lock_changes).await?;
        Ok(done)
    }

    pub(super) async fn queue_move(
        &self,
        from: &Permit,
        to: &Permit,
        request: &Transfer,
        away: Error,
    ) -> Result<Done> {
        if !from.layer().is(to.layer()) {
            return Err(needs_owner(away, "a move to another exposure"));
        }
        let _turn = self.queue.turn.lock().await;
        let Plan { mut mutations, lock_changes, .. } =
            self.ask_rules(from, &away, |rules, _| rules.plan_move(from, to, request))?;
        let Some(Mutation::Rename { from: source, to: target, .. }) = mutations.pop() else {
            return Err(cannot_be_queued(from.path()));
        };
        check_replaceable(&target, source.is_folder(), &away)?;
        let step = Step::Move {
            base: self.base(from, &source, &request.conditions),
            replaces: self.base(to, &target, &request.target),
            steps_aside: false,
            only_base: request.conditions.bind_at_replay(),
        };
        let mut pending = Pending { to: Some(target.path), ..Pending::of(step, target.handle) }
            .for_target_of(request);
        // An editor that has just moved the old version aside expects the name to be free. Its
        // save is an ordinary edit.
        let latest = self.queue.latest(to, to.path(), Timestamp::MAX);
        if latest.is_some_and(|write| write.to.is_some() && write.place.path == *to.path()) {
            pending.is_conditional = false;
        }
        let done = self.enqueue(from, &request.conditions, pending, None).await?;
        self.change_locks(from, &request.conditions, &lock_changes).await?;
        Ok(done)
    }

    /// A lock that is granted here keeps out this peer's other clients. It cannot bind anyone
    /// elsewhere. The caller holds the queue's turn.
    async fn change_locks(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        changes: &[LockChange],
    ) -> Result<()> {
        let mut is_changed = false;
        for change in changes {
            let is_at_owner =
                |token| self.ledger.lock_with(token).is_some_and(|held| held.at_owner);
            match change {
                LockChange::Grant(_, lock) | LockChange::Refresh(_, lock) => {
                    self.ledger.hold(permit, lock.clone(), is_at_owner(&lock.token), true);
                    is_changed = true;
                }
                LockChange::Release(_, token) if is_at_owner(token) => {
                    let unlock = Pending::of(Step::Unlock { token: token.clone() }, None);
                    self.enqueue(permit, conditions, unlock, None).await?;
                }
                _ => {}
            }
            is_changed |= self.ledger.end_locks(owner(permit), change);
        }
        if is_changed {
            self.on_disk(|cache| cache.ledger.flush()).await?;
        }
        Ok(())
    }

    /// The caller holds the queue's turn.
    pub(super) async fn enqueue(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        pending: Pending,
        spool: Option<Spool>,
    ) -> Result<Done> {
        let Pending { step, old, to, inside, is_conditional } = pending;
        let spool = spool.unwrap_or_else(|| self.spool(None));
        let seen = old.as_ref().and_then(|old| Timestamp::from_second(old.meta.modified).ok());
        let made = self.queue.next_time(seen);
        let new = match step {
            Step::Write { size, modified, .. } => Some((NodeKind::File, size, modified)),
            Step::Touch => Some((NodeKind::File, 0, None)),
            Step::MakeFolder => Some((NodeKind::Folder, 0, None)),
            _ => None,
        };
        let done = Done::at(old.is_some());
        let shows = new.map(|(kind, size, modified)| {
            let before = old.unwrap_or_else(|| Entry::placeholder(permit.path(), kind, 0));
            let meta = Meta {
                size,
                modified: modified.unwrap_or(made.as_second()),
                created: made.as_second(),
                etag: Some(ETag(u64::from_le_bytes(spool.id.0))),
                ..before.meta
            };
            Entry { meta, locks: Vec::new(), ..before }
        });
        let done = Done { meta: shows.as_ref().map(|entry| entry.meta), ..done };
        let write = Queued {
            id: spool.id,
            made,
            user: permit.user().clone(),
            limit: permit.subject().limit.clone(),
            owner: owner(permit),
            pool: permit.layer().exposure.pool.as_ref().map(|mark| mark.id),
            place: Place::of(permit),
            step,
            to,
            inside,
            tokens: conditions.tokens.clone(),
            is_conditional: is_conditional || conditions.bind_at_replay(),
            shows,
            refused: None,
        };
        // What the write is laid over has to outlive a crash as surely as the write does.
        self.on_disk(move |cache| {
            cache.known.flush()?;
            cache.queue.push(write, spool, &cache.blobs)
        })
        .await?;
        self.monitor.wake();
        Ok(done)
    }
}

/// A replay replaces only a file, and only with a file.
pub fn check_replaceable(target: &CachedNode, is_source_folder: bool, away: &Error) -> Result<()> {
    if target.exists() && (is_source_folder || target.is_folder()) {
        return Err(needs_owner(away.clone(), "replacing a folder, or replacing a file with one,"));
    }
    Ok(())
}

pub fn cannot_be_queued(path: &VoPath) -> Error {
    Kind::Internal.because(format_args!("the queue has no form for this change to {path}"))
}
