//! Changes go straight to the owner. They are queued if the owner is unreachable, or if earlier
//! writes at the same path are still waiting, because they must not overtake those.

mod merging;
mod offline;
mod offline_copy;
mod pending;

use std::sync::Arc;

pub use offline::OfflineWriter;
pub use offline_copy::OfflineCopier;
use voms::{Right, Serial};

use super::{
    own_user::OwnUser,
    owners::{OwnerAccess, earlier_writes_waiting, is_unreachable, needs_owner, owner_of},
    read::EntryReader,
    recorder::Recorder,
    replay::ReplaySchedule,
    stores::{Lookup, Spool, Stores},
    view::Overlay,
};
use crate::{
    backend::{Conditions, Done, Edit, Owners, Piece, Transfer, Write, needs, verify_body},
    error::{Error, Kind, Result, blocking},
    owner::{LockChange, LockScope, PathKey},
    pep::Permit,
    streams::{ByteStream, TryStream},
};

const MAX_STANDBY_REQUESTS: usize = 4;

pub struct WriteThrough {
    pub stores: Arc<Stores>,
    pub owners: OwnerAccess,
    pub own_user: OwnUser,
    pub overlay: Arc<Overlay>,
    pub entries: Arc<EntryReader>,
    pub recorder: Arc<Recorder>,
    pub replay_schedule: Arc<ReplaySchedule>,
    pub offline: Arc<OfflineWriter>,
    pub offline_copier: OfflineCopier,
}

impl WriteThrough {
    pub async fn write(
        &self,
        permit: &Permit,
        mut request: Write,
        body: ByteStream,
    ) -> Result<Done> {
        permit.require_any(needs::WRITE)?;
        request.conditions = self.stores.translate_conditions(permit, request.conditions);
        self.check_local_locks(permit, LockScope::of_change, &request.conditions.tokens)?;
        let body = verify_body(body, permit.path(), request.length, None);
        let owners = self.owners_if_ready(&[permit]).await;
        self.stores.aliases.resolve_in(&mut request.conditions);
        if !self.own_user.allows_queueing(permit) {
            let done = owners?.write(permit, request, body).await?;
            self.recorder.record_change(permit, done.meta);
            return Ok(done);
        }
        let spool = self.stores.queue.new_spool(Serial::random(), request.length);
        let (spool, offline_error, sent_as) = match owners {
            Err(error) => {
                // A write that is sure to be refused is refused before its contents are received.
                spool.check()?;
                self.ask_standby_if_unknown(permit).await?;
                self.overlay
                    .run_rules(permit, &error, |rules, _| rules.plan_write(permit, &request, 0))?;
                (spool.receive(body).await?, error, None)
            }
            // The contents are spooled as they are sent. They are then cached or, if the owner
            // becomes unreachable midway, queued.
            Ok(owners) => {
                let attempt = self.stores.attempts.begin(permit, spool.id);
                request.conditions.request_id = attempt.request_id();
                let (receive, copy) = spool.tee(body);
                let send = async {
                    let answer = owners.write(permit, request.clone(), copy).await;
                    // Only a refusal ends the spooling early.
                    if is_unreachable(&answer) { Ok(answer) } else { answer.map(Ok) }
                };
                let (spool, answer) = tokio::try_join!(biased; receive, send)?;
                let sent_as = attempt.end(&answer, |_| true);
                match answer {
                    Ok(done) => {
                        if request.conditions.tokens.is_empty() {
                            self.stores.locks.forget_lifted(permit);
                        }
                        return self.cache_upload(permit, spool, done).await;
                    }
                    Err(error) => (spool, error, sent_as),
                }
            }
        };
        let queue = async {
            self.ask_standby_if_unknown(permit).await?;
            self.offline.write(permit, request, spool, &offline_error, sent_as).await
        };
        self.cancel_unless_queued(permit, None, sent_as, queue.await).await
    }

    async fn cache_upload(&self, permit: &Permit, mut spool: Spool, done: Done) -> Result<Done> {
        let recorder = self.recorder.clone();
        let permit = permit.clone();
        blocking(move || {
            spool.space.release();
            recorder.record_written_version(&permit, done.meta);
            recorder.cache_upload(&permit, done.meta, &spool.path);
            Ok(done)
        })
        .await
    }

