//! Guards a transfer between two peers that expose one folder. Neither peer alone can tell that the
//! source is also the target, and deleting the source would then delete the only copy.

use super::Backend;
use crate::{
    error::{Kind, Result},
    pep::Permit,
};

type End<'a> = (&'a dyn Backend, &'a Permit);

/// Fails if the target and the source are the same file or folder. Errors from inspecting either
/// are ignored here, and left for the transfer itself to report.
pub async fn check_apart(source: End<'_>, target: End<'_>) -> Result<()> {
    let [here, there] = [source.1, target.1].map(|permit| &permit.layer().exposure);
    let is_between_disks = here.peer != there.peer && here.pool.is_none() && there.pool.is_none();
    if is_between_disks && is_same(source, target).await.unwrap_or(false) {
        return Err(Kind::Conflict.because(format_args!(
            "{} is the same as {} on the disk, so it is not replaced and the source is kept too",
            target.1.path(),
            source.1.path()
        )));
    }
    Ok(())
}

/// Equal ETags reveal the same file even across machines, and at owners of the first release. But
/// each owner may have its own ETag for a version, so on one machine the identities decide.
async fn is_same((source, from): End<'_>, (target, to): End<'_>) -> Result<bool> {
    let old = target.stat(to).await?.meta.etag;
    if old.is_some() && old == source.stat(from).await?.meta.etag {
        return Ok(true);
    }
    let (old, new) = tokio::try_join!(target.inspect(to), source.inspect(from))?;
    Ok(old.identity.is_some() && old.identity == new.identity)
}
