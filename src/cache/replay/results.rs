//! Records an owner's answers to replayed writes.

use std::sync::Arc;

use crate::{
    backend::{Replayed, Step},
    cache::{
        recorder::Recorder,
        stores::{AppliedWrite, QueuedWrite, Stores},
    },
    pep::Permit,
};

pub struct Answered {
    pub permit: Permit,
    pub write: Arc<QueuedWrite>,
    pub replayed: Replayed,
}

/// Takes the writes out of the queue, in order. This blocks.
pub fn record_all(stores: &Stores, recorder: &Recorder, answers: Vec<Answered>) {
    let mut dated_folder = None;
    for Answered { permit, write, replayed } in answers {
        let _queue = stores.lock_queue_blocking();
        let to = write.to.as_ref().map(|to| permit.at(to));
        if write.is_from_mount {
            let is_clean = replayed.applied && replayed.conflict.is_none();
            for folder in [&permit].into_iter().chain(&to).filter_map(Permit::parent) {
                if !is_clean {
                    stores.leases.end(&folder);
                    continue;
                }
                stores.leases.note_own_change(&folder);
                let is_dated = dated_folder.as_ref() == Some(folder.path());
                if !is_dated && !matches!(write.step, Step::Patch { .. }) {
                    recorder.record_folder_time(&folder, write.made);
                    dated_folder = Some(folder.path().clone());
                }
            }
            if matches!(write.step, Step::MakeFolder) && replayed.created {
                stores.leases.grant_for_new(&permit);
            }
        }
        record_result(stores, recorder, &permit, to.as_ref(), &write, replayed);
    }
}

/// Updates the cached metadata before the write leaves the queue, so that clients never see the
/// state from before the write. This blocks.
fn record_result(
    stores: &Stores,
    recorder: &Recorder,
    permit: &Permit,
    to: Option<&Permit>,
    write: &QueuedWrite,
    Replayed { applied, created, before, after, conflict }: Replayed,
) {
    let client_etag = match write.step {
        Step::Patch { .. } => before,
        _ => write.provisional_etag(),
    };
    let alias = client_etag.zip(after.and_then(|meta| meta.etag));
    match (&write.step, to) {
        _ if !applied || write.step.is_cancel() => {
            for path in write.paths() {
                recorder.record_change(&permit.at(path), None);
            }
        }
        (Step::MakeFolder, _) if created => recorder.record_new_folder(permit, after),
        (Step::Delete { .. }, _) => recorder.record_delete(permit),
        (Step::Move { .. }, Some(to)) => recorder.record_move(permit, to, after),
        (Step::Patch { patch, .. }, _) => recorder.record_patch(permit, patch, before, after),
        _ if write.writes_a_file() => recorder.record_written_version(permit, after),
        _ => recorder.record_change(permit, after),
    }
    // Removing the write releases its space, which the cached version can then take.
    stores.finish_write(write, AppliedWrite { made: write.made, alias, conflict });
    if applied && write.writes_a_file() && !write.step.is_partial() {
        recorder.cache_upload(permit, after, &stores.queue.data_file(write.id));
    }
}