    pub async fn edit(&self, permit: &Permit, conditions: Conditions, edit: Edit) -> Result<Done> {
        permit.require_any(edit.needs())?;
        let conditions = self.stores.translate_conditions(permit, conditions);
        self.check_edit_against_local_locks(permit, &edit, &conditions.tokens)?;
        if self.is_edit_of_local_lock(&edit, &conditions.tokens) {
            let reason =
                Kind::Unavailable.because("this lock was granted while the owner was unreachable");
            return self.offline.edit(permit, conditions, edit, reason, None).await;
        }
        if self.writes_back(permit) {
            let queued =
                self.offline.edit(permit, conditions.clone(), edit.clone(), written_back(), None);
            match queued.await {
                Err(error) if error.is_offline() => {}
                done => return done,
            }
        }
        let has_receipt = |done: &Done| match edit {
            Edit::MakeFolder => !permit.reserves(),
            Edit::Delete { .. } | Edit::DeleteEmptyFolder | Edit::Patch(_) => true,
            Edit::Lock { .. } => done.created,
            Edit::CheckDelete | Edit::Refresh { .. } | Edit::Unlock { .. } => false,
        };
        let (answer, sent_as) = match self.owners_if_ready(&[permit]).await {
            Ok(owners) => {
                let attempt = self.stores.attempts.begin(permit, Serial::random());
                let mut sent =
                    Conditions { request_id: attempt.request_id(), ..conditions.clone() };
                self.stores.aliases.resolve_in(&mut sent);
                let answer = owners.edit(permit, sent, edit.clone()).await;
                let sent_as = attempt.end(&answer, has_receipt);
                (answer, sent_as.filter(|_| has_receipt(&Done::at(false))))
            }
            Err(error) => (Err(error), None),
        };
        match answer {
            Ok(done) => {
                self.recorder.record_edit(permit, &edit, &done);
                if edit.deletes() {
                    self.end_locks_under(permit);
                }
                Ok(done)
            }
            Err(error) if error.is_offline() && self.own_user.allows_queueing(permit) => {
                let queue = async {
                    self.ask_standby_if_unknown(permit).await?;
                    self.offline.edit(permit, conditions, edit, error, sent_as).await
                };
                self.cancel_unless_queued(permit, None, sent_as, queue.await).await
            }
            Err(error) => Err(error),
        }
    }

    pub async fn transfer(
        &self,
        from: &Permit,
        to: &Permit,
        mut request: Transfer,
    ) -> Result<Done> {
        from.require_all(request.source_needs())?;
        to.require_any(needs::CREATE)?;
        request.conditions = self.stores.translate_conditions(from, request.conditions);
        request.target = self.stores.translate_conditions(to, request.target);
        if request.moving {
            self.check_local_locks(from, |_| LockScope::Name, &request.conditions.tokens)?;
        }
        self.check_local_locks(to, LockScope::of_replacement, &request.conditions.tokens)?;
        if request.moving && self.writes_back(from) {
            match self.offline.rename(from, to, request.clone(), written_back(), None).await {
                Err(error) if error.is_offline() => {}
                done => return done,
            }
        }
        let (answer, sent_as) = match self.owners_if_ready(&[from, to]).await {
            Ok(owners) => {
                self.stores.resolve_aliases(&mut request);
                let attempt = self.stores.attempts.begin(to, Serial::random());
                request.conditions.request_id = attempt.request_id();
                let answer = owners.transfer(from, to, request.clone()).await;
                let sent_as = attempt.end(&answer, |_| true);
                (answer, sent_as)
            }
            Err(error) => (Err(error), None),
        };
        match answer {
            Ok(done) if request.moving => {
                self.recorder.record_move(from, to, done.meta);
                self.end_locks_under(from);
                Ok(done)
            }
            Ok(done) => {
                self.recorder.record_copy(to, done.meta);
                Ok(done)
            }
            Err(error) if !error.is_offline() || !self.own_user.allows_queueing(to) => Err(error),
            Err(error) if request.moving => {
                let queue = async {
                    self.ask_standby_if_unknown(from).await?;
                    self.ask_standby_if_unknown(to).await?;
                    self.offline.rename(from, to, request, error, sent_as).await
                };
                self.cancel_unless_queued(from, Some(to), sent_as, queue.await).await
            }
            // The owner may have copied other versions than those that are cached, so a queued
            // copy cannot stand for this one.
            Err(error) if sent_as.is_some() => {
                self.cancel_unless_queued(to, None, sent_as, Err(error)).await
            }
            Err(error) => {
                self.ask_standby_if_unknown(to).await?;
                let pieces = self.offline_copier.export(from, &request, &error)?;
                self.offline_copier.import(to, &request, pieces, error).await
            }
        }
    }

