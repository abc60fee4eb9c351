//! Taking a change while its owner is away: the owner's checks are made against what shows here,
//! and the change is queued with the versions that its user had seen.

use jiff::Timestamp;
use voms::{Right, VoPath};

use super::{
    Cache, known::Knowledge, overlay::Origin, owner, queue::Queued, spool::Spool,
    through::needs_owner,
};
use crate::{
    backend::{
        Conditions, Done, ETag, Edit, Entry, Lock, MAX_PROPERTY_BYTES, Meta, Patch, Place,
        Property, Step, Tags, Transfer, Write,
    },
    error::{Error, Kind, Result, blocking},
    namespace::NodeKind,
    owner::locks::{self, locked, new_token},
    pep::Permit,
};

/// A change that has passed its checks.
pub struct Plan {
    step: Step,
    /// What it replaces or changes.
    pub old: Option<Entry>,
    to: Option<VoPath>,
    inside: Vec<(VoPath, Option<ETag>)>,
}

impl Plan {
    pub fn of(step: Step, old: Option<Entry>) -> Self {
        Self { step, old, to: None, inside: Vec::new() }
    }
}

fn check(conditions: &Conditions, permit: &Permit, entry: Option<&Entry>) -> Result<()> {
    conditions.check(
        permit.path(),
        entry.map(|entry| &entry.meta),
        entry.map_or(&[], |entry| &entry.locks),
    )
}

impl Cache {
    /// What is at a path that is about to be made or replaced. What nothing is known of counts as
    /// free: if it is not, the owner keeps both.
    pub(super) fn target(&self, permit: &Permit) -> Result<Option<Entry>> {
        if let Knowledge::Present(entry) = self.recall(permit) {
            return Ok(Some(entry));
        }
        match permit.parent().map(|folder| self.recall(&folder)) {
            Some(Knowledge::Unknown) | None => Ok(None),
            Some(Knowledge::Present(folder)) if folder.meta.is_folder() => Ok(None),
            Some(_) => Err(Kind::Conflict.because(format_args!(
                "the folder for {} does not exist: make it first",
                permit.path()
            ))),
        }
    }

    pub(super) fn existing(&self, permit: &Permit, away: &Error) -> Result<Entry> {
        match self.recall(permit) {
            Knowledge::Present(entry) => Ok(entry),
            Knowledge::Absent if matches!(self.trace(permit).origin, Origin::Gone) => {
                Err(Error::not_found(permit.path()))
            }
            _ => Err(away.clone()),
        }
    }

    /// The version that a write at the permit's path builds on: the one last read or written here,
    /// even if a later one has been listed.
    fn base(&self, permit: &Permit, shown: &Entry, conditions: &Conditions) -> Option<ETag> {
        let seen = match self.trace(permit).origin {
            Origin::Owner(origin) if !matches!(conditions.matches, Some(Tags::These(_))) => {
                match self.known_at(permit, &origin) {
                    Knowledge::Present(item) => item.seen,
                    _ => None,
                }
            }
            _ => None,
        };
        seen.or(shown.meta.etag).filter(|_| !shown.meta.is_folder())
    }

    /// As at the owner, `i` lets a user finish the upload that they began.
    fn require_write(&self, permit: &Permit, entry: &Entry) -> Result<()> {
        let unfinished =
            entry.meta.size == 0 || entry.locks.iter().any(|lock| lock.holder == *permit.user());
        let is_theirs = matches!(self.trace(permit).origin, Origin::Queued(write) if write.user == *permit.user());
        permit.require_any(if unfinished && is_theirs && !entry.meta.is_folder() {
            &[Right::Write, Right::Insert]
        } else {
            &[Right::Write]
        })
    }

