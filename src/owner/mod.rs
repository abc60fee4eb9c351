//! The owner's side of every file operation, written once for disks and pools.
//!
//! [`Owner`] is the backend. For each request it asks the [`rules`] for a plan, gives the plan's
//! mutations to its [`Storage`], and then updates what both kinds of storage share
//! ([`OwnerState`]): locks, watchers, tracked names, the audit log and the list of conflicts.

mod backend;
mod export;
mod key;
mod listing;
pub mod locks;
mod range_locks;
pub mod reconcile;
mod replaying;
pub mod rules;
mod state;
mod storage;
mod tracker;
mod tree;
mod vacated;
mod watchers;

pub use backend::Owner;
pub use key::{PathKey, fold_case};
pub use locks::{HeldLock, LockChange, LockScope, LockTable};
pub use range_locks::{MountLocks, RangeLocks};
pub use reconcile::Authorship;
pub use state::{Durability, OwnerState, Reservations};
pub use storage::{
    Commit, CopyOrigin, Exported, FileWrite, Location, Mutation, NodeDetails, Placement, Receipt,
    Storage, nothing_staged,
};
pub use tracker::{NameEvent, Tracker};
pub use tree::{
    Children, Fingerprint, Found, Node, StoredTree, Tree, Upload, Walk, WalkStep, subtree, unknown,
};
use voms::VoPath;
pub use watchers::Watchers;

use crate::error::{Cause, Error};

pub fn no_folder(path: &VoPath) -> Error {
    Cause::NoParent.because(format_args!("the folder for {path} does not exist: make it first"))
}
