//! sled, with the syncs that it leaves out, and a check of all that it holds.

use std::{
    cell::Cell,
    collections::HashSet,
    ffi::OsString,
    fs::{self, File},
    io, panic,
    path::{Path, PathBuf},
    sync::Once,
};

use parking_lot::Mutex;

use super::{
    Batch, FORMAT, FORMAT_KEY,
    tally::{self, Tally},
};

const CACHE_BYTES: u64 = 4 << 20;

/// Why the database cannot be used.
#[derive(Debug)]
pub enum Fault {
    Damaged(String),
    Newer(u32),
    Io(io::Error),
}

impl From<sled::Error> for Fault {
    fn from(cause: sled::Error) -> Self {
        match cause {
            sled::Error::Io(cause) => cause.into(),
            _ => Self::Damaged("a part of it cannot be read".into()),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged("it is cut short".into()),
            _ => Self::Io(cause),
        }
    }
}

pub struct Engine {
    pub db: sled::Db,
    path: PathBuf,
    data: File,
    synced_blobs: Mutex<HashSet<OsString>>,
}

impl Engine {
    /// Reads every row, since sled skips what it finds damaged and says nothing.
    pub fn open(path: &Path) -> Result<(Self, Tally), Fault> {
        without_panic(|| {
            let db = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open()?;
            let format = db.get(FORMAT_KEY)?.and_then(|bytes| serde_json::from_slice(&bytes).ok());
            if let Some(format) = format.filter(|format| *format > FORMAT) {
                return Err(Fault::Newer(format));
            }
            let tally = tally::verify(db.iter().map(|row| Ok(row?)))?;
            let data = File::options().write(true).open(path.join("db"))?;
            Ok((Self { db, path: path.into(), data, synced_blobs: Mutex::default() }, tally))
        })
    }

    pub fn apply(&self, batch: &Batch) -> Result<(), Fault> {
        let mut changes = sled::Batch::default();
        for (key, value) in &batch.0 {
            match value {
                Some(value) => changes.insert(&key[..], &value[..]),
                None => changes.remove(&key[..]),
            }
        }
        Ok(self.db.apply_batch(changes)?)
    }

    /// sled's own flush leaves data in the drive's cache, and never syncs the separate files in
    /// which it puts large pages.
    pub fn sync(&self) -> Result<(), Fault> {
        self.db.flush()?;
        Ok(self.sync_blobs().and_then(|()| self.data.sync_data())?)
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

    /// Makes the files of a new database durable.
    pub fn sync_creation(&self) -> io::Result<()> {
        File::options().write(true).open(self.path.join("conf"))?.sync_all()?;
        voms::file::sync_parent(&self.path.join("db"))
    }
}

/// Some damage makes sled panic. The user is to hear of the damage, and not of the panic.
fn without_panic<T>(open: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !QUIET.get() {
                report(panic);
            }
        }));
    });
    QUIET.set(true);
    let opened = panic::catch_unwind(panic::AssertUnwindSafe(open));
    QUIET.set(false);
    opened.unwrap_or_else(|_| Err(Fault::Damaged("its pages contradict each other".into())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_that_sled_puts_in_blob_files_are_synced() {
        let folder = tempfile::tempdir().unwrap();
        let (engine, _) = Engine::open(folder.path()).unwrap();
        engine.apply(&Batch([(b"big".into(), Some(vec![7; 1 << 20]))].into())).unwrap();
        engine.sync().unwrap();
        assert!(!engine.synced_blobs.lock().is_empty());
    }
}
