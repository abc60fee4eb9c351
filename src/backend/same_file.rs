//! Guards a transfer between two peers that expose one folder. Neither peer can tell that the
//! source is also the target, and deleting the source would then delete the only copy.

use super::{Backend, Conditions, Edit, Meta, Patch};
use crate::{
    error::{Kind, Result},
    pep::Permit,
};

/// More than the coarsest step of any disk's times.
const TIME_SHIFT_SECONDS: i64 = 10;

/// Refuses a target that is known to be the source. Returns the source's description if the target
/// looks like it, and so could still be it.
pub async fn find_lookalike(
    (source, from): (&dyn Backend, &Permit),
    (target, to): (&dyn Backend, &Permit),
) -> Result<Option<Meta>> {
    let [here, there] = [from, to].map(|permit| &permit.layer().exposure);
    if here.peer == there.peer || here.pool.is_some() || there.pool.is_some() {
        return Ok(None);
    }
    // The transfer itself reports whatever keeps an end from being looked at.
    let Ok(old) = target.stat(to).await.map(|entry| entry.meta) else { return Ok(None) };
    let Ok(new) = source.stat(from).await.map(|entry| entry.meta) else { return Ok(None) };
    if new.etag.is_some() && new.etag == old.etag {
        return Err(Kind::Conflict.because(format_args!(
            "{} is the same as {} on the disk, so it is not replaced and the source is kept too",
            to.path(),
            from.path()
        )));
    }
    let is_alike = new.kind == old.kind
        && new.size == old.size
        && new.modified.abs_diff(old.modified) < TIME_SHIFT_SECONDS.unsigned_abs();
    Ok(is_alike.then_some(new))
}

/// Runs `delete_source` while the copy has another time than its source had. On some disks a file
/// and its copy differ in nothing else, so only this fails a deletion that would hit the copy.
pub async fn with_shifted_time<T>(
    (target, to): (&dyn Backend, &Permit),
    conditions: &Conditions,
    source: Meta,
    delete_source: impl Future<Output = Result<T>>,
) -> Result<T> {
    let set_time = |seconds| {
        let patch = Patch { modified: Some(seconds), ..Patch::default() };
        target.edit(to, conditions.tokens_only(), Edit::Patch(patch))
    };
    set_time(source.modified.saturating_add(TIME_SHIFT_SECONDS)).await?;
    let deleted = delete_source.await;
    if let Err(error) = set_time(source.modified).await {
        tracing::warn!("{:?} keeps a time that is slightly late: {error}", to.path());
    }
    deleted
}
