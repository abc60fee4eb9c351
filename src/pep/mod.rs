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

/// All that `--read-only` leaves.
const READ_ONLY: Rights = Rights::of(&[Right::Read, Right::List, Right::Administer]);

/// The VO state as of one position in the authority's log.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub head: u64,
    /// Counts the changes at this peer. The head can stay put while a fork of the log is merged.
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

    /// The time at which decisions are made.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.borrow().clone()
    }

    /// The handle through which `subject` may touch `path` in `layer`. Having it allows nothing
    /// yet: each use asks for a right, and is decided at that moment.
    pub fn permit(self: &Arc<Self>, subject: Arc<Subject>, layer: Layer, path: VoPath) -> Permit {
        Permit::new(self.clone(), subject, layer, path)
    }

    /// The answer for all actions at once, from the cache if it is there.
    pub fn rights(&self, snapshot: &Snapshot, question: Question<'_>, now: Timestamp) -> Rights {
        let key = KeyRef::of(&snapshot.state, question);
        self.cache.get(snapshot.generation, key, now).unwrap_or_else(|| {
            let verdict = pdp::decide(&snapshot.state, question, now);
            self.cache.insert(snapshot.generation, key, verdict.rights, verdict.holds);
            verdict.rights
        })
    }

    /// What `user` may do at `path`, whoever's files lie there. The PAP is guarded by this.
    pub fn grant(&self, user: &UserName, path: &VoPath, now: Timestamp) -> Grant {
        let snapshot = self.snapshot();
        let question = Question::about_path(&snapshot.state, user, path);
        let rights = self.rights(&snapshot, question, now);
        Grant { rights, reserve: pdp::reserved_rights(&snapshot.state, question, now).rights }
    }

    /// What `user` would get in a folder that they made at `path` by the reserve right.
    pub fn reserved_rights(
        &self,
        user: &UserName,
        path: &VoPath,
        now: Timestamp,
    ) -> ReservedRights {
        let state = &self.snapshot().state;
        pdp::reserved_rights(state, Question::about_path(state, user, path), now)
    }

    /// The decision on one right, with its reason. `read_only` is the exposure's path, if it is so.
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

    /// Looks at the tree as it is now. `look` must not use a permit, which looks at it too.
    pub fn view<T>(&self, look: impl FnOnce(&View<'_>) -> T) -> T {
        let snapshot = self.snapshot();
        look(&View {
            tree: &self.tree.read(),
            state: &snapshot.state,
            judge: &self.judge(&snapshot),
        })
    }

    /// Answers the namespace's questions on `snapshot`.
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
