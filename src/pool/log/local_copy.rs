//! The copy of the log in the keeper's home. Only a keeper has one. Every function here blocks.

use std::{collections::HashMap, path::PathBuf};

use bytes::Bytes;

use super::segment::{LogRecord, LogSegment};
use crate::{
    error::{Error, Kind, Result},
    pool::directory::Directory,
    shard::{ObjectFolder, ObjectGroup, ObjectName, OpenError, PoolKey},
};

pub struct LocalCopy {
    folder: ObjectFolder,
    key: PoolKey,
}

fn damaged() -> Error {
    Kind::Internal.because("the copy in the keeper's home is damaged")
}

impl LocalCopy {
    pub fn new(folder: PathBuf, key: PoolKey) -> Self {
        Self { folder: ObjectFolder(folder), key }
    }

    pub fn exists(&self) -> bool {
        self.folder.0.exists()
    }

    /// Builds the directory from the latest snapshot and all the records after it.
    pub fn load(&self) -> Result<Directory> {
        self.folder.clean_and_measure()?;
        let names = self.folder.list(ObjectGroup::Metadata)?.collect::<Result<Vec<_>>>()?.concat();
        let segments = LogSegment::complete_among(names.iter());
        let Some(snapshot) = segments.iter().rev().find(|segment| segment.is_snapshot()) else {
            return Err(Kind::NotFound
                .because("the home has no copy, so it is being fetched from the branches"));
        };
        let mut directory = snapshot.restore(self.read(snapshot)?)?;
        let by_first_record: HashMap<_, _> = segments
            .iter()
            .filter_map(|segment| Some(((segment.end.epoch, segment.first?), segment)))
            .collect();
        while let Some(segment) =
            by_first_record.get(&(directory.position.epoch, directory.position.seq + 1))
        {
            segment.apply(self.read(segment)?, &mut directory);
        }
        // A segment that was not reached means that a record before it is missing.
        if segments.last().is_some_and(|last| last.end > directory.position) {
            return Err(damaged());
        }
        Ok(directory)
    }

    fn read(&self, segment: &LogSegment) -> Result<Vec<LogRecord>> {
        let mut parts = Vec::new();
        for part in 0..segment.parts {
            let name = segment.part_name(part);
            let object = self.folder.get(&name).ok_or_else(damaged)?;
            match self.key.open(&name, object) {
                Ok(bytes) => parts.push(bytes),
                Err(OpenError::Damaged) => return Err(damaged()),
                Err(OpenError::NewerFormat(error)) => return Err(error),
            }
        }
        LogSegment::decode(&parts)
    }

    /// Stores the parts of a segment durably. If that fails, it removes them all again.
    pub fn store(&self, parts: &[(ObjectName, Bytes)]) -> Result<()> {
        for (name, bytes) in parts {
            if let Err(error) = self.folder.put(name, bytes) {
                for (name, _) in parts {
                    let _ = self.folder.delete(name);
                }
                return Err(error.about("the keeper cannot write in its home"));
            }
        }
        Ok(())
    }

    /// Deletes what `snapshot` makes obsolete.
    pub fn prune(&self, snapshot: &LogSegment) -> Result<()> {
        for names in self.folder.list(ObjectGroup::Metadata)? {
            for name in names?.iter().filter(|name| snapshot.supersedes(name)) {
                self.folder.delete(name)?;
            }
        }
        Ok(())
    }

    /// Deletes the whole copy, as far as that is possible.
    pub fn delete(&self) {
        let _ = std::fs::remove_dir_all(&self.folder.0);
    }
}
