//! Collects consecutive writes of a mount that can go to their owner in one call.

use std::sync::Arc;

use super::ordering::PathSet;
use crate::{
    backend::{BatchedWrite, Step},
    cache::stores::QueuedWrite,
};

/// A larger file is sent by itself, as a stream.
const MAX_FILE_BYTES: u64 = 512 << 10;

#[derive(Default)]
pub struct Batch {
    pub writes: Vec<Arc<QueuedWrite>>,
    bytes: u64,
    /// The folders that the batch makes or patches. It may also fill those.
    folders: PathSet,
    /// Every other path that the batch changes.
    names: PathSet,
}

fn is_about_a_folder(write: &QueuedWrite) -> bool {
    matches!(write.step, Step::MakeFolder | Step::Patch { base: None, .. })
}

impl Batch {
    /// Whether `write` is of a kind that a batch can hold.
    pub fn can_hold(write: &QueuedWrite) -> bool {
        write.is_from_mount
            && write.descendants.is_empty()
            && !write.was_sent
            && !matches!(write.step, Step::Write { size, ref delta, .. }
                if size > MAX_FILE_BYTES || delta.is_some())
    }

    /// Whether there is room for `write`, and it is independent of those in the batch.
    pub fn admits(&self, write: &QueuedWrite) -> bool {
        let takes_a_name_away = matches!(write.step, Step::Delete { .. } | Step::Move { .. });
        self.writes.len() < BatchedWrite::MAX_WRITES
            && self.bytes + write.step.body_length() <= BatchedWrite::MAX_BYTES
            && !self.names.overlaps(write)
            && !(takes_a_name_away && self.folders.overlaps(write))
    }

    pub fn push(&mut self, write: Arc<QueuedWrite>) {
        self.bytes += write.step.body_length();
        if is_about_a_folder(&write) { &mut self.folders } else { &mut self.names }.add(&write);
        self.writes.push(write);
    }
}
