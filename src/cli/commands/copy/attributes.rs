//! Gives a copy the time, the mode and the extended attributes of its source, as far as its target
//! can hold them, and names the rest.

use std::{fs::File, io, path::Path};

use cap_std::fs::Metadata;
use voms::VoPath;

use super::{
    endpoint::{CopyEndpoint, local_error},
    plan::CopyTask,
    report::CopyReport,
};
use crate::{
    api::types::NewAttributes,
    backend::{Attributes, LeftOut, precise_time},
    cli::client::FileClient,
    error::{Kind, Result},
    local::{read_attributes, store_xattrs},
    platform,
};

/// The permission bits that let a file's group and everyone else read it.
const OTHERS_READ: u32 = 0o044;

pub async fn of_source(
    client: &FileClient,
    task: &CopyTask,
    report: &CopyReport,
) -> Result<Attributes> {
    match &task.from {
        CopyEndpoint::Local(path) => read_local(path).map_err(local_error(path)),
        CopyEndpoint::Shared(path) => match client.inspect(path).await {
            Ok(found) => Ok(found.attributes),
            Err(error) if error.kind == Kind::Unauthenticated => Err(error),
            // The contents may still come from the cache, or from a peer of the first release.
            Err(error) => {
                report.record_unknown_attributes(error);
                Ok(Attributes::default())
            }
        },
    }
}

fn read_local(path: &Path) -> io::Result<Attributes> {
    let file = match File::open(path) {
        // Not every system opens a folder as a file, and its listing reports any real obstacle.
        Err(_) if path.is_dir() => return Ok(Attributes::default()),
        file => file?,
    };
    let path = path.canonicalize()?;
    let folder = Metadata::from_just_metadata(path.parent().unwrap_or(&path).metadata()?);
    read_attributes(&file, &Metadata::from_file(&file)?, &folder)
}

/// Sets everything on the target of `task`, which exists by now.
pub async fn keep(
    client: &FileClient,
    task: &CopyTask,
    attributes: &Attributes,
    report: &CopyReport,
) -> Result<()> {
    match &task.to {
        CopyEndpoint::Local(path) => match File::open(path) {
            Ok(file) => keep_on_disk(&file, task, attributes, report).map_err(local_error(path)),
            Err(_) => {
                report_omissions(task, attributes, false, report);
                Ok(())
            }
        },
        CopyEndpoint::Shared(path) => {
            client.set_attributes(&request(path, task, attributes.clone())).await?;
            // The owner ignores what the user may not set, so what matters is read back.
            let mode = mode_for(task, attributes);
            let is_private = mode.is_some_and(|mode| mode & OTHERS_READ != OTHERS_READ);
            let mut stored = Attributes::default();
            if is_private || !attributes.xattrs.is_empty() {
                stored = client.inspect(path).await.unwrap_or_default().attributes;
            }
            if stored.mode.zip(mode).is_some_and(|(new, old)| new & !old & OTHERS_READ != 0) {
                report.leave_out(&LeftOut::Mode.describe(&task.to));
            }
            report_omissions(task, attributes, has_all(&stored, attributes), report);
            Ok(())
        }
    }
}

/// As [`keep`], for a file that was there already. It writes nothing to the tree if nothing differs.
pub async fn update(client: &FileClient, task: &CopyTask, report: &CopyReport) -> Result<()> {
    let wanted = of_source(client, task, report).await?;
    if let (CopyEndpoint::Shared(path), Some(old)) = (&task.to, &task.old)
        && old.has_time_and_executable_bit_of(&task.details)
    {
        let present = client.inspect(path).await.unwrap_or_default().attributes;
        let is_too_open = present.mode.zip(wanted.mode).is_some_and(|(old, new)| old & !new != 0);
        if !is_too_open && has_all(&present, &wanted) {
            report_omissions(task, &wanted, true, report);
            return Ok(());
        }
    }
    keep(client, task, &wanted, report).await
}

/// Sets only the time and the executable bit.
pub async fn keep_time(client: &FileClient, task: &CopyTask, nanoseconds: u32) -> Result<()> {
    match &task.to {
        CopyEndpoint::Local(path) => match File::open(path) {
            Ok(file) => set_time(&file, task, nanoseconds).map_err(local_error(path)),
            Err(_) => Ok(()),
        },
        CopyEndpoint::Shared(path) => {
            let attributes = Attributes { nanoseconds, ..Attributes::default() };
            client.set_attributes(&request(path, task, attributes)).await
        }
    }
}

fn request(path: &VoPath, task: &CopyTask, mut attributes: Attributes) -> NewAttributes {
    attributes.mode = mode_for(task, &attributes);
    let executable = Some(task.details.executable);
    NewAttributes { path: path.clone(), modified: task.details.seconds(), executable, attributes }
}

/// A folder that was there before holds other things too, so its mode stays.
fn mode_for(task: &CopyTask, attributes: &Attributes) -> Option<u32> {
    attributes.mode.filter(|_| !(task.details.is_folder() && task.old.is_some()))
}

fn has_all(copy: &Attributes, source: &Attributes) -> bool {
    source.xattrs.iter().all(|xattr| copy.xattrs.contains(xattr))
}

fn report_omissions(task: &CopyTask, source: &Attributes, has_xattrs: bool, report: &CopyReport) {
    let is_kept = |what: &LeftOut| *what == LeftOut::Xattrs && has_xattrs && !source.lacks_xattrs;
    for what in source.unkept().filter(|what| !is_kept(what)) {
        report.leave_out(&what.describe(&task.to));
    }
}

/// As [`keep`], for a target on this machine that is open as `file`.
pub fn keep_on_disk(
    file: &File,
    task: &CopyTask,
    attributes: &Attributes,
    report: &CopyReport,
) -> io::Result<()> {
    report_omissions(task, attributes, store_xattrs(file, attributes), report);
    if task.details.executable {
        where_possible(platform::set_executable(file, true))?;
    }
    if let Some(mode) = mode_for(task, attributes) {
        // The user must be able to fill a folder. A file that is replaced never becomes more open.
        let owner_keeps = if task.details.is_folder() { 0o700 } else { 0o400 };
        where_possible(match task.old {
            Some(_) => platform::restrict(file, mode, owner_keeps),
            None => platform::set_permission_bits(file, mode | owner_keeps),
        })?;
    }
    set_time(file, task, attributes.nanoseconds)
}

pub fn set_time(file: &File, task: &CopyTask, nanoseconds: u32) -> io::Result<()> {
    let time = task.details.seconds().and_then(|seconds| precise_time(seconds, nanoseconds));
    match time.and_then(|time| time.try_into().ok()) {
        Some(time) => where_possible(platform::set_modified(file, time)),
        None => Ok(()),
    }
}

/// The disk may have no modes, and the target may belong to someone else.
fn where_possible(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|cause| if platform::is_unsupported(&cause) { Ok(()) } else { Err(cause) })
}
