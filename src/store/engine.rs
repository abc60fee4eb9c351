//! Wraps redb as one ordered map of bytes in one file. No other module uses redb.

use std::{
    fs::File,
    io::{self, Read},
    ops::Bound,
    path::Path,
};

use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Batch, Row};
use crate::platform;

const FILE: &str = "tables";
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const CACHE_BYTES: usize = 4 << 20;

/// Why the database cannot be used.
#[derive(Debug)]
pub enum EngineError {
    Damaged(String),
    NewerFormat(u32),
    Io(io::Error),
    /// An earlier write failed, and the database has not been reopened since.
    Closed,
}

impl<E: Into<redb::Error>> From<E> for EngineError {
    fn from(cause: E) -> Self {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match cause.into() {
            redb::Error::Io(cause) if !matches!(cause.kind(), InvalidData | UnexpectedEof) => {
                Self::Io(cause)
            }
            redb::Error::PreviousIo
            | redb::Error::DatabaseClosed
            | redb::Error::DatabaseAlreadyOpen => Self::Closed,
            _ => Self::Damaged("a part of it cannot be read".into()),
        }
    }
}

pub struct Engine(Database);

impl Engine {
    pub fn exists(folder: &Path) -> bool {
        folder.join(FILE).exists()
    }

    /// Whether the database's file is missing, is empty, or starts with zeros.
    pub fn lacks_header(folder: &Path) -> bool {
        let mut start = [0; 8];
        match File::open(folder.join(FILE)).and_then(|mut file| file.read_exact(&mut start)) {
            Ok(()) => start == [0; 8],
            Err(cause) => {
                matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
            }
        }
    }

    /// Opens the database and checks every page. A missing database is created.
    pub fn open(folder: &Path) -> Result<Self, EngineError> {
        let path = folder.join(FILE);
        let is_new = !Self::exists(folder);
        let file = platform::private_file().write(true).create(true).open(&path)?;
        // After a failed sync the system still shows pages that never reached the disk.
        platform::push_to_disk(&file, 0..file.metadata()?.len());
        let mut builder = Database::builder();
        let builder = builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        let engine = Self(builder.create(&path)?);
        engine.apply(&Batch::default())?;
        if is_new {
            voms::file::sync_parent(&path)?;
        }
        Ok(engine)
    }

    fn table(&self) -> Result<ReadOnlyTable<&'static [u8], &'static [u8]>, EngineError> {
        Ok(self.0.begin_read()?.open_table(ROWS)?)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        Ok(self.table()?.get(key)?.map(|value| value.value().into()))
    }

    /// The rows whose keys start with `prefix`, in order, as they are at this moment.
    pub fn scan(
        &self,
        prefix: Vec<u8>,
    ) -> Result<impl Iterator<Item = Result<Row, EngineError>> + use<>, EngineError> {
        let rows = self.table()?.range_owned((Bound::Included(&prefix[..]), Bound::Unbounded))?;
        Ok(rows.map_while(move |row| match row {
            Ok((key, value)) => (key.value().starts_with(&prefix))
                .then(|| Ok((key.value().into(), value.value().into()))),
            Err(cause) => Some(Err(cause.into())),
        }))
    }

    /// Applies `batch` atomically. It is not durable until [`Engine::sync`].
    pub fn apply(&self, batch: &Batch) -> Result<(), EngineError> {
        let mut transaction = self.0.begin_write()?;
        transaction.set_durability(Durability::None)?;
        let mut table = transaction.open_table(ROWS)?;
        for (key, value) in &batch.0 {
            match value {
                Some(value) => table.insert(&key[..], &value[..])?,
                None => table.remove(&key[..])?,
            };
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    pub fn sync(&self) -> Result<(), EngineError> {
        Ok(self.0.begin_write()?.commit()?)
    }
}