    /// Returns what the write replaces.
    pub(super) fn plan_write(&self, permit: &Permit, request: &Write) -> Result<Option<Entry>> {
        let old = self.target(permit)?;
        match &old {
            Some(old) if old.meta.is_folder() => {
                return Err(Kind::Unsuitable.because(format_args!("{} is a folder", permit.path())));
            }
            Some(old) => self.require_write(permit, old)?,
            None if permit.is_root() && permit.layer().exposure.kind == NodeKind::Folder => {
                return Err(Kind::Unsuitable.because(format_args!("{} is a folder", permit.path())));
            }
            None if matches!(self.recall(permit), Knowledge::Absent) => {
                permit.require(Right::Insert)?
            }
            None if request.conditions.matches.is_some() => {
                return Err(Kind::Unavailable.because(format_args!(
                    "only the owner, who is away, knows the version of {}",
                    permit.path()
                )));
            }
            None => {}
        }
        check(&request.conditions, permit, old.as_ref())?;
        self.check_locks(permit, &request.conditions.tokens, false).map(|()| old)
    }

    pub(super) async fn queue_write(
        &self,
        permit: &Permit,
        request: Write,
        spool: Spool,
    ) -> Result<Done> {
        let spool = blocking(move || spool.close()).await?;
        let size = spool.hasher.count();
        if let Some(length) = request.length.filter(|length| *length != size) {
            return Err(Kind::Invalid.because(format_args!(
                "{}: {size} bytes came, of {length} announced",
                permit.path()
            )));
        }
        let _turn = self.queue.turn.lock().await;
        let old = self.plan_write(permit, &request)?;
        let base = old.as_ref().and_then(|old| self.base(permit, old, &request.conditions));
        let step = Step::Write {
            base,
            size,
            hash: spool.hasher.finalize().to_string(),
            modified: request.modified,
        };
        self.enqueue(permit, &request.conditions, Plan::of(step, old), Some(spool)).await
    }

    /// The caller holds the queue's turn.
    pub(super) async fn enqueue(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        plan: Plan,
        spool: Option<Spool>,
    ) -> Result<Done> {
        let Plan { step, old, to, inside } = plan;
        let spool = spool.unwrap_or_else(|| self.spool(None));
        let made = self
            .queue
            .next_time(old.as_ref().and_then(|old| Timestamp::from_second(old.meta.modified).ok()));
        let new = match step {
            Step::Write { size, modified, .. } => Some((NodeKind::File, size, modified)),
            Step::Touch => Some((NodeKind::File, 0, None)),
            Step::MakeFolder => Some((NodeKind::Folder, 0, None)),
            _ => None,
        };
        let shows = new.map(|(kind, size, modified)| {
            let before = old.clone().unwrap_or_else(|| {
                Entry::placeholder(permit.path(), kind, made.as_millisecond().max(0) as u64)
            });
            let (etag, modified) =
                (Some(ETag(u64::from_le_bytes(spool.id.0))), modified.unwrap_or(made.as_second()));
            Entry {
                meta: Meta { size, modified, etag, ..before.meta },
                locks: Vec::new(),
                ..before
            }
        });
        let done = Done {
            created: old.is_none(),
            meta: shows.as_ref().map(|entry| entry.meta),
            ..Done::default()
        };
        let (id, user, tokens) = (spool.id, permit.user().clone(), conditions.tokens.clone());
        let write = Queued {
            id,
            made,
            user,
            limit: permit.subject().limit.clone(),
            owner: owner(permit),
            pool: permit.layer().exposure.pool.as_ref().map(|mark| mark.id),
            place: Place::of(permit),
            step,
            to,
            inside,
            tokens,
            shows,
            refused: None,
        };
        // What the write is laid over has to outlive a crash as surely as the write does.
        self.on_disk(move |cache| {
            cache.known.flush().and_then(|()| cache.queue.push(write, spool, &cache.blobs))
        })
        .await?;
        self.monitor.wake();
        Ok(done)
    }

