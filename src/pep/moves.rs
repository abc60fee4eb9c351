//! Keeps a move from widening anyone's access.
//!
//! ACL entries and policies name paths, so they do not follow a file by themselves. A move is
//! allowed only if what denies access to the moved files also denies it at their new paths. What
//! they inherit from the folders above may change, since that is why users move files.

use std::collections::{BTreeMap, BTreeSet};

use voms::{
    AclEntry, Right, Rights, Role, Scope, User, VoPath, VoState, repository::attribute::Attribute,
};

use super::{Permit, Question, pdp};
use crate::{
    error::{Cause, Kind, Result},
    namespace::{ExposureId, Layer},
};

/// The limit on decisions when one move is checked against custom policies.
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

    /// The positive entries that must follow the move. A file's entries stay with its name, because
    /// editors save by moving the old version aside. Moving a private folder itself ends the
    /// entries that reserved it.
    pub fn grants(&self) -> Vec<AclEntry> {
        let mut entries = self.from.entries_within();
        let ends_reservation = self.is_private(self.from.path()) && !self.is_in_private_folder();
        entries.retain(|entry| {
            self.is_folder && !entry.negative && !(ends_reservation && entry.reserved_at.is_some())
        });
        entries
    }

    /// Whether the folder at `path`, or one above it, was created with the reserve right.
    fn is_private(&self, path: &VoPath) -> bool {
        let snapshot = self.from.pep().snapshot();
        snapshot.state.repository().reservation(path.ancestor_keys()).is_some()
    }

    fn is_in_private_folder(&self) -> bool {
        self.from.path().parent().is_some_and(|parent| self.is_private(&parent))
    }

    /// Fails unless the denials are in force at the target, and the user may move the grants there.
    pub fn check_entries(&self) -> Result<()> {
        let fixed_grant = || self.grants().into_iter().find(|entry| !self.may_move(entry));
        match self.missing_denials().pop().or_else(fixed_grant) {
            None => Ok(()),
            Some(entry) if entry.reserved_at.is_some() && !self.is_private(self.from.path()) => {
                Err(Kind::Denied.because(format_args!(
                    "{} holds private folders, whose creators would lose them: copy it instead, \
                     or remove their ACL entries first",
                    self.from.path()
                )))
            }
            Some(_) => Err(Cause::EntriesStay.because(format_args!(
                "{} has ACL entries of its own, which would not follow it to {}: choose a free \
                 name, and sign in with the main password of a user who may set ACLs at both paths",
                self.from.path(),
                self.to.path()
            ))),
        }
    }

    /// Fails if the move leaves a denial behind in another of the owner's exposures. `paths` are
    /// the source and the target as that exposure shows them.
    pub fn check_in_other_exposure(&self, exposure: &ExposureId, paths: [VoPath; 2]) -> Result<()> {
        let [old, new] = paths;
        let Layer { exposure: own, owner, .. } = self.from.layer();
        let layers = self.from.pep().view(|view| view.resolve(&old, owner).layers);
        let is_it =
            |layer: &Layer| layer.exposure.peer == own.peer && layer.exposure.id() == *exposure;
        let Some(layer) = layers.into_iter().find(is_it) else { return Ok(()) };
        let from = self.from.in_layer(layer, old);
        let other = Self::new(&from, &from.at(&new), self.is_folder);
        if !other.missing_denials().is_empty() {
            return Err(Kind::Denied.because(format_args!(
                "{} is also exposed as {}, where it has negative ACL entries: move it there",
                self.from.path(),
                from.path()
            )));
        }
        other.policy_check().check(from.path())
    }

    /// Whether the user may remove `entry`, and set it at its new path.
    pub fn may_move(&self, entry: &AclEntry) -> bool {
        let pep = self.from.pep();
        let user = self.from.user();
        let now = pep.now();
        let administers = |path: &VoPath| pep.grant(user, path, now).rights.has(Right::Administer);
        let is_admin = pep.snapshot().state.user(user).is_some_and(|user| user.is_admin(now));
        self.from.subject().limit.is_none()
            && (entry.reserved_at.is_none() || self.is_private(self.from.path()))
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
        // An admin's entries within their own claim do not have the admin scope, but count too.
        let is_admins = |other: &AclEntry| {
            other.scope == Scope::Admin
                || (state.claim_over(&path).is_some_and(|claim| claim.holder == other.by)
                    && state.user(&other.by).is_some_and(|user| user.is_admin(self.to.now())))
        };
        let denied = denial.rights.rights.denying();
        path.ancestor_keys().flat_map(|key| state.repository().on(key)).any(|other| {
            other.negative
                && other.who == denial.who
                && self.to.is_governed_by(other)
                && denied.within(other.rights.rights.denying()) == denied
                && (other.window.is_none() || other.window == denial.window)
                && (denial.scope != Scope::Admin || is_admins(other))
        })
    }

    /// Builds the check against custom policies, which the caller applies to each moved path.
    pub fn policy_check(self) -> PolicyCheck {
        let snapshot = self.from.pep().snapshot();
        let parent = self.from.path().parent().unwrap_or_else(VoPath::root);
        let users = distinct_users(&snapshot.state, &self.from).into_iter().map(|user| {
            let inherited = restricted_rights(&snapshot.state, &self.from, &user, &parent);
            (user, inherited)
        });
        PolicyCheck { users: users.collect(), decisions: 0, moved: self }
    }
}

/// Refuses a move that takes a file out from under a custom policy's denial. A policy cannot follow
/// a move, because VOFS does not know which part of its text means the path.
pub struct PolicyCheck {
    moved: Move,
    /// The users to check, each with the rights that are already restricted in the source's parent.
    users: Vec<(User, Rights)>,
    decisions: usize,
}

impl PolicyCheck {
    /// Checks one moved path. `old` is at or below the source.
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
            let before = restricted_rights(&snapshot.state, from, user, old);
            if before.within(*inherited) == before {
                continue;
            }
            let after = restricted_rights(&snapshot.state, to, user, &new);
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

fn restricted_rights(state: &VoState, permit: &Permit, user: &User, path: &VoPath) -> Rights {
    let question = Question { user: &user.name, path, ..permit.question() };
    pdp::restricted_by_custom_policies(state, user, question, permit.now())
}

/// Picks one user from each group of users that the custom policies treat alike. Returns none if no
/// policy depends on the path.
fn distinct_users(state: &VoState, source: &Permit) -> Vec<User> {
    let designators = state.repository().custom().flat_map(|custom| custom.policy.designators());
    let read: Vec<_> = designators.filter_map(Attribute::of).collect();
    if !read.iter().any(|attribute| matches!(attribute, Attribute::Path | Attribute::Folders)) {
        return Vec::new();
    }
    let reads_names = read.iter().any(|attribute| matches!(attribute, Attribute::User));
    let mut groups = BTreeMap::new();
    for user in state.users() {
        let roles: Vec<_> = user.roles_at(source.now()).collect();
        groups.entry((roles, reads_names.then_some(&user.name))).or_insert(user);
    }
    let mut users: Vec<_> = groups.into_values().cloned().collect();
    // A policy may name a role that nobody has yet.
    let held = state.roles();
    let texts = state.repository().custom().flat_map(|custom| custom.source.xml.split(['<', '>']));
    let named: BTreeSet<Role> = texts.filter_map(|text| text.parse().ok()).collect();
    if let Some(example) = users.last().cloned() {
        let with_role =
            |role: &Role| User { roles: [(role.clone(), None)].into(), ..example.clone() };
        users.extend(named.difference(&held).map(with_role));
    }
    users
}
