//! Finds the name on disk that a name in the shared tree stands for.

use std::{
    ffi::{OsStr, OsString},
    io,
};

use cap_fs_ext::MetadataExt;
use cap_std::fs::{Dir, Metadata};
use unicode_normalization::UnicodeNormalization;

use crate::platform;

/// Looks `shown` up exactly, then in its other spellings. No link is followed.
///
/// If nothing has the name, returns the one that a new entry should get.
pub fn look_up(dir: &Dir, shown: &str) -> io::Result<(OsString, Option<Metadata>)> {
    let given = platform::disk_name(shown).ok_or(io::ErrorKind::InvalidFilename)?;
    if shown.is_ascii() {
        let found = metadata(dir, &given)?;
        return Ok((given, found));
    }
    let (composed, decomposed): (String, String) = (shown.nfc().collect(), shown.nfd().collect());
    let mut spellings = vec![given.clone(), shown.into(), (&composed).into(), (&decomposed).into()];
    spellings.dedup();
    for name in spellings {
        match metadata(dir, &name) {
            Ok(Some(found)) => return Ok((name, Some(found))),
            // One spelling can be too long for the disk where another is not.
            Err(cause) if cause.kind() != io::ErrorKind::InvalidFilename => return Err(cause),
            _ => {}
        }
    }
    // Only a name with two accents or more can mix the two forms, so other misses stay cheap.
    // So do the `._` names that macOS probes for, since it alone makes them, and in one form.
    let may_mix =
        decomposed.chars().count() > composed.chars().count() + 1 && !shown.starts_with("._");
    let name = if may_mix { search(dir, &composed)? } else { None }.unwrap_or(given);
    let found = metadata(dir, &name)?;
    Ok((name, found))
}

/// Whether the file system found `metadata` under a name that is not `name`, as one that ignores
/// case does. An ACL on the real name would then be passed by.
pub fn is_alias(dir: &Dir, name: &OsStr, metadata: &Metadata) -> io::Result<bool> {
    let shown = platform::shown_name(name);
    let other_case =
        if shown.to_uppercase() == shown { shown.to_lowercase() } else { shown.to_uppercase() };
    let same_size =
        |other: Metadata| other.dev() == metadata.dev() && other.len() == metadata.len();
    let ignores_case =
        other_case != shown && dir.symlink_metadata(&other_case).is_ok_and(same_size);
    Ok((ignores_case || cfg!(windows)) && search(dir, &shown.nfc().collect::<String>())?.is_none())
}

fn metadata(dir: &Dir, name: &OsStr) -> io::Result<Option<Metadata>> {
    match dir.symlink_metadata(name) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

fn search(dir: &Dir, composed: &str) -> io::Result<Option<OsString>> {
    for entry in dir.entries()? {
        let name = entry?.file_name();
        if platform::shown_name(&name).nfc().eq(composed.chars()) {
            return Ok(Some(name));
        }
    }
    Ok(None)
}
