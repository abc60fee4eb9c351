//! The peer's tables.
//!
//! All tables share one ordered map, told apart by a first byte, which makes a batch atomic across
//! tables.

mod engine;
mod spare;
mod tally;

use std::{
    collections::{BTreeMap, VecDeque},
    fmt, io,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicU64},
};

use engine::{Engine, Fault};
use parking_lot::{Mutex, RwLock};
use serde::{Serialize, de::DeserializeOwned};
pub use spare::Repaired;
use tally::{Tally, Witness};

use crate::error::{Error, Kind, Result};

/// The layout of the tables and their rows. A migration from an older one belongs in `open`.
const FORMAT: u32 = 1;
const FORMAT_KEY: &[u8] = b"\0format";
/// Once a write fails, even reads do until the engine is opened again, which also needs room. So no
/// write is begun with less than this.
const HEADROOM: u64 = 1 << 20;
const MAX_UNSYNCED: usize = 1024;
const MAX_DEFERRED: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    /// VO path to local path, for this peer's exposures.
    Local = b'l',
    /// The signed logs that say which peer exposes which VO path, and the authority's.
    Remote = b'r',
    Properties = b'p',
    Locks = b'k',
    /// Uploads that a user with only `i` has begun.
    Uploads = b'u',
    /// The results of replayed writes, so that none is applied twice.
    Receipts = b'e',
    /// Who wrote each version of a file through VOFS, and when.
    Writers = b'w',
    /// The ETags that files on a disk keep when their time is set.
    Versions = b'v',
    Conflicts = b'c',
    Sessions = b's',
    Tokens = b't',
}

impl Table {
    fn key(self, key: impl AsRef<[u8]>) -> Vec<u8> {
        [&[self as u8], key.as_ref()].concat()
    }
}

/// A key and its value.
pub type Row = (Vec<u8>, Vec<u8>);

