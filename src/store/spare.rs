//! A checked copy of the tables in one plain file, from which a damaged database is made anew.
//!
//! The file is keys and values in turn, each after four bytes of length. The rows of the format
//! and the tally are among them.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    path::{Path, PathBuf},
    sync::atomic::Ordering,
};

use jiff::Timestamp;

use super::{Row, Store, Table, engine::Fault, tally};
use crate::error::{Kind, Result};

pub fn path_of(database: &Path) -> PathBuf {
    database.with_extension("spare")
}

/// What a repair did.
pub struct Repaired {
    /// The tables are as they were then.
    pub as_of: Timestamp,
    /// Where the damaged database now is, unless it was missing.
    pub set_aside: Option<PathBuf>,
}

impl Store {
    /// Renews the copy if a table has changed. Returns how many bytes that took.
    pub fn keep_spare(&self) -> Result<u64> {
        let batches = self.writer.lock().tally.batches;
        if self.spared.load(Ordering::Relaxed) == batches {
            return Ok(0);
        }
        let rows = self.engine()?.scan(Vec::new()).map_err(|fault| fault.in_words(&self.path))?;
        let (mut fault, mut bytes) = (None, 0);
        let written = voms::file::write_with(&path_of(&self.path), |file| {
            let mut out = BufWriter::new(file);
            let rows = rows.map(|row| {
                let (key, value) = row?;
                for part in [&key, &value] {
                    out.write_all(&(part.len() as u32).to_le_bytes())?;
                    out.write_all(part)?;
                    bytes += part.len() as u64;
                }
                Ok((key, value))
            });
            match tally::verify(rows) {
                Ok(_) => out.flush(),
                Err(Fault::Io(cause)) => Err(cause),
                Err(found) => {
                    fault = Some(found);
                    Err(io::ErrorKind::InvalidData.into())
                }
            }
        });
        fault.map_or(Ok(()), |fault| Err(fault.in_words(&self.path)))?;
        written?;
        self.spared.store(batches, Ordering::Relaxed);
        Ok(bytes)
    }

    /// Puts the copy in the place of the database at `path`, if that is damaged. `before` runs once
    /// the new one is ready.
    pub fn repair(path: &Path, before: impl FnOnce() -> Result<()>) -> Result<Repaired> {
        match Self::try_open(path, false) {
            Err(Fault::Damaged(_)) => {}
            Err(fault) => return Err(fault.in_words(path)),
            Ok(_) => return Err(Kind::Conflict.because("the database is sound: run `vofs up`")),
        }
        let (spare, new) = (path_of(path), path.with_extension("repairing"));
        let unusable = |fault: Fault| {
            Kind::Internal.because(format_args!(
                "cannot use {} ({fault}): run `vofs restore` with a backup, or join again, in a new home",
                spare.display()
            ))
        };
        tally::verify(rows(&spare).map_err(unusable)?).map_err(unusable)?;
        let failed = |cause| Fault::Io(cause).in_words(path);
        let as_of = spare.metadata().and_then(|found| found.modified()).map_err(failed)?;

        let _ = fs::remove_dir_all(&new);
        // A token that was revoked since must not come back.
        let is_token = |(key, _): &Row| key.first() == Some(&(Table::Tokens as u8));
        let kept = rows(&spare).map_err(unusable)?.filter(|row| !row.as_ref().is_ok_and(is_token));
        Self::restore(&new, kept.map(|row| row.map_err(unusable)))?;
        before()?;
        let aside = format!("damaged-{}", Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ"));
        let set_aside = path.exists().then(|| path.with_extension(aside));
        set_aside.iter().try_for_each(|aside| fs::rename(path, aside)).map_err(failed)?;
        fs::rename(&new, path).and_then(|()| voms::file::sync_parent(path)).map_err(failed)?;
        Ok(Repaired { as_of: as_of.try_into().unwrap_or_default(), set_aside })
    }
}

fn rows(spare: &Path) -> Result<impl Iterator<Item = Result<Row, Fault>> + use<>, Fault> {
    fn part(from: &mut impl Read) -> io::Result<Vec<u8>> {
        let (mut length, mut bytes) = ([0; 4], Vec::new());
        from.read_exact(&mut length)?;
        from.take(u32::from_le_bytes(length).into()).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
    let mut file = BufReader::new(File::open(spare)?);
    if file.fill_buf()?.is_empty() {
        return Err(Fault::Damaged("it is empty".into()));
    }
    let mut next = move || {
        if file.fill_buf()?.is_empty() {
            return Ok(None);
        }
        Ok(Some((part(&mut file)?, part(&mut file)?)))
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}
