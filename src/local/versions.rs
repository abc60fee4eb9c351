//! The [`ETag`]s of files and folders on a disk.
//!
//! A file's *signature* is a hash of its metadata, including its change time. The signature is
//! normally the ETag, so an edit made directly on the disk gives a new ETag with no bookkeeping. A
//! *record* stored under the signature overrides it in three cases:
//!
//! - A rename, or a new time or mode, changes the signature and must not change the ETag.
//! - On a *coarse* disk, whose times are whole seconds, a new version can have the old signature.
//!   Each write then gets a random ETag. To notice edits on the disk, a sample of the contents is
//!   compared for as long as the change time could hide one, which on FAT is for ever.
//! - The disk cannot hold a time or an executable bit that a client has set.
//!
//! A mode that a mount has set, and that the file must not have on this machine, is recorded too.
//!
//! A record that is lost makes its file look edited, which costs at most a conflict copy.

use std::{
    collections::HashMap,
    ffi::OsStr,
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::UNIX_EPOCH,
};

use cap_fs_ext::MetadataExt;
use cap_std::fs::Metadata;
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::resolve::OpenFolder;
use crate::{
    backend::{ETag, Meta},
    clock::Clock,
    error::Result,
    namespace::NodeKind,
    platform::{self, FileSystem},
    store::{Batch, Store, Table},
    streams::read_at,
};

/// Past this many, the oldest records are forgotten.
const MAX_RECORDS: usize = 200_000;
/// A sample is this many bytes from each end of a file.
const SAMPLE_BYTES: u64 = 2 << 20;
const SECOND: i128 = 1_000_000_000;
/// For this long after a whole-second change time, a further edit may get the same time.
const AMBIGUOUS_FOR: i128 = 2 * SECOND;
/// The row that holds [`Versions::upgraded`].
const UPGRADED_KEY: &str = "upgraded";

/// A directory entry with its metadata.
#[derive(Clone, Copy)]
pub struct Stat<'a> {
    pub folder: &'a OpenFolder,
    pub name: &'a OsStr,
    pub metadata: &'a Metadata,
}

