//! The rules of every file operation: rights, preconditions, locks, limits and conflicts.
//!
//! A `plan_*` function looks at a [`Tree`] and the locks, and changes nothing. It either refuses
//! the request or returns a [`Plan`]. The owner gives the plan to its storage, and a peer whose
//! owner is away puts it in its queue. So a refusal has changed nothing, and the answer does not
//! depend on where a file lies.

mod checks;
mod edit;
mod lifting;
mod range_locks;
mod replay;
mod transfer;

pub use checks::{check_imported_entry, may_begin_upload};
pub use edit::{NO_RESERVING_IN_MERGED_FOLDER, right_to_make_folder};
use jiff::Timestamp;
pub use lifting::{
    administered_locks, locks_to_lift, require_lock_admin, require_lock_admin_somewhere,
};
pub use replay::{ReplayRequest, plan_once, plan_replay};

use super::{Authorship, LockChange, LockTable, Mutation, Node, Tree};
use crate::{backend::Done, pep::Permit};

pub struct Rules<'a, H> {
    tree: &'a dyn Tree<H>,
    locks: &'a LockTable,
    now: Timestamp,
    /// When the user made the request. For a replayed write, that is earlier than `now`.
    made: Timestamp,
    /// The request is a replayed write that may have been made under a lock of its entry peer's own.
    is_locked_offline: bool,
}

/// What a request that has passed every check is to change, and its answer.
pub struct Plan<H, A = Done> {
    pub mutations: Vec<Mutation<H>>,
    pub lock_changes: Vec<LockChange>,
    /// It lacks the description of what the mutations leave.
    pub answer: A,
}

/// A user's access to a path, and what is there.
#[derive(Clone)]
struct ResolvedPath<H> {
    permit: Permit,
    node: Node<H>,
}

impl<'a, H> Rules<'a, H> {
    pub fn new(tree: &'a dyn Tree<H>, locks: &'a LockTable, now: Timestamp) -> Self {
        Self { tree, locks, now, made: now, is_locked_offline: false }
    }

    fn author(&self, permit: &Permit) -> Authorship {
        Authorship { user: permit.user().clone(), made: self.made }
    }
}

impl<H, A> Plan<H, A> {
    fn new(answer: A) -> Self {
        Self { mutations: Vec::new(), lock_changes: Vec::new(), answer }
    }

    /// Adds `mutation`, and the end of the locks on what it removes.
    fn push(&mut self, mutation: Mutation<H>) {
        // A lock on a name that is replaced stays, for an editor that saves by moving a new file
        // over the old one.
        let (removed, replaced) = match &mutation {
            Mutation::Remove { at, .. } => (Some(at), None),
            Mutation::Rename { from, to, .. } => (Some(from), Some(to)),
            Mutation::Import { at, .. } => (None, Some(at)),
            _ => (None, None),
        };
        self.lock_changes.extend(removed.map(|node| LockChange::EndAtAndBelow(node.key.clone())));
        self.lock_changes.extend(replaced.map(|node| LockChange::EndBelow(node.key.clone())));
        self.mutations.push(mutation);
    }

    fn with(mut self, mutation: Mutation<H>) -> Self {
        self.push(mutation);
        self
    }
}
