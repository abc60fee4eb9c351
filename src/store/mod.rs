//! The peer's tables.
//!
//! All tables share one ordered map, which makes a batch atomic across tables. The first byte of a
//! key says which table it belongs to.

mod deferred;
mod engine;
mod integrity;
mod log;
mod spare;

use std::{
    collections::{BTreeMap, VecDeque},
    fmt, io,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicU64},
};

use deferred::Deferred;
use engine::{Engine, EngineError};
use integrity::{CommitCounter, RowChecksum};
use log::Log;
use parking_lot::{Mutex, RwLock};
use serde::{Serialize, de::DeserializeOwned};
pub use spare::Repaired;

use crate::{
    error::{Error, Kind, Result},
    shared_sync::SharedSync,
};

/// The layout of the tables and their rows. A migration from an older one belongs in `open`.
const FORMAT: u32 = 1;
const FORMAT_KEY: &[u8] = b"\0format";
/// After a failed write, reads fail too until the engine is reopened, and reopening needs disk
/// space. No write is therefore begun with less free space than this.
const HEADROOM: u64 = 1 << 20;
const MAX_UNSYNCED: usize = 1024;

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
    /// The changes to a disk that are under way, and will get a receipt.
    Intents = b'i',
    /// Who wrote each version of a file through VOFS, and when.
    Writers = b'w',
    /// What is known of the versions of files on a disk beyond what the system says.
    Versions = b'v',
    Conflicts = b'c',
    /// The identities of the files and folders that links name.
    Tracks = b'f',
    /// Paths with a negative ACL entry that were moved or deleted through VOFS.
    Vacated = b'x',
    Sessions = b's',
    Tokens = b't',
    /// What a copy of the home needs in order to notice that tokens were revoked after it was made.
    Revocations = b'o',
    /// When each kind of event that `vofs doctor` reports last happened.
    Incidents = b'n',
}

impl Table {
    fn key(self, key: impl AsRef<[u8]>) -> Vec<u8> {
        [&[self as u8], key.as_ref()].concat()
    }
}

/// A key and its value.
pub type Row = (Vec<u8>, Vec<u8>);

/// Changes that are applied atomically. A later change to the same key replaces an earlier one.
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
    /// This is `None` while the engine cannot be reopened after a failure.
    engine: RwLock<Option<Arc<Engine>>>,
    write_state: Mutex<WriteState>,
    deferred: Mutex<Deferred>,
    log: Log,
    syncs: SharedSync,
    log_syncs: SharedSync,
    /// The number of batches that the spare copy includes.
    spare_batches: AtomicU64,
}

struct WriteState {
    checksum: RowChecksum,
    counter: CommitCounter,
    /// The batches to apply again if the engine fails, each with the checksum that it results in.
    unsynced: VecDeque<(RowChecksum, Batch)>,
    failed: bool,
}

impl Store {
    /// Opens the database at `path`. Unless `may_create`, a missing or empty one is an error.
    pub fn open(path: &Path, may_create: bool) -> Result<Self> {
        if may_create {
            voms::file::create_dir(path)?;
        }
        let store = Self::try_open(path, may_create).map_err(|cause| cause.to_error(path))?;
        if store.write_state.lock().checksum.batches == 0 {
            store.commit(Batch([(FORMAT_KEY.into(), Some(FORMAT.to_string().into()))].into()))?;
        }
        // This lets scans see the rows from the log. On a full disk they wait for the next sync.
        let _ = store.apply_deferred();
        Ok(store)
    }

    /// Finds the plainest damage without opening the database, which a running peer has locked.
    pub fn check_header(path: &Path) -> Result<()> {
        if Engine::lacks_header(path) {
            return Err(EngineError::Damaged("its contents are gone".into()).to_error(path));
        }
        Ok(())
    }

    fn try_open(path: &Path, may_create: bool) -> Result<Self, EngineError> {
        if !may_create && !Engine::exists(path) {
            return Err(EngineError::Damaged("it is missing".into()));
        }
        let counter = CommitCounter::open(path)?;
        let (engine, checksum) = open_checked(path)?;
        if !may_create && checksum.batches == 0 {
            return Err(EngineError::Damaged("its contents are gone".into()));
        }
        counter.check(checksum)?;
        let generation = engine.get(log::GENERATION_KEY)?;
        let generation = generation.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let generation = generation.unwrap_or(0);
        let log = Log::open(path)?;
        let deferred = Deferred::from_log(generation, log.read(generation)?);
        Ok(Self {
            path: path.into(),
            engine: RwLock::new(Some(engine.into())),
            write_state: Mutex::new(WriteState {
                checksum,
                counter,
                unsynced: VecDeque::new(),
                failed: false,
            }),
            deferred: deferred.into(),
            log,
            syncs: SharedSync::default(),
            log_syncs: SharedSync::default(),
            spare_batches: AtomicU64::new(0),
        })
    }

