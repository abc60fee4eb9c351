//! Applying a write that was made while this owner was away. `docs/offline.md` has the table of cases.
//!
//! Nothing is replaced or deleted unless the writer had seen that very version. A receipt makes a
//! repeated write harmless, and each step can be taken twice in case a crash came before its receipt.

use std::{
    io::{ErrorKind, Write},
    sync::Arc,
};

use bytes::Bytes;
use jiff::Timestamp;
use voms::Right;

use super::{
    At, Disk,
    spot::{Spot, meta_of_file, system_time},
    staging::Draft,
    write::inherit,
};
use crate::{
    backend::{Conditions, Conflict, ETag, Meta, Replay, Replayed, Step, Transfer},
    error::{Error, Kind, Result, blocking},
    owner::{locks::LockScope, reconcile::Authorship},
    pep::Permit,
    streams::{ByteStream, into_blocking_sink},
};

/// One replay under way.
struct Late {
    disk: Arc<Disk>,
    permit: Permit,
    to: Option<Permit>,
    replay: Replay,
    incoming: Authorship,
    conditions: Conditions,
    contents: Option<(Draft, blake3::Hasher)>,
    /// The version that was put in place. By the time of another look, it may have been edited on the disk.
    installed: Option<Meta>,
    conflict: Option<Conflict>,
}

pub async fn replay(
    disk: Arc<Disk>,
    permit: Permit,
    to: Option<Permit>,
    replay: Replay,
    body: ByteStream,
) -> Result<Replayed> {
    permit.require_any(replay.step.needs())?;
    let incoming = Authorship {
        user: permit.user().clone(),
        made: replay.made.clamp(Timestamp::UNIX_EPOCH, Timestamp::now()),
    };
    let conditions = Conditions { tokens: replay.tokens.clone(), ..Conditions::default() };
    let mut late = Late {
        disk,
        permit,
        to,
        replay,
        incoming,
        conditions,
        contents: None,
        installed: None,
        conflict: None,
    };
    let (late, receipt) = blocking(move || late.prepare().map(|receipt| (late, receipt))).await?;
    if let Some(receipt) = receipt {
        return Ok(receipt);
    }
    let (mut late, rest) = into_blocking_sink(late, body, Bytes::len, Late::append).await?;
    blocking(move || late.append(rest).and_then(|()| late.finish())).await
}

fn etag(spot: &Spot) -> Option<ETag> {
    spot.meta().filter(|meta| !meta.is_folder())?.etag
}

fn hash_of(spot: &Spot) -> Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(spot.open()?.0).at(spot.path())?.finalize())
}

fn has_contents(
    spot: &Spot,
    size: u64,
    hash: impl FnOnce() -> Result<blake3::Hash>,
) -> Result<bool> {
    Ok(spot.meta().is_some_and(|meta| !meta.is_folder() && meta.size == size)
        && hash_of(spot)? == hash()?)
}

impl Late {
    /// Returns the receipt, if the write was applied before.
    fn prepare(&mut self) -> Result<Option<Replayed>> {
        if let Some(receipt) = self.disk.receipt(&self.permit, &self.replay.id)? {
            return Ok(Some(receipt));
        }
        let needs_folder = match (&self.replay.step, &self.to) {
            (Step::Write { .. } | Step::Touch | Step::MakeFolder, _) => Some(self.permit.clone()),
            (Step::Move { .. }, Some(to)) if self.find(&self.permit)?.is_some() => Some(to.clone()),
            _ => None,
        };
        if let Some(permit) = needs_folder.filter(|permit| self.disk.locate(permit).is_err()) {
            let above: Vec<_> = std::iter::successors(permit.parent(), Permit::parent).collect();
            let disk = self.disk.clone();
            for folder in above.iter().rev() {
                let _guard = disk.guards.hold([disk.key(folder)?]);
                self.make_folder(folder)?;
            }
        }
        if matches!(self.replay.step, Step::Write { .. } | Step::Touch) {
            let _guard = self.disk.guards.hold([self.disk.key(&self.permit)?]);
            let spot = self.disk.locate_target(&self.permit)?;
            // Before the contents, which would otherwise travel again at each try.
            self.disk.check_locks(
                &spot,
                if spot.metadata().is_some() { LockScope::Itself } else { LockScope::Name },
                &self.conditions.tokens,
            )?;
            self.contents = Some((self.disk.draft_for(&spot)?, blake3::Hasher::new()));
        }
        Ok(None)
    }