    pub async fn export(&self, permit: &Permit, mut request: Transfer) -> Result<TryStream<Piece>> {
        permit.require_all(request.source_needs())?;
        request.conditions = self.stores.translate_conditions(permit, request.conditions);
        if request.moving {
            self.check_local_locks(permit, |_| LockScope::Name, &request.conditions.tokens)?;
        }
        let answer = match self.owners_if_ready(&[permit]).await {
            Ok(owners) => owners.export(permit, request.clone()).await,
            Err(error) => Err(error),
        };
        match answer {
            Err(error) if error.is_offline() && !request.moving => {
                self.offline_copier.export(permit, &request, &error)
            }
            answer => answer,
        }
    }

    /// A move between owners is never queued, because its source may be deleted only once the other
    /// owner has the copy.
    pub async fn import(
        &self,
        permit: &Permit,
        mut request: Transfer,
        pieces: TryStream<Piece>,
    ) -> Result<Done> {
        permit.require_any(needs::CREATE)?;
        request.target = self.stores.translate_conditions(permit, request.target);
        self.check_local_locks(permit, LockScope::of_replacement, &request.conditions.tokens)?;
        // The pieces can be read only once, so a ping first decides where they go.
        let reachable_owners = async {
            let owners = self.owners_if_ready(&[permit]).await?;
            owners.ping(owner_of(permit)).await?;
            Result::<_>::Ok(owners)
        };
        match reachable_owners.await {
            Ok(owners) => {
                self.stores.resolve_aliases(&mut request);
                let attempt = self.stores.attempts.begin(permit, Serial::random());
                request.conditions.request_id = attempt.request_id();
                let answer = owners.import(permit, request, pieces).await;
                let sent_as = attempt.end(&answer, |_| true);
                let done = self.cancel_unless_queued(permit, None, sent_as, answer).await?;
                self.recorder.record_copy(permit, done.meta);
                Ok(done)
            }
            Err(error) if !error.is_offline() || !self.own_user.allows_queueing(permit) => {
                Err(error)
            }
            Err(error) if request.moving => Err(needs_owner(error, "a move between owners")),
            Err(error) => self.offline_copier.import(permit, &request, pieces, error).await,
        }
    }

    /// A mount's change is queued even while its owner answers, unless only the owner can decide it.
    fn writes_back(&self, permit: &Permit) -> bool {
        permit.is_mount() && self.stores.is_caching_enabled()
    }

    /// Returns the result of queueing a change. If that failed, and the change may have reached
    /// the owner as `sent_as`, the failure is no refusal: a refused change has had no effect.
    async fn cancel_unless_queued(
        &self,
        permit: &Permit,
        to: Option<&Permit>,
        sent_as: Option<Serial>,
        queued: Result<Done>,
    ) -> Result<Done> {
        let (Some(id), Err(error)) = (sent_as, &queued) else { return queued };
        if self.own_user.allows_queueing(permit) {
            // The client is told the same whether or not there is room for this.
            let _ = self.offline.cancel(permit, to, id).await;
        }
        Err(outcome_unknown(permit, error))
    }