    fn engine(&self) -> Result<Arc<Engine>> {
        self.engine.read().clone().ok_or_else(|| self.shareable_error(EngineError::Closed))
    }

    fn shareable_error(&self, cause: impl Into<EngineError>) -> Error {
        // The message reaches other members, so it must not contain this machine's paths.
        cause.into().to_error(self.path.file_name().unwrap_or_default().as_ref())
    }

    pub fn get<T: DeserializeOwned>(
        &self,
        table: Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        let key = table.key(key);
        let deferred = self.deferred.lock().rows.0.get(&key).cloned();
        let stored = || self.engine()?.get(&key).map_err(|cause| self.shareable_error(cause));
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

    /// The rows whose keys start with `prefix`, with the first `skip` bytes removed from each key.
    fn rows(&self, prefix: Vec<u8>, skip: usize) -> impl Iterator<Item = Result<Row>> {
        let rows = self
            .engine()
            .and_then(|engine| engine.scan(prefix).map_err(|cause| self.shareable_error(cause)));
        let closed = rows.as_ref().err().cloned().map(Err);
        closed.into_iter().chain(rows.into_iter().flatten().map(move |row| {
            let (mut key, value) = row.map_err(|cause| self.shareable_error(cause))?;
            key.drain(..skip);
            Ok((key, value))
        }))
    }

    /// Reads a whole table whose keys are text and whose values were written by [`Batch::put`].
    pub fn load<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<(String, T)>> {
        let row =
            |(key, value): Row| Ok((String::from_utf8_lossy(&key).into(), decode(table, &value)?));
        self.scan(table, "").map(|found| found.and_then(row)).collect()
    }

    /// Fails if the disk has no space for `batch`. A caller that must change something else before
    /// it stores the batch checks this first.
    pub fn check_space(&self, batch: &Batch) -> Result<()> {
        let rows =
            batch.0.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len));
        if batch.is_empty() { Ok(()) } else { self.check_free(2 * rows.sum::<usize>() as u64) }
    }

    /// As [`Store::check_space`], for a number of bytes.
    pub fn check_free(&self, bytes: u64) -> Result<()> {
        match fs4::available_space(&self.path) {
            Ok(free) if free < HEADROOM + bytes => {
                Err(self.shareable_error(io::Error::from(io::ErrorKind::StorageFull)))
            }
            _ => Ok(()),
        }
    }

    /// Applies `batch`. A crash may undo the whole batch, until the next [`Store::sync`].
    pub fn apply(&self, batch: Batch) -> Result<()> {
        let unsynced = self.write(batch)?;
        if unsynced >= MAX_UNSYNCED { self.sync() } else { Ok(()) }
    }

    /// Applies `batch` without syncing, and returns how many batches are not yet synced.
    fn write(&self, mut batch: Batch) -> Result<usize> {
        self.check_space(&batch)?;
        let mut state = self.write_state.lock();
        let engine = self.writable_engine(&mut state)?;
        let applied = apply_with_checksum(&engine, &mut batch, state.checksum);
        state.failed = applied.is_err();
        let checksum = applied.map_err(|cause| self.shareable_error(cause))?;
        state.checksum = checksum;
        state.unsynced.push_back((checksum, batch));
        Ok(state.unsynced.len())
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
        self.syncs.run(|| {
            let generation = self.apply_deferred()?;
            self.sync_engine()?;
            self.deferred.lock().synced_generation = generation;
            Ok(())
        })
    }

    fn sync_engine(&self) -> Result<()> {
        let mut state = self.write_state.lock();
        let engine = self.writable_engine(&mut state)?;
        let batches = state.checksum.batches;
        if state.unsynced.is_empty() {
            return Ok(());
        }
        drop(state);
        self.check_free(0)?;
        let synced = engine.sync();
        let mut state = self.write_state.lock();
        state.failed |= synced.is_err();
        synced.map_err(|cause| self.shareable_error(cause))?;
        state.unsynced.retain(|(checksum, _)| checksum.batches > batches);
        state.counter.advance_to(batches);
        Ok(())
    }

    /// Returns the engine, after reopening it if a write has failed. Reopening fails while the old
    /// engine still has readers.
    fn writable_engine(&self, state: &mut WriteState) -> Result<Arc<Engine>> {
        if state.failed {
            self.check_free(0)?;
            let mut slot = self.engine.write();
            *slot = None;
            *slot =
                Some(state.reopen(&self.path).map_err(|cause| self.shareable_error(cause))?.into());
            state.failed = false;
        }
        self.engine()
    }

    /// Returns every row of every table, and the format. The caller must keep writers out.
    pub fn dump(&self) -> Result<Vec<Row>> {
        self.rows(Vec::new(), 0).collect()
    }

    /// Makes a new database at `path` from the rows of a [`Store::dump`]. It leaves out the tokens,
    /// because any of them may have been revoked since.
    pub fn restore(path: &Path, rows: impl IntoIterator<Item = Result<Row>>) -> Result<()> {
        let store = Self::open(path, true)?;
        let is_token = |(key, _): &Row| key.first() == Some(&(Table::Tokens as u8));
        let mut rows = rows.into_iter().filter(|row| !row.as_ref().is_ok_and(is_token)).peekable();
        while rows.peek().is_some() {
            let chunk =
                rows.by_ref().take(16).map(|row| row.map(|(key, value)| (key, Some(value))));
            let mut batch = Batch(chunk.collect::<Result<_>>()?);
            batch.0.remove(integrity::CHECKSUM_KEY);
            store.apply(batch)?;
        }
        store.sync()
    }
}

