//! Renames that take more than one syscall.

use std::io;

use cap_fs_ext::MetadataExt;

use super::{
    At, names,
    resolve::{DiskEntry, DiskNode},
    staging::Journal,
};
use crate::{
    error::{Cause, Error, Kind, Result},
    owner::{Durability, Found, fold_case},
    platform::FileSystem,
};

/// Rejects most renames across file systems up front, before anything has changed.
pub fn check_same_disk(from: &DiskNode, to: &DiskNode) -> Result<()> {
    let device = |node: &DiskNode| {
        Result::<_>::Ok(node.handle.folder.dir.dir_metadata().at(&node.path)?.dev())
    };
    if device(from)? != device(to)? {
        return Err(Cause::CrossDevice
            .because(format_args!("{} is on another disk: move it again", to.path)));
    }
    Ok(())
}

pub fn rename(journal: &Journal, from: &DiskNode, to: &DiskNode) -> io::Result<()> {
    let DiskEntry { folder, name, .. } = &from.handle;
    if to.found == Found::OtherSpelling {
        return respell(journal, &from.handle, &to.handle);
    }
    journal.rename(&folder.dir, name, from.is_folder(), to)?;
    // Renaming one hard link of a file onto another does nothing, so remove the source.
    if are_two_links(from, to) { folder.dir.remove_file(name) } else { Ok(()) }
}

/// Changes only the case of a name. Some systems ignore such a rename, so it goes through a
/// temporary name. If it is interrupted, the old name is restored.
fn respell(journal: &Journal, from: &DiskEntry, to: &DiskEntry) -> io::Result<()> {
    let dir = &from.folder.dir;
    if names::count_spellings(dir, &to.name)? != 1 {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    let temporary = journal.temporary(&from.folder, Some(&from.name))?;
    dir.rename(&from.name, dir, &temporary.name)?;
    dir.rename(&temporary.name, dir, &to.name)
}

/// Whether the nodes are two distinct hard links to one file. Two exposures can show a single link
/// under two spellings, and that link must not be removed.
fn are_two_links(one: &DiskNode, other: &DiskNode) -> bool {
    let linked_inode = |node: &DiskNode| {
        let metadata =
            node.handle.metadata.as_ref().filter(|found| node.is_file() && found.nlink() > 1)?;
        Some((metadata.dev(), metadata.ino()))
    };
    let may_be_one_name = !one.handle.folder.traits.is_case_sensitive
        && fold_case(one.key.as_str()) == fold_case(other.key.as_str());
    linked_inode(one).is_some() && linked_inode(one) == linked_inode(other) && !may_be_one_name
}

/// Runs `replace`, which puts something new at `at`. With `keep_as`, the existing file is first
/// preserved under that name, which is undone if `replace` fails.
pub fn replace_keeping(
    at: &DiskNode,
    keep_as: Option<&DiskNode>,
    durability: Durability,
    replace: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let Some(kept) = keep_as.filter(|kept| !kept.exists()) else { return replace() };
    let dir = &at.handle.folder.dir;
    let [name, kept] = [at, kept].map(|node| &node.handle.name);
    let is_linked = match dir.hard_link(name, dir, kept) {
        Ok(()) => true,
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => return Err(cause),
        // Some file systems have no hard links. The name is then missing for a moment.
        Err(_) => {
            dir.rename(name, dir, kept)?;
            false
        }
    };
    let replaced = durability.sync_dir(dir).and_then(|()| replace());
    if replaced.is_err() {
        let old = at.handle.metadata.as_ref().map(MetadataExt::ino);
        match at.handle.current_metadata() {
            Ok(now) if is_linked && Some(now.ino()) == old => drop(dir.remove_file(kept)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                drop(dir.rename(kept, dir, name))
            }
            _ => {}
        }
    }
    replaced
}

/// The error for a failure to change the name of `at`. FAT reports a name that it does not allow as
/// if its folder were missing.
pub fn explain_refused_name(at: &DiskNode, cause: io::Error) -> Error {
    const FORBIDDEN: &str = r#""*:<>?\|"#;
    let name = at.path.name().unwrap_or_default();
    if at.handle.folder.traits.file_system == FileSystem::Fat
        && matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidInput)
        && name.contains(|c: char| c.is_ascii_control() || FORBIDDEN.contains(c))
    {
        return Kind::Invalid.because(format_args!(
            "the disk of {} allows none of {FORBIDDEN} in a name: choose another",
            at.path
        ));
    }
    super::describe_io(&cause, &at.path)
}
