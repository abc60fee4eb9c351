//! Finds the name on disk that a name in the shared tree stands for.

use std::{
    ffi::{OsStr, OsString},
    io,
};

use cap_std::fs::{Dir, Metadata};
use unicode_normalization::UnicodeNormalization;

use crate::{owner::fold_case, platform};

/// Looks `shown` up exactly, then in its other Unicode normal forms. Symlinks are not followed.
///
/// If no entry matches, returns the name that a new entry should get.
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
    // Scan the folder only if the name could mix NFC and NFD, which takes two accents or more. Skip
    // the `._` names that macOS probes for: only macOS creates them, always in one form.
    let may_mix =
        decomposed.chars().count() > composed.chars().count() + 1 && !shown.starts_with("._");
    let name = if may_mix { search(dir, &composed)? } else { None }.unwrap_or(given);
    let found = metadata(dir, &name)?;
    Ok((name, found))
}

/// Whether the entry that `name` finds in `dir` is stored under another spelling. That happens if
/// the disk ignores case, drops a final dot, or has short names such as `THESIS~1`.
pub fn is_other_spelling(dir: &Dir, name: &OsStr) -> io::Result<bool> {
    let shown = platform::shown_name(name);
    // Reading the whole folder is the only sure way, so the cheap ways of ruling it out come first.
    if !cfg!(windows) && !shown.ends_with(['.', ' ']) && !shown.contains('~') {
        let flip = |c: char| {
            if c.is_ascii_lowercase() { c.to_ascii_uppercase() } else { c.to_ascii_lowercase() }
        };
        let flipped: String = shown.chars().map(flip).collect();
        let is_exact = match platform::disk_name(&flipped).filter(|_| flipped != shown) {
            Some(flipped) => metadata(dir, &flipped)?.is_none(),
            None => shown.is_ascii(),
        };
        if is_exact {
            return Ok(false);
        }
    }
    Ok(search(dir, &shown.nfc().collect::<String>())?.is_none())
}

/// Counts the names in `dir` that equal `name` after case folding.
pub fn count_spellings(dir: &Dir, name: &OsStr) -> io::Result<usize> {
    let folded = |name: &OsStr| fold_case(&platform::shown_name(name));
    let wanted = folded(name);
    dir.entries()?
        .try_fold(0, |count, entry| Ok(count + usize::from(folded(&entry?.file_name()) == wanted)))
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