    fn append(&mut self, chunks: Vec<Bytes>) -> Result<()> {
        let Some((draft, hasher)) = &mut self.contents else { return Ok(()) };
        let bytes = chunks.concat();
        hasher.update(&bytes);
        draft.file.write_all(&bytes).at(self.permit.path())
    }

    fn finish(mut self) -> Result<Replayed> {
        let (disk, permit) = (self.disk.clone(), self.permit.clone());
        if let (Some((draft, hasher)), step) = (&self.contents, &self.replay.step) {
            let (hash, modified) = match step {
                Step::Write { hash, modified, .. } => (hash.clone(), *modified),
                _ => (blake3::hash(b"").to_string(), None),
            };
            if hasher.finalize().to_string() != hash {
                return Err(Kind::Invalid.because(format_args!(
                    "the queued contents of {} are damaged",
                    permit.path()
                )));
            }
            let made = self.incoming.made.try_into().ok().filter(|_| modified.is_none());
            let time = made.unwrap_or_else(|| system_time(modified));
            draft
                .file
                .set_modified(time)
                .and_then(|()| disk.durability.sync_file(&draft.file))
                .at(permit.path())?;
        }
        let keys: Result<Vec<_>> =
            [&permit].into_iter().chain(&self.to).map(|permit| disk.key(permit)).collect();
        let _guard = disk.guards.hold(keys?);
        if let Some(receipt) = disk.receipt(&permit, &self.replay.id)? {
            return Ok(receipt);
        }
        let found = self.find(&permit)?;
        let applied = match (self.replay.step.clone(), &found) {
            (Step::Write { base, .. }, _) => self.write(base)?,
            (Step::Touch, None) => self.write(None)?,
            (Step::Touch, Some(spot)) => {
                spot.meta().is_some_and(|meta| !meta.is_folder() && meta.size == 0)
            }
            (Step::MakeFolder, _) => self.make_folder(&permit).map(|()| true)?,
            (Step::Delete { .. }, None) => true,
            (Step::Delete { base }, Some(spot)) => self.delete(spot, base)?,
            (Step::Move { base, replaces, steps_aside }, Some(spot)) => {
                // Another's edit stays at its name, to be settled with the save that follows.
                !(steps_aside && etag(spot) != base) && self.rename(replaces)?
            }
            (Step::Move { base, steps_aside, .. }, None) => self.was_moved(base, steps_aside)?,
            (Step::Patch { mut patch, base }, Some(spot)) => {
                if !spot.is_folder() && etag(spot) != base {
                    patch.modified = None;
                }
                disk.patch(spot, &self.conditions, patch).map(|_| true)?
            }
            (Step::Unlock { token }, Some(spot)) => disk
                .owner_state
                .locks
                .release(&spot.key, &spot.permit, &token)
                .and_then(|rows| disk.commit(rows))
                .is_ok(),
            (_, None) => false,
        };
        // Whoever may only add files learns nothing of those that are there.
        let may_know = self.to.is_some()
            || matches!(self.replay.step, Step::Patch { .. })
            || [Right::List, Right::Read, Right::Write].iter().any(|right| permit.has(*right));
        let now = self.find(self.to.as_ref().unwrap_or(&permit))?.and_then(|spot| spot.meta());
        let replayed = Replayed {
            applied,
            created: found.as_ref().is_none_or(|spot| !spot.is_folder()),
            before: found.as_ref().and_then(etag).filter(|_| may_know),
            after: self.installed.or(now.filter(|_| may_know)).filter(|_| applied),
            conflict: self.conflict,
        };
        disk.give_receipt(&permit, &self.replay.id, &replayed)?;
        Ok(replayed)
    }

