//! The plans for changes at one path: writes, folders, deletion, properties and locks.

use jiff::Timestamp;
use voms::Right;

use super::{
    Plan, ResolvedPath, Rules,
    checks::{check_attributes, check_property_size},
};
use crate::{
    backend::{Conditions, Done, Edit, Lock, Patch, Property, Write, needs},
    error::{Cause, Kind, Result},
    owner::{FileWrite, Found, LockChange, Mutation, Placement, locks},
    pep::Permit,
};

pub const NO_RESERVING_IN_MERGED_FOLDER: &str = "v cannot reserve a name in a merged folder";

/// The right by which the user would make a folder at the permit's path: `i`, or `v`.
pub fn right_to_make_folder(permit: &Permit) -> Result<Right> {
    if !permit.reserves() {
        return Ok(Right::Insert);
    }
    if permit.layer().alone {
        return Ok(Right::Reserve);
    }
    // The new ACL entry would also open a folder of that name at another owner.
    let allowed = permit.require(Right::Insert);
    allowed.map_err(|error| error.about(NO_RESERVING_IN_MERGED_FOLDER))?;
    Ok(Right::Insert)
}

/// A mode decides who else on the owner's machine can use a file or folder, so only a user who could
/// replace that may change it.
pub(super) fn may_set_mode<H>(ResolvedPath { permit, node }: &ResolvedPath<H>) -> bool {
    permit.has(Right::Insert)
        && !permit.is_root()
        && (!node.is_folder() || permit.has(Right::Delete))
}

impl<H: Clone + 'static> Rules<'_, H> {
    /// Creates or replaces a file with `size` bytes that have been staged.
    pub fn plan_write(&self, permit: &Permit, request: &Write, size: u64) -> Result<Plan<H>> {
        permit.require_any(needs::WRITE)?;
        let at = self.resolve_target(permit)?;
        if at.node.is_folder() {
            return Err(Cause::IsFolder.because(format_args!("{} is a folder", permit.path())));
        }
        self.check_change(&at, &request.conditions)?;
        self.check_overwritable(&at.node, false)?;
        let write = self.file_write(&at, Some(size), request.modified);
        Ok(Plan::new(Done::at(at.node.exists())).with(Mutation::Write(write)))
    }

    /// With no `staged_size`, the file is empty.
    pub(super) fn file_write(
        &self,
        at: &ResolvedPath<H>,
        staged_size: Option<u64>,
        modified: Option<i64>,
    ) -> FileWrite<H> {
        let modified = modified.and_then(|seconds| Timestamp::from_second(seconds).ok());
        FileWrite {
            at: at.node.clone(),
            placement: Placement::Replace,
            is_staged: staged_size.is_some(),
            author: self.author(&at.permit),
            modified: modified.unwrap_or(self.made),
            mode: None,
            is_link: false,
            upload: self.upload_left(at, staged_size.unwrap_or(0)),
        }
    }

    pub fn plan_edit(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        edit: &Edit,
    ) -> Result<Plan<H>> {
        permit.require_any(edit.needs())?;
        match edit {
            Edit::MakeFolder => {
                self.plan_make_folder(permit, conditions, right_to_make_folder(permit)?)
            }
            Edit::Delete { unchanged } => self.plan_delete(permit, conditions, *unchanged),
            Edit::DeleteEmptyFolder => self.plan_delete_empty_folder(permit, conditions),
            Edit::CheckDelete => {
                self.plan_delete(permit, conditions, None)?;
                Ok(Plan::new(Done::default()))
            }
            Edit::Patch(patch) => {
                let at = self.resolve_existing(permit)?;
                let before = at.node.existing()?.etag;
                let mutation = self.patch(&at, conditions, patch.clone())?;
                Ok(Plan::new(Done { before, ..Done::default() }).with(mutation))
            }
            Edit::Lock { shared, deep, owner, seconds } => {
                let lock = Lock {
                    token: locks::new_token(),
                    root: permit.path().clone(),
                    holder: permit.user().clone(),
                    shared: *shared,
                    deep: *deep,
                    owner: owner.clone(),
                    seconds: locks::granted_seconds(*seconds),
                };
                self.plan_lock(permit, conditions, lock)
            }
            Edit::Refresh { seconds } => self.plan_refresh(permit, conditions, *seconds),
            Edit::Unlock { token } => {
                let mut plan = Plan::new(Done::default());
                plan.lock_changes.push(self.unlock(&self.resolve(permit)?, token)?);
                Ok(plan)
            }
        }
    }

    /// `by` comes from [`right_to_make_folder`].
    pub fn plan_make_folder(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        by: Right,
    ) -> Result<Plan<H>> {
        permit.require(by)?;
        let mutation = self.make_folder(&self.resolve_target(permit)?, conditions)?;
        Ok(Plan::new(Done::at(false)).with(mutation))
    }

    /// The caller has checked the right.
    pub(super) fn make_folder(
        &self,
        at: &ResolvedPath<H>,
        conditions: &Conditions,
    ) -> Result<Mutation<H>> {
        if at.node.exists() {
            return Err(
                Cause::AlreadyExists.because(format_args!("{} exists already", at.node.path))
            );
        }
        self.check_conditions(&at.node, conditions)?;
        self.check_locks(at, locks::LockScope::Name, conditions)?;
        Ok(Mutation::MakeFolder { at: at.node.clone(), author: self.author(&at.permit) })
    }

