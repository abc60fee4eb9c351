//! The only user of redb: one ordered map of bytes in one file.

use std::{io, ops::Bound, path::Path};

use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Batch, Row};
use crate::platform;

const FILE: &str = "tables";
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const CACHE_BYTES: usize = 4 << 20;

/// Why the database cannot be used.
#[derive(Debug)]
pub enum Fault {
    Damaged(String),
    Newer(u32),
    Io(io::Error),
    /// An earlier write failed, and it has not been opened again since.
    Closed,
}

impl<E: Into<redb::Error>> From<E> for Fault {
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

    /// Checks every page. A database that is missing is made.
    pub fn open(folder: &Path) -> Result<Self, Fault> {
        let (path, is_new) = (folder.join(FILE), !Self::exists(folder));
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

    fn table(&self) -> Result<ReadOnlyTable<&'static [u8], &'static [u8]>, Fault> {
        Ok(self.0.begin_read()?.open_table(ROWS)?)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.table()?.get(key)?.map(|value| value.value().into()))
    }

    /// The rows whose keys start with `prefix`, in order, as they are at this moment.
    pub fn scan(
        &self,
        prefix: Vec<u8>,
    ) -> Result<impl Iterator<Item = Result<Row, Fault>> + use<>, Fault> {
        let rows = self.table()?.range_owned((Bound::Included(&prefix[..]), Bound::Unbounded))?;
        Ok(rows.map_while(move |row| match row {
            Ok((key, value)) => (key.value().starts_with(&prefix))
                .then(|| Ok((key.value().into(), value.value().into()))),
            Err(cause) => Some(Err(cause.into())),
        }))
    }

    /// All or nothing, and not durable until [`Engine::sync`].
    pub fn apply(&self, batch: &Batch) -> Result<(), Fault> {
        let mut change = self.0.begin_write()?;
        change.set_durability(Durability::None)?;
        let mut table = change.open_table(ROWS)?;
        for (key, value) in &batch.0 {
            match value {
                Some(value) => table.insert(&key[..], &value[..]),
                None => table.remove(&key[..]),
            }?;
        }
        drop(table);
        Ok(change.commit()?)
    }

    pub fn sync(&self) -> Result<(), Fault> {
        Ok(self.0.begin_write()?.commit()?)
    }
}
