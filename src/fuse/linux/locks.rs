//! `flock` and `fcntl` locks. Those of this mount's programs are settled here, and the owner settles
//! them with other mounts. Taking a lock brings the file up to date, and releasing one publishes it.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use fuser::Errno;
use voms::{Serial, VoPath};

use super::{
    inodes::Ino,
    open_file::{Base, OpenFile},
    tree::{Answer, Tree},
};
use crate::{
    backend::{HoldLocks, LockAnswer, Meta, RangeLock, needs},
    error::Cause,
};

pub const RENEW_EVERY: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// The locks that programs hold on one open file.
pub struct LockSet {
    id: Serial,
    held: Vec<RangeLock>,
    /// Where and when the owner was last told of them.
    reported: Option<(VoPath, Instant)>,
}

impl Default for LockSet {
    fn default() -> Self {
        Self { id: Serial::random(), held: Vec::new(), reported: None }
    }
}

impl LockSet {
    fn clash(&self, wanted: &RangeLock) -> Option<RangeLock> {
        self.held.iter().find(|lock| lock.holder != wanted.holder && lock.excludes(wanted)).copied()
    }

    /// The locks that remain once the holder of `range` has released that range.
    fn without(&self, range: &RangeLock) -> Vec<RangeLock> {
        let mut left = Vec::new();
        for lock in self.held.iter().copied() {
            if lock.holder != range.holder || !lock.overlaps(range) {
                left.push(lock);
                continue;
            }
            left.extend(
                (lock.first < range.first).then(|| RangeLock { last: range.first - 1, ..lock }),
            );
            left.extend(
                (lock.last > range.last).then(|| RangeLock { first: range.last + 1, ..lock }),
            );
        }
        left
    }

    fn has_exclusive_in(&self, range: &RangeLock) -> bool {
        self.held
            .iter()
            .any(|lock| lock.holder == range.holder && lock.is_exclusive && lock.overlaps(range))
    }
}

impl Tree {
    /// `None` if the owner is away or keeps no such locks. The locks are then local.
    pub async fn hold_at_owner(
        &self,
        path: &VoPath,
        request: HoldLocks,
    ) -> Answer<Option<LockAnswer>> {
        let ask = async {
            let permit = self.permit(path, needs::LOCK).await?;
            self.files().backend_of(&permit).hold_locks(&permit, request).await
        };
        match Box::pin(ask).await {
            Err(error) if error.is_offline() || error.is(Cause::Protocol) => Ok(None),
            Err(error) if error.kind == crate::error::Kind::Full => Err(Errno::ENOLCK),
            answer => Ok(Some(answer?)),
        }
    }

    /// Tells the owner that `locks` are all that is held on the file now.
    async fn report(
        &self,
        ino: Ino,
        set: &mut LockSet,
        locks: &[RangeLock],
    ) -> Answer<Option<LockAnswer>> {
        let request =
            |locks: &[RangeLock]| HoldLocks { mount: set.id, locks: locks.into(), is_test: false };
        let is_linked = self.inodes.lock().is_linked(ino);
        let path = Some(self.path(ino)?).filter(|_| is_linked);
        let mut answer = None;
        if let Some(path) = &path {
            answer = self.hold_at_owner(path, request(locks)).await?;
        }
        if let Some((old, _)) = set.reported.take().filter(|(old, _)| Some(old) != path.as_ref()) {
            let _ = self.hold_at_owner(&old, request(&[])).await;
        }
        set.reported = path.map(|path| (path, Instant::now()));
        Ok(answer)
    }

    /// The lock that stands in the way of `wanted`, if any.
    pub async fn test_lock(&self, ino: Ino, wanted: RangeLock) -> Answer<Option<RangeLock>> {
        let file = self.open_file(ino).ok_or(Errno::EBADF)?;
        let set = file.locks.lock().await;
        if let Some(clash) = set.clash(&wanted) {
            return Ok(Some(clash));
        }
        let request = HoldLocks { mount: set.id, locks: vec![wanted], is_test: true };
        Ok(self.hold_at_owner(&self.path(ino)?, request).await?.and_then(|answer| answer.clash))
    }

