//! The changes that carry no file contents: folders, deletion, properties and locks.

use std::sync::Arc;

use voms::Right;

use super::{
    At, Disk,
    spot::{Spot, meta_of_file, system_time},
    staging,
};
use crate::{
    backend::{Conditions, Done, Edit, Lock, Patch},
    error::{Kind, Result},
    owner::locks::{self, LockScope},
    pep::Permit,
    platform,
};

impl Disk {
    pub(super) fn edit(
        self: &Arc<Self>,
        permit: &Permit,
        conditions: &Conditions,
        edit: Edit,
    ) -> Result<Done> {
        permit.require_any(edit.needs())?;
        let _guard = self.guards.hold([self.key(permit)?]);
        let spot =
            if edit.may_create() { self.locate_target(permit) } else { self.locate(permit) }?;
        match edit {
            Edit::MakeFolder => self.make_folder(&spot, conditions, Right::Insert),
            Edit::Delete { unchanged } => self.delete(&spot, conditions, unchanged),
            Edit::CheckDelete => {
                self.check_removal(&spot, conditions)?;
                self.survey(&spot, &[Right::Delete]).map(|_| Done::default())
            }
            Edit::Patch(patch) => self.patch(&spot, conditions, patch),
            Edit::Lock { shared, deep, owner, seconds } => {
                let (token, root, holder) =
                    (locks::new_token(), permit.path().clone(), permit.user().clone());
                self.lock(
                    &spot,
                    conditions,
                    Lock { token, root, holder, shared, deep, owner, seconds },
                )
            }
            Edit::Refresh { seconds } => self.refresh(&spot, conditions, seconds),
            Edit::Unlock { token } => self
                .tidy(self.owner_state.locks.release(&spot.key, &spot.permit, &token)?)
                .map(|()| Done::default()),
        }
    }

    pub(super) fn make_reserved_folder(
        &self,
        permit: &Permit,
        conditions: &Conditions,
    ) -> Result<Done> {
        let _guard = self.guards.hold([self.key(permit)?]);
        self.make_folder(&self.locate_target(permit)?, conditions, Right::Reserve)
    }

    pub(super) fn make_folder(
        &self,
        spot: &Spot,
        conditions: &Conditions,
        by: Right,
    ) -> Result<Done> {
        let (permit, path) = (&spot.permit, spot.path());
        permit.require(by)?;
        if spot.metadata().is_some() {
            return Err(Kind::Unsuitable.because(format_args!("{path} exists already")));
        }
        self.check_conditions(spot, conditions)?;
        self.check_locks(spot, LockScope::Name, &conditions.tokens)?;
        spot.folder
            .dir
            .create_dir(&spot.name)
            .and_then(|()| self.durability.sync_dir(&spot.folder.dir))
            .at(path)?;
        self.commit(self.forget_properties(&spot.key)?)?;
        self.owner_state.record("make_folder", permit, None);
        Ok(Done { created: true, meta: spot.look(), lock: None, before: None })
    }

    /// Undoes [`Disk::make_reserved_folder`], unless someone has put something in the folder.
    pub(super) fn unmake_folder(&self, permit: &Permit) -> Result<()> {
        let spot = self.locate(permit)?;
        spot.folder.dir.remove_dir(&spot.name).at(permit.path())
    }

    /// Everything that must hold for `spot` to leave its folder, except the rights below it.
    pub(super) fn check_removal(&self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        spot.permit.require(Right::Delete)?;
        spot.existing()?;
        if spot.permit.is_root() {
            return Err(Kind::Denied.because(format_args!(
                "{} is an exposure: its owner removes it with `vofs unexpose`",
                spot.path()
            )));
        }
        self.check_conditions(spot, conditions)?;
        self.check_locks(spot, LockScope::Name, &conditions.tokens)?;
        self.journal.check_idle(spot)
    }

