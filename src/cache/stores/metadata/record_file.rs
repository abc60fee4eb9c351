//! The file of one folder record: a line with the whole record, and then a line for each later
//! change.
//!
//! A change to one entry is appended at once. So it outlives a kill of the peer, and costs the same
//! in a folder of any size.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use voms::file;

use super::record::{FolderRecord, RecordChange};
use crate::platform;

/// Returns `None` if the first line is damaged. A line that a crash has cut short is left out.
pub fn decode(bytes: &[u8]) -> Option<FolderRecord> {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let mut record: FolderRecord = file::decode_large(lines.next()?, "a listing").ok()?;
    for change in lines.filter_map(|line| serde_json::from_slice(line).ok()) {
        record.apply(change);
        record.appended_changes += 1;
    }
    Some(record)
}

/// The line starts with its separator, so that it never continues one that was cut short.
pub fn encode_change(change: &RecordChange) -> Vec<u8> {
    let mut line = vec![b'\n'];
    line.extend(serde_json::to_vec(change).unwrap_or_default());
    line
}

pub fn create(path: &Path, bytes: &[u8]) -> io::Result<File> {
    let mut file = platform::private_file().write(true).create(true).truncate(true).open(path)?;
    file.write_all(bytes)?;
    Ok(file)
}

pub fn open_to_append(path: &Path) -> io::Result<File> {
    File::options().append(true).open(path)
}

pub fn sync(path: &Path) -> io::Result<()> {
    open_to_append(path)?.sync_data()
}

/// A new file for a record, which has not yet taken the old one's place.
pub struct Replacement {
    file: File,
    temporary: PathBuf,
}

impl Replacement {
    /// The `encoded` record is durable when this returns.
    pub fn write(path: &Path, encoded: &[u8]) -> io::Result<Self> {
        let temporary = path.with_extension("new");
        let replacement = Self { file: create(&temporary, &[])?, temporary };
        (&replacement.file).write_all(encoded)?;
        replacement.file.sync_data()?;
        Ok(replacement)
    }

    /// `later_lines` are the changes that were made while the replacement was written.
    pub fn install(mut self, path: &Path, later_lines: &[u8]) -> io::Result<()> {
        self.file.write_all(later_lines)?;
        fs::rename(&self.temporary, path)
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{backend::Entry, cache::stores::CachedEntry, namespace::NodeKind};

    #[test]
    fn a_line_that_was_cut_short_costs_only_its_own_change() {
        let path: voms::VoPath = "/d".parse().unwrap();
        let line = |name: &str| {
            let cached = CachedEntry::new(Entry::placeholder(&path, NodeKind::File, 0));
            encode_change(&RecordChange::Entry {
                name: name.into(),
                cached: Some(cached.into()),
                removed_base: None,
            })
        };
        let whole = file::encode(&FolderRecord::empty(path.clone(), 0));
        let bytes = [&whole[..], &line("a"), &line("b")[..20], &line("c")].concat();
        assert_eq!(Vec::from_iter(decode(&bytes).unwrap().entries.into_keys()), ["a", "c"]);
        assert!(decode(&bytes[1..]).is_none());
    }
}