    fn find(&self, permit: &Permit) -> Result<Option<Spot>> {
        match self.disk.locate(permit) {
            Err(error) if error.kind == Kind::NotFound => Ok(None),
            found => Ok(Some(found?).filter(|spot| spot.metadata().is_some())),
        }
    }

    fn write(&mut self, base: Option<ETag>) -> Result<bool> {
        let (disk, (mut draft, hasher)) = (
            self.disk.clone(),
            self.contents.take().ok_or_else(|| Kind::Invalid.because("no contents"))?,
        );
        let is_same = |spot: &Spot| has_contents(spot, hasher.count(), || Ok(hasher.finalize()));
        let mut spot = disk.locate_target(&self.permit)?;
        let unseen = spot.metadata().is_some() && (base.is_none() || etag(&spot) != base);
        let may_compare = spot.permit.has(Right::Read) || spot.permit.has(Right::Write);
        if unseen && may_compare && is_same(&spot)? {
            self.installed = spot.meta();
            return Ok(true);
        }
        let wins = !unseen || self.wins_over(&spot)?;
        if wins {
            disk.check_change(&spot, &self.conditions)?;
            if unseen {
                self.keep_copy_of(&spot)?;
            }
            inherit(&draft, &spot)?;
        } else {
            spot = self.name_beside(&spot, &self.incoming.clone(), is_same)?;
            if spot.metadata().is_some() {
                return Ok(false);
            }
        }
        let mut batch = if spot.metadata().is_none() {
            disk.forget_properties(&spot.key)?
        } else {
            Default::default()
        };
        let installed =
            disk.journal.install(&mut draft, &spot, |file| disk.durability.sync_file(file));
        let meta = installed
            .and_then(|()| disk.durability.sync_dir(&spot.folder.dir))
            .and_then(|()| meta_of_file(&draft.file))
            .at(spot.path())?;
        batch.append(disk.note_upload(&spot, &meta));
        disk.commit(batch)?;
        disk.note_writer(&spot, &meta, self.incoming.made);
        disk.owner_state.record("write", &spot.permit, None);
        self.installed = Some(meta);
        Ok(wins)
    }

    /// A folder always keeps its name, and so does a file that the writer may not replace.
    fn wins_over(&self, present: &Spot) -> Result<bool> {
        let may = !present.is_folder() && present.permit.has(Right::Write);
        Ok(may
            && self
                .disk
                .owner_state
                .reconciler
                .incoming_wins(&self.incoming, &self.disk.version(present)?))
    }

    /// The name beside `spot` for the `loser`: a free one, or one that `holds_it` already.
    fn name_beside(
        &mut self,
        spot: &Spot,
        loser: &Authorship,
        holds_it: impl Fn(&Spot) -> Result<bool>,
    ) -> Result<Spot> {
        let fits = |place: Result<Permit>| {
            let beside = self.disk.locate_target(&place?)?;
            Ok((beside.metadata().is_none() || holds_it(&beside)?).then_some(beside))
        };
        let found: Option<Result<_>> =
            loser.places_beside(&spot.permit).map(fits).find_map(Result::transpose);
        let beside = found.unwrap_or_else(|| Err(Error::not_found(spot.path())))?;
        self.disk.check_locks(&beside, LockScope::Name, &self.conditions.tokens)?;
        let (path, kept_as) = (spot.path().clone(), Some(beside.path().clone()));
        self.conflict =
            Some(Conflict { path, loser: loser.user.clone(), kept_as, at: Timestamp::now() });
        Ok(beside)
    }

    /// Gives the file at `spot` a second name, so that its first can be replaced in one step.
    fn keep_copy_of(&mut self, spot: &Spot) -> Result<()> {
        let beside = self
            .name_beside(spot, &self.disk.version(spot)?, |other| Ok(etag(other) == etag(spot)))?;
        let dir = &spot.folder.dir;
        if beside.metadata().is_none() {
            // Some file systems have no links. The name is then free for a moment.
            let kept =
                dir.hard_link(&spot.name, dir, &beside.name).or_else(|cause| match cause.kind() {
                    ErrorKind::AlreadyExists => Err(cause),
                    _ => dir.rename(&spot.name, dir, &beside.name),
                });
            kept.and_then(|()| self.disk.durability.sync_dir(dir)).at(beside.path())?;
        }
        Ok(())
    }