    pub(super) fn delete(
        self: &Arc<Self>,
        spot: &Spot,
        conditions: &Conditions,
        unchanged: Option<u64>,
    ) -> Result<Done> {
        let (path, dir) = (spot.path(), &spot.folder.dir);
        self.check_removal(spot, conditions)?;
        let fingerprint = self.survey(spot, &[Right::Delete])?;
        if unchanged.is_some_and(|expected| expected != fingerprint) {
            return Err(Kind::Conflict.because(format_args!("{path} was changed meanwhile")));
        }
        let removed = if spot.is_folder() {
            dir.remove_dir_all(&spot.name)
        } else {
            dir.remove_file(&spot.name)
        };
        removed.and_then(|()| self.durability.sync_dir(dir)).at(path)?;
        let mut batch = self.forget_properties(&spot.key).unwrap_or_default();
        batch.append(self.owner_state.locks.forget(&spot.key, true));
        self.tidy(batch)?;
        self.owner_state.record("delete", &spot.permit, None);
        Ok(Done::default())
    }

    pub(super) fn patch(&self, spot: &Spot, conditions: &Conditions, patch: Patch) -> Result<Done> {
        let (path, mut meta) = (spot.path(), spot.existing()?);
        self.check_change(spot, conditions)?;
        let mut batch = crate::store::Batch::default();
        if !patch.properties.is_empty() {
            let mut kept = self.properties(&spot.key)?;
            patch.apply_to(&mut kept);
            batch = self.set_properties(&spot.key, &spot.permit, &kept)?;
        }
        self.store.check_room(&batch)?;
        let executable =
            patch.executable.filter(|wanted| !meta.is_folder() && *wanted != meta.executable);
        if patch.modified.is_some() || executable.is_some() {
            let (file, _) = spot.open()?;
            patch
                .modified
                .map_or(Ok(()), |time| file.set_modified(system_time(Some(time))))
                .at(path)?;
            executable.map_or(Ok(()), |wanted| platform::set_executable(&file, wanted)).at(path)?;
            meta = self.durability.sync_file(&file).and_then(|()| meta_of_file(&file)).at(path)?;
        }
        batch.append(self.note_upload(spot, &meta));
        self.commit(batch)?;
        self.owner_state.record("set_properties", &spot.permit, None);
        Ok(Done { before: spot.existing()?.etag, meta: Some(meta), ..Done::default() })
    }

    fn lock(self: &Arc<Self>, spot: &Spot, conditions: &Conditions, lock: Lock) -> Result<Done> {
        let path = spot.path();
        if spot.metadata().is_some() {
            self.require_or_uploading(spot, Right::Write)?;
            self.check_conditions(spot, conditions)?;
            if lock.deep && !spot.permit.is_uniform() {
                self.survey(spot, &[Right::Write])?;
            }
        } else {
            self.check_change(spot, conditions)?;
        }
        self.owner_state.locks.admit(&spot.key, &lock)?;
        self.store.check_free(0)?;
        let (meta, mut batch) = match spot.meta() {
            Some(meta) => (meta, Default::default()),
            None => {
                let file = staging::create(&spot.folder.dir, &spot.name).at(path)?;
                self.durability
                    .sync_file(&file)
                    .and_then(|()| self.durability.sync_dir(&spot.folder.dir))
                    .at(path)?;
                self.owner_state.record("write", &spot.permit, None);
                (meta_of_file(&file).at(path)?, self.forget_properties(&spot.key)?)
            }
        };
        let (lock, row) = self.owner_state.locks.insert(&spot.key, lock);
        batch.append(row);
        batch.append(self.note_upload(spot, &meta));
        // Nobody would have the token to release it with.
        self.commit(batch).inspect_err(|_| {
            drop(self.owner_state.locks.release(&spot.key, &spot.permit, &lock.token))
        })?;
        Ok(Done {
            created: spot.metadata().is_none(),
            meta: Some(meta),
            lock: Some(lock),
            before: None,
        })
    }

    fn refresh(&self, spot: &Spot, conditions: &Conditions, seconds: u32) -> Result<Done> {
        let meta = spot.existing()?;
        self.require_or_uploading(spot, Right::Write)?;
        self.check_conditions(spot, conditions)?;
        let (lock, mut batch) =
            self.owner_state.locks.refresh(&spot.key, &spot.permit, &conditions.tokens, seconds)?;
        batch.append(self.note_upload(spot, &meta));
        self.commit(batch)?;
        Ok(Done { lock: Some(lock), ..Done::default() })
    }
}
