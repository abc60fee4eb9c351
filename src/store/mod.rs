//! The peer's tables. This is the only user of sled, so that it can be replaced.
//!
//! All tables share one sled tree, told apart by a first byte, which makes a batch atomic across
//! tables.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

use crate::error::{Error, Kind, Result};

/// The layout of the tables and their rows. A migration from an older one belongs in `open`.
const FORMAT: u32 = 1;
const FORMAT_KEY: &[u8] = b"\0format";
const CACHE_BYTES: u64 = 4 << 20;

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
        self.set(table, key, Some(serde_json::to_vec(value).expect("rows have text keys")));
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
    db: sled::Db,
    path: PathBuf,
    data: File,
    synced_blobs: Mutex<HashSet<OsString>>,
}

impl Store {
    /// Opens the database at `path`. Unless `may_create`, a missing or empty one is an error.
    pub fn open(path: &Path, may_create: bool) -> Result<Self> {
        let damaged = |cause: &dyn std::fmt::Display| {
            Kind::Internal.because(format_args!(
                "the database {} is damaged ({cause}); your exposed files are untouched: run \
                 `vofs restore` with a backup, or join again, in a new home",
                path.display()
            ))
        };
        if !may_create && !path.join("db").exists() {
            return Err(damaged(&"it is missing"));
        }
        voms::file::create_dir(path)?;
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let db = config.open().map_err(|cause| match cause {
            sled::Error::Io(cause) => {
                Kind::Internal.because(format_args!("cannot open {}: {cause}", path.display()))
            }
            cause => damaged(&cause),
        })?;
        let data =
            File::options().write(true).open(path.join("db")).map_err(|cause| damaged(&cause))?;
        let store = Self { db, path: path.into(), data, synced_blobs: Mutex::default() };
        match store.db.get(FORMAT_KEY).map_err(|cause| damaged(&cause))? {
            Some(bytes) => {
                let format: u32 =
                    serde_json::from_slice(&bytes).map_err(|cause| damaged(&cause))?;
                if format > FORMAT {
                    return Err(Kind::Invalid.because(format_args!(
                        "{} has format {format}, and this VOFS reads up to {FORMAT}: upgrade VOFS",
                        path.display()
                    )));
                }
            }
            None if may_create => {
                store
                    .commit(Batch([(FORMAT_KEY.into(), Some(FORMAT.to_string().into()))].into()))?;
                let synced =
                    File::options().write(true).open(path.join("conf")).and_then(|f| f.sync_all());
                synced
                    .and_then(|()| voms::file::sync_parent(&path.join("db")))
                    .map_err(sled::Error::Io)?;
            }
            None => return Err(damaged(&"its contents are gone")),
        }
        Ok(store)
    }

    pub fn get<T: DeserializeOwned>(
        &self,
        table: Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<T>> {
        self.db.get(table.key(key))?.map(|value| decode(table, &value)).transpose()
    }

    /// The rows whose keys start with `prefix`, in key order.
    pub fn scan<K: AsRef<[u8]>>(
        &self,
        table: Table,
        prefix: K,
    ) -> impl Iterator<Item = Result<Row>> + use<K> {
        let rows = self.db.scan_prefix(table.key(prefix));
        rows.map(|row| Ok(row.map(|(key, value)| (key[1..].to_vec(), value.to_vec()))?))
    }

    /// A whole table whose keys are text and whose values were `put`.
    pub fn load<T: DeserializeOwned>(&self, table: Table) -> Result<Vec<(String, T)>> {
        let row =
            |(key, value): Row| Ok((String::from_utf8_lossy(&key).into(), decode(table, &value)?));
        self.scan(table, "").map(|found| found.and_then(row)).collect()
    }

    /// Applies `batch`. A crash may undo it, whole, until the next [`Store::sync`].
    pub fn apply(&self, batch: Batch) -> Result<()> {
        let mut changes = sled::Batch::default();
        for (key, value) in batch.0 {
            match value {
                Some(value) => changes.insert(key, value),
                None => changes.remove(key),
            }
        }
        Ok(self.db.apply_batch(changes)?)
    }

    /// Applies `batch` durably.
    pub fn commit(&self, batch: Batch) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        self.apply(batch)?;
        self.sync()
    }

    /// sled's own flush leaves data in the drive's cache, and never syncs the separate files in
    /// which it puts large pages.
    pub fn sync(&self) -> Result<()> {
        self.db.flush()?;
        Ok(self.sync_blobs().and_then(|()| self.data.sync_data()).map_err(sled::Error::Io)?)
    }

    fn sync_blobs(&self) -> io::Result<()> {
        let (folder, mut synced) = (self.path.join("blobs"), self.synced_blobs.lock());
        let names = fs::read_dir(&folder)?.map(|entry| Ok(entry?.file_name()));
        let present = names.collect::<io::Result<HashSet<_>>>()?;
        let mut last = None;
        for path in present.difference(&synced).map(|name| folder.join(name)) {
            match File::options().write(true).open(&path) {
                Ok(blob) => blob.sync_all()?,
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => continue,
                Err(cause) => return Err(cause),
            }
            last = Some(path);
        }
        last.iter().try_for_each(|path| voms::file::sync_parent(path))?;
        *synced = present;
        Ok(())
    }

    /// Every row of every table, the format among them. The caller keeps writers out.
    pub fn dump(&self) -> Result<Vec<Row>> {
        self.db
            .iter()
            .map(|row| Ok(row.map(|(key, value)| (key.to_vec(), value.to_vec()))?))
            .collect()
    }

    /// Makes a new database at `path` from a [`Store::dump`].
    pub fn restore(path: &Path, rows: Vec<Row>) -> Result<()> {
        let store = Self::open(path, true)?;
        for (key, value) in rows {
            store.db.insert(key, value)?;
        }
        store.sync()
    }
}

fn decode<T: DeserializeOwned>(table: Table, value: &[u8]) -> Result<T> {
    serde_json::from_slice(value).map_err(|cause| {
        Kind::Internal.because(format_args!("a row of the table {table:?} is damaged: {cause}"))
    })
}

impl From<sled::Error> for Error {
    fn from(cause: sled::Error) -> Self {
        let full = matches!(&cause, sled::Error::Io(io) if io.kind() == io::ErrorKind::StorageFull);
        let kind = if full { Kind::Full } else { Kind::Internal };
        kind.because(format_args!("the peer's database failed: {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_that_sled_puts_in_blob_files_are_synced() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), true).unwrap();
        let mut batch = Batch::default();
        batch.set(Table::Properties, "big", Some(vec![7; 1 << 20]));
        store.commit(batch).unwrap();
        assert!(!store.synced_blobs.lock().is_empty());
        assert_eq!(store.scan(Table::Properties, "b").count(), 1);
        assert_eq!(store.scan(Table::Locks, "").count(), 0);
    }

    #[test]
    fn a_newer_or_missing_database_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let [old, new] = ["old", "new"].map(|name| folder.path().join(name));
        assert!(Store::open(&old, false).err().unwrap().message.contains("it is missing"));
        assert!(!old.exists());

        // sled lets go of its lock in the background, so the copy is what gets opened.
        Store::restore(&old, vec![(FORMAT_KEY.into(), b"2".into())]).unwrap();
        fs::create_dir(&new).unwrap();
        for name in ["db", "conf"] {
            fs::copy(old.join(name), new.join(name)).unwrap();
        }
        assert!(Store::open(&new, false).err().unwrap().message.contains("upgrade VOFS"));
    }
}
