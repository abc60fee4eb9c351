//! Moving the chunks of a flow from and to files.

use std::{
    fs::File,
    io::{self, IoSlice, Read, Seek, SeekFrom, Write},
};

use bytes::Bytes;

/// What is read at a time. It stays in the processor's cache on its way to the socket, and a
/// reader that stalls holds little.
pub const CHUNK_BYTES: usize = 128 << 10;

/// Fewer than `length` bytes only at the file's end. This blocks.
pub fn read_at(mut file: &File, at: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    file.seek(SeekFrom::Start(at))?;
    file.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Returns how many bytes `chunks` had. This blocks.
pub fn write_chunks(mut file: &File, chunks: &[Bytes]) -> io::Result<u64> {
    let slices = chunks.iter().filter(|chunk| !chunk.is_empty()).map(|chunk| IoSlice::new(chunk));
    let (mut slices, mut total): (Vec<_>, _) = (slices.collect(), 0);
    let mut left = &mut slices[..];
    while !left.is_empty() {
        match file.write_vectored(left) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => {
                IoSlice::advance_slices(&mut left, count);
                total += count as u64;
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(total)
}