    /// The owners, if a change at these paths may be sent now. Writes that wait at those paths
    /// first get a short chance to be replayed.
    async fn owners_if_ready(&self, permits: &[&Permit]) -> Result<&dyn Owners> {
        let blocked = || permits.iter().find(|permit| self.stores.queue.affects(permit));
        self.owners.if_online()?;
        if blocked().is_some() {
            self.replay_schedule.wait_for_round(owner_of(permits[0])).await;
        }
        match blocked() {
            Some(permit) => Err(earlier_writes_waiting(permit)),
            None => self.owners.if_online(),
        }
    }

    /// A pool's standbys answer while its keeper is away, so the rules need not guess whether a
    /// name is free, or refuse to change a file because it was never listed.
    ///
    /// A peer that may have been the keeper does not guess even if nobody answers: its cache has
    /// not seen what its own clients wrote then.
    async fn ask_standby_if_unknown(&self, permit: &Permit) -> Result<()> {
        let pool = &permit.layer().exposure.pool;
        let may_ask = pool.as_ref().is_some_and(|pool| !pool.standbys.is_empty())
            && self.owners.if_online().is_ok()
            && permit.has(Right::List)
            && self.own_user.has(permit, Right::List);
        let is_unknown = || matches!(self.overlay.offline_entry(permit), Lookup::Unknown);
        // An answer is not cached if a replay has changed its folder meanwhile.
        for _ in 0..MAX_STANDBY_REQUESTS {
            if !may_ask || !is_unknown() {
                return Ok(());
            }
            match self.entries.stat(permit).await {
                Ok(_) => {}
                Err(error) if error.is_offline() && self.own_user.has_pool_key(permit) => {
                    return Err(error);
                }
                Err(_) => return Ok(()),
            }
        }
        if is_unknown() { Err(earlier_writes_waiting(permit)) } else { Ok(()) }
    }

    /// Refuses a change that conflicts with a local lock, which the owner may not know of. `scope`
    /// is given whether the path exists.
    fn check_local_locks(
        &self,
        permit: &Permit,
        scope: fn(bool) -> LockScope,
        tokens: &[String],
    ) -> Result<()> {
        let locks = self.stores.locks.local_table(permit);
        if locks.is_empty() {
            return Ok(());
        }
        let scope = scope(matches!(self.overlay.offline_entry(permit), Lookup::Present(_)));
        locks.check(&PathKey::of_shared(permit.path()), scope, permit.user(), tokens, permit.now())
    }

    fn check_edit_against_local_locks(
        &self,
        permit: &Permit,
        edit: &Edit,
        tokens: &[String],
    ) -> Result<()> {
        match edit {
            Edit::Refresh { .. } | Edit::Unlock { .. } => Ok(()),
            Edit::Lock { shared, deep, .. } => {
                let key = PathKey::of_shared(permit.path());
                let locks = self.stores.locks.local_table(permit);
                locks.check_compatible(&key, *shared, *deep, permit.now())
            }
            Edit::Patch(_) => self.check_local_locks(permit, |_| LockScope::Itself, tokens),
            Edit::MakeFolder
            | Edit::Delete { .. }
            | Edit::DeleteEmptyFolder
            | Edit::CheckDelete => self.check_local_locks(permit, |_| LockScope::Name, tokens),
        }
    }

    fn is_edit_of_local_lock(&self, edit: &Edit, tokens: &[String]) -> bool {
        let is_local =
            |token: &String| self.stores.locks.find(token).is_some_and(|lock| lock.is_local);
        match edit {
            Edit::Refresh { .. } => tokens.iter().any(is_local),
            Edit::Unlock { token } => is_local(token),
            _ => false,
        }
    }

    /// The owner ends its locks on what it removes. This ends the ones that are recorded here.
    fn end_locks_under(&self, permit: &Permit) {
        let removed = LockChange::EndAtAndBelow(PathKey::of_shared(permit.path()));
        self.stores.locks.end(permit, &removed);
    }
}

fn written_back() -> Error {
    Kind::Unavailable.because("the owner has not been asked")
}

/// `error` says why the change could not be queued.
fn outcome_unknown(permit: &Permit, error: &Error) -> Error {
    Kind::Unavailable.because(format_args!(
        "the owner of {} did not answer, and may or may not have made the change: {error}",
        permit.path()
    ))
}
