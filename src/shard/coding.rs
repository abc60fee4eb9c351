//! Converts between a stripe's bytes and its pieces: compression, splitting and Reed-Solomon
//! coding. This module does no IO.

use std::ops::Range;

use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::{BlobId, Level, ObjectName, PoolKey};
use crate::error::{Error, Kind, Result};

const COMPRESSION_LEVEL: i32 = 3;

/// Some or all of the pieces of a stripe.
#[derive(Clone)]
pub struct Stripe {
    level: Level,
    /// The length of the stripe after zstd, or zero if it is not compressed. Every shard repeats
    /// it, in four bytes before its piece.
    compressed_length: u32,
    pieces: Vec<Option<Bytes>>,
}

fn coding_error(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("cannot encode or decode a stripe: {cause}"))
}

/// The length of each piece. The Reed-Solomon library accepts only even lengths.
fn piece_length(level: Level, stripe_length: usize) -> usize {
    stripe_length.div_ceil(level.data()).next_multiple_of(2)
}

impl Stripe {
    pub fn empty(level: Level) -> Self {
        Self { level, compressed_length: 0, pieces: vec![None; level.pieces()] }
    }

    /// Splits `bytes`, which must not be empty, into data pieces, and computes the parity.
    pub fn encode(level: Level, compress: bool, mut bytes: Bytes) -> Result<Self> {
        let mut stripe = Self::empty(level);
        if compress {
            let compressed =
                zstd::bulk::compress(&bytes, COMPRESSION_LEVEL).map_err(coding_error)?;
            // A stripe that barely shrinks stays uncompressed, so that reading a range of it needs
            // only the pieces in that range.
            if compressed.len() < bytes.len() - bytes.len() / 16 {
                stripe.compressed_length = compressed.len() as u32;
                bytes = compressed.into();
            }
        }
        let length = piece_length(level, bytes.len());
        for (index, piece) in stripe.pieces[..level.data()].iter_mut().enumerate() {
            let start = (index * length).min(bytes.len());
            let part = bytes.slice(start..(start + length).min(bytes.len()));
            *piece = Some(if part.len() == length {
                part
            } else {
                [&part[..], &vec![0; length - part.len()]].concat().into()
            });
        }
        stripe.compute_parity()?;
        Ok(stripe)
    }

    /// The data pieces that hold `range` of an uncompressed stripe of `length` bytes.
    pub fn pieces_for(level: Level, length: usize, range: &Range<usize>) -> Range<usize> {
        let piece_length = piece_length(level, length);
        range.start / piece_length..range.end.div_ceil(piece_length)
    }

    pub fn has(&self, piece: usize) -> bool {
        self.pieces[piece].is_some()
    }

    /// Whether the `wanted` pieces are present, or can be reconstructed from those that are.
    pub fn can_provide(&self, mut wanted: Range<usize>) -> bool {
        let present = self.pieces.iter().flatten().count();
        wanted.all(|piece| self.has(piece))
            || (self.level.parity() > 0 && present >= self.level.data())
    }

    /// Makes the shard for one piece.
    pub fn seal(
        &self,
        key: &PoolKey,
        blob: BlobId,
        stripe: u64,
        piece: usize,
    ) -> Result<(ObjectName, Bytes)> {
        let name = blob.shard_name(stripe, piece);
        let bytes =
            self.pieces[piece].as_ref().ok_or_else(|| coding_error("a piece is missing"))?;
        let shard = key.seal(&name, &[&self.compressed_length.to_le_bytes(), bytes]);
        Ok((name, shard))
    }

    /// Adds a piece from its decrypted shard.
    pub fn add(&mut self, piece: usize, shard: Bytes) -> Result<()> {
        let header = shard.first_chunk().ok_or_else(|| coding_error("a shard is empty"))?;
        self.compressed_length = u32::from_le_bytes(*header);
        self.pieces[piece] = Some(shard.slice(4..));
        Ok(())
    }

    /// Computes those of the `wanted` pieces that are missing. This needs as many pieces, of any
    /// kind, as the level has data pieces.
    pub fn reconstruct(&mut self, wanted: Range<usize>) -> Result<()> {
        let level = self.level;
        if wanted.clone().all(|piece| self.has(piece)) {
            return Ok(());
        }
        if !(0..level.data()).all(|piece| self.has(piece)) {
            let length = self.pieces.iter().flatten().next().map_or(0, Bytes::len);
            let mut decoder = ReedSolomonDecoder::new(level.data(), level.parity(), length)
                .map_err(coding_error)?;
            for (index, piece) in self.pieces.iter().enumerate() {
                let Some(piece) = piece else { continue };
                let added = match index.checked_sub(level.data()) {
                    None => decoder.add_original_shard(index, piece),
                    Some(parity_index) => decoder.add_recovery_shard(parity_index, piece),
                };
                added.map_err(coding_error)?;
            }
            for (index, piece) in decoder.decode().map_err(coding_error)?.restored_original_iter() {
                self.pieces[index] = Some(Bytes::copy_from_slice(piece));
            }
        }
        if wanted.end > level.data() { self.compute_parity() } else { Ok(()) }
    }

    fn compute_parity(&mut self) -> Result<()> {
        let (data, parity) = self.pieces.split_at_mut(self.level.data());
        if parity.is_empty() {
            return Ok(());
        }
        let length = data[0].as_ref().map_or(0, Bytes::len);
        let mut encoder =
            ReedSolomonEncoder::new(data.len(), parity.len(), length).map_err(coding_error)?;
        for piece in data.iter().flatten() {
            encoder.add_original_shard(piece).map_err(coding_error)?;
        }
        let encoded = encoder.encode().map_err(coding_error)?;
        for (piece, computed) in parity.iter_mut().zip(encoded.recovery_iter()) {
            *piece = Some(Bytes::copy_from_slice(computed));
        }
        Ok(())
    }

    /// Returns `range` of a stripe of `length` bytes, in consecutive parts.
    pub fn decode(mut self, length: usize, range: Range<usize>) -> Result<Vec<Bytes>> {
        if self.compressed_length > 0 {
            return Ok(vec![self.decompress(length)?.slice(range)]);
        }
        let piece_length = piece_length(self.level, length);
        let wanted = Self::pieces_for(self.level, length, &range);
        self.reconstruct(wanted.clone())?;
        let part = |index: usize| {
            let piece = self.pieces[index]
                .as_ref()
                .filter(|piece| piece.len() == piece_length)
                .ok_or_else(|| coding_error("a piece has the wrong length"))?;
            let offset = index * piece_length;
            let end = (range.end - offset).min(piece_length);
            Ok(piece.slice(range.start.saturating_sub(offset)..end))
        };
        wanted.map(part).collect()
    }

    fn decompress(mut self, length: usize) -> Result<Bytes> {
        self.reconstruct(0..self.level.data())?;
        let data: Vec<_> = self.pieces.into_iter().take(self.level.data()).flatten().collect();
        let padded = data.concat();
        let compressed = padded
            .get(..self.compressed_length as usize)
            .ok_or_else(|| coding_error("the compressed data is too short"))?;
        let bytes = zstd::bulk::decompress(compressed, length).map_err(coding_error)?;
        if bytes.len() != length {
            return Err(coding_error("the decompressed data is too short"));
        }
        Ok(bytes.into())
    }
}
