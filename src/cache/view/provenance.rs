//! Follows a path back through the queued writes, to find where its file or folder comes from.

use std::sync::Arc;

use jiff::Timestamp;
use voms::VoPath;

use crate::{
    backend::Step,
    cache::stores::{QueuedWrite, WriteQueue},
    pep::Permit,
};

pub enum Origin {
    /// This queued write created or replaced it.
    Queued(Arc<QueuedWrite>),
    /// A queued write has left nothing at the path.
    Removed,
    /// The owner has it at this permit's path, which is another path if a move is queued.
    Owner(Permit),
}

pub struct Provenance {
    pub origin: Origin,
    /// The queued patches that apply to it, latest first.
    pub patches: Vec<Arc<QueuedWrite>>,
    /// Each path that it has had, latest first.
    pub paths: Vec<VoPath>,
}

impl Provenance {
    pub fn of(queue: &WriteQueue, permit: &Permit) -> Self {
        let mut path = permit.path().clone();
        let mut before = Timestamp::MAX;
        let mut patches = Vec::new();
        let mut paths = vec![path.clone()];
        let origin = loop {
            let Some(write) = queue.latest_at_or_above(permit, &path, before) else {
                break Origin::Owner(permit.at(&path));
            };
            before = write.made;
            let is_at_path = write.place.path == path;
            match (&write.step, write.to.as_ref().filter(|to| path.starts_with(to))) {
                (Step::Patch { .. }, _) if is_at_path => patches.push(write),
                (Step::Patch { .. } | Step::Unlock { .. }, _) => {}
                (Step::Write { .. } | Step::Touch | Step::MakeFolder, _) if is_at_path => {
                    break Origin::Queued(write);
                }
                (_, Some(to)) => {
                    let Ok(earlier) = path.rebase(to, &write.place.path) else {
                        break Origin::Removed;
                    };
                    path = earlier;
                    paths.push(path.clone());
                }
                _ => break Origin::Removed,
            }
        };
        Self { origin, patches, paths }
    }

    pub fn was_moved(&self) -> bool {
        self.paths.len() > 1
    }

    /// Where the owner has it once the first of its queued moves is made. The owner may have made
    /// that move already, but no later one, since each is sent only after the answer to the last.
    pub fn after_first_move(&self, permit: &Permit) -> Option<Permit> {
        self.paths.iter().nth_back(1).map(|path| permit.at(path))
    }
}
