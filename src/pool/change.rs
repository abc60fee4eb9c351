//! Making a change: its steps are tried on the directory and undone, then written down, and only then
//! applied for good. So no reader sees a change that failed, or half of one.

use std::sync::Arc;

use jiff::Timestamp;
use voms::VoPath;

use super::{
    Pool,
    directory::config::{BranchState, Config},
    directory::{Directory, MAX_MEMORY_SIZE, Node, NodeId, Op, Position, ROOT},
    view::{Spot, View},
};
use crate::{
    backend::{MAX_PROPERTY_BYTES, Meta},
    error::{Kind, Result, blocking, joined},
    owner::{OwnerState, reconcile::Authorship},
    pep::Permit,
    store::Batch,
};

/// What follows a change outside the directory. It gives rows for the peer's database.
type Sequel = Box<dyn FnOnce(&OwnerState) -> Batch + Send>;

pub struct Change<'a> {
    pool: &'a Pool,
    directory: &'a mut Directory,
    ops: Vec<Op>,
    undo: Vec<Op>,
    sequels: Vec<Sequel>,
}

pub fn written_now(permit: &Permit) -> Authorship {
    Authorship { user: permit.user().clone(), made: Timestamp::now() }
}

pub fn new_id() -> NodeId {
    u64::from_le_bytes(voms::random()).max(ROOT + 1)
}

impl Change<'_> {
    pub fn view(&self) -> View<'_> {
        View { pool: self.pool, directory: self.directory }
    }

    pub fn apply(&mut self, op: Op) {
        self.ops.push(op.clone());
        self.undo.push(self.directory.apply(op));
    }

    pub fn then(&mut self, sequel: impl FnOnce(&OwnerState) -> Batch + Send + 'static) {
        self.sequels.push(Box::new(sequel));
    }

    /// Has the change logged, and those told who cache the folder.
    pub fn announce(&mut self, action: &'static str, spot: &Spot, from: Option<VoPath>) {
        let (permit, key) = (spot.permit.clone(), spot.key.clone());
        self.then(move |owner_state| {
            owner_state.record(action, &permit, from.as_ref());
            owner_state.watchers.changed(&key);
            Batch::default()
        });
    }

    pub fn set(&mut self, id: NodeId, node: Node) -> Result<Meta> {
        if node.properties.iter().map(|property| property.weight()).sum::<usize>()
            > MAX_PROPERTY_BYTES
        {
            return Err(Kind::Full.because(format_args!(
                "the properties of {} may take {} KiB",
                node.name,
                MAX_PROPERTY_BYTES >> 10
            )));
        }
        for number in
            node.body.iter().flat_map(|body| &body.blob.runs).flat_map(|run| &run.branches)
        {
            match self
                .directory
                .config
                .branches
                .get(usize::from(*number))
                .map(|record| record.state)
            {
                Some(BranchState::Active) => {}
                // It may have come to that during the write.
                Some(BranchState::Lost | BranchState::Draining) => {
                    self.pool.maintenance.repairer.request()
                }
                _ => {
                    return Err(
                        Kind::Full.because("a branch was drained during the write: write it again")
                    );
                }
            }
        }
        let meta = node.meta();
        self.apply(Op::Node(id, Some(node.into())));
        Ok(meta)
    }

    /// Puts `node` at `spot`, where any file that is there keeps its name's spelling and its id.
    pub fn put(&mut self, spot: &Spot, node: Node) -> Result<Meta> {
        match &spot.found {
            Some((id, old)) => {
                self.set(*id, Node { parent: old.parent, name: old.name.clone(), ..node })
            }
            None => self.set(
                new_id(),
                Node {
                    parent: spot.folder,
                    name: spot.path().name().unwrap_or_default().into(),
                    ..node
                },
            ),
        }
    }

    /// Takes `tree` away with the locks below its top, and with `unlocks`, those on the top too.
    pub fn remove(&mut self, tree: &[Spot], unlocks: bool) {
        tree.iter()
            .rev()
            .filter_map(|spot| spot.found.as_ref())
            .for_each(|(id, _)| self.apply(Op::Node(*id, None)));
        if let Some(key) = tree.first().map(|top| top.key.clone()) {
            self.then(move |owner_state| owner_state.locks.forget(&key, unlocks));
        }
    }

    pub fn configure<T>(&mut self, change: impl FnOnce(&mut Config) -> Result<T>) -> Result<T> {
        let mut config = Config::clone(&self.directory.config);
        let done = change(&mut config)?;
        self.apply(Op::Config(config.into()));
        Ok(done)
    }
}

