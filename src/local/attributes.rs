//! Passes a file's times, permissions and extended attributes on to its next version or its copy.
//!
//! A disk without modes reports the same mode for every file, so there is nothing to preserve or
//! restrict. The times and executable bits that it cannot store are kept by [`super::versions`].

use std::{fs::File, io};

use cap_std::fs::Metadata;
use jiff::Timestamp;

use super::{
    At,
    resolve::{self, DiskNode, OpenFolder},
    versions::modified_time,
};
use crate::{
    backend::{Attributes, LeftOut, LocalAttributes},
    error::Result,
    platform::{self, ACL_ATTRIBUTE, FileSystem},
};

fn has_modes(folder: &OpenFolder) -> bool {
    folder.traits.file_system != FileSystem::Fat
}

/// Ignores an "unsupported" or "permission denied" error on a file system that is not native.
fn where_supported(folder: &OpenFolder, outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(cause)
            if folder.traits.file_system != FileSystem::Native
                && platform::is_unsupported(&cause) =>
        {
            Ok(())
        }
        outcome => outcome,
    }
}

pub fn set_modified(folder: &OpenFolder, file: &File, time: Timestamp) -> io::Result<()> {
    let time = time.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    where_supported(folder, platform::set_modified(file, time))
}

pub fn set_executable(folder: &OpenFolder, file: &File, executable: bool) -> io::Result<()> {
    if !has_modes(folder) {
        return Ok(());
    }
    where_supported(folder, platform::set_executable(file, executable))
}

/// Sets as much of `wanted` as opens `file` no further than its folder and the umask allow. The peer
/// keeps the permissions that it needs itself. [`super::versions`] remembers the rest.
pub fn set_mode(folder: &OpenFolder, file: &File, wanted: u16) -> io::Result<()> {
    let metadata = Metadata::from_file(file)?;
    let Some(present) = platform::mode(&metadata).filter(|_| has_modes(folder)) else {
        return Ok(());
    };
    let wanted = u32::from(wanted);
    let needed = if metadata.is_dir() { 0o700 } else { 0o400 };
    let mut allowed = present | 0o700;
    if wanted & !allowed != 0 {
        let parent = folder.dir.dir_metadata()?;
        let mut of_folder = platform::mode(&parent).unwrap_or(0);
        if !platform::has_usual_group(&metadata, &parent) {
            of_folder = platform::for_another_group(of_folder);
        }
        allowed |= of_folder & !platform::umask();
    }
    match platform::set_permission_bits(file, wanted & allowed | needed) {
        Err(cause) if platform::is_unsupported(&cause) => Ok(()),
        outcome => outcome,
    }
}

/// Gives `file` the permissions and extended attributes of the file that it replaces, if any.
pub fn inherit(file: &File, replaced: &DiskNode) -> Result<()> {
    let folder = &replaced.handle.folder;
    // There is no `has_modes` check here: NTFS can have modes, and cannot be told from exFAT.
    if !replaced.is_file() || replaced.is_link() {
        return Ok(());
    }
    let (old, _) = resolve::open(replaced)?;
    where_supported(folder, platform::inherit(file, &old)).at(&replaced.path)
}

/// Makes `file` no more permissive than `replaced`, whose metadata is `old`.
pub fn restrict_like(replaced: &DiskNode, file: &File, old: &Metadata) -> io::Result<()> {
    let folder = &replaced.handle.folder;
    let Some((mut mode, group)) =
        platform::mode(old).zip(platform::group(old)).filter(|_| has_modes(folder))
    else {
        return Ok(());
    };
    if platform::group(&Metadata::from_file(file)?) != Some(group) {
        mode = platform::for_another_group(mode);
    }
    // With an ACL, the group bits are its mask, and say nothing of what the group may do.
    let xattrs = resolve::open(replaced).ok().and_then(|(old, _)| platform::read_xattrs(&old).ok());
    if xattrs.is_none_or(|xattrs| xattrs.iter().any(|(name, _)| name == ACL_ATTRIBUTE)) {
        mode &= 0o700;
    }
    where_supported(folder, platform::restrict(file, mode, 0o700))
}

