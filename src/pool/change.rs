//! Making a change: its steps are tried on the directory and undone, then written down, and only then
//! applied for good. So no reader sees a change that failed, or half of one.

use std::sync::Arc;

use super::{
    config::{BranchState, Config},
    directory::{Directory, MAX_WEIGHT, Node, NodeId, Op, Position},
    keeper::Pool,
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

    pub fn set(&mut self, id: NodeId, node: Node) -> Result<Meta> {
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
                Some(BranchState::Lost | BranchState::Draining) => self.pool.replicator.urge(),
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
    /// For a change: waits until it is known that this peer is the keeper, and the branches are known.
    pub(super) async fn get_ready(self: &Arc<Self>) -> Result<()> {
        self.make_sure().await?;
        self.require_kept()?;
        if self.check_log_sites(self.config()?.log_copies()).is_err() {
            self.array.probe().await;
        }
        Ok(())
    }

    /// Returns once the change is on the branches. It goes on if the caller does not.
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
        self.get_ready().await?;
        let (pool, sender) = (self.clone(), self.clone());
        joined(tokio::spawn(async move {
            let (done, position) = blocking(move || pool.commit(steps, applied)).await?;
            if let Some(position) = position {
                let sent = sender.send_up_to(position).await;
                sent.map_err(|error| {
                    error.about("the keeper has made the change, but it is not yet safe")
                })?;
            }
            Ok(done)
        }))
        .await
    }

    /// Also returns how far the branches have to have the directory for the answer to hold.
    fn commit<D, T>(
        &self,
        steps: impl FnOnce(&mut Change<'_>) -> Result<D>,
        applied: impl FnOnce(D) -> T,
    ) -> Result<(T, Option<Position>)> {
        let _turn = self.journal.turn.lock();
        self.require_kept()?;
        let mut guard = self.directory.write();
        let directory = guard.as_mut().ok_or_else(|| self.unread())?;
        let (weight, before) = (directory.weight, directory.position);
        let mut change = Change { pool: self, directory, ops: Vec::new(), undo: Vec::new() };
        let done = steps(&mut change);
        let Change { directory, ops, undo, .. } = change;
        let (is_too_large, copies) =
            (directory.weight > weight.max(MAX_WEIGHT), directory.config.log_copies());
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
                self.check_log_sites(copies)?;
            }
            let record = Arc::new(ops);
            self.write_down(at, record.clone())?;
            self.apply_record(at, &record);
        }
        if changes_settings {
            self.connect(&self.config()?.branches);
            self.replicator.urge();
        }
        Ok((applied(done), is_change.then_some(at)))
    }

    fn apply_record(&self, at: Position, record: &[Op]) {
        let Some(directory) = &mut *self.directory.write() else { return };
        let mut garbage = self.garbage.lock();
        for op in record {
            if let Op::Node(_, Some(old)) = directory.apply(op.clone())
                && let Some(body) =
                    old.body.as_ref().filter(|body| directory.blob(body.blob.id).is_none())
            {
                garbage.insert(body.blob.id, body.blob.clone());
            }
        }
        directory.position = at;
    }
}