    pub(super) async fn queue_edit(
        &self,
        permit: &Permit,
        conditions: Conditions,
        edit: Edit,
        away: Error,
    ) -> Result<Done> {
        let _turn = self.queue.turn.lock().await;
        let plan = match edit {
            Edit::MakeFolder if permit.reserves() => {
                return Err(needs_owner(away, "reserving a folder"));
            }
            Edit::MakeFolder => self.plan_folder(permit, &conditions)?,
            Edit::Delete { unchanged: Some(_) } => return Err(away),
            Edit::Delete { .. } => self.plan_delete(permit, &conditions, &away)?,
            Edit::CheckDelete => {
                return self.plan_delete(permit, &conditions, &away).map(|_| Done::default());
            }
            Edit::Patch(patch) => self.plan_patch(permit, &conditions, patch, &away)?,
            Edit::Lock { shared, deep, owner, seconds } => {
                let (root, holder, seconds) = (
                    permit.path().clone(),
                    permit.user().clone(),
                    seconds.clamp(1, locks::MAX_SECONDS),
                );
                return self
                    .lock(
                        permit,
                        &conditions,
                        Lock { token: new_token(), root, holder, shared, deep, owner, seconds },
                    )
                    .await;
            }
            Edit::Refresh { seconds } => {
                let held = self.own_lock(permit, &conditions.tokens).ok_or(away)?;
                let lock = Lock { seconds: seconds.clamp(1, locks::MAX_SECONDS), ..held.lock };
                self.ledger.hold(permit, lock.clone(), held.at_owner, true);
                return self.flush_locks(Done { lock: Some(lock), ..Done::default() }).await;
            }
            Edit::Unlock { token } => {
                if self.own_lock(permit, std::slice::from_ref(&token)).ok_or(away)?.at_owner {
                    self.enqueue(
                        permit,
                        &conditions,
                        Plan::of(Step::Unlock { token: token.clone() }, None),
                        None,
                    )
                    .await?;
                }
                self.ledger.release(|held| held.lock.token == token);
                return self.flush_locks(Done::default()).await;
            }
        };
        self.enqueue(permit, &conditions, plan, None).await
    }

    pub(super) fn plan_folder(&self, permit: &Permit, conditions: &Conditions) -> Result<Plan> {
        permit.require(Right::Insert)?;
        if permit.is_root() || self.target(permit)?.is_some() {
            return Err(Kind::Unsuitable.because(format_args!("{} exists already", permit.path())));
        }
        check(conditions, permit, None)?;
        self.check_locks(permit, &conditions.tokens, false)
            .map(|()| Plan::of(Step::MakeFolder, None))
    }

    fn plan_patch(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        patch: Patch,
        away: &Error,
    ) -> Result<Plan> {
        let old = self.existing(permit, away)?;
        self.require_write(permit, &old)?;
        check(conditions, permit, Some(&old))?;
        self.check_locks(permit, &conditions.tokens, false)?;
        let mut properties = old.properties.clone();
        patch.apply_to(&mut properties);
        if properties.iter().map(Property::weight).sum::<usize>() > MAX_PROPERTY_BYTES {
            return Err(Kind::Full.because(format_args!(
                "the properties of {} may take {} KiB",
                permit.path(),
                MAX_PROPERTY_BYTES >> 10
            )));
        }
        let base = self.base(permit, &old, conditions);
        Ok(Plan::of(Step::Patch { patch, base }, Some(old)))
    }

    /// What is at a path that is about to leave its folder.
    fn removable(&self, permit: &Permit, conditions: &Conditions, away: &Error) -> Result<Entry> {
        if permit.is_root() {
            return Err(Kind::Denied.because(format_args!(
                "{} is an exposure: its owner removes it with `vofs unexpose`",
                permit.path()
            )));
        }
        let old = self.existing(permit, away)?;
        check(conditions, permit, Some(&old))?;
        self.check_locks(permit, &conditions.tokens, false).map(|()| old)
    }

    fn plan_delete(&self, permit: &Permit, conditions: &Conditions, away: &Error) -> Result<Plan> {
        let (old, mut inside) = (self.removable(permit, conditions, away)?, Vec::new());
        let mut folders = Vec::from_iter(old.meta.is_folder().then(|| permit.clone()));
        while let Some(folder) = folders.pop() {
            let unseen = || {
                needs_owner(
                    away.clone(),
                    &format!("deleting {}, which was never listed here,", folder.path()),
                )
            };
            for entry in self.recall_inside(&folder).ok_or_else(unseen)? {
                let child = folder.child(&entry.name)?;
                child.require(Right::Delete)?;
                inside.push((
                    child.path().clone(),
                    self.base(&child, &entry, &Conditions::default()),
                ));
                folders.extend(entry.meta.is_folder().then_some(child));
            }
        }
        inside.reverse();
        let base = self.base(permit, &old, conditions);
        Ok(Plan { inside, ..Plan::of(Step::Delete { base }, Some(old)) })
    }

