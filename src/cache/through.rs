//! Changes go through to the owner. They are queued if it is away, or if earlier ones at the same
//! path still wait, which they must not overtake.

use voms::Right;

use super::{Cache, is_away, known::Knowledge, owner, spool::Spool};
use crate::{
    backend::{Conditions, Done, Edit, Owners, Transfer, Write, needs, verify_body},
    error::{Error, Kind, Result},
    owner::{LockChange, LockScope, PathKey},
    pep::Permit,
    streams::ByteStream,
};

impl Cache {
    /// The way to the owner, if a change at these paths may take it now.
    pub(super) async fn way(&self, permits: &[&Permit]) -> Result<&dyn Owners> {
        let waits = || permits.iter().find(|permit| self.queue.touches(permit));
        self.owners()?;
        if waits().is_some() {
            self.monitor.hurry(owner(permits[0])).await;
        }
        match waits() {
            Some(permit) => Err(Kind::Unavailable.because(format_args!(
                "earlier writes to {} are waiting: see `vofs status`",
                permit.path()
            ))),
            None => self.owners(),
        }
    }

    /// Refuses a change that a lock stands in the way of, if the owner does not know of that lock.
    /// `scope` is given whether the path exists.
    pub(super) fn check_local_locks(
        &self,
        permit: &Permit,
        scope: fn(bool) -> LockScope,
        tokens: &[String],
    ) -> Result<()> {
        let locks = self.ledger.local_locks(permit);
        if locks.is_empty() {
            return Ok(());
        }
        let scope = scope(matches!(self.recall(permit), Knowledge::Present(_)));
        locks.check(&PathKey::of_shared(permit.path()), scope, permit.user(), tokens, permit.now())
    }

    /// Whether a write by the permit's user may wait on this peer's disk.
    pub(super) fn may_queue(&self, permit: &Permit) -> bool {
        *permit.user() == self.own.user || self.own_user_has(permit, Right::Read)
    }

    pub(super) async fn write_through(
        &self,
        permit: &Permit,
        mut request: Write,
        body: ByteStream,
    ) -> Result<Done> {
        permit.require_any(needs::WRITE)?;
        request.conditions = self.ledger.translate(permit, request.conditions);
        self.check_local_locks(permit, LockScope::of_change, &request.conditions.tokens)?;
        let body = verify_body(body, permit.path(), request.length, None);
        let way = self.way(&[permit]).await;
        if !self.may_queue(permit) {
            return way?
                .write(permit, request, body)
                .await
                .inspect(|done| self.note_written(permit, done.meta));
        }
        let spool = self.spool(request.length);
        let (spool, away) = match way {
            Err(away) => {
                spool.check()?;
                self.ask_rules(permit, &away, |rules, _| rules.plan_write(permit, &request, 0))?;
                (spool.fill(body).await?, away)
            }
            // The contents are kept as they pass: to read back, and in case the owner goes midway.
            Ok(owners) => {
                let (filling, copy) = spool.tee(body);
                let sent = async {
                    let done = owners.write(permit, request.clone(), copy).await;
                    if is_away(&done) { Ok(done) } else { done.map(Ok) }
                };
                match tokio::try_join!(biased; filling, sent)? {
                    (spool, Ok(done)) => return self.keep_written(permit, spool, done).await,
                    (spool, Err(away)) => (spool, away),
                }
            }
        };
        self.queue_write(permit, request, spool, &away).await
    }

    async fn keep_written(&self, permit: &Permit, mut spool: Spool, done: Done) -> Result<Done> {
        let (permit, meta) = (permit.clone(), done.meta);
        let kept = self.on_disk(move |cache| {
            spool.room.give_back();
            cache.adopt(&permit, meta, &spool.path);
            Ok(())
        });
        kept.await.map(|()| done)
    }

    /// The owner has ended the locks on what it removed, and this ends the ones that are only here.
    fn note_removed(&self, permit: &Permit) {
        let removed = LockChange::EndAtAndBelow(PathKey::of_shared(permit.path()));
        self.ledger.end_locks(owner(permit), &removed);
    }

    pub(super) async fn edit_through(
        &self,
        permit: &Permit,
        conditions: Conditions,
        edit: Edit,
    ) -> Result<Done> {
        permit.require_any(edit.needs())?;
        let conditions = self.ledger.translate(permit, conditions);
        let tokens = &conditions.tokens;
        let is_local = |token: &String| self.ledger.lock_with(token).is_some_and(|held| held.local);
        let mut is_for_local_lock = false;
        match &edit {
            Edit::Refresh { .. } => is_for_local_lock = tokens.iter().any(is_local),
            Edit::Unlock { token } => is_for_local_lock = is_local(token),
            Edit::Lock { shared, deep, .. } => {
                let key = PathKey::of_shared(permit.path());
                self.ledger.local_locks(permit).check_compatible(
                    &key,
                    *shared,
                    *deep,
                    permit.now(),
                )?;
            }
            Edit::Patch(_) => self.check_local_locks(permit, |_| LockScope::Itself, tokens)?,
            Edit::MakeFolder | Edit::Delete { .. } | Edit::CheckDelete => {
                self.check_local_locks(permit, |_| LockScope::Name, tokens)?;
            }
        }
        if is_for_local_lock {
            let unasked =
                Kind::Unavailable.because("this lock was granted while the owner was away");
            return self.queue_edit(permit, conditions, edit, unasked).await;
        }
        let answer = async {
            self.way(&[permit]).await?.edit(permit, conditions.clone(), edit.clone()).await
        };
        match answer.await {
            Ok(done) => {
                self.note_edited(permit, &edit, &done);
                if matches!(edit, Edit::Delete { .. }) {
                    self.note_removed(permit);
                }
                Ok(done)
            }
            Err(away) if away.is_offline() && self.may_queue(permit) => {
                self.queue_edit(permit, conditions, edit, away).await
            }
            Err(error) => Err(error),
        }
    }

    pub(super) async fn transfer_through(
        &self,
        from: &Permit,
        to: &Permit,
        mut request: Transfer,
    ) -> Result<Done> {
        from.require_all(request.source_needs())?;
        to.require_any(needs::CREATE)?;
        request.conditions = self.ledger.translate(from, request.conditions);
        request.target = self.ledger.translate(to, request.target);
        if request.moving {
            self.check_local_locks(from, |_| LockScope::Name, &request.conditions.tokens)?;
        }
        self.check_local_locks(to, LockScope::of_replacement, &request.conditions.tokens)?;
        let answer =
            async { self.way(&[from, to]).await?.transfer(from, to, request.clone()).await };
        match answer.await {
            Ok(done) if request.moving => {
                self.note_moved(from, to, done.meta);
                self.note_removed(from);
                Ok(done)
            }
            Ok(done) => {
                self.note_copied(to, done.meta);
                Ok(done)
            }
            Err(error) if !error.is_offline() || !self.may_queue(to) => Err(error),
            Err(away) if request.moving => self.queue_move(from, to, &request, away).await,
            Err(away) => {
                let pieces = self.export_cached(from, &request, &away)?;
                self.queue_copy(to, &request, pieces, away).await
            }
        }
    }
}

/// For what cannot be done without the owner.
pub fn needs_owner(away: Error, what: &str) -> Error {
    away.about(format_args!("{what} needs the owner"))
}