impl Pool {
    /// Looks at the directory as it is now.
    pub(super) fn look<T>(&self, look: impl FnOnce(View<'_>) -> Result<T>) -> Result<T> {
        look(View { pool: self, directory: &*self.log.directory()? })
    }

    /// For a change: waits until it is known that this peer is the keeper, and the branches are known.
    pub(super) async fn get_ready(self: &Arc<Self>) -> Result<()> {
        self.succession.confirm_keeper().await?;
        self.log.require_keeper()?;
        if self.branches.check_log_domains(self.config()?.log_copies()).is_err() {
            self.blobs.probe().await;
        }
        Ok(())
    }

    /// Returns once the change is on the branches. It goes on if the caller does not.
    pub(super) async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        steps: impl FnOnce(&mut Change<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.get_ready().await?;
        let (pool, sender) = (self.clone(), self.clone());
        joined(tokio::spawn(async move {
            let (done, position) = blocking(move || pool.commit(steps)).await?;
            if let Some(position) = position {
                let sent = sender.log.replicate_up_to(position).await;
                sent.map_err(|error| {
                    error.about("the keeper has made the change, but it is not yet safe")
                })?;
            }
            Ok(done)
        }))
        .await
    }

    /// Also returns how far the branches have to have the directory for the answer to hold.
    fn commit<T>(
        &self,
        steps: impl FnOnce(&mut Change<'_>) -> Result<T>,
    ) -> Result<(T, Option<Position>)> {
        let turn = self.log.lock_commits();
        self.log.require_keeper()?;
        let mut guard = self.log.directory_mut()?;
        let directory = &mut *guard;
        let (weight, before) = (directory.memory_size, directory.position);
        let mut change = Change {
            pool: self,
            directory,
            ops: Vec::new(),
            undo: Vec::new(),
            sequels: Vec::new(),
        };
        let done = steps(&mut change);
        let Change { directory, ops, undo, sequels, .. } = change;
        let (is_too_large, copies) =
            (directory.memory_size > weight.max(MAX_MEMORY_SIZE), directory.config.log_copies());
        let changes_settings = ops.iter().any(|op| matches!(op, Op::Config(_)));
        undo.into_iter().rev().for_each(|op| drop(directory.apply(op)));
        drop(guard);
        let done = done?;
        if is_too_large {
            return Err(Kind::Full.because(format_args!(
                "the directory of {} is full: delete some files, or make another pool",
                self.path
            )));
        }

        let (at, is_change) = (Position { seq: before.seq + 1, ..before }, !ops.is_empty());
        if is_change {
            // Adding a branch has to be possible when there are too few.
            if !changes_settings {
                self.branches.check_log_domains(copies)?;
            }
            let record = Arc::new(ops);
            self.log.append(at, record.clone())?;
            self.apply_record(at, &record);
        }
        let (owner_state, mut rows) = (&self.context.owner_state, Batch::default());
        sequels.into_iter().for_each(|sequel| rows.append(sequel(owner_state)));
        if changes_settings {
            self.branches.connect(&self.config()?.branches);
            self.maintenance.repairer.request();
        }
        drop(turn);
        // They are locks and notes of conflicts, which are in force or in the answer all the same.
        if let Err(error) = owner_state.store.commit(rows) {
            tracing::warn!("{}: {error}", self.path);
        }
        Ok((done, is_change.then_some(at)))
    }

    fn apply_record(&self, at: Position, record: &[Op]) {
        let Ok(mut directory) = self.log.directory_mut() else { return };
        for op in record {
            if let Op::Node(_, Some(old)) = directory.apply(op.clone())
                && let Some(body) =
                    old.body.as_ref().filter(|body| directory.blob(body.blob.id).is_none())
            {
                self.maintenance.garbage.add(body.blob.clone());
            }
        }
        directory.position = at;
    }
}