    /// What a file or, if `is_folder`, a folder would replace at the target of a move or copy.
    pub(super) fn replaced(
        &self,
        to: &Permit,
        request: &Transfer,
        is_folder: bool,
        away: &Error,
    ) -> Result<Option<Entry>> {
        let old = self.target(to)?;
        check(&request.target, to, old.as_ref())?;
        if old.is_some() && !request.overwrite {
            return Err(Kind::Precondition.because(format_args!("{} exists already", to.path())));
        }
        if let Some(old) = &old {
            to.require(Right::Write)?;
            if is_folder || old.meta.is_folder() {
                return Err(needs_owner(away.clone(), "replacing a folder, or with one,"));
            }
        }
        self.check_locks(to, &request.conditions.tokens, false).map(|()| old)
    }

    pub(super) async fn queue_move(
        &self,
        from: &Permit,
        to: &Permit,
        request: &Transfer,
        away: Error,
    ) -> Result<Done> {
        let _turn = self.queue.turn.lock().await;
        let source = self.removable(from, &request.conditions, &away)?;
        let old = self.replaced(to, request, source.meta.is_folder(), &away)?;
        // Entries below a folder would have to be checked one by one, and not all may be known here.
        let is_plain = !source.meta.is_folder() || (from.is_uniform() && to.is_uniform());
        if !from.layer().is(to.layer()) || !is_plain {
            return Err(needs_owner(away, "this move"));
        }
        let replaces = old.as_ref().and_then(|old| self.base(to, old, &request.target));
        let step = Step::Move {
            base: self.base(from, &source, &request.conditions),
            replaces,
            steps_aside: false,
        };
        self.enqueue(
            from,
            &request.conditions,
            Plan { to: Some(to.path().clone()), ..Plan::of(step, old) },
            None,
        )
        .await
    }

    /// Refuses a lock that clashes with one granted through this peer. With `local_only`, those that
    /// the owner knows of are left to it.
    pub(super) fn admit_lock(
        &self,
        permit: &Permit,
        shared: bool,
        deep: bool,
        local_only: bool,
    ) -> Result<()> {
        let others = self.ledger.locks(permit, deep);
        let clash =
            others.iter().find(|held| (held.local || !local_only) && !(held.lock.shared && shared));
        clash.map_or(Ok(()), |held| Err(locked(&held.lock)))
    }

    fn own_lock(&self, permit: &Permit, tokens: &[String]) -> Option<super::ledger::Held> {
        let locks = self.ledger.locks(permit, false);
        locks
            .into_iter()
            .find(|held| held.lock.holder == *permit.user() && tokens.contains(&held.lock.token))
    }

    /// A lock that keeps out this peer's other clients. It cannot bind anyone elsewhere.
    async fn lock(&self, permit: &Permit, conditions: &Conditions, lock: Lock) -> Result<Done> {
        let old = self.target(permit)?;
        old.as_ref()
            .map_or_else(|| permit.require(Right::Insert), |old| self.require_write(permit, old))?;
        check(conditions, permit, old.as_ref())?;
        self.admit_lock(permit, lock.shared, lock.deep, false)?;
        if lock.owner.len() > locks::MAX_OWNER_BYTES
            || self.ledger.read(|state| state.locks.len()) >= locks::MAX_PER_USER
        {
            return Err(Kind::Full.because("the lock is over this peer's limits on locks"));
        }
        let done = match old {
            None if !permit.is_root() => {
                self.enqueue(permit, conditions, Plan::of(Step::Touch, None), None).await?
            }
            _ => Done::default(),
        };
        self.ledger.hold(permit, lock.clone(), false, true);
        self.flush_locks(Done { lock: Some(lock), ..done }).await
    }

    async fn flush_locks(&self, done: Done) -> Result<Done> {
        self.on_disk(|cache| cache.ledger.flush()).await.map(|()| done)
    }
}