/// Changes that are made together or not at all. A later one to the same key wins.
#[derive(Debug, Default, Clone)]
pub struct Batch(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

impl Batch {
    pub fn set(&mut self, table: Table, key: impl AsRef<[u8]>, value: Option<Vec<u8>>) {
        self.0.insert(table.key(key), value);
    }

    pub fn put(&mut self, table: Table, key: impl AsRef<[u8]>, value: &impl Serialize) {
        self.set(table, key, Some(encode(value)));
    }

    pub fn delete(&mut self, table: Table, key: impl AsRef<[u8]>) {
        self.set(table, key, None);
    }

    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub struct Store {
    path: PathBuf,
    /// None while it cannot be opened again after a failure.
    engine: RwLock<Option<Arc<Engine>>>,
    writer: Mutex<Writer>,
    /// Rows that are applied by the next sync.
    deferred: Mutex<Batch>,
    /// How many batches the spare copy has.
    spared: AtomicU64,
}

struct Writer {
    tally: Tally,
    witness: Witness,
    /// Each with the tally that it leaves, to be applied again if the engine fails.
    unsynced: VecDeque<(Tally, Batch)>,
    failed: bool,
}

impl Store {
    /// Opens the database at `path`. Unless `may_create`, a missing or empty one is an error.
    pub fn open(path: &Path, may_create: bool) -> Result<Self> {
        if may_create {
            voms::file::create_dir(path)?;
        }
        let store = Self::try_open(path, may_create).map_err(|fault| fault.in_words(path))?;
        if store.writer.lock().tally.batches == 0 {
            store.commit(Batch([(FORMAT_KEY.into(), Some(FORMAT.to_string().into()))].into()))?;
        }
        Ok(store)
    }

    fn try_open(path: &Path, may_create: bool) -> Result<Self, Fault> {
        if !may_create && !Engine::exists(path) {
            return Err(Fault::Damaged("it is missing".into()));
        }
        let (witness, (engine, tally)) = (Witness::open(path)?, open_checked(path)?);
        if !may_create && tally.batches == 0 {
            return Err(Fault::Damaged("its contents are gone".into()));
        }
        witness.check(tally)?;
        Ok(Self {
            path: path.into(),
            engine: RwLock::new(Some(engine.into())),
            writer: Mutex::new(Writer { tally, witness, unsynced: VecDeque::new(), failed: false }),
            deferred: Mutex::default(),
            spared: AtomicU64::new(0),
        })
    }

    fn engine(&self) -> Result<Arc<Engine>> {
        self.engine.read().clone().ok_or_else(|| self.failure(Fault::Closed))
    }

    fn failure(&self, fault: impl Into<Fault>) -> Error {
        // These words reach other members, who are not to learn the peer's paths.
        fault.into().in_words(self.path.file_name().unwrap_or_default().as_ref())
    }

    pub fn get<T: DeserializeOwned>(
        &self,
        table: Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        let key = table.key(key);
        let deferred = self.deferred.lock().0.get(&key).cloned();
        let stored = || self.engine()?.get(&key).map_err(|cause| self.failure(cause));
        let value = deferred.map_or_else(stored, Ok)?;
        value.map(|value| decode(table, &value)).transpose()
    }

    /// The rows whose keys start with `prefix`, in key order.
    pub fn scan(
        &self,
        table: Table,
        prefix: impl AsRef<[u8]>,
    ) -> impl Iterator<Item = Result<Row>> {
        self.rows(table.key(prefix), 1)
    }

    /// Each key comes without its first `skip` bytes.
    fn rows(&self, prefix: Vec<u8>, skip: usize) -> impl Iterator<Item = Result<Row>> {
        let rows =
            self.engine().and_then(|engine| engine.scan(prefix).map_err(|f| self.failure(f)));
        let closed = rows.as_ref().err().cloned().map(Err);
        closed.into_iter().chain(rows.into_iter().flatten().map(move |row| {
            let (mut key, value) = row.map_err(|fault| self.failure(fault))?;
            key.drain(..skip);
            Ok((key, value))
        }))
    }

    /// A whole table whose keys are text and whose values were `put`.
    pub fn load<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<(String, T)>> {
        let row =
            |(key, value): Row| Ok((String::from_utf8_lossy(&key).into(), decode(table, &value)?));
        self.scan(table, "").map(|found| found.and_then(row)).collect()
    }

    /// Fails if the disk has no room for `batch`, for a caller that has to act before it stores.
    pub fn check_room(&self, batch: &Batch) -> Result<()> {
        let rows =
            batch.0.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
        if batch.is_empty() { Ok(()) } else { self.check_free(2 * rows.sum::<usize>() as u64) }
    }

    /// As [`Store::check_room`], for so many bytes.
    pub fn check_free(&self, bytes: u64) -> Result<()> {
        match fs4::available_space(&self.path) {
            Ok(free) if free < HEADROOM + bytes => {
                Err(self.failure(io::Error::from(io::ErrorKind::StorageFull)))
            }
            _ => Ok(()),
        }
    }

    /// For rows that may be lost, and are not worth a transaction of their own. Until they are
    /// applied, only [`Store::get`] sees them.
    pub fn defer(&self, batch: Batch) {
        let mut deferred = self.deferred.lock();
        deferred.append(batch);
        let is_due = deferred.0.len() >= MAX_DEFERRED;
        drop(deferred);
        if is_due && self.apply_deferred().is_err() {
            self.deferred.lock().0.clear();
        }
    }

    fn apply_deferred(&self) -> Result<()> {
        let mut deferred = self.deferred.lock();
        if !deferred.is_empty() {
            self.write(deferred.clone())?;
            deferred.0.clear();
        }
        Ok(())
    }

    /// Applies `batch`. A crash may undo it, whole, until the next [`Store::sync`].
    pub fn apply(&self, batch: Batch) -> Result<()> {
        let unsynced = self.write(batch)?;
        if unsynced >= MAX_UNSYNCED { self.sync() } else { Ok(()) }
    }

    /// Returns how many batches are not yet synced.
    fn write(&self, mut batch: Batch) -> Result<usize> {
        self.check_room(&batch)?;
        let mut writer = self.writer.lock();
        let (engine, mut tally) = (self.working(&mut writer)?, writer.tally);
        let applied = (|| {
            for (key, value) in &batch.0 {
                engine.get(key)?.iter().for_each(|old| tally.toggle(key, old));
                value.iter().for_each(|new| tally.toggle(key, new));
            }
            tally.batches += 1;
            batch.0.insert(tally::KEY.into(), Some(encode(&tally)));
            engine.apply(&batch)
        })();
        writer.failed = applied.is_err();
        applied.map_err(|fault| self.failure(fault))?;
        writer.tally = tally;
        writer.unsynced.push_back((tally, batch));
        Ok(writer.unsynced.len())
    }

    /// Applies `batch` durably.
    pub fn commit(&self, batch: Batch) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        self.apply(batch)?;
        self.sync()
    }

    /// Makes all that was applied durable.
    pub fn sync(&self) -> Result<()> {
        self.apply_deferred()?;
        let mut writer = self.writer.lock();
        let (engine, batches) = (self.working(&mut writer)?, writer.tally.batches);
        if writer.unsynced.is_empty() {
            return Ok(());
        }
        drop(writer);
        self.check_free(0)?;
        let synced = engine.sync();
        let mut writer = self.writer.lock();
        writer.failed |= synced.is_err();
        synced.map_err(|fault| self.failure(fault))?;
        writer.unsynced.retain(|(tally, _)| tally.batches > batches);
        writer.witness.note(batches);
        Ok(())
    }

    /// The engine, opened anew if it has failed. That fails too while the old one has readers.
    fn working(&self, writer: &mut Writer) -> Result<Arc<Engine>> {
        if writer.failed {
            self.check_free(0)?;
            let mut slot = self.engine.write();
            *slot = None;
            *slot = Some(writer.reopen(&self.path).map_err(|fault| self.failure(fault))?.into());
            writer.failed = false;
        }
        self.engine()
    }

    /// Every row of every table, the format among them. The caller keeps writers out.
    pub fn dump(&self) -> Result<Vec<Row>> {
        self.rows(Vec::new(), 0).collect()
    }

    /// Makes a new database at `path` from the rows of a [`Store::dump`].
    pub fn restore(path: &Path, rows: impl IntoIterator<Item = Result<Row>>) -> Result<()> {
        let (store, mut rows) = (Self::open(path, true)?, rows.into_iter().peekable());
        while rows.peek().is_some() {
            let some = rows.by_ref().take(16).map(|row| row.map(|(key, value)| (key, Some(value))));
            let mut batch = Batch(some.collect::<Result<_>>()?);
            batch.0.remove(tally::KEY);
            store.apply(batch)?;
        }
        store.sync()
    }
}

impl Writer {
    fn reopen(&mut self, path: &Path) -> Result<Engine, Fault> {
        let (engine, found) = open_checked(path)?;
        self.witness.check(found)?;
        self.tally = found;
        for (tally, batch) in self.unsynced.iter().filter(|(t, _)| t.batches > found.batches) {
            engine.apply(batch)?;
            self.tally = *tally;
        }
        Ok(engine)
    }
}

fn open_checked(path: &Path) -> Result<(Engine, Tally), Fault> {
    let engine = Engine::open(path)?;
    let format = engine.get(FORMAT_KEY)?.and_then(|bytes| serde_json::from_slice(&bytes).ok());
    if let Some(format) = format.filter(|format| *format > FORMAT) {
        return Err(Fault::Newer(format));
    }
    let tally = tally::verify(engine.scan(Vec::new())?)?;
    Ok((engine, tally))
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("rows have text keys")
}

fn decode<T: DeserializeOwned>(table: Table, value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|cause| {
        Kind::Internal.because(format_args!("a row of the table {table:?} is damaged: {cause}"))
    })
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(cause) => f.write_str(cause),
            Self::Newer(format) => {
                write!(f, "has format {format}, and this VOFS reads up to {FORMAT}: upgrade VOFS")
            }
            Self::Io(cause) => cause.fmt(f),
            Self::Closed => f.write_str("a write to it has failed: see `vofs status` at its peer"),
        }
    }
}

impl Fault {
    fn in_words(&self, path: &Path) -> Error {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        let path = path.display();
        match self {
            Self::Damaged(_) => Kind::Internal.because(format_args!(
                "the database {path} is damaged ({self}); exposed files and queued writes are \
                 untouched: with the peer stopped, run `vofs repair`"
            )),
            Self::Newer(_) => Kind::Invalid.because(format_args!("{path} {self}")),
            Self::Io(cause) if matches!(cause.kind(), StorageFull | QuotaExceeded) => {
                Kind::Full.because("the disk of the peer's home is full: free some space there")
            }
            Self::Closed => {
                Kind::Unavailable.because(format_args!("the database is closed: {self}"))
            }
            Self::Io(_) => {
                Kind::Internal.because(format_args!("cannot use the database {path}: {self}"))
            }
        }
    }
}

#[cfg(test)]
mod tests;
