//! The plan for the locks that programs take on a mount.

use voms::Right;

use super::{Plan, Rules};
use crate::{
    backend::{HoldLocks, LockAnswer, LockFamily, RangeLock, needs},
    error::Result,
    owner::{LockChange, MountLocks},
    pep::Permit,
};

impl<H: Clone + 'static> Rules<'_, H> {
    /// The path need not exist: a mount publishes a new file only when it is closed.
    pub fn plan_hold_locks(
        &self,
        permit: &Permit,
        request: &HoldLocks,
    ) -> Result<Plan<H, LockAnswer>> {
        permit.require_any(needs::LOCK)?;
        if request.locks.iter().any(|lock| lock.family == LockFamily::Name) {
            permit.require(Right::Insert)?;
        }
        let node = self.resolve(permit)?.node;
        let wanted = MountLocks {
            peer: permit.subject().peer,
            mount: request.mount,
            user: permit.user().clone(),
            may_write: permit.has(Right::Write),
            locks: request.locks.clone(),
            expires: self.now + HoldLocks::LEASE,
        };
        self.locks.ranges.check_limits(&node.key, &wanted)?;
        let webdav_lock =
            wanted.locks.first().filter(|_| !self.locks.covering(&node.key, self.now).is_empty());
        let clash = match webdav_lock {
            Some(lock) => Some(RangeLock::whole_file(lock.family, 0, true)),
            None => self.locks.ranges.clash(&node.key, &wanted, self.now),
        };
        let meta = node.meta().filter(|_| permit.has(Right::List));
        let mut plan = Plan::new(LockAnswer { clash, meta });
        if clash.is_none() && !request.is_test {
            plan.lock_changes.push(LockChange::Hold(node.key, wanted));
        }
        Ok(plan)
    }
}
