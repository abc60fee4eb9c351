//! Changes go through to the owner. They are queued if it is away, or if earlier ones at the same
//! path still wait, which they must not overtake.

use voms::Right;

use super::{Cache, is_away, owner, spool::Spool};
use crate::{
    backend::{Conditions, Done, Edit, Owners, Transfer, Write, needs},
    error::{Error, Kind, Result},
    owner::locks::locked,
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

    /// Refuses a change that a lock granted through this peer stands in the way of. With
    /// `local_only`, those that the owner knows of are left to it.
    pub(super) fn check_locks(
        &self,
        permit: &Permit,
        tokens: &[String],
        local_only: bool,
    ) -> Result<()> {
        let all = self.ledger.locks(permit, true);
        let submitted = |root: &voms::VoPath| {
            all.iter().any(|held| {
                held.lock.root == *root
                    && held.lock.holder == *permit.user()
                    && tokens.contains(&held.lock.token)
            })
        };
        let blocking = all
            .iter()
            .filter(|held| held.local || !local_only)
            .find(|held| !submitted(&held.lock.root));
        blocking.map_or(Ok(()), |held| Err(locked(&held.lock)))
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
        self.check_locks(permit, &request.conditions.tokens, true)?;
        let way = self.way(&[permit]).await;
        if !self.may_queue(permit) {
            return way?
                .write(permit, request, body)
                .await
                .inspect(|done| self.note_written(permit, done.meta));
        }
        let spool = self.spool(request.length);
        let spool = match way {
            Err(_) => {
                spool.check()?;
                self.plan_write(permit, &request)?;
                spool.fill(body).await?
            }
            // The contents are kept as they pass: to read back, and in case the owner goes midway.
            Ok(owners) => {
                let (filling, copy) = spool.tee(body);
                let sent = async {
                    let done = owners.write(permit, request.clone(), copy).await;
                    if is_away(&done) { Ok(None) } else { done.map(Some) }
                };
                match tokio::try_join!(biased; filling, sent)? {
                    (spool, Some(done)) => return self.keep_written(permit, spool, done).await,
                    (spool, None) => spool,
                }
            }
        };
        self.queue_write(permit, request, spool).await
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

    fn end_locks(&self, permit: &Permit) {
        self.ledger.release(|held| {
            held.owner == owner(permit) && held.lock.root.starts_with(permit.path())
        });
    }

    pub(super) async fn edit_through(
        &self,
        permit: &Permit,
        conditions: Conditions,
        edit: Edit,
    ) -> Result<Done> {
        permit.require_any(edit.needs())?;
        let conditions = self.ledger.translate(permit, conditions);
        let named = match &edit {
            Edit::Refresh { .. } => conditions.tokens.clone(),
            Edit::Unlock { token } => vec![token.clone()],
            Edit::Lock { shared, deep, .. } => {
                self.admit_lock(permit, *shared, *deep, true).map(|()| Vec::new())?
            }
            _ => self.check_locks(permit, &conditions.tokens, true).map(|()| Vec::new())?,
        };
        let is_local = self
            .ledger
            .locks(permit, false)
            .iter()
            .any(|held| held.local && named.contains(&held.lock.token));
        let answer = match self.way(&[permit]).await {
            Ok(_) if is_local => Err(Kind::Unavailable.because("the lock is this peer's own")),
            Ok(owners) => owners
                .edit(permit, conditions.clone(), edit.clone())
                .await
                .inspect(|done| self.note_edited(permit, &edit, done)),
            Err(away) => Err(away),
        };
        let deletes = matches!(edit, Edit::Delete { .. });
        let done = match answer {
            Err(away) if away.kind == Kind::Unavailable && self.may_queue(permit) => {
                self.queue_edit(permit, conditions, edit, away).await?
            }
            answer => answer?,
        };
        if deletes {
            self.end_locks(permit);
        }
        Ok(done)
    }

    pub(super) async fn transfer_through(
        &self,
        from: &Permit,
        to: &Permit,
        mut request: Transfer,
    ) -> Result<Done> {
        request.source_needs().iter().try_for_each(|right| from.require(*right))?;
        to.require_any(needs::CREATE)?;
        request.conditions = self.ledger.translate(from, request.conditions);
        request.target = self.ledger.translate(to, request.target);
        let mut changed = [to].into_iter().chain(request.moving.then_some(from));
        changed
            .try_for_each(|permit| self.check_locks(permit, &request.conditions.tokens, true))?;
        let answer =
            async { self.way(&[from, to]).await?.transfer(from, to, request.clone()).await };
        let done = match answer.await {
            Ok(done) => {
                if request.moving {
                    self.note_moved(from, to, done.meta)
                } else {
                    self.note_copied(to, done.meta)
                }
                done
            }
            Err(error) if error.kind != Kind::Unavailable || !self.may_queue(to) => {
                return Err(error);
            }
            Err(away) if request.moving => self.queue_move(from, to, &request, away).await?,
            Err(away) => {
                self.queue_copy(
                    to,
                    &request,
                    self.export_cached(from, &request, away.clone())?,
                    away,
                )
                .await?
            }
        };
        if request.moving {
            self.end_locks(from);
        }
        Ok(done)
    }
}

/// For what cannot be done without the owner.
pub fn needs_owner(away: Error, what: &str) -> Error {
    away.about(format_args!("{what} needs the owner"))
}