    /// With `is_interrupted`, this waits until the lock is free or that returns `true`.
    pub async fn lock(
        self: &Arc<Self>,
        ino: Ino,
        wanted: RangeLock,
        is_interrupted: Option<impl Fn() -> bool>,
    ) -> Answer<()> {
        let file = self.open_file(ino).ok_or(Errno::EBADF)?;
        let mut pause = FIRST_RETRY;
        while !self.try_lock(&file, wanted).await? {
            if is_interrupted.as_ref().ok_or(Errno::EAGAIN)?() || self.has_ended.load(SeqCst) {
                return Err(Errno::EINTR);
            }
            tokio::time::sleep(pause.mul_f32(0.5 + fastrand::f32())).await;
            pause = LONGEST_RETRY.min(2 * pause);
        }
        Ok(())
    }

    async fn try_lock(self: &Arc<Self>, file: &OpenFile, wanted: RangeLock) -> Answer<bool> {
        let mut set = file.locks.lock().await;
        if set.clash(&wanted).is_some() {
            return Ok(false);
        }
        let mut locks = set.without(&wanted);
        locks.push(wanted);
        if locks.len() > HoldLocks::MAX_LOCKS {
            return Err(Errno::ENOLCK);
        }
        file.was_locked.store(true, SeqCst);
        let permit = self.permit(&self.path(file.ino)?, needs::LOCK).await?;
        if !wanted.is_exclusive && set.has_exclusive_in(&wanted) {
            self.publish_for_unlock(file).await?;
        } else if self.cache().is_pending(&permit) {
            // The owner's version can be compared with this one only once it has these writes.
            self.hold_from_now(file, &mut *file.state.lock().await);
            self.sync_around(file.ino).await?;
        }
        let answer = self.report(file.ino, &mut set, &locks).await?;
        if answer.is_some_and(|answer| answer.clash.is_some()) {
            return Ok(false);
        }
        let is_first = std::mem::replace(&mut set.held, locks).is_empty();
        let Some(answer) = answer else { return Ok(true) };
        let is_changed =
            !self.cache().is_pending(&permit) && self.take_version(file, answer.meta).await;
        if is_first || is_changed {
            self.cache().end_lease_around(&permit);
            self.stop_caching_names_beside(file.ino).await;
        }
        if is_changed {
            self.drop_kernel_pages(file.ino).await;
        }
        Ok(true)
    }

    /// Makes the file show the owner's version, unless it has changes. Returns whether it changed.
    async fn take_version(&self, file: &OpenFile, at_owner: Option<Meta>) -> bool {
        let mut state = file.state.lock().await;
        let is_unchanged =
            state.draft.as_ref().is_none_or(|draft| file.is_unpublished() && draft.size == 0);
        let known = self.resolved(state.base.as_ref().and_then(|base| base.meta.etag));
        let Some(meta) = at_owner.filter(|meta| {
            is_unchanged && !meta.is_folder() && !meta.is_link && meta.etag != known
        }) else {
            return false;
        };
        state.draft = None;
        state.is_mode_unsaved = false;
        state.base = Some(Base::new(meta, None));
        file.set_unpublished(false);
        file.set_meta(meta);
        if let Some(inode) = self.inodes.lock().get_mut(file.ino) {
            inode.cached_version = meta.etag;
        }
        true
    }

    async fn publish_for_unlock(&self, file: &OpenFile) -> Answer<()> {
        if let Some(conflict) = self.publish_now(file).await? {
            file.state.lock().await.conflict = Some(conflict);
        }
        self.sync_around(file.ino).await
    }

    /// Releases what the holder of `range` has in it.
    pub async fn unlock(&self, ino: Ino, range: RangeLock) -> Answer<()> {
        let Some(file) = self.open_file(ino).filter(|file| file.was_locked.load(SeqCst)) else {
            return Ok(());
        };
        let mut set = file.locks.lock().await;
        let locks = set.without(&range);
        if locks == set.held {
            return Ok(());
        }
        let mut published = Ok(());
        if set.has_exclusive_in(&range) {
            published = Box::pin(self.publish_for_unlock(&file)).await;
        }
        // If the owner does not hear of this, the lock lapses there.
        let _ = self.report(ino, &mut set, &locks).await;
        set.held = locks;
        published
    }

    /// Waiting for a file whose locks are being changed would hold up the renewal of all others.
    pub async fn renew_locks(&self, file: &OpenFile) {
        let Ok(mut set) = file.locks.try_lock() else { return };
        let locks = set.held.clone();
        let is_due = set.reported.as_ref().is_none_or(|(_, time)| time.elapsed() >= RENEW_EVERY);
        if !locks.is_empty() && is_due {
            let _ = self.report(file.ino, &mut set, &locks).await;
        }
    }
}
