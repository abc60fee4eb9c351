//! The [`ETag`]s of files and folders on a disk.
//!
//! An ETag is a hash of what the system says of a file, so an edit made straight on the disk gives
//! a new one with no bookkeeping. Setting a file's time also changes that hash, and must not change
//! the ETag. The ETag that such a file keeps is stored under its new hash.

use std::{collections::HashMap, fs::File, io, time::UNIX_EPOCH};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{
    backend::{ETag, Meta},
    error::Result,
    namespace::NodeKind,
    platform,
    store::{Batch, Store, Table},
};

/// Past this many, the oldest are forgotten. Their files then look edited, which is safe.
const MAX_KEPT: usize = 200_000;

/// Changes whenever the system reports a change to a file's contents or time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Signature(ETag);

impl Signature {
    /// The time of birth is in it because file systems reuse inode numbers at once, and clients can
    /// set the modified time.
    pub fn of(metadata: &Metadata) -> Self {
        let (modified, created) = nanoseconds(metadata);
        let parts = [metadata.ino().into(), size(metadata).into(), modified, created.unwrap_or(0)];
        Self(ETag::hashed(parts.map(i128::to_le_bytes).as_flattened()))
    }

    pub fn of_file(file: &File) -> io::Result<Self> {
        Ok(Self::of(&Metadata::from_file(file)?))
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Kept {
    etag: ETag,
    /// When it was stored, in seconds since 1970.
    at: i64,
}

pub struct Versions(RwLock<HashMap<Signature, Kept>>);

impl Versions {
    pub fn load(store: &Store) -> Result<Self> {
        let rows = store.load::<Kept>(Table::Versions)?.into_iter();
        let kept = rows.filter_map(|(key, kept)| Some((Signature(ETag::parse(&key)?), kept)));
        Ok(Self(RwLock::new(kept.collect())))
    }

    pub fn describe(&self, metadata: &Metadata) -> Meta {
        let signature = Signature::of(metadata);
        let (modified, created) = nanoseconds(metadata);
        let seconds = |nanos: i128| nanos.div_euclid(1_000_000_000) as i64;
        Meta {
            kind: if metadata.is_dir() { NodeKind::Folder } else { NodeKind::File },
            size: size(metadata),
            modified: seconds(modified),
            created: seconds(created.unwrap_or(modified)),
            etag: Some(self.0.read().get(&signature).map_or(signature.0, |kept| kept.etag)),
            executable: platform::is_executable(metadata),
        }
    }

    /// Gives `etag` to the file that `metadata` now describes. `rows` make that durable.
    pub fn keep(&self, etag: ETag, metadata: &Metadata, now: Timestamp, rows: &mut Batch) {
        let signature = Signature::of(metadata);
        if signature.0 == etag {
            return self.forget(metadata, rows);
        }
        let mut all = self.0.write();
        if all.len() >= MAX_KEPT {
            let mut by_age: Vec<_> =
                all.iter().map(|(signature, kept)| (kept.at, *signature)).collect();
            by_age.select_nth_unstable_by_key(MAX_KEPT / 100, |(at, _)| *at);
            for (_, oldest) in &by_age[..MAX_KEPT / 100] {
                all.remove(oldest);
                rows.delete(Table::Versions, oldest.0.to_string());
            }
        }
        let kept = Kept { etag, at: now.as_second() };
        all.insert(signature, kept);
        rows.put(Table::Versions, signature.0.to_string(), &kept);
    }

    /// No file is described by `metadata` any more.
    pub fn forget(&self, metadata: &Metadata, rows: &mut Batch) {
        let signature = Signature::of(metadata);
        if self.0.write().remove(&signature).is_some() {
            rows.delete(Table::Versions, signature.0.to_string());
        }
    }
}

fn size(metadata: &Metadata) -> u64 {
    if metadata.is_dir() { 0 } else { metadata.len() }
}

/// The times of modification and, where the system has one, of birth, since 1970.
fn nanoseconds(metadata: &Metadata) -> (i128, Option<i128>) {
    let nanos = |time: cap_std::time::SystemTime| match time.into_std().duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    (metadata.modified().map_or(0, nanos), metadata.created().ok().map(nanos))
}

pub fn set_modified(file: &File, time: Timestamp) -> io::Result<()> {
    file.set_modified(time.try_into().map_err(|_| io::ErrorKind::InvalidInput)?)
}
