//! Keeps a move from widening anyone's access.
//!
//! ACL entries and policies name paths, so they do not follow a file by themselves. A move is
//! allowed only if what denies access to the moved files also denies it at their new paths. What
//! they inherit from the folders above may change, since that is why users move files.

use std::collections::BTreeMap;

use voms::{
    AclEntry, Right, Rights, Scope, UserName, VoPath, VoState, repository::attribute::Attribute,
};

use super::{Permit, Question, pdp};
use crate::error::{Cause, Kind, Result};

/// The most decisions that checking one move against custom policies may take.
const MAX_POLICY_DECISIONS: usize = 200_000;

/// A move of the file or folder at one permit's path to another's.
pub struct Move {
    from: Permit,
    to: Permit,
    is_folder: bool,
}

impl Move {
    pub fn new(from: &Permit, to: &Permit, is_folder: bool) -> Self {
        Self { from: from.clone(), to: to.clone(), is_folder }
    }

    /// The path that `old`, which is at or below the source, has after the move.
    pub fn new_path(&self, old: &VoPath) -> Result<VoPath> {
        Ok(old.rebase(self.from.path(), self.to.path())?)
    }

    /// The negative entries at or below the source that the target does not have yet.
    pub fn missing_denials(&self) -> Vec<AclEntry> {
        let mut entries = self.from.entries_within();
        entries.retain(|entry| entry.negative && !self.is_at_target(entry));
        entries
    }

    /// The positive entries that must follow the move. Those of a file stay with its name, because
    /// editors save by moving the old version aside. Those of a reserved folder end with the move.
    pub fn grants(&self) -> Vec<AclEntry> {
        let mut entries = self.from.entries_within();
        entries.retain(|entry| self.is_folder && !entry.negative && entry.reserved_at.is_none());
        entries
    }

    /// Fails unless the denials are in force at the target, and the user may move the grants there.
    pub fn check_entries(&self) -> Result<()> {
        let fixed_grant = || self.grants().into_iter().find(|entry| !self.may_move(entry));
        match self.missing_denials().pop().or_else(fixed_grant) {
            None => Ok(()),
            Some(_) => Err(Cause::EntriesStay.because(format_args!(
                "{} has ACL entries of its own, which would not follow it to {}: ask someone who \
                 may set them at both places to move it to a free name",
                self.from.path(),
                self.to.path()
            ))),
        }
    }

    /// Whether the user may remove `entry`, and set it at its new path.
    pub fn may_move(&self, entry: &AclEntry) -> bool {
        let pep = self.from.pep();
        let user = self.from.user();
        let now = pep.now();
        let administers = |path: &VoPath| pep.grant(user, path, now).rights.has(Right::Administer);
        let is_admin = pep.snapshot().state.user(user).is_some_and(|user| user.is_admin(now));
        self.from.subject().limit.is_none()
            && (is_admin
                || (entry.scope != Scope::Admin
                    && administers(&entry.folder)
                    && self.new_path(&entry.folder).is_ok_and(|path| administers(&path))))
    }

    /// Whether the target has a denial that is as strong as `denial`, and as hard to remove.
    fn is_at_target(&self, denial: &AclEntry) -> bool {
        let Ok(path) = self.new_path(&denial.folder) else { return false };
        let snapshot = self.to.pep().snapshot();
        let state = &snapshot.state;
        // Within their own claim, an admin's entries are ordinary ones.
        let is_admins = |other: &AclEntry| {
            other.scope == Scope::Admin
                || state.user(&other.by).is_some_and(|user| user.is_admin(self.to.now()))
        };
        let denied = denial.rights.rights.denying();
        state.repository().on(path.key()).any(|other| {
            other.negative
                && other.who == denial.who
                && self.to.is_governed_by(other)
                && denied.within(other.rights.rights.denying()) == denied
                && (other.window.is_none() || other.window == denial.window)
                && (denial.scope != Scope::Admin || is_admins(other))
        })
    }

    /// The check against the admins' own policies, which the caller applies to each moved path.
    pub fn policy_check(self) -> PolicyCheck {
        let snapshot = self.from.pep().snapshot();
        let parent = self.from.path().parent().unwrap_or_else(VoPath::root);
        let users = distinct_users(&snapshot.state, &self.from).into_iter().map(|user| {
            let inherited = denied_by_policies(&snapshot.state, &self.from, &user, &parent);
            (user, inherited)
        });
        PolicyCheck { users: users.collect(), decisions: 0, moved: self }
    }
}

/// Refuses a move that takes a file out from under a custom policy's denial. A policy cannot follow
/// a move, because VOFS does not know which part of its text means the path.
pub struct PolicyCheck {
    moved: Move,
    /// Each with the rights that are denied in the source's parent folder too.
    users: Vec<(UserName, Rights)>,
    decisions: usize,
}

impl PolicyCheck {
    /// `old` is at or below the source.
    pub fn check(&mut self, old: &VoPath) -> Result<()> {
        if self.users.is_empty() {
            return Ok(());
        }
        let Move { from, to, .. } = &self.moved;
        self.decisions += self.users.len();
        if self.decisions > MAX_POLICY_DECISIONS {
            return Err(Kind::Denied.because(format_args!(
                "{} holds too many files to check its move against the VO's custom policies: \
                 move it in parts",
                from.path()
            )));
        }
        let snapshot = from.pep().snapshot();
        let new = self.moved.new_path(old)?;
        for (user, inherited) in &self.users {
            let before = denied_by_policies(&snapshot.state, from, user, old);
            if before.within(*inherited) == before {
                continue;
            }
            let after = denied_by_policies(&snapshot.state, to, user, &new);
            if before.within(after | *inherited) != before {
                return Err(Kind::Denied.because(format_args!(
                    "a custom policy restricts {old}, and would not restrict {new}: \
                     ask an admin to change the policy first"
                )));
            }
        }
        Ok(())
    }
}

fn denied_by_policies(state: &VoState, permit: &Permit, user: &UserName, path: &VoPath) -> Rights {
    let question = Question { user, path, ..permit.question() };
    pdp::denied_by_custom_policies(state, question, permit.now())
}

/// One user for each group that the custom policies cannot tell apart. There are none if no policy
/// looks at the path.
fn distinct_users(state: &VoState, source: &Permit) -> Vec<UserName> {
    let designators = state.repository().custom().flat_map(|custom| custom.policy.designators());
    let read: Vec<_> = designators.filter_map(Attribute::of).collect();
    if !read.iter().any(|attribute| matches!(attribute, Attribute::Path | Attribute::Folders)) {
        return Vec::new();
    }
    let reads_names = read.iter().any(|attribute| matches!(attribute, Attribute::User));
    let mut groups = BTreeMap::new();
    for user in state.users() {
        let roles: Vec<_> = user.roles_at(source.now()).collect();
        groups.entry((roles, reads_names.then_some(&user.name))).or_insert(&user.name);
    }
    groups.into_values().cloned().collect()
}