/// Reads the attributes that a copy of `file` should preserve. `folder` is its parent.
pub fn read(folder: &OpenFolder, file: &File, metadata: &Metadata) -> io::Result<Attributes> {
    if !has_modes(folder) {
        return Ok(only_time(metadata));
    }
    read_attributes(file, metadata, &folder.dir.dir_metadata()?)
}

fn only_time(metadata: &Metadata) -> Attributes {
    let nanoseconds = modified_time(metadata).rem_euclid(1_000_000_000) as u32;
    Attributes { nanoseconds, ..Attributes::default() }
}

/// Like [`read`], for a file anywhere on this machine. `folder` is its parent's metadata.
pub fn read_attributes(
    file: &File,
    metadata: &Metadata,
    folder: &Metadata,
) -> io::Result<Attributes> {
    let mut attributes = only_time(metadata);
    let mut local = LocalAttributes {
        mode: platform::mode(metadata),
        group: platform::group(metadata),
        acl: None,
    };
    let mut size = 0;
    for (name, value) in platform::read_xattrs(file)? {
        if name == ACL_ATTRIBUTE {
            local.acl = Some(value);
        } else if name.starts_with("user.") {
            size += name.len() + value.len();
            attributes.xattrs.push((name, data_encoding::BASE64.encode(&value)));
        }
    }
    if size > Attributes::MAX_XATTR_BYTES {
        attributes.xattrs.clear();
        attributes.lacks_xattrs = true;
    }
    // Another machine has other users and groups, so it gets a mode that is safe without them.
    attributes.has_acl = local.acl.is_some();
    attributes.mode = if attributes.has_acl {
        local.mode.map(|mode| mode & 0o700)
    } else if platform::has_usual_group(metadata, folder) {
        local.mode
    } else {
        local.mode.map(platform::for_another_group)
    };
    attributes.local = Some(local);
    Ok(attributes)
}

/// Writes the source's extended attributes to `copy`, and returns whether it now has them all.
pub fn store_xattrs(copy: &File, attributes: &Attributes) -> bool {
    // A read-only file refuses new attributes, but an earlier copy may have set the same one.
    let is_there = |xattr| platform::read_xattrs(copy).is_ok_and(|all| all.contains(&xattr));
    let store = |(name, value): &(String, String)| {
        let Ok(value) = data_encoding::BASE64.decode(value.as_bytes()) else { return false };
        name.starts_with("user.")
            && (platform::write_xattr(copy, name, &value).is_ok()
                || is_there((name.clone(), value)))
    };
    let stored = attributes.xattrs.iter().filter(|xattr| store(xattr)).count();
    !attributes.lacks_xattrs && stored == attributes.xattrs.len()
}

/// Gives a new copy the `attributes` of its source. Returns those that could not be stored.
pub fn apply(
    folder: &OpenFolder,
    copy: &File,
    is_folder: bool,
    attributes: &Attributes,
) -> io::Result<Vec<LeftOut>> {
    let mut left_out = Vec::new();
    if !store_xattrs(copy, attributes) {
        left_out.push(LeftOut::Xattrs);
    }

    let mut mode = attributes.mode;
    let mut lacks_acl = attributes.has_acl;
    if let Some(local) = attributes.local.as_ref().filter(|_| has_modes(folder))
        && let Some(group) = local.group
        && platform::set_group(copy, group)?
        && local
            .acl
            .as_ref()
            .is_none_or(|acl| platform::write_xattr(copy, ACL_ATTRIBUTE, acl).is_ok())
    {
        mode = local.mode;
        lacks_acl = false;
    }
    if let Some(group) = attributes.local.as_ref().and_then(|local| local.group)
        && platform::group(&Metadata::from_file(copy)?) != Some(group)
    {
        mode = mode.map(platform::for_another_group);
    }
    if lacks_acl {
        left_out.push(LeftOut::Acl);
    }
    if let Some(mode) = mode.filter(|_| has_modes(folder)) {
        // This peer has to be able to read the copy, and to fill a folder.
        where_supported(
            folder,
            platform::restrict(copy, mode, if is_folder { 0o700 } else { 0o400 }),
        )?;
    }
    Ok(left_out)
}
