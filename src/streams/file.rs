//! Reads and writes the chunks of a byte stream in files.

use std::{
    fs::File,
    io::{self, IoSlice, Read, Seek, SeekFrom, Write},
    ops::Range,
    sync::LazyLock,
};

use bytes::Bytes;

use crate::{
    error::{Error, Result, blocking},
    platform,
};

/// The size of one read. A chunk of this size stays in the processor's cache until it is sent, and
/// a reader that stalls holds little memory.
pub const CHUNK_BYTES: usize = 128 << 10;

static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; 1 << 20]);

/// Up to `length` zeros, which [`is_hole`] tells from any that a user has written.
pub fn hole(length: u64) -> Bytes {
    Bytes::from_static(&ZEROS[..length.min(ZEROS.len() as u64) as usize])
}

pub fn is_hole(chunk: &Bytes) -> bool {
    ZEROS.as_ptr_range().contains(&chunk.as_ptr())
}

/// Returns fewer than `length` bytes only at the end of the file. This blocks.
pub fn read_at(mut file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    file.seek(SeekFrom::Start(offset))?;
    file.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Returns how many bytes `chunks` had. This blocks.
pub fn write_chunks(mut file: &File, chunks: &[Bytes]) -> io::Result<u64> {
    let slices = chunks.iter().filter(|chunk| !chunk.is_empty()).map(|chunk| IoSlice::new(chunk));
    let mut slices: Vec<_> = slices.collect();
    let mut total = 0;
    let mut unwritten = &mut slices[..];
    while !unwritten.is_empty() {
        match file.write_vectored(unwritten) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => {
                IoSlice::advance_slices(&mut unwritten, count);
                total += count as u64;
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(total)
}

/// The hash of `ranges` of `file`, one after another. This blocks.
pub fn hash_ranges(mut file: &File, ranges: &[Range<u64>]) -> io::Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    for range in ranges {
        file.seek(SeekFrom::Start(range.start))?;
        hasher.update_reader(file.take(range.end - range.start))?;
    }
    Ok(hasher.finalize())
}

/// Reads `range` of the file in `holder`. What lies past its end reads as zeros.
pub async fn read_file<H: Send + 'static>(
    holder: H,
    file_of: fn(&H) -> &File,
    range: Range<u64>,
) -> Result<Bytes> {
    let length = (range.end - range.start) as usize;
    let in_memory = platform::read_nowait(file_of(&holder), range.start, length);
    if let Some(bytes) = in_memory.filter(|bytes| bytes.len() == length) {
        return Ok(bytes.into());
    }
    blocking(move || {
        let mut bytes = vec![0; length];
        platform::read_up_to_end_at(file_of(&holder), &mut bytes, range.start).map_err(
            |cause| Error::of_own_io(&cause, "the entry peer cannot read its copy of a file"),
        )?;
        Ok(bytes.into())
    })
    .await
}