impl Stat<'_> {
    fn file_system(&self) -> FileSystem {
        self.folder.traits.file_system
    }

    pub fn local_path(&self) -> PathBuf {
        self.folder.path.join(self.name)
    }

    fn change_time(&self) -> Option<i128> {
        platform::change_time(self.metadata).filter(|_| self.file_system() != FileSystem::Fat)
    }

    pub fn is_coarse(&self) -> bool {
        self.change_time().is_none_or(|time| time % SECOND == 0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Signature(ETag);

/// What is known of a version beyond its metadata on the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    etag: ETag,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    modified: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    executable: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sample: Option<ETag>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    mode: Option<u16>,
    /// When a sample showed an edit, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    edited: Option<i64>,
}

impl Record {
    fn of(etag: ETag) -> Self {
        Self { etag, modified: None, executable: None, sample: None, mode: None, edited: None }
    }

    /// Records the requested time and executable bit where `stat` shows that the disk did not store
    /// them.
    pub fn wanting(
        mut self,
        stat: Stat<'_>,
        modified: Option<i64>,
        executable: Option<bool>,
    ) -> Self {
        if let Some(wanted) = modified {
            self.modified =
                Some(wanted).filter(|wanted| *wanted != seconds(modified_time(stat.metadata)));
        }
        if let Some(wanted) = executable {
            self.executable = Some(wanted).filter(|wanted| *wanted != is_executable(stat));
        }
        self
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Row {
    #[serde(flatten)]
    record: Record,
    /// When it was stored, in seconds since 1970.
    at: i64,
}

/// The version records, held in memory. Changes reach the database with its next sync.
pub struct Versions {
    rows: RwLock<HashMap<Signature, Row>>,
    /// When this home was upgraded from the first release, which left the change time out of the
    /// signature. A file unchanged since then keeps its old ETag, because other peers' queued
    /// writes may be based on it.
    upgraded: i128,
    /// Without any record of a mode, a listing need not look for one.
    has_modes: AtomicBool,
    store: Arc<Store>,
    /// The real clock, because its time is compared with file timestamps.
    system_clock: Clock,
}

impl Versions {
    /// A home that `has_exposures` and no rows here was made by the first release.
    pub fn load(store: Arc<Store>, has_exposures: bool) -> Result<Self> {
        let system_clock = Clock::system();
        let upgraded = match store.get::<Timestamp>(Table::Versions, UPGRADED_KEY)? {
            Some(time) => time,
            None => {
                let time = if has_exposures { system_clock.now() } else { Timestamp::UNIX_EPOCH };
                let mut rows = Batch::default();
                rows.put(Table::Versions, UPGRADED_KEY, &time);
                store.defer(rows);
                // With the disk full, the row is stored once there is room.
                let _ = store.sync();
                time
            }
        };
        let mut rows = HashMap::new();
        for row in store.scan(Table::Versions, "") {
            let (key, value) = row?;
            let signature = str::from_utf8(&key).ok().and_then(ETag::parse).map(Signature);
            rows.extend(signature.zip(serde_json::from_slice(&value).ok()));
        }
        Ok(Self {
            has_modes: rows.values().any(|row: &Row| row.record.mode.is_some()).into(),
            rows: RwLock::new(rows),
            upgraded: upgraded.as_nanosecond(),
            store,
            system_clock,
        })
    }

    pub fn signature(&self, stat: Stat<'_>) -> Signature {
        self.signature_at(stat, || stat.local_path())
    }

    /// The signature includes the birth time, because file systems reuse inode numbers at once.
    fn signature_at(&self, stat: Stat<'_>, local_path: impl FnOnce() -> PathBuf) -> Signature {
        let metadata = stat.metadata;
        let is_native = stat.file_system() == FileSystem::Native;
        let identity = identity(stat, local_path);
        let changed = stat.change_time().unwrap_or(0);
        let modified = modified_time(metadata);
        let born = birth_time(metadata).unwrap_or(0);
        let parts = if is_native && changed < self.upgraded {
            // A file that has not changed since the upgrade keeps the first release's ETag.
            [identity.into(), size(metadata).into(), modified, born]
        } else {
            // These fit one block of the hash, which is computed for every entry of a listing.
            [i128::from(size(metadata)) << 64 | i128::from(identity), changed, modified, born]
        };
        Signature(ETag::hashed(parts.map(i128::to_le_bytes).as_flattened()))
    }

    fn get(&self, signature: Signature) -> Record {
        self.rows.read().get(&signature).map_or(Record::of(signature.0), |row| row.record)
    }

    pub fn record(&self, stat: Stat<'_>) -> Record {
        self.get(self.signature(stat))
    }

    /// Builds a [`Meta`] without reading the contents, so on a coarse disk it can miss an edit that
    /// [`Versions::verify`] finds.
    pub fn describe(&self, stat: Stat<'_>) -> Meta {
        let record = self.record(stat);
        let metadata = stat.metadata;
        let modified = modified_time(metadata);
        Meta {
            kind: if metadata.is_dir() { NodeKind::Folder } else { NodeKind::File },
            size: size(metadata),
            modified: record.modified.unwrap_or(seconds(modified)),
            created: seconds(birth_time(metadata).unwrap_or(modified)),
            etag: Some(record.etag),
            executable: record.executable.unwrap_or(is_executable(stat)),
            mode: self.wanted_mode(stat).or(mode(stat)),
            nanoseconds: modified.rem_euclid(SECOND) as u32,
            is_link: metadata.is_symlink(),
        }
    }

    fn wanted_mode(&self, stat: Stat<'_>) -> Option<u16> {
        self.has_modes.load(SeqCst).then(|| self.get(mode_signature(stat)).mode)?
    }

    /// Records `wanted` if the file has another mode, and returns whether that changed anything.
    pub fn want_mode(&self, stat: Stat<'_>, wanted: u16) -> bool {
        let wanted = Some(wanted & 0o777).filter(|wanted| Some(*wanted) != mode(stat));
        if !self.has_modes.fetch_or(wanted.is_some(), SeqCst) && wanted.is_none() {
            return false;
        }
        let signature = mode_signature(stat);
        self.replace(signature, Record { mode: wanted, ..Record::of(signature.0) }, |_| true)
    }

    /// Gives a file on a coarse disk a new ETag if its contents differ from the last sample.
    pub fn verify(&self, stat: Stat<'_>, open: impl FnOnce() -> io::Result<File>) {
        if !stat.is_coarse() || !stat.metadata.is_file() {
            return;
        }
        let now = self.system_clock.now();
        let is_ambiguous = stat
            .change_time()
            .is_none_or(|time| (now.as_nanosecond() - time).abs() < AMBIGUOUS_FOR);
        let signature = self.signature(stat);
        let known = self.get(signature);
        if !is_ambiguous && known.sample.is_none() {
            return;
        }
        // A file that cannot be read cannot be served either.
        let Ok(sample) = open().and_then(|file| sample(&file, stat.metadata.len())) else { return };
        let mut record = known;
        if known.sample.is_some_and(|old| old != sample) {
            record = Record {
                etag: ETag::random(),
                edited: Some(now.as_second()),
                modified: None,
                ..known
            };
        }
        record.sample = is_ambiguous.then_some(sample);
        // A write may have stored its own record meanwhile.
        self.replace(signature, record, |present| present == known);
    }

    /// Whether a file that is made now could get the same modified time.
    pub fn is_in_current_tick(&self, metadata: &Metadata) -> bool {
        (self.system_clock.now().as_nanosecond() - modified_time(metadata)).abs() < AMBIGUOUS_FOR
    }

    /// When the file was last edited on the disk. Its modified time may have been set to anything.
    pub fn edit_time(&self, stat: Stat<'_>) -> Option<Timestamp> {
        let noticed = self.record(stat).edited.map(|seconds| i128::from(seconds) * SECOND);
        // FAT has no change time. The file then counts as just edited, and keeps its name in a
        // conflict.
        let nanoseconds = stat.change_time()?.max(noticed.unwrap_or(0));
        Timestamp::from_nanosecond(nanoseconds).ok()
    }

    /// The record for a version that has just been written.
    pub fn new_record(&self, stat: Stat<'_>) -> Record {
        Record::of(if stat.is_coarse() { ETag::random() } else { self.signature(stat).0 })
    }

    /// Stores `record` for the file, and returns whether that changed anything.
    pub fn set(&self, stat: Stat<'_>, record: Record) -> bool {
        self.replace(self.signature(stat), record, |_| true)
    }

    /// Drops the record for `stat`, which no longer describes any file.
    pub fn forget(&self, stat: Stat<'_>) {
        let signature = self.signature(stat);
        self.replace(signature, Record::of(signature.0), |_| true);
    }

    /// For a file that is gone. One that is renamed keeps its recorded mode.
    pub fn forget_mode(&self, stat: Stat<'_>) {
        if self.has_modes.load(SeqCst) {
            let signature = mode_signature(stat);
            self.replace(signature, Record::of(signature.0), |_| true);
        }
    }

    /// Keeps the ETag of an entry that was at `old_path` before a folder above it was renamed, on a
    /// disk where the path is part of the signature.
    pub fn follow_folder(&self, stat: Stat<'_>, old_path: PathBuf) {
        let old = self.signature_at(stat, || old_path);
        self.set(stat, self.get(old));
        self.replace(old, Record::of(old.0), |_| true);
    }

    fn replace(
        &self,
        signature: Signature,
        record: Record,
        may_replace: impl FnOnce(Record) -> bool,
    ) -> bool {
        let unrecorded = Record::of(signature.0);
        let mut rows = self.rows.write();
        let present = rows.get(&signature).map_or(unrecorded, |row| row.record);
        if present == record || !may_replace(present) {
            return false;
        }
        let mut batch = Batch::default();
        if record == unrecorded {
            rows.remove(&signature);
            batch.delete(Table::Versions, signature.0.to_string());
        } else {
            if rows.len() >= MAX_RECORDS {
                forget_oldest(&mut rows, &mut batch);
            }
            let row = Row { record, at: self.system_clock.now().as_second() };
            rows.insert(signature, row);
            batch.put(Table::Versions, signature.0.to_string(), &row);
        }
        // Downgrade the lock: readers may go on, but writers wait, to reach the database in order.
        let _rows = parking_lot::RwLockWriteGuard::downgrade(rows);
        self.store.defer(batch);
        true
    }
}

fn forget_oldest(rows: &mut HashMap<Signature, Row>, batch: &mut Batch) {
    const AT_ONCE: usize = MAX_RECORDS / 100;
    // Reading a file makes a record that holds only a sample. Those are evicted first.
    let rank = |signature: &Signature, row: &Row| {
        (Record { sample: None, ..row.record } != Record::of(signature.0), row.at)
    };
    let mut by_age: Vec<_> =
        rows.iter().map(|(signature, row)| (rank(signature, row), *signature)).collect();
    by_age.select_nth_unstable_by_key(AT_ONCE, |(rank, _)| *rank);
    for (_, oldest) in &by_age[..AT_ONCE] {
        rows.remove(oldest);
        batch.delete(Table::Versions, oldest.0.to_string());
    }
}

fn sample(file: &File, size: u64) -> io::Result<ETag> {
    let mut bytes = read_at(file, 0, size.min(SAMPLE_BYTES) as usize)?;
    let tail = size.saturating_sub(SAMPLE_BYTES).max(SAMPLE_BYTES);
    if size > tail {
        bytes.extend(read_at(file, tail, (size - tail) as usize)?);
    }
    Ok(ETag::hashed(&bytes))
}

fn identity(stat: Stat<'_>, local_path: impl FnOnce() -> PathBuf) -> u64 {
    let is_native = stat.file_system() == FileSystem::Native;
    if is_native { stat.metadata.ino() } else { hash_path(&local_path()) }
}

/// The key of a recorded mode. It outlasts changes to the contents, and ends with a `chmod` on the
/// disk.
fn mode_signature(stat: Stat<'_>) -> Signature {
    let parts = [
        identity(stat, || stat.local_path()).into(),
        birth_time(stat.metadata).unwrap_or(0),
        mode(stat).map_or(-1, i128::from),
    ];
    Signature(ETag::hashed(parts.map(i128::to_le_bytes).as_flattened()))
}

fn mode(stat: Stat<'_>) -> Option<u16> {
    let has_mode = stat.file_system() != FileSystem::Fat && !stat.metadata.is_symlink();
    platform::mode(stat.metadata).filter(|_| has_mode).map(|mode| mode as u16)
}

fn hash_path(path: &Path) -> u64 {
    let normal: PathBuf = path.components().collect();
    ETag::hashed(normal.as_os_str().as_encoded_bytes()).0
}

/// FAT shows the same mode for every file.
fn is_executable(stat: Stat<'_>) -> bool {
    stat.file_system() != FileSystem::Fat && platform::is_executable(stat.metadata)
}

fn size(metadata: &Metadata) -> u64 {
    if metadata.is_dir() { 0 } else { metadata.len() }
}

fn seconds(nanoseconds: i128) -> i64 {
    nanoseconds.div_euclid(SECOND) as i64
}

fn nanoseconds(time: cap_std::time::SystemTime) -> i128 {
    match time.into_std().duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

/// The modified time, in nanoseconds since 1970.
pub fn modified_time(metadata: &Metadata) -> i128 {
    metadata.modified().map_or(0, nanoseconds)
}

pub fn birth_time(metadata: &Metadata) -> Option<i128> {
    metadata.created().ok().map(nanoseconds)
}
