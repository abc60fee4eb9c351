//! Makes a change to a pool's directory. Its steps are first tried and undone, then written to the
//! log, and only then applied for good. So no reader sees a change that failed, or half of one.

use std::sync::Arc;

use super::{
    Pool,
    directory::{
        Directory, MAX_MEMORY_SIZE, Node, NodeId, Op, Position,
        config::{BranchState, Config},
    },
};
use crate::{
    backend::Meta,
    error::{Kind, Result, blocking, joined},
};

pub struct Change<'a> {
    pool: &'a Pool,
    directory: &'a mut Directory,
    ops: Vec<Op>,
    undo: Vec<Op>,
}

impl Change<'_> {
    /// The directory with the steps so far applied.
    pub fn directory(&self) -> &Directory {
        self.directory
    }

    pub fn apply(&mut self, op: Op) {
        self.ops.push(op.clone());
        self.undo.push(self.directory.apply(op));
    }

    /// Fails if the node's contents lie on a branch that the pool no longer has.
    pub fn set(&mut self, id: NodeId, node: Node) -> Result<Meta> {
        let runs = node.body.iter().flat_map(|body| &body.blob.runs);
        for number in runs.flat_map(|run| &run.branches) {
            let branch = self.directory.config.branches.get(usize::from(*number));
            match branch.map(|record| record.state) {
                Some(BranchState::Active) => {}
                // The branch may have been lost, or begun to drain, during the write.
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

    pub fn configure<T>(&mut self, change: impl FnOnce(&mut Config) -> Result<T>) -> Result<T> {
        let mut config = Config::clone(&self.directory.config);
        let done = change(&mut config)?;
        self.apply(Op::Config(config.into()));
        Ok(done)
    }
}

impl Pool {
    /// Waits until this peer is known to be the keeper, and the state of the branches is known.
    pub(super) async fn prepare_to_change(self: &Arc<Self>) -> Result<()> {
        self.succession.confirm_keeper().await?;
        self.log.require_keeper()?;
        if self.branches.check_log_domains(self.config()?.log_copies()).is_err() {
            self.blobs.probe().await;
        }
        Ok(())
    }

    /// Returns once the change is on the branches. It goes on if the caller stops waiting.
    pub(super) async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        steps: impl FnOnce(&mut Change<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.change_then(steps, |done| done).await
    }

    /// As [`Pool::change`]. `applied` runs once the change is in force, before the next one begins.
    pub(super) async fn change_then<D, T: Send + 'static>(
        self: &Arc<Self>,
        steps: impl FnOnce(&mut Change<'_>) -> Result<D> + Send + 'static,
        applied: impl FnOnce(D) -> T + Send + 'static,
    ) -> Result<T> {
        self.prepare_to_change().await?;
        let pool = self.clone();
        joined(tokio::spawn(async move {
            let committer = pool.clone();
            let (done, position) = blocking(move || committer.commit(steps, applied)).await?;
            if let Some(position) = position {
                let sent = pool.log.replicate_up_to(position).await;
                sent.map_err(|error| {
                    error.about("the keeper has made the change, but it is not yet safe")
                })?;
            }
            Ok(done)
        }))
        .await
    }

    /// Also returns the position up to which the branches must have the log for the answer to hold.
    fn commit<D, T>(
        &self,
        steps: impl FnOnce(&mut Change<'_>) -> Result<D>,
        applied: impl FnOnce(D) -> T,
    ) -> Result<(T, Option<Position>)> {
        let _one_at_a_time = self.log.lock_commits();
        self.log.require_keeper()?;
        let mut guard = self.log.directory_mut()?;
        let size_before = guard.memory_size;
        let next = Position { seq: guard.position.seq + 1, ..guard.position };
        let mut change =
            Change { pool: self, directory: &mut guard, ops: Vec::new(), undo: Vec::new() };
        let done = steps(&mut change);
        let Change { directory, ops, undo, .. } = change;
        let is_too_large = directory.memory_size > size_before.max(MAX_MEMORY_SIZE);
        let copies = directory.config.log_copies();
        for op in undo.into_iter().rev() {
            directory.apply(op);
        }
        drop(guard);
        let done = done?;
        if is_too_large {
            return Err(Kind::Full.because(format_args!(
                "the directory of {} is full: delete some files, or make another pool",
                self.path
            )));
        }
        if ops.is_empty() {
            return Ok((applied(done), None));
        }

        let changes_settings = ops.iter().any(|op| matches!(op, Op::Config(_)));
        // Adding a branch has to be possible when there are too few.
        if !changes_settings {
            self.branches.check_log_domains(copies)?;
        }
        let record = Arc::new(ops);
        self.log.append(next, record.clone())?;
        self.apply_record(next, &record);
        if changes_settings {
            self.branches.connect(&self.config()?.branches);
            self.maintenance.repairer.request();
        }
        Ok((applied(done), Some(next)))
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