    /// Takes back a folder whose reservation could not be recorded. It needs no right, since it
    /// fails if anyone has put something in the folder.
    pub fn plan_undo_make_folder(&self, permit: &Permit) -> Result<Plan<H>> {
        let at = self.resolve(permit)?.node;
        let mut plan = Plan::new(Done::default());
        if at.is_folder() {
            plan.push(Mutation::Remove { at, recursive: false });
        }
        Ok(plan)
    }

    fn plan_delete(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        unchanged: Option<u64>,
    ) -> Result<Plan<H>> {
        let at = self.resolve_existing(permit)?;
        self.check_removal(&at, conditions)?;
        let fingerprint = self.check_subtree(&at, &[Right::Delete])?;
        if unchanged.is_some_and(|expected| expected != fingerprint) {
            return Err(
                Kind::Conflict.because(format_args!("{} was changed meanwhile", at.node.path))
            );
        }
        Ok(Plan::new(Done::default()).with(Mutation::Remove { at: at.node, recursive: true }))
    }

    fn plan_delete_empty_folder(
        &self,
        permit: &Permit,
        conditions: &Conditions,
    ) -> Result<Plan<H>> {
        let at = self.resolve_existing(permit)?;
        self.check_removal(&at, conditions)?;
        if !at.node.is_folder() {
            return Err(Cause::NotFolder.because(format_args!("{} is a file", at.node.path)));
        }
        if self.tree.children(&at.node)?.next().transpose()?.is_some() {
            return Err(Cause::NotEmpty.because(format_args!("{} is not empty", at.node.path)));
        }
        self.tree.check_deletable(&at.node)?;
        Ok(Plan::new(Done::default()).with(Mutation::Remove { at: at.node, recursive: false }))
    }

    pub(super) fn patch(
        &self,
        at: &ResolvedPath<H>,
        conditions: &Conditions,
        mut patch: Patch,
    ) -> Result<Mutation<H>> {
        self.check_change(at, conditions)?;
        if !patch.properties.is_empty() {
            let mut properties = self.tree.properties(&at.node)?;
            let size_before = Property::total_size(&properties);
            patch.apply_to(&mut properties);
            check_property_size(&at.node.path, &properties)?;
            let growth = Property::total_size(&properties).saturating_sub(size_before);
            self.check_property_quota(&at.permit, growth)?;
        }
        patch.modified.take_if(|seconds| Timestamp::from_second(*seconds).is_err());
        if at.node.is_folder() {
            patch.executable = None;
        }
        patch.nanoseconds %= 1_000_000_000;
        if let Some(attributes) = &mut patch.attributes {
            check_attributes(&at.permit, attributes)?;
            attributes.mode.take_if(|_| !may_set_mode(at));
        }
        patch.mode.take_if(|_| !may_set_mode(at));
        Ok(Mutation::Patch { at: at.node.clone(), patch, by: at.permit.user().clone() })
    }

    /// Makes an empty file if the name is free.
    fn plan_lock(&self, permit: &Permit, conditions: &Conditions, lock: Lock) -> Result<Plan<H>> {
        let at = self.resolve_target(permit)?;
        let mut plan = Plan::new(Done {
            meta: at.node.meta(),
            lock: Some(lock.clone()),
            ..Done::at(at.node.exists())
        });
        if at.node.exists() {
            self.require_or_uploading(&at, Right::Write)?;
            self.check_conditions(&at.node, conditions)?;
            if lock.deep && at.node.is_folder() && !permit.is_uniform() {
                self.check_subtree(&at, &[Right::Write])?;
            }
        } else {
            self.check_change(&at, conditions)?;
            plan.push(Mutation::Write(self.file_write(&at, None, None)));
        }
        self.locks.check_new(&at.node.key, &lock, self.now)?;
        plan.lock_changes.push(LockChange::Grant(at.node.key, lock));
        Ok(plan)
    }

    fn plan_refresh(
        &self,
        permit: &Permit,
        conditions: &Conditions,
        seconds: u32,
    ) -> Result<Plan<H>> {
        let at = self.resolve(permit)?;
        // An entry peer caches nothing of a drop box, yet it answers for the locks that it granted.
        if at.node.found != Found::Unknown {
            at.node.existing()?;
            self.require_or_uploading(&at, Right::Write)?;
        }
        self.check_conditions(&at.node, conditions)?;
        let mut covering = self.locks.covering(&at.node.key, self.now).into_iter();
        let Some(lock) = covering.find(|lock| lock.is_submitted(permit.user(), &conditions.tokens))
        else {
            return Err(Kind::Precondition.because(format_args!(
                "you hold no such lock on {}; it may have expired",
                permit.path()
            )));
        };
        let lock = Lock { seconds: locks::granted_seconds(seconds), ..lock };
        let mut plan = Plan::new(Done { lock: Some(lock.clone()), ..Done::default() });
        plan.lock_changes.push(LockChange::Refresh(at.node.key, lock));
        Ok(plan)
    }

    pub(super) fn unlock(&self, at: &ResolvedPath<H>, token: &str) -> Result<LockChange> {
        let mut covering = self.locks.covering(&at.node.key, self.now).into_iter();
        let Some(lock) = covering.find(|lock| lock.token == token) else {
            return Err(Kind::Conflict
                .because(format_args!("{} has no such lock; it may have expired", at.node.path)));
        };
        if lock.holder != *at.permit.user() {
            return Err(
                Kind::Denied.because(format_args!("only {} can unlock {}", lock.holder, lock.root))
            );
        }
        Ok(LockChange::Release(at.node.key.clone(), lock.token))
    }
}
