//! The spare: a verified copy of the tables in one plain file, from which a damaged database is
//! rebuilt.
//!
//! The file holds keys and values in turn, each preceded by four bytes of length. It includes the
//! rows for the format and the checksum.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    path::{Path, PathBuf},
    sync::atomic::Ordering,
};

use jiff::Timestamp;

use super::{Row, Store, engine::EngineError, integrity};
use crate::error::{Kind, Result};

pub fn spare_path(database: &Path) -> PathBuf {
    database.with_extension("spare")
}

/// What a repair did.
pub struct Repaired {
    /// The tables are back to their state at this time.
    pub as_of: Timestamp,
    /// Where the damaged database now is, unless it was missing.
    pub set_aside: Option<PathBuf>,
}

impl Store {
    /// Rewrites the spare if a table has changed, and returns the number of bytes written.
    pub fn keep_spare(&self) -> Result<u64> {
        let batches = self.write_state.lock().checksum.batches;
        if self.spare_batches.load(Ordering::Relaxed) == batches {
            return Ok(0);
        }
        let rows = self.engine()?.scan(Vec::new()).map_err(|cause| cause.to_error(&self.path))?;
        let mut engine_error = None;
        let mut bytes = 0;
        let written = voms::file::write_with(&spare_path(&self.path), |file| {
            let mut out = BufWriter::new(file);
            let rows = rows.map(|row| {
                let (key, value) = row?;
                for field in [&key, &value] {
                    out.write_all(&(field.len() as u32).to_le_bytes())?;
                    out.write_all(field)?;
                    bytes += field.len() as u64;
                }
                Ok((key, value))
            });
            match integrity::verify(rows) {
                Ok(_) => out.flush(),
                Err(EngineError::Io(cause)) => Err(cause),
                Err(other) => {
                    engine_error = Some(other);
                    Err(io::ErrorKind::InvalidData.into())
                }
            }
        });
        if let Some(cause) = engine_error {
            return Err(cause.to_error(&self.path));
        }
        written?;
        self.spare_batches.store(batches, Ordering::Relaxed);
        Ok(bytes)
    }

    /// Replaces the database at `path` with its spare, or returns `None` if it is sound. `before_swap`
    /// runs when the new database is ready, and before it takes the place of the old one, which
    /// is kept under a name that contains `now`.
    pub fn repair(
        path: &Path,
        now: Timestamp,
        before_swap: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Repaired>> {
        match Self::try_open(path, false) {
            Err(EngineError::Damaged(_)) => {}
            Err(cause) => return Err(cause.to_error(path)),
            Ok(_) => return Ok(None),
        }
        let spare = spare_path(path);
        let new = path.with_extension("repairing");
        let unusable = |cause: EngineError| {
            Kind::Internal.because(format_args!(
                "cannot use {} ({cause}): run `vofs restore` with a backup, or join again, in a new home",
                spare.display()
            ))
        };
        integrity::verify(read_rows(&spare).map_err(unusable)?).map_err(unusable)?;
        let io_error = |cause| EngineError::Io(cause).to_error(path);
        let as_of = spare.metadata().and_then(|metadata| metadata.modified()).map_err(io_error)?;

        let _ = fs::remove_dir_all(&new);
        let rows = read_rows(&spare).map_err(unusable)?;
        Self::restore(&new, rows.map(|row| row.map_err(unusable)))?;
        before_swap()?;
        let aside = format!("damaged-{}", now.strftime("%Y%m%dT%H%M%S%.3fZ"));
        let set_aside = path.exists().then(|| path.with_extension(aside));
        if let Some(aside) = &set_aside {
            fs::rename(path, aside).map_err(io_error)?;
        }
        fs::rename(&new, path).map_err(io_error)?;
        voms::file::sync_parent(path).map_err(io_error)?;
        Ok(Some(Repaired { as_of: as_of.try_into().unwrap_or_default(), set_aside }))
    }
}

fn read_rows(
    spare: &Path,
) -> Result<impl Iterator<Item = Result<Row, EngineError>> + use<>, EngineError> {
    fn read_field(from: &mut impl Read) -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        let mut bytes = Vec::new();
        from.read_exact(&mut length)?;
        from.take(u32::from_le_bytes(length).into()).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
    let mut file = BufReader::new(File::open(spare)?);
    if file.fill_buf()?.is_empty() {
        return Err(EngineError::Damaged("it is empty".into()));
    }
    let mut next = move || {
        if file.fill_buf()?.is_empty() {
            return Ok(None);
        }
        Ok(Some((read_field(&mut file)?, read_field(&mut file)?)))
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}
