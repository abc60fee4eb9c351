//! Sets the time, the mode and the extended attributes of a file or folder, and keeps its ETag.

use cap_std::fs::Metadata;

use super::{At, Disk, attributes, resolve, resolve::DiskNode};
use crate::{
    backend::{Meta, Patch, precise_time},
    error::Result,
    owner::Durability,
    platform,
};

/// Returns the new metadata, and whether a version record is waiting for the database's next sync.
/// `None` if `patch` sets none of these.
pub fn set_attributes(
    disk: &Disk,
    at: &DiskNode,
    patch: &Patch,
    durability: Durability,
) -> Result<Option<(Meta, bool)>> {
    let was_executable = at.existing()?.executable;
    let executable = patch.executable.filter(|wanted| *wanted != was_executable && !at.is_link());
    let mode = patch.mode.filter(|_| !at.is_link());
    let of_source = patch.attributes.as_deref();
    let nanoseconds = of_source.map_or(patch.nanoseconds, |of_source| of_source.nanoseconds);
    let time = patch.modified.and_then(|seconds| precise_time(seconds, nanoseconds));
    if time.is_none() && executable.is_none() && mode.is_none() && of_source.is_none() {
        return Ok(None);
    }

    let entry = &at.handle;
    let folder = &entry.folder;
    let versions = &disk.resolver.versions;
    let (file, before) = match at.is_link() {
        true => (None, entry.current_metadata().at(&at.path)?),
        false => resolve::open(at).map(|(file, metadata)| (Some(file), metadata))?,
    };
    let record = versions.record(entry.stat(&before));
    let change = || {
        let Some(file) = &file else {
            time.map(|time| platform::set_link_modified(&folder.dir, &entry.name, time))
                .transpose()?;
            durability.sync_dir(&folder.dir)?;
            return entry.current_metadata();
        };
        match (mode, executable) {
            (Some(mode), _) => attributes::set_mode(folder, file, mode)?,
            (None, Some(wanted)) => attributes::set_executable(folder, file, wanted)?,
            (None, None) => {}
        }
        if let Some(of_source) = of_source {
            attributes::apply(folder, file, at.is_folder(), of_source)?;
        }
        time.map(|time| attributes::set_modified(folder, file, time)).transpose()?;
        Metadata::from_file(file)
    };
    let after = change().at(&at.path)?;

    versions.forget(entry.stat(&before));
    let stat = entry.stat(&after);
    // A different size means that the file was edited on the disk at the same moment.
    let record = if after.len() == before.len() { record } else { versions.new_record(stat) };
    let mut needs_sync = versions.set(stat, record.wanting(stat, patch.modified, executable));
    needs_sync |= mode.is_some_and(|mode| versions.want_mode(stat, mode));
    file.map(|file| durability.sync_file(&file)).transpose().at(&at.path)?;
    Ok(Some((disk.resolver.describe(entry, &after), needs_sync)))
}
