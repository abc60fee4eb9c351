//! Reads and writes the chunks of a byte stream in files.

use std::{
    fs::File,
    io::{self, IoSlice, Read, Seek, SeekFrom, Write},
};

use bytes::Bytes;

/// The size of one read. A chunk of this size stays in the processor's cache until it is sent, and
/// a reader that stalls holds little memory.
pub const CHUNK_BYTES: usize = 128 << 10;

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
