//! The policy enforcement point. Every backend call takes a [`Permit`], and only this module can
//! make one, so a forgotten check does not compile.

mod cache;
mod moves;
mod pdp;
mod permit;
mod pip;
mod subject;

use std::sync::Arc;

use cache::{DecisionCache, KeyRef};
use jiff::Timestamp;
pub use moves::{Move, PolicyCheck};
use parking_lot::RwLock;
pub use pdp::{Decision, Ruling};
pub use permit::Permit;
pub(crate) use permit::while_permitted;
pub use pip::Question;
pub(crate) use subject::Subjects;
pub use subject::{Limit, Subject};
use tokio::sync::watch;
use voms::{Grant, ReservedRights, Right, Rights, UserName, VoPath, VoState};

use crate::{
    clock::Clock,
    namespace::{Judge, Layer, Tree, View},
};

/// The rights that remain on an exposure made with `--read-only`.
const READ_ONLY: Rights = Rights::of(&[Right::Read, Right::List, Right::Administer]);

/// The VO state as of one position in the authority's log.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub head: u64,
    /// Counts the state changes at this peer. `head` cannot do that, because it may stay the same
    /// while a fork of the log is merged.
    pub generation: u64,
    pub state: Arc<VoState>,
}

pub struct Pep {
    snapshots: watch::Receiver<Arc<Snapshot>>,
    tree: Arc<RwLock<Tree>>,
    cache: DecisionCache,
    clock: Clock,
}

impl Pep {
    pub fn new(snapshots: watch::Receiver<Arc<Snapshot>>, tree: Arc<RwLock<Tree>>) -> Arc<Self> {
        Self::with_clock(snapshots, tree, Clock::system())
    }

    pub fn with_clock(
        snapshots: watch::Receiver<Arc<Snapshot>>,
        tree: Arc<RwLock<Tree>>,
        clock: Clock,
    ) -> Arc<Self> {
        Arc::new(Self { snapshots, tree, cache: DecisionCache::new(), clock })
    }

    /// The current time, as used for decisions.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.borrow().clone()
    }

    /// Makes the handle through which `subject` accesses `path` in `layer`. The handle itself
    /// allows nothing: each use asks for a right, and is decided at that moment.
    pub fn permit(self: &Arc<Self>, subject: Arc<Subject>, layer: Layer, path: VoPath) -> Permit {
        Permit::new(self.clone(), subject, layer, path)
    }

    /// All the rights that the policy grants for `question`, from the cache if possible.
    pub fn rights(&self, snapshot: &Snapshot, question: Question<'_>, now: Timestamp) -> Rights {
        let key = KeyRef::of(&snapshot.state, question);
        self.cache.get(snapshot.generation, key, now).unwrap_or_else(|| {
            let verdict = pdp::decide(&snapshot.state, question, now);
            self.cache.insert(snapshot.generation, key, verdict.rights, verdict.holds);
            verdict.rights
        })
    }

    /// What `user` may do at `path`, regardless of who exposes files there. This controls access to
    /// the policy administration point (PAP).
    pub fn grant(&self, user: &UserName, path: &VoPath, now: Timestamp) -> Grant {
        let snapshot = self.snapshot();
        let question = Question::about_path(&snapshot.state, user, path);
        let rights = self.rights(&snapshot, question, now);
        Grant { rights, reserve: pdp::reserved_rights(&snapshot.state, question, now).rights }
    }

    /// The rights that `user` would get in a folder that they created at `path` with the reserve
    /// right.
    pub fn reserved_rights(
        &self,
        user: &UserName,
        path: &VoPath,
        now: Timestamp,
    ) -> ReservedRights {
        let state = &self.snapshot().state;
        pdp::reserved_rights(state, Question::about_path(state, user, path), now)
    }

    /// The decision on one right, with its reason. `read_only` is the exposure's path if that
    /// exposure is read-only.
    pub fn explain(
        state: &VoState,
        question: Question<'_>,
        read_only: Option<&VoPath>,
        right: Right,
        at: Timestamp,
    ) -> Ruling {
        let ruling = pdp::explain(state, question, right, at);
        match read_only.filter(|_| !READ_ONLY.has(right)) {
            Some(exposure) => Ruling {
                decision: Decision::Deny,
                reason: format!("{exposure} is exposed read-only"),
                ..ruling
            },
            None => ruling,
        }
    }

    /// Calls `look` on the current tree. `look` must not use a permit, which locks the tree too.
    pub fn view<T>(&self, look: impl FnOnce(&View<'_>) -> T) -> T {
        let snapshot = self.snapshot();
        look(&View {
            tree: &self.tree.read(),
            state: &snapshot.state,
            judge: &self.judge(&snapshot),
        })
    }

    /// A [`Judge`] that answers the namespace's questions about rights from `snapshot`.
    pub fn judge<'a>(&'a self, snapshot: &'a Snapshot) -> impl Judge + 'a {
        (self, snapshot)
    }
}

impl Judge for (&Pep, &Snapshot) {
    fn rights(&self, user: &UserName, path: &VoPath) -> Rights {
        let (pep, snapshot) = self;
        let question = Question::about_path(&snapshot.state, user, path);
        pep.rights(snapshot, question, pep.now())
    }
}
