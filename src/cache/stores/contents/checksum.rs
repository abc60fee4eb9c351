//! Notices a cached file that was emptied or overwritten on this peer's disk.
//!
//! A file's name holds a hash of its contents. For a large file the hash covers evenly spread
//! samples, so that checking never holds up a read for long.

use std::{fs::File, io, path::Path, time::SystemTime};

use crate::{backend::ETag, streams::read_at};

const SAMPLES: u64 = 16;
const SAMPLE_BYTES: u64 = 64 << 10;

/// The first release stored none.
pub type Checksum = Option<ETag>;

/// The length and the modified time of a file. While they stay the same, it is not checked again.
pub type Stamp = (u64, Option<SystemTime>);

pub fn stamp(file: &File) -> Option<Stamp> {
    file.metadata().ok().map(|metadata| (metadata.len(), metadata.modified().ok()))
}

fn sample(file: &File, length: u64) -> io::Result<Vec<u8>> {
    if length <= SAMPLES * SAMPLE_BYTES {
        return read_at(file, 0, length as usize);
    }
    let step = (length - SAMPLE_BYTES) / (SAMPLES - 1);
    let offsets = (0..SAMPLES - 1).map(|n| n * step).chain([length - SAMPLE_BYTES]);
    let samples = offsets.map(|offset| read_at(file, offset, SAMPLE_BYTES as usize));
    Ok(samples.collect::<io::Result<Vec<_>>>()?.concat())
}

pub fn of(path: &Path) -> io::Result<Checksum> {
    let file = File::open(path)?;
    Ok(Some(ETag::hashed(&sample(&file, file.metadata()?.len())?)))
}

/// Whether `file` has `length` bytes with this checksum. Without one, it must not be all zeros.
pub fn matches(file: &File, length: u64, checksum: Checksum) -> bool {
    stamp(file).is_some_and(|(found, _)| found == length)
        && sample(file, length).is_ok_and(|sample| match checksum {
            Some(checksum) => ETag::hashed(&sample) == checksum,
            None => length == 0 || sample.iter().any(|byte| *byte != 0),
        })
}