    /// Two folders of one name merge. A file that is in the way is kept beside the folder.
    fn make_folder(&mut self, permit: &Permit) -> Result<()> {
        let spot = self.disk.locate_target(permit)?;
        if spot.is_folder() {
            return Ok(());
        }
        permit.require(Right::Insert)?;
        if spot.metadata().is_some() {
            self.disk.check_change(&spot, &self.conditions)?;
            let beside = self.name_beside(&spot, &self.disk.version(&spot)?, |_| Ok(false))?;
            self.rename_onto(&spot, &beside)?;
        }
        self.disk
            .make_folder(&self.disk.locate_target(permit)?, &self.conditions, Right::Insert)
            .map(drop)
    }

    fn delete(&mut self, spot: &Spot, base: Option<ETag>) -> Result<bool> {
        let is_empty = || {
            spot.folder
                .open(&spot.name)
                .and_then(|folder| Ok(folder.dir.entries()?.next().is_none()))
        };
        let seen = if spot.is_folder() {
            base.is_none() && is_empty().at(spot.path())?
        } else {
            base.is_some() && etag(spot) == base
        };
        if seen {
            return self.disk.delete(spot, &self.conditions, None).map(|_| true);
        }
        self.give_way();
        Ok(false)
    }

    /// Reports a deletion or a move that was not made.
    fn give_way(&mut self) {
        let (path, loser) = (self.permit.path().clone(), self.incoming.user.clone());
        self.conflict = Some(Conflict { path, loser, kept_as: None, at: Timestamp::now() });
    }

    /// For a move whose source is gone: whether it is at the target already.
    fn was_moved(&mut self, base: Option<ETag>, steps_aside: bool) -> Result<bool> {
        self.to.iter().try_for_each(|to| to.require(Right::Insert))?;
        let target = self.to.as_ref().map(|to| self.find(to)).transpose()?.flatten();
        let is_there = target.is_some_and(|target| etag(&target) == base);
        if !is_there && !steps_aside {
            self.give_way();
        }
        Ok(is_there)
    }

    fn request(&self) -> Transfer {
        Transfer {
            moving: true,
            deep: true,
            overwrite: true,
            conditions: self.conditions.clone(),
            target: Conditions::default(),
        }
    }

    fn rename(&mut self, replaces: Option<ETag>) -> Result<bool> {
        let (disk, to) = (
            self.disk.clone(),
            self.to.clone().ok_or_else(|| Kind::Invalid.because("a move needs a target"))?,
        );
        to.require(Right::Insert)?;
        let (source, mut target) =
            (disk.source(&self.permit, &self.request())?, disk.locate_target(&to)?);
        if source.key.is_within(&target.key) || target.key.is_within(&source.key) {
            return Err(Kind::Denied.because(format_args!(
                "{} and {} overlap",
                source.path(),
                target.path()
            )));
        }
        let files = !source.is_folder() && !target.is_folder();
        let seen = target.metadata().is_none()
            || (files
                && (etag(&target) == replaces
                    || has_contents(&target, source.existing()?.size, || hash_of(&source))?));
        let wins = seen || (files && self.wins_over(&target)?);
        if wins {
            target = disk.target(&to, &self.request(), source.is_folder())?;
            if !seen {
                self.keep_copy_of(&target)?;
            }
        } else {
            target = self.name_beside(&target, &self.incoming.clone(), |_| Ok(false))?;
        }
        self.rename_onto(&source, &target).map(|()| wins)
    }

    fn rename_onto(&self, source: &Spot, target: &Spot) -> Result<()> {
        let renamed = self.disk.rename(source, target, &self.request())?;
        renamed.map(drop).ok_or_else(|| {
            Kind::Conflict
                .because(format_args!("{} is on another disk: move it again", target.path()))
        })
    }
}