impl WriteState {
    fn reopen(&mut self, path: &Path) -> Result<Engine, EngineError> {
        let (engine, found) = open_checked(path)?;
        self.counter.check(found)?;
        self.checksum = found;
        for (checksum, batch) in
            self.unsynced.iter().filter(|(checksum, _)| checksum.batches > found.batches)
        {
            engine.apply(batch)?;
            self.checksum = *checksum;
        }
        Ok(engine)
    }
}

/// Adds the updated checksum to `batch`, applies the batch, and returns that checksum.
fn apply_with_checksum(
    engine: &Engine,
    batch: &mut Batch,
    mut checksum: RowChecksum,
) -> Result<RowChecksum, EngineError> {
    for (key, value) in &batch.0 {
        if let Some(old) = engine.get(key)? {
            checksum.toggle(key, &old);
        }
        if let Some(new) = value {
            checksum.toggle(key, new);
        }
    }
    checksum.batches += 1;
    batch.0.insert(integrity::CHECKSUM_KEY.into(), Some(encode(&checksum)));
    engine.apply(batch)?;
    Ok(checksum)
}

fn open_checked(path: &Path) -> Result<(Engine, RowChecksum), EngineError> {
    let engine = Engine::open(path)?;
    let format = engine.get(FORMAT_KEY)?.and_then(|bytes| serde_json::from_slice(&bytes).ok());
    if let Some(format) = format.filter(|format| *format > FORMAT) {
        return Err(EngineError::NewerFormat(format));
    }
    let checksum = integrity::verify(engine.scan(Vec::new())?)?;
    Ok((engine, checksum))
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("rows have text keys")
}

fn decode<T: DeserializeOwned>(table: Table, value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|cause| {
        Kind::Internal.because(format_args!("a row of the table {table:?} is damaged: {cause}"))
    })
}

impl fmt::Display for EngineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(cause) => f.write_str(cause),
            Self::NewerFormat(format) => {
                write!(f, "has format {format}, and this VOFS reads up to {FORMAT}: upgrade VOFS")
            }
            Self::Io(cause) => cause.fmt(f),
            Self::Closed => f.write_str("an earlier write failed: see `vofs status` at its peer"),
        }
    }
}

impl EngineError {
    fn to_error(&self, path: &Path) -> Error {
        let path = path.display();
        match self {
            Self::Damaged(_) => Kind::Internal.because(format_args!(
                "the database {path} is damaged ({self}); exposed files and queued writes are \
                 untouched: with the peer stopped, run `vofs repair`"
            )),
            Self::NewerFormat(_) => Kind::Invalid.because(format_args!("{path} {self}")),
            Self::Io(cause) if voms::ErrorKind::of_io(cause) == voms::ErrorKind::Full => {
                Kind::Full.because("the disk of the peer's home is full: free some space there")
            }
            Self::Closed => {
                Kind::Unavailable.because(format_args!("the database is closed: {self}"))
            }
            Self::Io(cause) => {
                Error::of_own_io(cause, format_args!("cannot use the database {path}"))
            }
        }
    }
}

#[cfg(test)]
mod tests;
