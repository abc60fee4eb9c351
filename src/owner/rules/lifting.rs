//! Lists and lifts other users' locks, for the owner of the files and for users with the right `a`.

use jiff::Timestamp;
use voms::{Right, VoPath};

use super::{Plan, Rules};
use crate::{
    backend::Lock,
    error::Result,
    owner::{LockChange, LockTable, PathKey},
    pep::Permit,
};

/// Fails unless the user may list and lift the locks on the permit's path.
pub fn require_lock_admin(permit: &Permit) -> Result<()> {
    permit.rights()?;
    if *permit.user() == permit.layer().owner && permit.subject().limit.is_none() {
        return Ok(());
    }
    permit.require(Right::Administer)
}

/// As [`require_lock_admin`], but passes if an entry further down may give the right.
pub fn require_lock_admin_somewhere(permit: &Permit) -> Result<()> {
    let entries = permit.entries_within();
    if entries.iter().any(|entry| require_lock_admin(&permit.at(&entry.folder)).is_ok()) {
        return Ok(());
    }
    require_lock_admin(permit)
}

/// The locks on, over and below the permit's path that the user may lift. `key` is that of the path.
pub fn administered_locks(
    table: &LockTable,
    permit: &Permit,
    key: &PathKey,
    now: Timestamp,
) -> Vec<Lock> {
    let administered = |(locked, lock): (PathKey, Lock)| {
        let at = permit.at(&path_of(&locked, permit.path(), key)?);
        require_lock_admin(&at).ok()?;
        Some(Lock { root: at.path().clone(), ..lock })
    };
    table.around(key, now).into_iter().filter_map(administered).collect()
}

/// Those of [`administered_locks`] that cover the path itself. A lock on a file in a folder is not
/// lifted with the folder's, since its holder may still be at work.
pub fn locks_to_lift(
    table: &LockTable,
    permit: &Permit,
    key: &PathKey,
    now: Timestamp,
) -> Vec<Lock> {
    let mut locks = administered_locks(table, permit, key, now);
    locks.retain(|lock| permit.path().starts_with(&lock.root));
    locks
}

/// Where `locked` lies, if `key` lies at `path`. A lock's own root may be in another exposure of the
/// same folder, where other rights hold.
fn path_of(locked: &PathKey, path: &VoPath, key: &PathKey) -> Option<VoPath> {
    if locked.is_within(key) {
        let mut names = locked.as_str()[key.as_str().len()..].split('/').skip(1);
        return names.try_fold(path.clone(), |path, name| path.join(name).ok());
    }
    let levels = key.ancestors().count() - locked.ancestors().count();
    Some(
        std::iter::successors(Some(path.clone()), VoPath::parent)
            .nth(levels)
            .unwrap_or(VoPath::root()),
    )
}

impl<H: Clone + 'static> Rules<'_, H> {
    pub fn list_locks(&self, permit: &Permit) -> Result<Vec<Lock>> {
        require_lock_admin_somewhere(permit)?;
        Ok(administered_locks(self.locks, permit, &self.resolve(permit)?.node.key, self.now))
    }

    /// The answer is the locks that end. The file need not exist any more.
    pub fn plan_lift(&self, permit: &Permit) -> Result<Plan<H, Vec<Lock>>> {
        require_lock_admin(permit)?;
        let key = self.resolve(permit)?.node.key;
        let mut plan = Plan::new(locks_to_lift(self.locks, permit, &key, self.now));
        let release = |lock: &Lock| LockChange::Release(key.clone(), lock.token.clone());
        plan.lock_changes.extend(plan.answer.iter().map(release));
        Ok(plan)
    }
}
